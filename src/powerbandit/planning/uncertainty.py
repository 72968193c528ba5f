"""How far a plan can trust an effect that a pilot estimated."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds

if TYPE_CHECKING:
    from powerbandit.planning.prepared import Prepared


@dataclass(frozen=True)
class EffectSize:
    """The true effect as a multiple of the pilot's, along the pilot's own direction."""

    low: float
    high: float
    """The 95% interval."""
    cautious: float
    """The one-sided 80% lower limit."""
    noise_share: float
    """The part of the estimate's mean square that estimation error alone would give."""
    error: float
    """The standard error along the estimate's direction."""
    of: str = ""
    """With several arms, the comparison that this is about: of those that the trial is sized for, the least clear."""

    @property
    def clear(self) -> bool:
        return self.low > 0

    def plausible(self, df: int, count: int = 400) -> Floats:
        """Equally likely sizes. Error in the other directions only lengthens an estimate, so it is taken off first."""
        centre = np.sqrt(max(1 - self.noise_share + self.error**2, 0.0))
        return np.asarray(centre + self.error * special.stdtrit(df, (np.arange(count) + 0.5) / count))


def size_of(effects: Floats, covariance: Floats, moments: Floats, df: int, of: str = "") -> EffectSize:
    """The interval for l'δ / l'δ̂, where l = M δ̂, and δ'Mδ is the effect's mean square.

    As l comes from the data, the interval must hold for every l at once. That is Scheffé's: with q terms, the standard
    error is multiplied by √(q df / (df − q + 1) × F(q, df − q + 1)), from Hotelling's T². For one term that is t.
    """
    along, terms = moments @ effects, len(effects)
    square, left = along @ effects, max(df - terms + 1, 1)
    error = np.sqrt(along @ covariance @ along) / square
    wide, narrow = np.sqrt(terms * df / left * special.fdtri(terms, left, [0.95, 0.6])) * error
    return EffectSize(1 - wide, 1 + wide, 1 - narrow, float(np.trace(moments @ covariance) / square), float(error), of)


def effect_size(prepared: "Prepared") -> EffectSize | None:
    """That of what the primary analysis tests. A clear moderation does not make an average effect clear."""
    if prepared.pilot is None or not prepared.pilot.supplies_effect:
        return None
    fit, (projection, moments), sizes = prepared.pilot.fit, prepared.population.tested_part, []
    primary = prepared.model.analyses[0]
    for hypothesis in (each for each in primary.hypotheses.values() if each.sized):
        weights = hypothesis.treatment_weights
        compared, of = np.kron(weights, projection), hypothesis.name.partition(": ")[2]
        covariance = compared @ fit.covariance @ compared.T
        sizes.append(size_of(compared @ fit.effects, covariance, np.kron(np.eye(len(weights)), moments), fit.df, of))
    return min(sizes, key=lambda size: size.low)


def unclear_effect(prepared: "Prepared") -> list[str]:
    """The first warning, if the plan rests on an estimate that may be noise."""
    size = effect_size(prepared)
    if size is None or size.clear:
        return []
    return [
        f"The pilot shows no clear effect{_named(size)}: the 95% interval for the size of the tested effect runs from "
        f"{size.low:.2f} to {size.high:.2f} times the estimate, and so includes no effect at all. This plan takes "
        "the estimate as true, and may be far too small. Plan for the smallest effect that would matter, by giving "
        f"{'each arm its coefficients' if size.of else 'effect.coefficients'}."
    ]


def opening_caveat(prepared: "Prepared") -> list[str]:
    """The same in a sentence, to go before an answer."""
    return ["The pilot shows no clear effect, so what follows may rest on noise."] if unclear_effect(prepared) else []


def pilot_warnings(prepared: "Prepared") -> list[str]:
    size = effect_size(prepared)
    if size is None or not size.clear:
        return []
    return [
        f"The effect is the pilot's estimate, and is uncertain: its 95% interval{_named(size)} runs from "
        f"{size.low:.2f} to {size.high:.2f} times the size planned for. The power holds only if the true effect is as "
        "large as the estimate."
    ]


def _named(size: EffectSize) -> str:
    return f" for '{size.of}'" if size.of else ""


def assurance(prepared: "Prepared", bounds: Bounds, power: float) -> float:
    """The worst-case power averaged over the effects that the pilot leaves plausible.

    It uses the closed form, scaled to give the simulated `power` at the estimate itself. Only the size is varied.
    """
    size, count = effect_size(prepared), prepared.model.participants
    assert size is not None and prepared.pilot is not None
    check, _ = min(prepared.solver.noncentralities(bounds).items(), key=lambda pair: pair[1])
    target = prepared.targets[check.test]
    reached, sizes = target.needed(count, min(power, 0.9999)), size.plausible(prepared.pilot.fit.df)
    sizes = np.maximum(sizes, 0) if target.sign else sizes
    return float(np.mean([target.power_at(reached * each**2, count) for each in sizes]))
