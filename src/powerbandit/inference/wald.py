"""The joint test that a set of effects is zero."""

from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.inference.cholesky import diagonal, factor
from powerbandit.inference.least_squares import Variance


def joint_test(effects: Floats, covariance: Floats, df: Any, variance: Variance) -> tuple[Floats, Floats]:
    """The statistic and p-value for each trial, NaN where there is no test.

    `effects` is (trials, p) and `df` is N − k. The statistic is F(p, df) for `cluster`, and otherwise χ²(p).
    """
    p = effects.shape[1]
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / (scale[:, :, None] * scale[:, None, :])
        system = np.ascontiguousarray(np.hstack([correlation[:, *np.tril_indices(p)], effects / scale]).T)
        factor(system, p, np.full((p, len(effects)), 1e-14))
        wald = np.where(system[diagonal(p)].all(axis=0), (system[-p:] ** 2).sum(axis=0), np.nan)
        if variance != "cluster":
            return wald, special.chdtrc(p, wald)
        df = np.where(np.asarray(df) > 0, df, np.nan)
        statistic = wald * df / (p * (df + p - 1))
        return statistic, special.fdtrc(p, df, statistic)


def t_tests(estimates: Floats, errors: Floats, df: float, alpha: float) -> tuple[Floats, Floats, Floats]:
    """The interval's two ends and the two-sided p-value. An infinite `df` gives the normal distribution."""
    half = -special.stdtrit(df, alpha / 2) * errors
    return estimates - half, estimates + half, 2 * special.stdtr(df, -abs(estimates / errors))
