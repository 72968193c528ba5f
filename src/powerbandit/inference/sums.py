"""Weighted sums of products, from which every least-squares test is computed.

Rows have shape (k + 1, batch): k regressors X and then the outcome y. Their *sums* are X'WX, packed, and then X'Wy.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats, Ints

ROWS_AT_ONCE = 32_768
"""So many stay in the cache, and their products need no fresh memory."""


def empty_sums(k: int, size: int) -> Floats:
    return np.zeros((k * (k + 3) // 2, size))


def products(rows: Array, weights: ArrayLike) -> Array:
    """What each member's row adds to their sums. A row of weight 0 must still be finite."""
    weighted, k = weights * rows, len(rows) - 1
    return np.concatenate([weighted[i] * rows[: min(i + 1, k)] for i in range(k + 1)])


def added(sums: Array, rows: Array, weights: ArrayLike) -> Array:
    """`sums + products(rows, weights)`. Real sums are changed in place, which is about twice as quick."""
    if not isinstance(sums, np.ndarray):
        return sums + products(rows, weights)
    weighted, k = weights * rows, len(rows) - 1
    for i in range(k + 1):
        sums[i * (i + 1) // 2 :][: min(i + 1, k)] += weighted[i] * rows[: min(i + 1, k)]
    return sums


def participant_blocks(counts: Ints) -> Iterator[tuple[slice, Ints]]:
    """About `ROWS_AT_ONCE` rows at a time, of whole participants, with those participants' `counts` of rows."""
    ends = np.cumsum(counts)
    starts = ends - counts
    for first, stop in pairwise([0, *(np.flatnonzero(np.diff(starts // ROWS_AT_ONCE)) + 1), len(counts)]):
        yield slice(starts[first], ends[stop - 1]), counts[first:stop]


def sums_by_participant(rows: Floats, weights: ArrayLike, counts: Ints) -> Floats:
    """For one trial, whose rows are sorted by participant. Each has `counts` rows, and at least one."""
    k, starts, parts = len(rows) - 1, np.cumsum(counts) - counts, []
    for i, row in enumerate(rows):
        weighted = weights * row
        parts += [np.add.reduceat(weighted * other, starts) for other in rows[: min(i + 1, k)]]
    return np.array(parts)


def centered_row(
    controls: Array, moderators: Array, action: Array, prob: Array | Sequence[Array], outcome: Array, used: ArrayLike
) -> tuple[Array, Array]:
    """The `centered` estimator's row and weight for one decision of each member of a batch.

    `prob` has a row for each arm, control first. `used` multiplies the weight: it is 0 for a row that is left out,
    and otherwise 1 or the weight for missing outcomes. A row that was not randomized has no weight.
    """
    if len(prob) == 2:
        chance, centred = prob[0] * prob[1], [action - prob[1]]
        randomized = chance > 0.0
    else:
        chance = sum((action == arm) * of_arm for arm, of_arm in enumerate(prob))
        centred = [(action == arm) - 1 / len(prob) for arm in range(1, len(prob))]
        randomized = sum(1.0 * (of_arm <= 0.0) for of_arm in prob) == 0
    with np.errstate(divide="ignore", invalid="ignore"):
        weight = np.where(used * randomized, used / chance, 0.0)
    rows = [controls, *(each * moderators for each in centred), np.where(used, outcome, 0.0)[None]]
    return np.concatenate(rows), weight
