"""Many small positive-definite systems, solved side by side. The batch is the last axis.

A symmetric matrix is *packed* as its lower triangle, row by row.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, Ints


@cache
def positions(k: int) -> Ints:
    """Where a packed k × k matrix holds each entry, so that `packed[positions(k)]` is the whole matrix."""
    rows, columns = np.indices((k, k))
    row, column = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(row * (row + 1) // 2 + column)


@cache
def triangle(k: int) -> tuple[Ints, ...]:
    """The row and the column of each packed entry, so that `matrix[triangle(k)]` packs a matrix."""
    return tuple(np.tril_indices(k))


@cache
def submatrix(k: int, *columns: int) -> Ints:
    """Where a packed k × k matrix holds the packed matrix of these columns."""
    return positions(k)[np.ix_(columns, columns)][triangle(len(columns))]


def diagonal(k: int) -> Ints:
    return np.diagonal(positions(k))


@dataclass(frozen=True, eq=False)
class Cholesky:
    """L, where LL' is the matrix."""

    below: list[Floats]
    """Each column of L, from just below the diagonal."""
    inverse_diagonal: list[Floats]
    """It is 0 for a column that adds nothing to the earlier ones."""

    def forward(self, right: Any, first: int = 0) -> list[Any]:
        """L⁻¹r, row by row. `right` gives r from row `first` on, and the rows before it are 0."""
        solved = []
        for below, inverse in zip(self.below[first:], self.inverse_diagonal[first:], strict=True):
            solved.append(right[0] * inverse)
            right = right[1:] - below * solved[-1]
        return solved

    def solve(self, right: Any, first: int = 0) -> Floats:
        """The solution's rows from `first` on."""
        solution = np.stack(self.forward(right)[first:])
        for at in reversed(range(len(solution))):
            known = np.einsum("in,in->n", self.below[first + at], solution[at + 1 :])
            solution[at] = (solution[at] - known) * self.inverse_diagonal[first + at]
        return solution


def factor(packed: Any, k: int, least: Any) -> Cholesky:
    """A column whose pivot is at most `least`, which has a row for each column, adds nothing."""
    result = Cholesky([], [])
    for j in range(k):
        column = packed[positions(k)[j:, j]]
        for m, earlier in enumerate(result.below):
            column = column - earlier[j - m - 1 :] * earlier[j - m - 1]
        with np.errstate(all="ignore"):
            inverse = np.where(column[0] <= least[j], 0.0, 1.0 / np.sqrt(abs(column[0])))
        result.below.append(column[1:] * inverse)
        result.inverse_diagonal.append(inverse)
    return result
