"""The hierarchical learner's posterior, from the pool. Each array has a column for each trial.

The numbers here are part of what a protocol runs. To change one is to change the learner of a running trial.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Ints
from powerbandit.inference.cholesky import Cholesky, diagonal, factor, positions, submatrix, triangle
from powerbandit.policies.hierarchical.layout import Layout
from powerbandit.policies.hierarchical.mixture import Likelihood
from powerbandit.policies.hierarchical.rows import Pool
from powerbandit.policies.pooled import LEAST_PIVOT
from powerbandit.policies.ridge import dot

PLANNED_ROWS = 10.0
"""The planned noise variance counts as this many rows."""
MOST_AUTOCORRELATION = 0.95
EFFECT_MARGIN = 1.5
"""The standard errors by which the estimate of b's variance must differ from the plan's before it is heeded."""
FALLS = -1.35, 0.15
"""The slope of the reward on the expected dose with an unforeseen burden, and without, in sizes of the effect."""
SUPPORT = -5.0, 1.2
"""The most that the slope can move the log odds of a burden. A baseline can fall by itself, so a fall counts little."""


class Noise(NamedTuple):
    variance: Array
    """Of a reward about its participant's own baseline."""
    autocorrelation: Array
    unit: Array
    """The variance of a row that has a weight of 1 in `sums`."""
    sums: Array
    """The products of [1, x], weighted by the inverse of the rewards' covariance."""


class Posterior(NamedTuple):
    mean: list[ArrayLike]
    """The coefficients of [B, cZ, cs, D]. They are NaN if the factorization broke down."""
    root: Cholesky
    """L, for the columns of [cZ, cs, D]."""
    variances: list[Array]
    """x'β has the variance Σ `variances` × (L⁻¹x)²."""
    noise_variance: Array
    effect_variance: Array
    """Of b."""


def posterior(pool: Pool, layout: Layout) -> Posterior:
    """One Cholesky factorization, and back-substitution from κ to λ to the rest. κ and λ have mixtures as priors."""
    noise, k = _noise(pool, layout), layout.width + 1
    root = _factor(noise.sums + noise.unit * layout.prior_sums, k)
    # Noise that persists, and was not whitened, tells less about a dose that persists too.
    shared = 0.0 if layout.setting.autocorrelated else layout.decay * noise.autocorrelation
    dose_evidence = _evidence(root, [], noise.unit * (1.0 + shared) / (1.0 - shared))
    carry_over = layout.carry_over.posterior(dose_evidence, _support_for_burden(pool, layout, noise))
    trend = layout.trend.posterior(_evidence(root, [carry_over.mean], noise.unit))
    lost = sum(each == 0 for each in root.inverse_diagonal[:-1])
    mean = _coefficients(root, [trend.mean, np.where(lost == 0, carry_over.mean, np.nan)])[1:]
    first = 1 + len(layout.controls)
    effects = Cholesky([column[:-1] for column in root.below[first:-1]], root.inverse_diagonal[first:-1])
    pairs = zip((trend, carry_over), effects.inverse_diagonal[-2:], strict=True)
    variances = [*[noise.unit] * layout.effects, *(each.variance / (inverse * inverse) for each, inverse in pairs)]
    return Posterior(mean, effects, variances, noise.variance, _effect_variance(pool, layout, mean, noise.variance))


def _noise(pool: Pool, layout: Layout) -> Noise:
    """Estimate the variances from the residuals of the reward on the controls alone, and weight the rows by them.

    A participant's mean row is weighted by the inverse of the mean square between participants, less a standard error,
    and the rest by that of the mean square within them: generalized least squares with a random a, if all have as many
    rows. To whiten an autocorrelation φ, (1 − φ)² `within` + φ `steps` takes the place of `within`.
    """
    k, q, planned = layout.width, len(layout.controls), PLANNED_ROWS * layout.setting.noise_sd**2
    inner, outer = submatrix(k, *layout.baseline_columns), submatrix(k + 1, 0, *layout.baseline_columns + 1)
    within, between, participants = pool.within[inner], pool.between[outer], pool.participants[0]
    ordinary = between + _with_constant(within, q + 1) + layout.prior_sums[outer] * layout.setting.noise_sd**2
    level = _coefficients(_factor(ordinary, q + 2))
    freedom = pool.between[0] - participants + PLANNED_ROWS
    squares = _squares(within, level[1:]) + planned
    step_squares = _squares(pool.steps[inner] if layout.setting.autocorrelated else pool.steps, level[1:]) + 2 * planned
    phi = np.clip(1.0 - 0.5 * step_squares / squares, 0.0, MOST_AUTOCORRELATION)
    variance = unit = squares / freedom
    within = pool.within
    if layout.setting.autocorrelated:
        within = (1.0 - phi) ** 2 * within + phi * pool.steps
        unit = ((1.0 - phi) ** 2 * squares + phi * step_squares) / freedom
    others = np.maximum(participants - 1.0, 1.0)
    mean_square = np.maximum(_squares(between, level) / (others + np.sqrt(2.0 * others)), variance)
    return Noise(variance, phi, unit, _with_constant(within, k) + pool.between * (unit / mean_square))


def _support_for_burden(pool: Pool, layout: Layout, noise: Noise) -> Array:
    """A burden makes a participant's rewards fall as their expected dose builds up. This is the log odds from that.

    The expected dose is not randomized, so this can sway the weighing of the evidence, but is never the estimate.
    """
    q = len(layout.controls)
    with_reward, squared = pool.build_up[q:]
    if q:  # take out the controls
        controls = submatrix(layout.width, *range(q))
        root = _factor(pool.within[controls] + layout.slope_prior * layout.setting.noise_sd**2, q)
        dose, reward = root.forward(pool.build_up[:q]), root.forward(pool.within[positions(layout.width)[-1, :q]])
        with_reward, squared = with_reward - dot(dose, reward), squared - dot(dose, dose)
    burdened, free = (layout.size * each for each in FALLS)
    log_ratio = (burdened - free) * (with_reward - 0.5 * (burdened + free) * squared)
    long_run_variance = noise.variance * (1.0 + noise.autocorrelation) / (1.0 - noise.autocorrelation)
    support: Array = np.clip(log_ratio / long_run_variance, *SUPPORT)
    return support


def _effect_variance(pool: Pool, layout: Layout, mean: list[ArrayLike], noise_variance: Array) -> Array:
    """The variance of b. A participant's response u = Σ (c − c̄)(reward − B'γ − cZ'δ) has E u² = σ²d + var(b) d².

    The plan's value stands while the estimate is within a margin of it. Beyond, a difference e becomes e − margin² / e.
    """
    planned, exposure, squared = layout.setting.between_sd**2, pool.exposure[0], pool.exposure[1] + 1e-9
    difference = (_squares(pool.responses, mean[:-2]) - noise_variance * exposure) / squared - planned
    typical = noise_variance + planned * squared / (exposure + 1e-9)
    margin_squared = (2 * EFFECT_MARGIN**2) * typical * typical / squared
    heeded = 1.0 - margin_squared / np.maximum(difference * difference, margin_squared)
    variance: Array = np.maximum(planned + heeded * difference, 0.0)
    return variance


def _squares(sums: Array, coefficients: Sequence[ArrayLike]) -> Array:
    """Σ (reward − x'β)², from the products of [x, reward]."""
    weights, place = [*coefficients, -1.0], positions(len(coefficients) + 1)
    total = sum(
        weight * (sums[place[i, i]] * weight + 2.0 * dot(sums[place[i, :i]], weights[:i]))
        for i, weight in enumerate(weights)
    )
    squares: Array = np.maximum(total, 0.0)
    return squares


def _factor(sums: Array, k: int) -> Cholesky:
    return factor(sums, k, LEAST_PIVOT * sums[diagonal(k)])


def _evidence(root: Cholesky, later: Sequence[ArrayLike], variance: Array) -> Likelihood:
    """On the last coefficient that is not among the `later` ones, given those, with the earlier ones integrated out."""
    below, pivot = root.below[-2 - len(later)], 1.0 / root.inverse_diagonal[-2 - len(later)]
    weight = pivot / variance
    return Likelihood((below[-1] - dot(below[:-1], later)) * weight, pivot * weight)


def _coefficients(root: Cholesky, later: Sequence[ArrayLike] = ()) -> list[ArrayLike]:
    """By back-substitution, given the `later` ones. The matrix's last column is the reward's."""
    solved = list(later)
    for column in reversed(range(len(root.below) - 1 - len(later))):
        below = root.below[column]
        solved.insert(0, (below[-1] - dot(below[:-1], solved)) * root.inverse_diagonal[column])
    return solved


def _with_constant(within: Array, k: int) -> Array:
    """Products about a mean, with a first column for the constant, which does not differ from its mean."""
    return np.concatenate([within, np.zeros_like(within[:1])])[_shifted(k)]


@cache
def _shifted(k: int) -> Ints:
    return np.pad(positions(k), (1, 0), constant_values=-1)[triangle(k + 1)]
