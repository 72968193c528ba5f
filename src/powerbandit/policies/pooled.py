"""Thompson sampling that learns from all participants."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import per_participant
from powerbandit.compiler.trees import Constants
from powerbandit.inference.cholesky import Cholesky, diagonal, factor, triangle
from powerbandit.inference.sums import empty_sums, products
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief
from powerbandit.policies.ridge import dot, inverse
from powerbandit.policies.thompson import BayesianLearner, Scales

LEAST_PIVOT = 1e-13
"""A pivot that is a smaller share of its diagonal is lost to rounding."""


@dataclass(frozen=True, eq=False)
class Prior(Constants):
    sums: Floats
    """The prior of (γ, δ), as if it were the sums of some earlier rows."""
    k: int


@dataclass(eq=False)
class PooledState:
    sums: Floats
    """Of the participant's own rows, as in `inference.sums`. If there is a b, it is the last regressor."""
    prior: Prior
    scales: Scales

    def deviation(self) -> tuple[Floats, Floats, Floats]:
        """c'X, c'y and d = c'c + shrinkage. Given (γ, δ), b has mean (c'y − c'X(γ, δ)) / d and variance 1 / d."""
        row, k = self.prior.k * (self.prior.k + 1) // 2, self.prior.k
        return self.sums[row : row + k], self.sums[-1], self.sums[row + k] + self.scales.shrinkage


@dataclass(frozen=True, eq=False)
class PooledThompson(BayesianLearner):
    """Learn (γ, δ) from everyone, and the deviation b from each participant alone.

    A participant's contribution is their own sums with b integrated out. The total is all that is shared, so it does
    not matter when participants enter, or in what order outcomes arrive.
    """

    checked: bool = True
    """Whether a factorization that breaks down gives NaN. Otherwise the columns that were lost are skipped."""

    name = "pooled_thompson"
    title = "Thompson sampling, on the next outcome alone"
    words = "Thompson sampling on a Bayesian linear model that learns from all participants"

    def as_in_format_1(self) -> Self:
        return replace(self, checked=False)

    def start(self, setting: Setting, size: int) -> PooledState:
        mean, covariance = self.prior(setting)
        precision, k = inverse(covariance), len(mean)
        prior = Prior(np.concatenate([precision[triangle(k)], precision @ mean])[:, None], k)
        return PooledState(empty_sums(k + (setting.between_sd > 0), size), prior, Scales.of(setting))

    def contribution(self, state: PooledState) -> Floats:
        if not state.scales.shrinkage:
            return state.sums.T
        k, (crossed, own, precision) = state.prior.k, state.deviation()
        share = crossed / precision
        gram = state.sums[: k * (k + 1) // 2] - np.concatenate([share[i] * crossed[: i + 1] for i in range(k)])
        return np.concatenate([gram, state.sums[-k - 1 : -1] - share * own]).T

    def believe(self, state: PooledState, decision: Decision) -> Belief:
        assert decision.pooled is not None
        z, k, size = decision.moderators.T, state.prior.k, len(decision.index)
        totals = decision.pooled.T + state.prior.sums
        shared = factor(totals, k, self.checked * LEAST_PIVOT * totals[diagonal(k)])
        solved: Any = shared.forward(totals[-k:])
        if self.checked:
            lost = dot([own == 0 for own in shared.inverse_diagonal], totals[diagonal(k)])
            solved[-1] = np.where(lost == 0, solved[-1], np.nan)
        mean: Any = 0.0
        x, variance, first = z, mean, k - len(z)
        if state.scales.shrinkage:
            crossed, own, precision = state.deviation()
            variance, first = 1.0 / precision, 0
            x, mean = np.concatenate([np.zeros((k - len(z), size)), z]) - crossed * variance, own * variance
        spread = (
            [per_participant(each, size) for each in part[first:]] for part in (shared.below, shared.inverse_diagonal)
        )
        for value, weight in zip(Cholesky(*spread).forward(x), solved[first:], strict=True):
            mean, variance = mean + value * per_participant(weight, size), variance + value * value
        return Belief(mean, variance, self.temperature * state.scales.noise_sd)

    def update(self, state: PooledState, decision: Decision, feedback: Feedback) -> None:
        state.sums = state.sums + products(state.scales.rows(decision, feedback), 1.0 * feedback.seen)
