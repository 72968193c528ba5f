"""Thompson sampling that learns (γ, δ) from everyone, and a deviation b from each participant alone.

A participant's state is the sums of their own rows. Their contribution is the same sums with b integrated out. The
total is all that is shared, so it does not matter when participants enter, or in what order outcomes arrive.
"""

import numpy as np

from powerbandit.arrays import Floats, kernel, part, span
from powerbandit.inference import cholesky
from powerbandit.inference.sums import add_products, empty_sums
from powerbandit.policies import ridge
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Kernels, State, Told, View, state_of
from powerbandit.policies.normal import chance_positive
from powerbandit.policies.thompson import PRIOR, SCALE, SHRINKAGE, BayesianLearner, centred_rows


@kernel
def _contribute(state: State) -> Floats:
    sums, shrinkage, k = state.numbers, state.parameters[SHRINKAGE], int(state.parameters[PRIOR])
    return _without_deviation(sums, k, shrinkage) if shrinkage else sums


@kernel
def _believe(state: State, view: View) -> tuple[Floats, Floats, float]:
    sums, parameters = state
    totals, k = view.pooled.copy(), int(parameters[PRIOR])
    for row in range(len(totals)):
        for trial in range(totals.shape[1]):
            totals[row, trial] += parameters[PRIOR + 1 + row]
    cholesky.factor(totals, k, np.zeros((k, totals.shape[1])))
    mean, variance = _posterior(totals, sums, view.moderators, k, parameters[SHRINKAGE])
    return mean, variance, parameters[SCALE]


@kernel
def _propose(state: State, view: View) -> Floats:
    return chance_positive(*_believe(state, view))


@kernel
def _learn(state: State, view: View, told: Told) -> None:
    rows, weights = centred_rows(state, view, told)
    add_products(state.numbers, rows.reshape(1, *rows.shape), weights.reshape(1, len(weights)))


class PooledThompson(BayesianLearner):
    """From PRIOR on, the parameters are k and then the prior, as if it were the sums of some earlier rows."""

    kernels = Kernels(_propose, _learn, _contribute, _believe)

    def start(self, setting: Setting, size: int) -> State:
        mean, covariance = self.prior(setting)
        precision, k = ridge.inverse(covariance), len(mean)
        prior = *precision[np.tril_indices(k)], *precision @ mean
        return state_of(empty_sums(k + (setting.between_sd > 0), size), *self.parameters(setting), k, *prior)

    def contribution(self, state: State) -> Floats:
        return _contribute(state).T


@part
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


@part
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
