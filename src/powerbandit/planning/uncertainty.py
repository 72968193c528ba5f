"""How far a plan can trust an effect that a pilot estimated."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from powerbandit.design.bounds import Bounds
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


def effect_size(prepared: Prepared) -> EffectSize | None:
    if prepared.pilot is None or not prepared.pilot.supplies_effect:
        return None
    fit, moments = prepared.pilot.fit, prepared.population.effect_moments
    along = moments @ fit.effects
    square = along @ fit.effects
    error = np.sqrt(along @ fit.covariance @ along) / square
    wide, narrow = special.stdtrit(fit.df, [0.975, 0.8]) * error
    return EffectSize(1 - wide, 1 + wide, 1 - narrow, float(np.trace(moments @ fit.covariance) / square))


def pilot_warnings(prepared: Prepared) -> list[str]:
    size = effect_size(prepared)
    if size is None:
        return []
    return [
        f"The effect is the pilot's estimate, and is uncertain: its 95% interval runs from {size.low:.2f} to "
        f"{size.high:.2f} times the size planned for. The power holds only if the true effect is as "
        "large as the estimate."
    ]


def assurance(prepared: Prepared, bounds: Bounds, power: float) -> float:
    """The worst-case power averaged over the effects that the pilot leaves plausible.

    It uses the closed form, scaled to give the simulated `power` at the estimate itself.
    """
    assert prepared.pilot is not None
    model, fit, count = prepared.model, prepared.pilot.fit, prepared.model.participants
    check, _ = min(prepared.solver.noncentralities(bounds).items(), key=lambda pair: pair[1])
    target, reached = (
        prepared.solver.targets(bounds)[check],
        prepared.targets[check.test].needed(count, min(power, 0.9999)),
    )
    random = np.random.default_rng(0)
    errors = random.multivariate_normal(np.zeros(len(fit.effects)), fit.covariance, 500, method="eigh")
    errors /= np.sqrt(random.chisquare(fit.df, (500, 1)) / fit.df)
    effects = fit.effects + np.vstack([errors, -errors])
    if len(model.analyses) == 1 and model.analyses[0].moderators.names == model.effect.names:
        worth = np.array([bounds.worst_case(replace(target, effects=own)) for own in (fit.effects, *effects)])
        ratios = worth[1:] / worth[0]
    else:  # the test sees a projection, so only the effect's size is varied
        along = prepared.population.effect_moments @ fit.effects
        ratios = (effects @ along / (fit.effects @ along)) ** 2
    return float(np.mean([target.power_at(reached * ratio, count) for ratio in ratios]))
