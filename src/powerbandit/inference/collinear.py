"""Finding the term that repeats others."""

from collections.abc import Sequence

import numpy as np

from powerbandit.arrays import Floats

TOLERANCE = 1e-10


def redundancy(gram: Floats, names: Sequence[str]) -> str | None:
    """Words for the first column that earlier ones determine, from X'WX. None if there is no such column."""
    scale = np.sqrt(np.diag(gram))
    for at, name in enumerate(names):
        if not scale[at] > 0:
            return f"'{name}' is always 0"
        correlation = gram[: at + 1, : at + 1] / np.outer(scale[: at + 1], scale[: at + 1])
        weights = np.linalg.solve(correlation[:at, :at], correlation[:at, at])
        if 1 - weights @ correlation[:at, at] < TOLERANCE:
            partners = ", ".join(f"'{names[other]}'" for other in np.flatnonzero(abs(weights) > 1e-6).tolist())
            return f"'{name}' is collinear with {partners}"
    return None


def solve_scaled(gram: Floats, right: Floats) -> Floats:
    """Solve the normal equations whatever the columns' units. Columns that add nothing get no weight."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1.0)
    inverse = np.linalg.pinv(gram / np.outer(scale, scale), rcond=1e-14, hermitian=True) / np.outer(scale, scale)
    return np.asarray(inverse @ right)


def solve_refined(gram: Floats, right: Floats) -> Floats:
    """`solve_scaled`, and again for what that leaves. It still fits well where a column's mean dwarfs its spread."""
    solution = solve_scaled(gram, right)
    return solution + solve_scaled(gram, right - gram @ solution)
