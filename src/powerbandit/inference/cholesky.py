"""Many small positive-definite systems, solved side by side.

A system is a column of `packed`: the lower triangle of its k × k matrix, row by row, and then its right-hand side.
"""

import numpy as np

from powerbandit.arrays import TILE, Floats, kernel, span


def diagonal(k: int) -> list[int]:
    return [i * (i + 3) // 2 for i in range(k)]


@kernel
def factor(packed: Floats, k: int, least: Floats) -> None:
    """Replace each matrix by its Cholesky factor L, with the diagonal inverted, and each right side r by L⁻¹r.

    A column whose pivot is at most `least`, of shape (k, systems), adds nothing: its inverted diagonal is 0.
    """
    for start in range(0, packed.shape[1], TILE):
        stop = min(start + TILE, packed.shape[1])
        for i in range(k + 1):
            row = i * (i + 1) // 2
            for j in range(min(i + 1, k)):
                other = j * (j + 1) // 2
                entry = packed[row + j]
                for m in range(j):
                    left, right = packed[row + m], packed[other + m]
                    for lane in span(start, stop):
                        entry[lane] -= left[lane] * right[lane]
                if j < i:
                    inverse = packed[other + j]
                    for lane in span(start, stop):
                        entry[lane] *= inverse[lane]
                else:
                    for lane in span(start, stop):
                        root = 1.0 / np.sqrt(abs(entry[lane]))
                        entry[lane] = 0.0 if entry[lane] <= least[i, lane] else root


@kernel
def back_substitute(packed: Floats, k: int, first: int) -> Floats:
    """The solution's entries from `first` on, after `factor`."""
    solution = packed[k * (k + 1) // 2 + first :].copy()
    for i in range(k - 1, first - 1, -1):
        row, solved = i * (i + 1) // 2, solution[i - first]
        for lane in range(len(solved)):
            solved[lane] *= packed[row + i, lane]
        for j in range(first, i):
            earlier = solution[j - first]
            for lane in range(len(solved)):
                earlier[lane] -= packed[row + j, lane] * solved[lane]
    return solution
