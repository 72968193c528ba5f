"""What code over a batch needs beyond elementwise NumPy. Each function takes real arrays or symbols.

The batch is the last axis. It holds whole trials, one after another.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.graph import Level, Node
from powerbandit.compiler.symbols import Symbol, operation

NORMAL_EDGE = 8.5 - 1 / 128
LARGEST_COUNT = 100_000


def stack(rows: Iterable[ArrayLike], size: int) -> Array:
    """An array of shape (rows, size), from rows that may each be one number."""
    rows = list(rows)
    if any(isinstance(row, Symbol) for row in rows):
        return np.stack([np.broadcast_to(row, size) for row in rows])
    result = np.empty((len(rows), size))
    for at, row in enumerate(rows):
        result[at] = row
    return result


def row(value: ArrayLike, size: int) -> Array:
    """One number for each member, from a value that may be one for all."""
    if isinstance(value, np.ndarray) and value.shape == (size,) and value.dtype == float:
        return value
    spread: Array = stack([value], size)[0]
    return spread


def whole(numbers: Array) -> Array:
    """Whole numbers as integers. A program keeps every number as a float."""
    return numbers if isinstance(numbers, Symbol) else numbers.astype(np.int64)


def lookup(table: Array, index: ArrayLike) -> Array:
    """`table[index]`, for a table with one axis and an index of whole numbers."""
    if isinstance(index, Symbol):
        return index.each(lambda number: index.graph.lookup(np.asarray(table, dtype=float), number))
    values: Array = table[index if isinstance(index, int) else np.asarray(index).astype(np.intp, copy=False)]
    return values


def interpolate(x: ArrayLike, low: float, high: float, table: Floats) -> Array:
    """A function that is tabulated at even steps from `low` to `high`, and level beyond them."""
    position = np.clip((x - low) * ((len(table) - 1) / (high - low)), 0, len(table) - 1)
    below = np.floor(np.where(np.isnan(position), 0.0, position))
    value: Array = lookup(table, below) + (position - below) * lookup(np.diff(table, append=table[-1]), below)
    return value


def sum_by_trial(values: Array, trials: int) -> Array:
    """From (…, participants of all trials) to (…, trials)."""
    if isinstance(values, Symbol):
        return values.each(lambda number: values.graph.add(Node("sum", (number,), Level.TRIAL)))
    totals: Array = np.einsum(
        "...n->...", np.reshape(values, (*np.shape(values)[:-1], trials, np.shape(values)[-1] // trials))
    )
    return totals


def per_participant(values: Any, size: int) -> Array:
    """From (…, trials) to (…, size): each trial's value for each of its participants."""
    return values if isinstance(values, Symbol) else np.repeat(values, size // values.shape[-1], axis=-1)


def between(x: ArrayLike, low: float, high: float) -> ArrayLike:
    """1 where low ≤ x ≤ high, and else 0."""
    inside: ArrayLike = operation("between", lambda x, low, high: 1.0 * ((low <= x) & (x <= high)), x, low, high)
    return inside


def normal_cdf(x: Any) -> Any:
    """Φ(x). It is exactly 0 or 1 where it would be within 1e-16 of them."""
    return operation("normal_cdf", lambda x: special.ndtr(x) * (x >= -NORMAL_EDGE), x)


def count_quantile(uniform: Any, first: Any, a: Any, b: Any) -> Any:
    """The least k with P(Y ≤ k) ≥ `uniform`, where P(Y = 0) is `first` and P(Y = k) = (a + b / k) P(Y = k − 1).

    That is Panjer's recursion, which the Poisson, binomial and negative binomial distributions follow.
    """
    return operation("count_quantile", _count_quantile, uniform, first, a, b)


def _count_quantile(uniform: Any, first: Any, a: Any, b: Any) -> Any:
    count, chance, left = np.zeros(np.broadcast(uniform, first, a, b).shape), first, uniform - first
    for k in range(1, LARGEST_COUNT):
        chance = chance * (a + b * (1.0 / k))
        if not np.any(short := (left > 0) & (chance > 0)):
            break
        count, left = count + short, left - chance
    return count
