"""Weighted least squares with the three covariances, for one real trial or a batch of simulated ones."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from powerbandit.arrays import Floats, Ints, inline, kernel
from powerbandit.inference.sums import add_products, empty_sums, squared_scores

Variance = Literal["cluster", "martingale", "asymptotic"]

PIVOT_TOLERANCE = 1e-11
LANE_LENGTH = 64


def fit_sums(
    sums: Floats, k: int, q: int, trials: int, variance: Variance, blocks: Iterable[tuple[Floats, Floats]]
) -> tuple[Floats, Floats]:
    """Fit each trial alone. Gives the k − q effects, (trials, k − q), and their covariance; NaN where there is none.

    `sums` has one lane for each participant, trial after trial. The first q regressors are controls. `blocks` are
    the rows and weights that were summed; only the `martingale` covariance reads them again.
    """
    theta, bread, covariance = _solve(sums, k, q, trials, variance == "cluster")
    if variance == "martingale":
        coefficients = np.nan_to_num(theta).T
        meat = np.zeros((len(sums), trials))
        squares = None
        for rows, weights in blocks:
            if squares is None:
                squares = empty_sums(k, rows.shape[2])
                coefficients = np.ascontiguousarray(np.repeat(coefficients, rows.shape[2] // trials, axis=1))
            add_products(squares, rows, squared_scores(rows, weights, coefficients))
        if squares is not None:
            meat = squares.reshape(len(sums), trials, -1).sum(axis=2)
        middle = np.empty((trials, k, k))
        lower, upper = np.tril_indices(k)
        middle[:, lower, upper] = middle[:, upper, lower] = meat[: len(lower)].T
        covariance = bread @ middle @ bread.transpose(0, 2, 1)
    return theta[:, q:], covariance


def fit_rows(rows: Floats, weights: Floats, counts: Ints, q: int, variance: Variance) -> tuple[Floats, Floats]:
    """Fit one trial. `rows` is (k + 1, size), sorted by participant, who have `counts` rows each (at least one)."""
    k, size = len(rows) - 1, rows.shape[1]
    steps = min(LANE_LENGTH, -(-size // len(counts)))
    lanes = -(-counts // steps)
    block, block_weights = np.zeros((steps, k + 1, int(lanes.sum()))), np.zeros((steps, int(lanes.sum())))
    _fold(rows, weights, counts, block, block_weights)
    sums = empty_sums(k, block.shape[2])
    add_products(sums, block, block_weights)
    sums = np.ascontiguousarray(np.add.reduceat(sums, np.cumsum(lanes) - lanes, axis=1))
    effects, covariance = fit_sums(sums, k, q, 1, variance, [(block, block_weights)])
    return effects[0], covariance[0]


@kernel
def _fold(rows: Floats, weights: Floats, counts: Ints, block: Floats, block_weights: Floats) -> None:
    """Cut each participant's rows into lanes of equal length."""
    steps = len(block)
    lane = row = 0
    for count in counts:
        for position in range(count):
            step, at = position % steps, lane + position // steps
            block_weights[step, at] = weights[row]
            for i in range(len(rows)):
                block[step, i, at] = rows[i, row]
            row += 1
        lane += (count + steps - 1) // steps


@inline
def _factor(packed: Floats, scale: Floats, q: int, lower: Floats) -> bool:
    """Cholesky, with reciprocals on the diagonal. A control that adds nothing is skipped; such an effect is fatal."""
    at = 0
    for i in range(len(lower)):
        for j in range(i + 1):
            total = packed[at]
            at += 1
            for m in range(j):
                total -= lower[i, m] * lower[j, m]
            if j < i:
                lower[i, j] = total * lower[j, j]
            elif total > PIVOT_TOLERANCE * scale[i]:
                lower[i, i] = 1.0 / np.sqrt(total)
            elif i < q:
                lower[i, i] = 0.0
            else:
                return False
    return True


@inline
def _substitute(lower: Floats, vector: Floats) -> None:
    k = len(vector)
    for i in range(k):
        total = vector[i]
        for j in range(i):
            total -= lower[i, j] * vector[j]
        vector[i] = total * lower[i, i]
    for i in range(k - 1, -1, -1):
        total = vector[i]
        for j in range(i + 1, k):
            total -= lower[j, i] * vector[j]
        vector[i] = total * lower[i, i]


@kernel
def _solve(sums: Floats, k: int, q: int, trials: int, corrected: bool) -> tuple[Floats, Floats, Floats]:
    """θ̂, the effects' rows of G⁻¹, and Σ j j' with j = G⁻¹u, or (G − G_n)⁻¹u when `corrected`."""
    participants, packed, p = sums.shape[1] // trials, k * (k + 1) // 2, k - q
    theta, bread = np.full((trials, k), np.nan), np.full((trials, p, k), np.nan)
    covariance = np.full((trials, p, p), np.nan)
    total, rest, scale = np.empty(len(sums)), np.empty(packed), np.empty(k)
    lower, vector, outer = np.empty((k, k)), np.empty(k), np.empty((p, p))
    for trial in range(trials):
        first = trial * participants
        for at in range(len(sums)):
            total[at] = 0.0
            for lane in range(first, first + participants):
                total[at] += sums[at, lane]
        for i in range(k):
            scale[i] = total[i * (i + 3) // 2]
        if not _factor(total, scale, q, lower):
            continue
        for column in range(p + 1):
            for i in range(k):
                vector[i] = total[packed + i] if column == p else 1.0 * (i == q + column)
            _substitute(lower, vector)
            for i in range(k):
                if column == p:
                    theta[trial, i] = vector[i]
                else:
                    bread[trial, column, i] = vector[i]
        outer.fill(0.0)
        for lane in range(first, first + participants):
            at = 0
            for i in range(k):
                vector[i] = sums[packed + i, lane]
                for j in range(i + 1):
                    rest[at] = total[at] - sums[at, lane]
                    vector[i] -= sums[at, lane] * theta[trial, j]
                    if j < i:
                        vector[j] -= sums[at, lane] * theta[trial, i]
                    at += 1
            if corrected and not _factor(rest, scale, q, lower):
                outer.fill(np.nan)
                break
            _substitute(lower, vector)
            for i in range(p):
                for j in range(p):
                    outer[i, j] += vector[q + i] * vector[q + j]
        for i in range(p):
            for j in range(p):
                covariance[trial, i, j] = outer[i, j]
    return theta, bread, covariance
