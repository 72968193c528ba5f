"""Wald tests, which refer an estimate over its standard error to a t or an F distribution."""

from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.inference.cholesky import factor, triangle
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.inference.variances import Variance


def quadratic_form(values: Floats, covariance: Floats) -> Floats:
    """v'C⁻¹v for each trial, or NaN where C is singular. `values` is (trials, p)."""
    p = values.shape[1]
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / (scale[:, :, None] * scale[:, None, :])
        cholesky = factor(correlation[:, *triangle(p)].T, p, np.full(p, 1e-14))
        form = np.square(cholesky.forward((values / scale).T)).sum(axis=0)
    return np.where(np.all(cholesky.inverse_diagonal, axis=0), form, np.nan)


def standardized(hypothesis: Hypothesis, effects: Floats, covariance: Floats) -> Floats:
    """(Lδ)'(L Cov L')⁻¹(Lδ) for each trial. If one-sided, it is that form's root, and negative on the wrong side."""
    matrix = hypothesis.matrix
    contrasts = effects @ matrix.T
    form = quadratic_form(contrasts, matrix @ covariance @ matrix.T)
    return np.sign(hypothesis.direction * contrasts[:, 0]) * np.sqrt(form) if hypothesis.direction else form


def wald_test(
    hypothesis: Hypothesis, effects: Floats, covariance: Floats, df: Any, variance: Variance
) -> tuple[Floats, Floats]:
    """The statistic and p-value for each trial, NaN where there is no test. `effects` is (trials, p), `df` N − k."""
    statistic = np.where(np.asarray(df) > 0, standardized(hypothesis, effects, covariance), np.nan)
    if hypothesis.direction:
        return statistic, special.stdtr(variance.df(df), -statistic)
    return variance.refer(statistic, len(hypothesis.matrix), df)


def reference_name(hypothesis: Hypothesis, df: int, variance: Variance) -> str:
    """The distribution to which `wald_test` refers its statistic."""
    if hypothesis.direction:
        return f"t({df})" if variance.small_sample else "normal"
    return variance.distribution(len(hypothesis.matrix), df)


def t_tests(estimates: Floats, errors: Floats, df: Any, alpha: float) -> tuple[Floats, Floats, Floats]:
    """The interval's two ends and the two-sided p-value. An infinite `df` gives the normal distribution."""
    half = -special.stdtrit(df, alpha / 2) * errors
    return estimates - half, estimates + half, 2 * special.stdtr(df, -abs(estimates / errors))
