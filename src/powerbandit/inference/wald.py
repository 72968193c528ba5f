"""The joint test that a set of effects is zero."""

from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.inference.cholesky import factor
from powerbandit.inference.variances import Variance, variance_named


def quadratic_form(values: Floats, covariance: Floats) -> Floats:
    """v'C⁻¹v for each trial, or NaN where C is singular. `values` is (trials, p)."""
    p = values.shape[1]
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / (scale[:, :, None] * scale[:, None, :])
        cholesky = factor(correlation[:, *np.tril_indices(p)].T, p, np.full(p, 1e-14))
        form = np.square(cholesky.forward((values / scale).T)).sum(axis=0)
    return np.where(np.all(cholesky.inverse_diagonal, axis=0), form, np.nan)


def joint_test(effects: Floats, covariance: Floats, df: Any, variance: str | Variance) -> tuple[Floats, Floats]:
    """The statistic and p-value for each trial, NaN where there is no test. `effects` is (trials, p), `df` N − k."""
    return variance_named(variance).refer(quadratic_form(effects, covariance), effects.shape[1], df)


def t_tests(estimates: Floats, errors: Floats, df: Any, alpha: float) -> tuple[Floats, Floats, Floats]:
    """The interval's two ends and the two-sided p-value. An infinite `df` gives the normal distribution."""
    half = -special.stdtrit(df, alpha / 2) * errors
    return estimates - half, estimates + half, 2 * special.stdtr(df, -abs(estimates / errors))
