"""One ridge regression for each member of a batch, kept as θ̂ = V⁻¹b and V⁻¹. Features have shape (k, batch)."""

import numpy as np

from powerbandit.arrays import TILE, Floats, inline, kernel, span
from powerbandit.inference.collinear import solve_scaled


def start(covariance: Floats, size: int, mean: Floats | None = None, spare: int = 0) -> Floats:
    """State of shape (k + k(k + 1)/2 + spare, size): θ̂, the lower triangle of V⁻¹, and zeros for the caller's use."""
    first = np.zeros(len(covariance)) if mean is None else mean
    column = np.concatenate([first, covariance[np.tril_indices(len(covariance))], np.zeros(spare)])
    return np.repeat(column[:, None], size, axis=1)


def inverse(moments: Floats) -> Floats:
    return solve_scaled(moments, np.eye(len(moments)))


@inline
def _at(k: int, i: int, j: int) -> int:
    return k + (i * (i + 1) // 2 + j if j <= i else j * (j + 1) // 2 + i)


@kernel
def predict(state: Floats, k: int, x: Floats) -> tuple[Floats, Floats]:
    """x'θ̂ and x'V⁻¹x. If `x` has fewer than k rows, they are the last features and the others are 0."""
    skipped, size = k - len(x), x.shape[1]
    mean, variance = np.zeros(size), np.zeros(size)
    for start in range(0, size, TILE):
        stop = min(start + TILE, size)
        for i in range(len(x)):
            at = _at(k, skipped + i, skipped + i)
            for lane in span(start, stop):
                mean[lane] += state[skipped + i, lane] * x[i, lane]
                variance[lane] += state[at, lane] * x[i, lane] * x[i, lane]
            for j in range(i):
                at = _at(k, skipped + i, skipped + j)
                for lane in span(start, stop):
                    variance[lane] += 2.0 * state[at, lane] * x[i, lane] * x[j, lane]
    return mean, variance


@kernel
def learn(state: Floats, x: Floats, weight: Floats, target: Floats) -> Floats:
    """V += weight × xx' and b += target × x, by Sherman and Morrison. Gives the factor by which det V grew."""
    k, size = x.shape
    growth, gain, step, scaled = np.ones(size), np.empty((k, TILE)), np.empty((2, TILE)), np.empty(TILE)
    for start in range(0, size, TILE):
        stop, first = min(start + TILE, size), np.uint64(start)
        for lane in span(start, stop):
            step[0, lane - first] = target[lane]
        for i in range(k):
            at = _at(k, i, 0)
            for lane in span(start, stop):
                gain[i, lane - first] = state[at, lane] * x[0, lane] if k % 2 else 0.0
            for j in range(k % 2, k, 2):  # two columns a pass
                at, following = _at(k, i, j), _at(k, i, j + 1)
                for lane in span(start, stop):
                    gain[i, lane - first] += state[at, lane] * x[j, lane] + state[following, lane] * x[j + 1, lane]
            for lane in span(start, stop):
                weighted = weight[lane] * x[i, lane]
                growth[lane] += weighted * gain[i, lane - first]
                step[0, lane - first] -= weighted * state[i, lane]
        for lane in span(start, stop):
            share = 1.0 / growth[lane]
            step[0, lane - first] *= share
            step[1, lane - first] = weight[lane] * share
        for i in range(k):
            for lane in span(start, stop):
                state[i, lane] += gain[i, lane - first] * step[0, lane - first]
                scaled[lane - first] = gain[i, lane - first] * step[1, lane - first]
            for j in range(i + 1):
                at = _at(k, i, j)
                for lane in span(start, stop):
                    state[at, lane] -= scaled[lane - first] * gain[j, lane - first]
    return growth
