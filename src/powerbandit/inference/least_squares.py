"""Weighted least squares with the three covariances, for one real trial or a batch of simulated ones."""

from collections.abc import Iterable
from typing import Literal

import numpy as np

from powerbandit.arrays import Floats, Ints, kernel, span
from powerbandit.inference.cholesky import back_substitute, diagonal, factor
from powerbandit.inference.sums import add_products, empty_sums, squared_scores, sum_by_trial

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
    totals, members, p = sum_by_trial(sums, trials), sums.shape[1] // trials, k - q
    least = PIVOT_TOLERANCE * totals[diagonal(k)]
    theta = _solve(totals.copy(), k, q, 0, least)
    if variance == "martingale":
        return theta[q:].T, _martingale(totals, theta, q, least, blocks)
    systems = _influence_systems(sums, totals, np.repeat(theta, members, axis=1), float(variance == "cluster"))
    influence = _solve(systems, k, q, q, np.repeat(least, members, axis=1)).reshape(p, trials, members)
    return theta[q:].T, np.einsum("itn,jtn->tij", influence, influence)


def _martingale(
    totals: Floats, theta: Floats, q: int, least: Floats, blocks: Iterable[tuple[Floats, Floats]]
) -> Floats:
    k, trials = theta.shape
    squares: Floats = np.empty(0)
    coefficients = squares
    for rows, weights in blocks:
        if not squares.size:
            squares, coefficients = empty_sums(k, rows.shape[2]), np.repeat(theta, rows.shape[2] // trials, axis=1)
        add_products(squares, rows, squared_scores(rows, weights, coefficients))
    middle, (lower, upper) = np.empty((trials, k, k)), np.tril_indices(k)
    middle[:, lower, upper] = middle[:, upper, lower] = sum_by_trial(squares, trials)[:-k].T
    units = (np.vstack([totals[:-k], np.repeat(unit[:, None], trials, axis=1)]) for unit in np.eye(k)[q:])
    bread = np.array([_solve(system, k, q, 0, least) for system in units]).transpose(2, 0, 1)
    return np.asarray(bread @ middle @ bread.transpose(0, 2, 1))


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


def _solve(packed: Floats, k: int, q: int, first: int, least: Floats) -> Floats:
    """Solve in place. A control that adds nothing is skipped; an effect that adds nothing makes the answer NaN."""
    factor(packed, k, least)
    return np.where(packed[diagonal(k)[q:]].all(axis=0), back_substitute(packed, k, first), np.nan)


@kernel
def _influence_systems(sums: Floats, totals: Floats, theta: Floats, leave_out: float) -> Floats:
    """For each participant, the system (G − leave_out × G_n) j = u_n. `theta` has one column for each of them."""
    k, members = len(theta), sums.shape[1] // totals.shape[1]
    result, right = sums.copy(), len(sums) - k
    at = 0
    for i in range(k):
        for j in range(i + 1):
            own, rest, score, other = sums[at], result[at], result[right + i], result[right + j]
            for lane in range(len(own)):
                score[lane] -= own[lane] * theta[j, lane]
            if j < i:
                for lane in range(len(own)):
                    other[lane] -= own[lane] * theta[i, lane]
            for trial in range(totals.shape[1]):
                total = totals[at, trial]
                for lane in span(trial * members, (trial + 1) * members):
                    rest[lane] = total - leave_out * own[lane]
            at += 1
    return result
