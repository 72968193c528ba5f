"""Linear combinations of the effects, in the forms that users give them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError


def contrast_weights(contrasts: Any, terms: Sequence[str]) -> tuple[list[str], Floats]:
    """The names, and a row of weights for each. Weights that come with no name are named after themselves."""
    if isinstance(contrasts, Mapping):
        rows = [_weights(weights, f"The contrast '{name}'", terms) for name, weights in contrasts.items()]
        return [str(name) for name in contrasts], np.reshape(rows, (-1, len(terms)))
    several = isinstance(contrasts, list | tuple | np.ndarray) and not any(map(np.isscalar, contrasts))
    listed = () if contrasts is None else contrasts if several else [contrasts]
    rows = [_weights(weights, "A contrast", terms) for weights in listed]
    return [",".join(f"{weight:g}" for weight in row) for row in rows], np.reshape(rows, (-1, len(terms)))


def _weights(given: Any, subject: str, terms: Sequence[str]) -> Floats:
    try:
        weights = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(terms),) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(f"{subject} needs {len(terms)} finite weights, not all 0: one each for {', '.join(terms)}.")
    return weights
