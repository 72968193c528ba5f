"""The normal distribution function, from a table and a Taylor step. Its absolute error is below 1e-14."""

import numpy as np
from scipy import special

from powerbandit.arrays import TILE, Floats, kernel, span

_EDGE, _PER_UNIT = 8.5, 64
_KNOTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
_TABLE = np.stack([special.ndtr(_KNOTS), np.exp(-(_KNOTS**2) / 2) / np.sqrt(2 * np.pi)], axis=1)
_TABLE[[0, -1]] = [[0.0, 0.0], [1.0, 0.0]]


@kernel
def chance_positive(mean: Floats, variance: Floats, sd_scale: float) -> Floats:
    """Φ(mean / (sd_scale × sd)). It is 0.5 where mean and variance are both 0, and NaN stays NaN."""
    result, knots, values, slopes = np.empty(len(mean)), np.empty(TILE, np.int32), np.empty(TILE), np.empty(TILE)
    for start in range(0, len(mean), TILE):  # only the look-up, in the middle loop, cannot be vectorised
        stop, first = min(start + TILE, len(mean)), np.uint64(start)
        for lane in span(start, stop):
            x = mean[lane] / (sd_scale * np.sqrt(1e-300 if variance[lane] < 1e-300 else variance[lane]))
            x = -_EDGE if x < -_EDGE else x
            x = _EDGE if x > _EDGE else x
            result[lane] = x
            knots[lane - first] = np.int32(((x if x == x else 0.0) + _EDGE) * _PER_UNIT + 0.5)
        for at in range(stop - start):
            values[at], slopes[at] = _TABLE[np.uint32(knots[at]), 0], _TABLE[np.uint32(knots[at]), 1]
        for lane in span(start, stop):
            knot = knots[lane - first] * (1 / _PER_UNIT) - _EDGE
            d, square = result[lane] - knot, knot * knot
            series = knot * (3 - square) * (1 / 24) + d * ((square - 6) * square + 3) * (1 / 120)
            series = d * ((square - 1) * (1 / 6) + d * series) - 0.5 * knot
            result[lane] = values[lane - first] + slopes[lane - first] * d * (1 + d * series)
    return result
