"""An estimator, fitted to a checked sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from powerbandit.analysis import identify
from powerbandit.analysis.missing import row_weights
from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import submatrix
from powerbandit.inference.collinear import redundancy
from powerbandit.inference.estimator import Estimator, Rows
from powerbandit.inference.estimators import estimator_named
from powerbandit.inference.least_squares import design_sums
from powerbandit.inference.variances import Variance, variance_named
from powerbandit.study.formula import INTERCEPT


@dataclass(frozen=True, eq=False)
class Fit:
    effects: Floats
    """For each treatment in turn, one for each moderator."""
    covariance: Floats
    df: int
    """N − k."""
    controls: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def centre(matrix: Floats, names: Any) -> tuple[Floats, Floats]:
    """The columns less their means, if there is an intercept to absorb them. That keeps large values accurate.

    Where every mean is within three standard deviations of 0, there is no need, and so no copy.
    """
    means, squares = matrix.mean(axis=1), np.vecdot(matrix, matrix) / matrix.shape[1]
    if INTERCEPT not in names or (means**2 <= 0.9 * squares)[1:].all():
        return matrix, np.zeros(len(matrix))
    means[np.ptp(matrix, axis=1) == 0] = 0.0
    return matrix - means[:, None], means


def fit(sample: Sample, name: str, variance: str | Variance, numerator: Any = None) -> Fit:
    """Fit the estimator of that name, or refuse a model that the sample cannot identify."""
    estimator, variance, log = estimator_named(name), variance_named(variance), sample.log
    identify.check_variation(sample)
    log.refuse(
        sample.used & estimator.scale.impossible(log.outcome),
        f"{name} needs {estimator.scale.needs}, and '{log.names['outcome']}' is neither",
        "Use wcls for a continuous outcome.",
    )
    if not variance.by_decision:
        identify.check_levels(sample, (*sample.controls.columns, *sample.moderators.columns))
    size, named = len(sample.action), len(sample.controls.names)
    b, names = centre(sample.b, sample.controls.names)[0], list(sample.controls.names)
    z, z_means = centre(sample.z, sample.moderators.names)
    identify.check_terms(z, sample.moderators.names)
    if estimator.moderators_join_controls:
        b, names = _with_moderators(b[:named], names, z, sample.moderators.names, b[named:])
    effect_names = effect_words(sample)
    k = len(names) + len(effect_names)
    identify.check_participants(sample, k)
    shift = sample.outcome.mean() if estimator.scale.additive and INTERCEPT in names else 0.0
    weights, of_weights = row_weights(sample)
    outcome, counts = sample.outcome - shift, sample.cluster_counts
    rows = Rows(b, z, sample.action, sample.prob, outcome, counts, numerator, weights=weights)
    rows = _with_checked_design(sample, estimator, rows, names, effect_names, variance)

    if (estimate := estimator.fit(rows, variance)) is None:
        raise InputError(
            f"{name} has no finite solution: {_separation(sample)}. Use fewer terms, or wcls for a difference."
        )
    effects, covariance = estimate
    unit = float(np.linalg.norm(outcome)) / size if estimator.scale.additive else 1.0
    identify.check_errors(covariance, z, effect_names, unit)
    cautions = (*of_weights, *estimator.scale.cautions(sample.outcome), *estimator.cautions(rows))
    return Fit(*uncentred(effects, covariance, z_means), len(counts) - k, tuple(names), cautions)


def effect_words(sample: Sample) -> list[str]:
    """How a message names each effect."""
    treatments = [""] if sample.log.arms == 2 else [f" under {name}" for name in sample.log.arm_names[1:]]
    return [f"the effect of {term}{treatment}" for treatment in treatments for term in sample.moderators.names]


def uncentred(effects: Floats, covariance: Floats, means: Floats) -> tuple[Floats, Floats]:
    """The effects of moderators as they were before `centre`, and their covariance."""
    uncentre = np.eye(len(means))
    uncentre[0] -= means
    restore = np.kron(np.eye(len(effects) // len(means)), uncentre)
    return restore @ effects, restore @ covariance @ restore.T


def _with_checked_design(
    sample: Sample, estimator: Estimator, rows: Rows, controls: list[str], effects: list[str], variance: Variance
) -> Rows:
    assert estimator.design is not None
    sums, k = design_sums(estimator.design, rows), len(rows.controls) + len(effects)
    marker = range(len(controls), len(rows.controls))  # that of missing lags, which may be empty
    named = np.delete(np.arange(k), marker)
    packed = sums[submatrix(k, *named.tolist())]
    identify.check_sums(sample, packed, controls + effects, each_unit=not variance.by_decision)
    return replace(rows, sums=sums)


def _with_moderators(
    b: Floats, names: list[str], z: Floats, moderators: Any, marker: Floats
) -> tuple[Floats, list[str]]:
    """Add to the controls each moderator that they do not already span."""
    for name, column in zip(moderators, z, strict=True):
        if name not in names:
            wider = np.vstack([b, column])
            if redundancy(wider @ wider.T, [*names, name]) is None:
                b, names = wider, [*names, name]
    return np.vstack([b, marker]) if len(marker) else b, names


def _separation(sample: Sample) -> str:
    """Words for why a ratio has no finite estimate."""
    names = (*sample.moderators.names, *sample.controls.names)
    for name, column in zip(names, (*sample.z, *sample.b), strict=False):
        if not all(sample.outcome[(column != 0) & (sample.action == arm)].any() for arm in range(sample.log.arms)):
            return f"the outcome is always 0 in one arm where '{name}' applies"
    return "a term separates the outcomes"
