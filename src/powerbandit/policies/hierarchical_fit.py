"""The hierarchical learner's posterior, from sums over participants. Each array has a column for each trial.

A *row* is x = [B, cZ for each treatment, cs, D, reward]. Its sums of products are packed, as in `inference.cholesky`.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats, Ints
from powerbandit.compiler.trees import Constants
from powerbandit.inference.cholesky import Factor, diagonal, factor, positions
from powerbandit.policies.ridge import dot

LEAST_PIVOT = 1e-13
"""A pivot that is a smaller share of its diagonal is lost to rounding."""
PLANNED_ROWS = 10.0
"""The planned noise variance counts as this many rows."""
MOST_AUTOCORRELATION = 0.95


class Pool(NamedTuple):
    """What one participant contributes, or the sum of that over a trial. Each field has at least one row."""

    within: Array
    """Σ (x − x̄)(x − x̄)', about the participant's own mean."""
    between: Array
    """n [1, x̄][1, x̄]', for a participant with n rows."""
    people: Array
    """1 for a participant with any row."""
    responses: Array
    """hh', where h = Σ (c − c̄)(x − x̄) over the `Prior.personal` columns."""
    exposure: Array
    """d and d², where d = Σ (c − c̄)²."""
    steps: Array
    """Σ of the products of the differences between successive rows. It is empty unless outcomes are autocorrelated."""
    lately: Array
    """Decayed sums of 1, π and πZ for each treatment. It is empty unless a rule holds decisions back."""


@dataclass(frozen=True, eq=False)
class Prior(Constants):
    """Of the coefficients of [1, B, cZ, cs, D]."""

    sums: Floats
    """As if it were the products of some earlier rows of variance 1. It is 0 for the coefficients of cs and D."""
    controls: int
    """The columns of B."""
    width: int
    """The columns of [1, x]."""
    planned: tuple[float, ...]
    """For the coefficients of cs and D, the variance that the plan gives them."""
    unforeseen: tuple[float, ...]
    """The variance that is added to that if the plan missed something."""
    doubt: tuple[float, ...]
    """The chance that it did."""
    noise_variance: float
    effect_variance: float
    """Of b, as planned."""
    margin: float

    @property
    def personal(self) -> Ints:
        """The columns of x that a participant's response to treatment is adjusted for, and the reward."""
        return np.array([*range(self.width - 1 - len(self.planned)), self.width - 2])


class Noise(NamedTuple):
    variance: Array
    """Of a reward about its participant's own baseline."""
    sums: Array
    """The products of [1, x], weighted by the inverse of the rewards' covariance."""


class Posterior(NamedTuple):
    mean: list[Array]
    """The coefficients of x, the reward aside. NaN if the factorization broke down."""
    root: Factor
    """Of the precision of the coefficients of cZ, cs and D."""
    noise_variance: Array
    effect_variance: Array


def posterior(pool: Pool, prior: Prior) -> Posterior:
    noise, k, first = _noise(pool, prior), prior.width, 1 + prior.controls
    sums = noise.sums + prior.sums
    wide = _factor(
        _with_variances(sums, k, [one + other for one, other in zip(prior.planned, prior.unforeseen, strict=True)]), k
    )
    root = _factor(_with_variances(sums, k, _variances_on_evidence(wide, prior)), k)
    mean = _coefficients(root, 1)
    lost = dot([each == 0 for each in root.inverse_diagonal[:-1]], sums[diagonal(k - 1)] + 1.0)
    mean[-1] = np.where(lost == 0, mean[-1], np.nan)
    effects = Factor([column[:-1] for column in root.below[first:-1]], root.inverse_diagonal[first:-1])
    return Posterior(mean, effects, noise.variance, _effect_variance(pool, prior, mean, noise.variance))


def residual(sums: Array, coefficients: list[Array]) -> Array:
    """The sum of squares of reward − x'β, from the products of [x, reward]."""
    weights, place = [*coefficients, -1.0], positions(len(coefficients) + 1)
    total: Array = sum(
        weight * (sums[place[i, i]] * weight + 2.0 * dot(sums[place[i, :i]], weights[:i]))
        for i, weight in enumerate(weights)
    )
    return total


def _noise(pool: Pool, prior: Prior) -> Noise:
    """Estimate the variances by the moments of the residuals from the controls alone, and weight the rows by them.

    A participant's mean is weighted by the inverse of the mean square between participants, and the rest by that of
    the mean square within them. Autocorrelation φ puts (1 − φ)² `within` + φ `steps` in the place of `within`.
    """
    k, people = prior.width, pool.people[0]
    outer, inner = _block(k, (*range(1 + prior.controls), k - 1)), _block(k - 1, (*range(prior.controls), k - 2))
    plain = pool.between[outer] + _with_constant(pool.within[inner], prior.controls + 1)
    baseline_prior = prior.sums[outer] * prior.noise_variance
    level = _coefficients(_factor(plain + baseline_prior, prior.controls + 2), 0)
    freedom, planned = pool.between[0] - people + PLANNED_ROWS, PLANNED_ROWS * prior.noise_variance
    squares = np.maximum(residual(pool.within[inner], level[1:]), 0.0) + planned
    variance, within, innovation = squares / freedom, pool.within, squares / freedom
    if len(pool.steps):
        step_squares = np.maximum(residual(pool.steps[inner], level[1:]), 0.0) + 2 * planned
        phi = np.clip(1.0 - 0.5 * step_squares / squares, 0.0, MOST_AUTOCORRELATION)
        within = (1.0 - phi) ** 2 * within + phi * pool.steps
        innovation = ((1.0 - phi) ** 2 * squares + phi * step_squares) / freedom
    count = np.maximum(people - 1.0, 1.0)
    between = residual(pool.between[outer], level) / (count + prior.margin * np.sqrt(2.0 * count))
    sums = pool.between * (1.0 / np.maximum(between, variance)) + _with_constant(within * (1.0 / innovation), k - 1)
    return Noise(variance, sums)


def _variances_on_evidence(wide: Factor, prior: Prior) -> list[ArrayLike]:
    """For the coefficients of cs and D, a normal prior that shrinks as a mixture of the planned and the wide one does.

    With a posterior N(m, P) under a wide prior N(0, V), the Bayes factor for it is √(P / V) exp(m² / 2P).
    """
    first = prior.width - 1 - len(prior.planned)
    tail = Factor([column[:-1] for column in wide.below[first:-1]], wide.inverse_diagonal[first:-1])
    variances: list[ArrayLike] = []
    for at, mean in enumerate(_coefficients(wide, first)):
        whitened = tail.forward(np.eye(len(prior.planned))[at:, at : at + 1], at)
        variance = dot(whitened, whitened)
        left = variance * (1.0 / (prior.planned[at] + prior.unforeseen[at]))
        against = (1 / prior.doubt[at] - 1) * np.exp(-0.5 * np.minimum(mean * mean / variance, 200.0)) / np.sqrt(left)
        variances.append(prior.planned[at] + variance / (against + left))
    return variances


def _effect_variance(pool: Pool, prior: Prior, mean: list[Array], noise_variance: Array) -> Array:
    """The variance of b that is nearest to the plan's, among those within a margin of the estimate.

    A participant's response u = Σ (c − c̄)(reward − x'β) has E u² = σ² d + var(b) d².
    """
    exposure, squared = pool.exposure[0], pool.exposure[1] + 1e-9
    responses = residual(pool.responses, [mean[column] for column in prior.personal[:-1]])
    estimate = (responses - noise_variance * exposure) / squared
    error = (
        prior.margin * np.sqrt(2.0 / squared) * (noise_variance + prior.effect_variance * squared / (exposure + 1e-9))
    )
    variance: Array = np.maximum(np.clip(prior.effect_variance, estimate - error, estimate + error), 0.0)
    return variance


def _factor(sums: Array, k: int) -> Factor:
    return factor(sums, k, LEAST_PIVOT * sums[diagonal(k)])


def _coefficients(root: Factor, first: int) -> list[Array]:
    """Those from `first` on, by back-substitution. The last column of the matrix is the reward's."""
    solved: list[Array] = []
    for below, inverse in zip(root.below[first:-1][::-1], root.inverse_diagonal[first:-1][::-1], strict=True):
        solved.insert(0, (below[-1] - dot(below[:-1], solved)) * inverse)
    return solved


def _with_variances(sums: Array, k: int, variances: list[ArrayLike]) -> Array:
    """With a prior of these variances on the last coefficients."""
    rows = list(sums)
    for place, variance in zip(diagonal(k - 1)[-len(variances) :], variances, strict=True):
        rows[place] = rows[place] + 1.0 / variance
    return np.stack(rows)


def _with_constant(within: Array, k: int) -> Array:
    """Products about a mean, with a first column for the constant, which has none."""
    return np.concatenate([within, np.zeros_like(within[:1])])[_shifted(k)]


@cache
def _shifted(k: int) -> Ints:
    return np.pad(positions(k), (1, 0), constant_values=-1)[np.tril_indices(k + 1)]


@cache
def _block(k: int, columns: tuple[int, ...]) -> Ints:
    """Where a packed k × k matrix holds the packed matrix of these columns."""
    return positions(k)[np.ix_(columns, columns)][np.tril_indices(len(columns))]
