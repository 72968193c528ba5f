"""The kernel's exp, log and Φ, written so that they vectorise. Each sets the row of `f` at `t` from the row at `a`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy import uint64
from scipy import special

from powerbandit.arrays import Floats

Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """Lets the kernel call a function, which stays an ordinary one."""
    register: Any = numba.extending.register_jitable
    register(error_model="numpy")(function)
    return function


_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2**52
"""Adding this leaves a number's nearest integer in the lowest bits."""
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, 1, -1))
_LOG_SERIES = tuple(2 / power for power in range(21, 1, -2))
_EDGE, _PER_UNIT = 8.5, 64
_KNOTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 1) / _PER_UNIT
_CDF, _DENSITY = special.ndtr(_KNOTS), np.exp(-(_KNOTS**2) / 2) / np.sqrt(2 * np.pi)
_CDF[[0, -1]], _DENSITY[[0, -1]] = (0.0, 1.0), 0.0


@helper
def exp(f: Floats, t: Any, a: Any, n: Any) -> None:
    """2ᵏ × exp(r), with |r| ≤ log(2) / 2. It is 0 below −708 and infinite above 709."""
    for i in range(n):
        x = f[a + i]
        shifted = x * (1 / np.log(2.0)) + _ROUNDER
        k = shifted - _ROUNDER
        r, series = (x - k * _LN2_HIGH) - k * _LN2_LOW, 0.0
        for coefficient in _EXP_SERIES:
            series = series * r + coefficient
        power = uint64((np.float64(shifted).view(np.uint64) + uint64(1023)) << uint64(52)).view(np.float64)
        value = (1.0 + (r + r * r * series)) * power
        f[t + i] = 0.0 if x < -708.0 else np.inf if x > 709.0 else value


@helper
def log(f: Floats, t: Any, a: Any, n: Any, plus: float) -> None:
    """log(plus + x), for a `plus` of 0 or 1: k·log(2) + 2·atanh(s), with s = (m − 1) / (m + 1) and m near 1."""
    for i in range(n):
        given = f[a + i]
        x = plus + given
        tiny = x < 1e-300
        bits = np.float64(x * 2.0**100 if tiny else x).view(np.uint64) + uint64(0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
        k = uint64((bits >> uint64(52)) | uint64(0x4330000000000000)).view(np.float64) - (2.0**52 + 1023)
        k = k - 100.0 if tiny else k
        less = uint64((bits & uint64(0x000FFFFFFFFFFFFF)) + uint64(0x3FE6A09E667F3BCD)).view(np.float64) - 1.0
        s, series = less / (2.0 + less), 0.0
        for coefficient in _LOG_SERIES:
            series = (series + coefficient) * (s * s)
        lost = (given - (x - plus)) / x  # what rounding took from plus + x
        value = k * _LN2_HIGH + (less - s * (less - series) + (k * _LN2_LOW + lost))
        f[t + i] = value if (x > 0.0) & (x < np.inf) else -np.inf if x == 0.0 else x if x > 0.0 else np.nan


@helper
def normal_cdf(f: Floats, t: Any, a: Any, n: Any, scratch: Floats) -> None:
    """A table and a Taylor step, with an error below 1e-14. Only the middle loop cannot be vectorised."""
    for i in range(n):
        x = f[a + i]
        x = _EDGE if x > _EDGE else x if x > -_EDGE else -_EDGE
        scratch[i] = np.floor((x + _EDGE) * _PER_UNIT + 0.5)
    for i in range(n):
        knot = np.uint32(np.int32(scratch[i]))
        f[t + i], scratch[n + i] = _CDF[knot], _DENSITY[knot]
    for i in range(n):
        x, at = f[a + i], scratch[i] * (1 / _PER_UNIT) - _EDGE
        d, square = (_EDGE if x > _EDGE else -_EDGE if x < -_EDGE else x) - at, at * at
        series = at * (3 - square) * (1 / 24) + d * ((square - 6) * square + 3) * (1 / 120)
        series = d * ((square - 1) * (1 / 6) + d * series) - 0.5 * at
        f[t + i] += scratch[n + i] * d * (1 + d * series)
