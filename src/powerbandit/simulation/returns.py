"""Each participant's expected return, how far it is from the oracles', and how much treatment they get."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.policies.ridge import dot

MEASURES = RETURN, GAIN, REGRET, CLIPPED_REGRET, TREATED, RANDOMIZED, PRESENT = range(7)
"""GAIN is the return above that of even odds, so GAIN + REGRET is all the benefit there is. The last three count."""


def measures(
    baseline: ArrayLike,
    gains: Sequence[ArrayLike],
    advantages: Sequence[Sequence[ArrayLike]],
    prob: Sequence[Array],
    floors: Array,
    present: ArrayLike,
    available: ArrayLike,
) -> list[ArrayLike]:
    """What one decision adds to each measure. `gains`, `prob` and each of `advantages` have a row for each treatment.

    A gain is what treatment adds to this decision's reward. `advantages` add what it does to later ones, if even odds,
    the oracle or the clipped oracle follows. Summed along any trajectory, (π − π*) × the advantage under π* is, in
    expectation, the difference in return. The clipped oracle gives the best arm all that the `floors` leave.
    """
    even, free, bounded = advantages
    allocated = dot(floors[1:], bounded) + (1.0 - sum(floors)) * _best(bounded)
    return [
        present * baseline + available * dot(prob, gains),
        available * (dot(prob, even) - sum(even) / len(floors)),
        available * (_best(free) - dot(prob, free)),
        available * (allocated - dot(prob, bounded)),
        available * sum(prob),
        available,
        present,
    ]


def _best(gains: Sequence[ArrayLike]) -> ArrayLike:
    best: ArrayLike = 0.0
    for gain in gains:
        best = np.maximum(best, gain)
    return best


@dataclass(frozen=True, eq=False)
class Returns:
    """The measures' means over trials and their scatter, which merge without keeping the trials."""

    trials: int
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, each: Floats) -> "Returns":
        """From (measures, trials)."""
        centred = each - each.mean(axis=1, keepdims=True)
        return cls(each.shape[1], each.mean(axis=1), np.einsum("it,jt->ij", centred, centred))

    def __add__(self, other: "Returns") -> "Returns":
        trials, step = self.trials + other.trials, other.mean - self.mean
        scatter = self.scatter + other.scatter + np.outer(step, step) * self.trials * other.trials / trials
        return Returns(trials, self.mean + step * other.trials / trials, scatter)

    def _error(self, gradient: Floats) -> float:
        if self.trials < 2:
            return np.nan
        return float(np.sqrt(max(float(gradient @ self.scatter @ gradient), 0.0) / (self.trials * (self.trials - 1))))

    def measure(self, which: int) -> tuple[float, float]:
        """A mean and its standard error."""
        return float(self.mean[which]), self._error(np.eye(len(self.mean))[which])

    def ratio(self, top: int, *bottom: int) -> tuple[float, float]:
        """One measure's mean over the sum of others', and its standard error."""
        unit = np.eye(len(self.mean))
        if not (total := self.mean[list(bottom)].sum()) > 0:
            return np.nan, np.nan
        ratio = float(self.mean[top] / total)
        return ratio, self._error((unit[top] - ratio * unit[list(bottom)].sum(axis=0)) / total)
