"""Each participant's expected return, and how far it is from the oracles'."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats, item, kernel

MEASURES = RETURN, GAIN, REGRET, CLIPPED_REGRET = range(4)
"""GAIN is the return above that of even odds. GAIN + REGRET is all the benefit there is."""


@kernel
def add_returns(
    totals: Floats,
    baseline: Any,
    effect: Any,
    advantages: tuple[Any, Any, Any],
    prob: Floats,
    available: Flags,
    pi_min: Floats,
    pi_max: Floats,
) -> None:
    """Add one decision. `advantages` are treatment's when even odds, the oracle or the clipped oracle follows.

    Summed along any trajectory, (π − π*) × the advantage under π* is, in expectation, the difference in return.
    """
    even, best, clipped = advantages
    for lane in range(len(prob)):
        on = 1.0 if available[lane] else 0.0
        totals[RETURN, lane] += item(baseline, lane) + on * prob[lane] * item(effect, lane)
        totals[GAIN, lane] += on * (prob[lane] - 0.5) * item(even, lane)
    for lane in range(len(prob)):
        on = 1.0 if available[lane] else 0.0
        free, bounded = item(best, lane), item(clipped, lane)
        low, high = (pi_min[lane] - prob[lane]) * bounded, (pi_max[lane] - prob[lane]) * bounded
        totals[REGRET, lane] += on * (max(free, 0.0) - prob[lane] * free)
        totals[CLIPPED_REGRET, lane] += on * max(low, high)


@kernel
def add_arm_returns(
    totals: Floats, baseline: Any, effects: Floats, prob: Floats, available: Flags, floors: Floats
) -> None:
    """`add_returns` for several arms, where the best allocation gives the best arm all that the floors leave.

    The arms are the first axis of `effects`, `prob` and `floors`.
    """
    for lane in range(len(available)):
        expected = best = total = allocated = 0.0
        spare = 1.0 - floors[0, lane]
        for arm in range(1, len(prob)):
            effect = effects[arm - 1, lane]
            expected, best, total = expected + prob[arm, lane] * effect, max(best, effect), total + effect
            allocated, spare = allocated + floors[arm, lane] * effect, spare - floors[arm, lane]
        on = 1.0 if available[lane] else 0.0
        totals[RETURN, lane] += item(baseline, lane) + on * expected
        totals[GAIN, lane] += on * (expected - total / len(prob))
        totals[REGRET, lane] += on * (best - expected)
        totals[CLIPPED_REGRET, lane] += on * (allocated + spare * best - expected)


@dataclass(frozen=True, eq=False)
class Returns:
    """The measures' means over trials and their scatter, which merge without keeping the trials."""

    trials: int
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, totals: Floats, trials: int) -> "Returns":
        each = totals.reshape(len(totals), trials, -1).mean(axis=2)
        centred = each - each.mean(axis=1, keepdims=True)
        return cls(trials, each.mean(axis=1), np.einsum("it,jt->ij", centred, centred))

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

    def benefit_share(self) -> tuple[float, float]:
        gain, regret = self.mean[GAIN], self.mean[REGRET]
        if not gain + regret > 0:
            return np.nan, np.nan
        return float(gain / (gain + regret)), self._error(np.array([0, regret, -gain, 0]) / (gain + regret) ** 2)
