"""The normal distribution function, from a table and a Taylor step. Its absolute error is below 1e-14."""

import numpy as np
from scipy import special

from powerbandit.arrays import Floats, kernel

_EDGE, _PER_UNIT = 8.5, 64
_KNOTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
_TABLE = np.stack([special.ndtr(_KNOTS), np.exp(-(_KNOTS**2) / 2) / np.sqrt(2 * np.pi)], axis=1)
_TABLE[[0, -1]] = [[0.0, 0.0], [1.0, 0.0]]


@kernel
def chance_positive(mean: Floats, variance: Floats, sd_scale: float) -> Floats:
    """Φ(mean / (sd_scale × sd)). It is 0.5 where mean and variance are both 0, and NaN stays NaN."""
    result = np.empty(len(mean))
    for lane in range(len(mean)):
        x = mean[lane] / (sd_scale * np.sqrt(1e-300 if variance[lane] < 1e-300 else variance[lane]))
        x = -_EDGE if x < -_EDGE else x
        result[lane] = _EDGE if x > _EDGE else x
    for lane in range(len(mean)):
        x = result[lane]
        if x == x:
            at = np.uint32(np.int32((x + _EDGE) * _PER_UNIT + 0.5))
            knot = at / _PER_UNIT - _EDGE
            d, square = x - knot, knot * knot
            series = (square - 1) * (1 / 6) + d * (
                knot * (3 - square) * (1 / 24) + d * ((square - 6) * square + 3) * (1 / 120)
            )
            result[lane] = _TABLE[at, 0] + _TABLE[at, 1] * d * (1 + d * (d * series - 0.5 * knot))
    return result
