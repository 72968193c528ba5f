"""One ridge regression for each member of a batch, kept as θ̂ = V⁻¹b and V⁻¹. Features have shape (k, batch)."""

from typing import Any

import numpy as np

from powerbandit.arrays import Floats, for_lanes, part, span
from powerbandit.inference.collinear import solve_scaled
from powerbandit.packs import WIDTH, filled, first, pack


def start(covariance: Floats, size: int, mean: Floats | None = None, spare: int = 0) -> Floats:
    """State of shape (k + k(k + 1)/2 + spare, size): θ̂, the lower triangle of V⁻¹, and zeros for the caller's use."""
    theta = np.zeros(len(covariance)) if mean is None else mean
    column = np.concatenate([theta, covariance[np.tril_indices(len(covariance))], np.zeros(spare)])
    return np.repeat(column[:, None], size, axis=1)


def inverse(moments: Floats) -> Floats:
    return solve_scaled(moments, np.eye(len(moments)))


@part
def predict(state: Floats, k: int, x: Floats) -> tuple[Floats, Floats]:
    """x'θ̂ and x'V⁻¹x. If `x` has fewer than k rows, they are the last features and the others are 0."""
    size = x.shape[1]
    mean, variance = np.empty(size), np.empty(size)
    for at in range(size // WIDTH):
        _predict(state, k, x, mean, variance, pack(at * WIDTH))
    for lane in span(size - size % WIDTH, size):
        _predict(state, k, x, mean, variance, lane)
    return mean, variance


@for_lanes
def _predict(state: Floats, k: int, x: Floats, means: Floats, variances: Floats, lane: Any) -> None:
    means[lane] = dot(state, k - len(x), x, len(x), lane)
    variances[lane] = quadratic(state, k, k - len(x), x, lane)


@for_lanes
def row_of(k: int, i: int) -> int:
    """Where the state holds row i of V⁻¹."""
    return k + i * (i + 1) // 2


@for_lanes
def dot(state: Floats, at: int, x: Floats, count: int, lane: Any) -> Any:
    """The first `count` features times the state's rows from `at` on."""
    total = filled(0.0, lane)
    for j in range(count):
        total += state[at + j, lane] * x[j, lane]
    return total


@for_lanes
def quadratic(state: Floats, k: int, skipped: int, x: Floats, lane: Any) -> Any:
    """x'V⁻¹x, where `x` is the features after the first `skipped`, and all others are 0."""
    total = filled(0.0, lane)
    for i in range(len(x)):
        at = row_of(k, skipped + i) + skipped
        crossed = dot(state, at, x, i, lane)
        total += (crossed + crossed + state[at + i, lane] * x[i, lane]) * x[i, lane]
    return total


@part
def learn(state: Floats, x: Floats, weight: Floats, target: Floats) -> Floats:
    """V += weight × xx' and b += target × x, by Sherman and Morrison. Gives the factor by which det V grew."""
    k, size = x.shape
    growth, gain = np.empty(size), np.empty((k, WIDTH))
    for at in range(size // WIDTH):
        _learn(state, x, weight, target, growth, gain, pack(at * WIDTH))
    for lane in span(size - size % WIDTH, size):
        _learn(state, x, weight, target, growth, gain, lane)
    return growth


@for_lanes
def _learn(state: Floats, x: Floats, weight: Floats, target: Floats, growth: Floats, gain: Floats, lane: Any) -> None:
    """`gain` is room for V⁻¹x."""
    k, own = len(x), first(lane)
    form, fitted = filled(0.0, lane), filled(0.0, lane)
    for i in range(k):
        at, total = row_of(k, i), filled(0.0, lane)
        for j in range(k):
            total += state[at, lane] * x[j, lane]
            at += 1 if j < i else j + 1  # along the row to the diagonal, and then down the column
        gain[i, own] = total
        form += total * x[i, lane]
        fitted += state[i, lane] * x[i, lane]
    growth[lane] = 1.0 + weight[lane] * form
    share = 1.0 / growth[lane]
    step, shrink, at = (target[lane] - weight[lane] * fitted) * share, weight[lane] * share, k
    for i in range(k):
        state[i, lane] += gain[i, own] * step
        scaled = gain[i, own] * shrink
        for j in range(i + 1):
            state[at, lane] -= scaled * gain[j, own]
            at += 1
