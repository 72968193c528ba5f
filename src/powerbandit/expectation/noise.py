"""Each arm's noise at a decision, as far as it can be told beforehand. The worst case chooses its bound by it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import ArrayLike, Floats
from powerbandit.expectation.missing import LEAST_RECORDED
from powerbandit.outcomes.base import Outcome
from powerbandit.policies.ridge import dot


@dataclass(frozen=True, eq=False)
class ArmNoise:
    """The mean square of an analysis's residual in each arm, over the chance that it is recorded. It is traceable."""

    outcome: Outcome
    additive: bool
    """Otherwise the fits are of logarithms, and the residual is Y exp(−Z'δ) − exp(B'γ)."""
    baseline_fit: Floats
    """γ."""
    foreseen_fit: Floats | None
    """For controls with a lagged outcome: their fit to the part of the noise that the past determines."""
    effect_fit: Floats | None
    """δ, (treatments, p). None where the moderators hold the whole of a difference in means."""

    def __call__(
        self,
        controls: Sequence[ArrayLike],
        moderators: Sequence[ArrayLike],
        means: Sequence[ArrayLike],
        sd: ArrayLike,
        recorded: Sequence[ArrayLike],
    ) -> list[ArrayLike]:
        """`means` and `recorded` are each arm's, control first."""
        foreseen = 0.0 if self.foreseen_fit is None else dot(self.foreseen_fit, controls)
        fitted, (low, high) = dot(self.baseline_fit, controls) if len(controls) else 0.0, self.outcome.range
        squares: list[ArrayLike] = []
        for arm, (mean, chance) in enumerate(zip(means, recorded, strict=True)):
            expected = mean + foreseen
            variance = self.outcome.variance(np.clip(expected, low, min(high, 1e150)) if low == 0 else expected, sd)
            if self.effect_fit is None:
                effect = mean - means[0]
            else:
                effect = dot(self.effect_fit[arm - 1], moderators) if arm else 0.0
            if self.additive:
                square = np.square(expected - effect - fitted) + variance
            else:
                square = np.square(expected * np.exp(-effect) - np.exp(fitted)) + variance * np.exp(-2 * effect)
            squares.append(square / np.maximum(chance, LEAST_RECORDED))
        return squares
