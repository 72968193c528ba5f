"""Thompson sampling that learns (γ, δ) from everyone, and a deviation b from each participant alone.

A participant's state is the sums of their own rows. Their contribution is the same sums with b integrated out. The
total is all that is shared, so it does not matter when participants enter, or in what order outcomes arrive.
"""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, kernel, span
from powerbandit.inference import cholesky
from powerbandit.inference.sums import add_products, empty_sums
from powerbandit.policies import ridge
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.normal import chance_positive
from powerbandit.policies.thompson import BayesianLearner


@dataclass(frozen=True, eq=False)
class PooledState:
    sums: Floats
    prior: Floats
    """The prior, as if it were the sums of some earlier rows."""
    k: int
    shrinkage: float
    """Noise variance over the variance of b, or 0 where there is no b."""
    setting: Setting


class PooledThompson(BayesianLearner):
    def start(self, setting: Setting, size: int) -> PooledState:
        mean, covariance = self.prior(setting)
        precision, k = ridge.inverse(covariance), len(mean)
        prior = np.concatenate([precision[np.tril_indices(k)], precision @ mean])
        shrinkage = (setting.noise_sd / setting.between_sd) ** 2 if setting.between_sd > 0 else 0.0
        return PooledState(empty_sums(k + (shrinkage > 0), size), prior, k, shrinkage, setting)

    def contribution(self, state: PooledState) -> Floats:
        return (_without_deviation(state.sums, state.k, state.shrinkage) if state.shrinkage else state.sums).T

    def belief(self, state: PooledState, decision: Decision) -> tuple[Floats, Floats, float]:
        assert decision.pooled is not None
        totals = ridge.lanes(decision.pooled + state.prior)
        cholesky.factor(totals, state.k, np.zeros((state.k, totals.shape[1])))
        mean, variance = _posterior(totals, state.sums, ridge.lanes(decision.moderators), state.k, state.shrinkage)
        return mean, variance, self.temperature * state.setting.noise_sd

    def probability(self, state: PooledState, decision: Decision) -> Floats:
        return chance_positive(*self.belief(state, decision))

    def update(self, state: PooledState, decision: Decision, feedback: Feedback) -> None:
        rows, weights = self.rows(state.setting, decision, feedback)
        add_products(state.sums, rows[None], weights[None])


@kernel
def _without_deviation(sums: Floats, k: int, shrinkage: float) -> Floats:
    """The Schur complement that removes the last regressor, b."""
    size, cross = sums.shape[1], k * (k + 1) // 2
    right = cross + k + 1
    result, share = np.empty((cross + k, size)), np.empty(size)
    at = 0
    for i in range(k):
        for lane in range(size):
            share[lane] = sums[cross + i, lane] / (sums[cross + k, lane] + shrinkage)
        for lane in range(size):
            result[cross + i, lane] = sums[right + i, lane] - share[lane] * sums[right + k, lane]
        for j in range(i + 1):
            for lane in range(size):
                result[at, lane] = sums[at, lane] - share[lane] * sums[cross + j, lane]
            at += 1
    return result


@kernel
def _posterior(factor: Floats, sums: Floats, z: Floats, k: int, shrinkage: float) -> tuple[Floats, Floats]:
    """The mean of Z'δ + b, and its variance relative to the noise."""
    (p, size), cross = z.shape, k * (k + 1) // 2
    members, first = size // factor.shape[1], 0 if shrinkage else k - p
    mean, variance, x = np.zeros(size), np.zeros(size), np.zeros((k - first, size))
    for i in range(p):
        for lane in range(size):
            x[k - p + i - first, lane] = z[i, lane]
    if shrinkage:  # given (γ, δ), b has mean (c'y − c'X(γ, δ)) / d and variance 1 / d, with d = c'c + shrinkage
        for lane in range(size):
            variance[lane] = 1.0 / (sums[cross + k, lane] + shrinkage)
            mean[lane] = sums[len(sums) - 1, lane] * variance[lane]
        for i in range(k):
            for lane in range(size):
                x[i, lane] -= sums[cross + i, lane] * variance[lane]
    for trial in range(factor.shape[1]):
        start, stop = trial * members, (trial + 1) * members
        for i in range(first, k):
            row = i * (i + 1) // 2
            for j in range(first, i):
                entry = factor[row + j, trial]
                for lane in span(start, stop):
                    x[i - first, lane] -= entry * x[j - first, lane]
            diagonal, solved = factor[row + i, trial], factor[cross + i, trial]
            for lane in span(start, stop):
                value = x[i - first, lane] * diagonal
                x[i - first, lane] = value
                mean[lane] += value * solved
                variance[lane] += value * value
    return mean, variance
