"""The ways to estimate the covariance of the effects, and the reference distribution that goes with each.

To add one, write its function and list its record in `VARIANCES`. Arrays have a first axis of trials.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.errors import InputError, suggest


class Sandwich(Protocol):
    """A solved estimating equation Σ u = 0, with derivative G, for k parameters of which p are effects."""

    def bread(self) -> Floats:
        """The effects' rows of G⁻¹, (trials, p, k)."""

    def participant_scores(self) -> Floats:
        """Each participant's summed score u_n, (trials, k, N)."""

    def decision_meat(self) -> Floats:
        """The sum over single decisions of the score's outer product, (trials, k, k)."""

    def left_out_influence(self) -> Floats:
        """The effects' rows of (G − G_n)⁻¹ u_n, where G_n is the participant's own part of G, (trials, p, N)."""


def _cluster(parts: Sandwich) -> Floats:
    """Σ j_n j_n', with j_n = (G − G_n)⁻¹ u_n. Mancl and DeRouen (2001), Biometrics 57."""
    influence = parts.left_out_influence()
    return np.asarray(np.einsum("tin,tjn->tij", influence, influence))


def _martingale(parts: Sandwich) -> Floats:
    """G⁻¹ (Σ over decisions of uu') G⁻ᵀ. It needs the effect model to hold given the whole history."""
    bread = parts.bread()
    return bread @ parts.decision_meat() @ bread.mT


def _asymptotic(parts: Sandwich) -> Floats:
    """G⁻¹ (Σ u_n u_n') G⁻ᵀ. Yao et al. (2021), Theorem 1."""
    influence = parts.bread() @ parts.participant_scores()
    return influence @ influence.mT


@dataclass(frozen=True)
class Variance:
    name: str
    covariance: Callable[[Sandwich], Floats]
    words: str
    small_sample: bool = False
    """Whether the reference is F(p, N − k), and t(N − k) for one term. Otherwise it is χ²(p), and the normal."""
    by_decision: bool = False
    """Whether decisions are the units. If so it reads every row again, and personal effects break it."""
    least_participants: int = 0
    assumption: str = ""

    def df(self, residual: Any) -> Any:
        """The degrees of freedom of one term's t test, given N − k."""
        return residual if self.small_sample else np.inf

    def distribution(self, p: int, residual: int) -> str:
        return f"F({p}, {residual})" if self.small_sample else f"chi2({p})"

    def refer(self, wald: Floats, p: int, residual: Any) -> tuple[Floats, Floats]:
        """The statistic and the p-value, from δ̂'Cov⁻¹δ̂."""
        if not self.small_sample:
            return wald, special.chdtrc(p, wald)
        df = np.where(np.asarray(residual) > 0, residual, np.nan)
        statistic = wald * df / (p * (df + p - 1))
        return statistic, special.fdtrc(p, df, statistic)

    def miss(self, noncentrality: float, p: int, residual: int, alpha: float) -> float:
        """The chance of not rejecting (Liao et al. 2016)."""
        if self.small_sample:
            return float(special.ncfdtr(p, residual, noncentrality, special.fdtri(p, residual, 1 - alpha)))
        return float(special.chndtr(special.chdtri(p, alpha), p, noncentrality))

    def cautions(self, participants: int, personal_effects: bool = False) -> list[str]:
        cautions = []
        if self.by_decision and personal_effects:
            cautions.append(f"The {self.name} test rejects too often when effects differ between participants.")
        if participants < self.least_participants:
            cautions.append(f"With {participants} participants the {self.name} test rejects too often.")
        return [f"{each} Prefer cluster." for each in cautions]


VARIANCES = {
    variance.name: variance
    for variance in (
        Variance(
            "cluster",
            _cluster,
            "a sandwich variance clustered by participant, with the Mancl–DeRouen correction and small-sample degrees "
            "of freedom",
            small_sample=True,
        ),
        Variance(
            "martingale",
            _martingale,
            "a sandwich variance summed over single decisions, in a large-sample test",
            by_decision=True,
            assumption="The martingale test needs the effect model to hold given the whole history. It rejects too "
            "often if effects differ between participants.",
        ),
        Variance(
            "asymptotic",
            _asymptotic,
            "an uncorrected sandwich variance clustered by participant, in a large-sample test",
            least_participants=100,
        ),
    )
}


def variance_named(name: "str | Variance") -> Variance:
    if isinstance(name, Variance):
        return name
    if not isinstance(name, str) or name not in VARIANCES:
        raise InputError(f"There is no variance '{name}'. {suggest(str(name), VARIANCES)}")
    return VARIANCES[name]
