"""When a measured value agrees with a printed one, and how many trials it takes to tell."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

PAPER_TRIALS = 1_000
MOST_TRIALS = 32_000
CLEAR = 3.0
"""A verdict is clear once the estimate is this many standard errors from the tolerance's edge, on either side."""


class Estimate(NamedTuple):
    """A simulated value and its Monte Carlo variance."""

    value: float
    variance: float

    @property
    def error(self) -> float:
        return float(np.sqrt(self.variance))

    @classmethod
    def mean(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Of independent estimates."""
        values, variances = np.transpose(parts)
        return cls(float(values.mean()), float(variances.mean() / len(parts)))

    @classmethod
    def of_rounds(cls, rounds: Sequence["Estimate"]) -> "Estimate":
        """The mean of repeats. If they differ by more than their own variances say, their spread counts instead."""
        value, variance = cls.mean(rounds)
        spread = np.var([each.value for each in rounds], ddof=1) / len(rounds) if len(rounds) > 1 else 0.0
        return cls(value, max(variance, float(spread)))


class Printed(NamedTuple):
    """A value in the paper's tables, and how far from it ours may be."""

    value: float
    tolerance: float

    def agrees(self, estimate: Estimate) -> bool:
        return abs(estimate.value - self.value) <= self.tolerance

    def is_clear(self, estimate: Estimate) -> bool:
        return abs(abs(estimate.value - self.value) - self.tolerance) >= CLEAR * estimate.error


def tolerance(environment: str, metric: str, published: float) -> float:
    if metric == "pi_min":
        return 0.001
    if metric == "average_return":
        return 15.0 if environment == "mobile" else 0.12
    return float(3.5 * np.sqrt(published * (1 - published) / PAPER_TRIALS))


def most_rounds(trials: int) -> int:
    """Rounds smaller than the paper's own runs are for a quick look, and are not repeated."""
    return max(1, MOST_TRIALS // trials) if trials >= PAPER_TRIALS else 1


def settle(
    measure: Callable[[int], Mapping[str, Estimate]], printed: Mapping[str, Printed], most: int, least: int = 1
) -> tuple[dict[str, Estimate], int]:
    """Call `measure` with 0, 1, … until every verdict is clear, or `most` times. Give the means and the count.

    The rule does not know which way a verdict points: a near miss and a near hit get the same further rounds. No
    verdict is clear before `least` rounds.
    """
    rounds: list[Mapping[str, Estimate]] = []
    while True:
        rounds.append(measure(len(rounds)))
        means = {metric: Estimate.of_rounds([each[metric] for each in rounds]) for metric in printed}
        clear = len(rounds) >= least and all(printed[metric].is_clear(mean) for metric, mean in means.items())
        if clear or len(rounds) >= most:
            return means, len(rounds)
