"""The three estimators, on a checked sample."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from powerbandit.analysis import identify
from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.inference.collinear import redundancy
from powerbandit.inference.emee import fit_emee
from powerbandit.inference.least_squares import Variance, fit_rows
from powerbandit.inference.sums import arm_rows, centered_rows
from powerbandit.study.formula import INTERCEPT

Estimator = Literal["centered", "wcls", "emee"]


@dataclass(frozen=True, eq=False)
class Fit:
    effects: Floats
    """For each treatment in turn, one for each moderator."""
    covariance: Floats
    df: int
    """N − k."""
    controls: tuple[str, ...]


def centre(matrix: Floats, names: Any) -> tuple[Floats, Floats]:
    """The columns less their means, if there is an intercept to absorb them. That keeps large values accurate."""
    means = np.zeros(len(matrix))
    if INTERCEPT in names:
        means[1:] = np.where(np.ptp(matrix[1:], axis=1) > 0, matrix[1:].mean(axis=1), 0.0)
    return matrix - means[:, None], means


def fit(sample: Sample, estimator: Estimator, variance: Variance, numerator: Any = 0.5) -> Fit:
    identify.check_variation(sample)
    action, prob, outcome, arms = sample.action, sample.prob, sample.outcome, sample.log.arms
    size, named = len(action), len(sample.controls.names)
    b, names = centre(sample.b, sample.controls.names)[0], list(sample.controls.names)
    z, z_means = centre(sample.z, sample.moderators.names)
    identify.check_terms(z, np.ones(size), sample.moderators.names)
    if estimator == "wcls":
        b, names = _with_moderators(b[:named], names, z, sample.moderators.names, b[named:])
    effect_names = [f"the effect of {name}" for _ in range(1, arms) for name in sample.moderators.names]
    q, k = len(b), len(names) + len(effect_names)
    identify.check_participants(sample, k)

    rows, weights = np.empty((q + len(effect_names) + 1, size)), np.empty(size)
    shifted = outcome - outcome.mean() * (INTERCEPT in names)
    fill = centered_rows if arms == 2 else arm_rows
    centring = prob if estimator == "centered" else np.full(size, numerator, dtype=float)
    fill((b, z, action, np.ascontiguousarray(centring), shifted, np.ones(size, dtype=bool)), rows, weights)
    if estimator != "centered":
        weights[:] = np.where(action == 1, centring / prob, (1 - centring) / (1 - prob))
    x: Floats = rows[:-1] if q == len(names) else np.delete(rows[:-1], q - 1, axis=0)  # the no-lag marker may be empty
    gram = identify.check_terms(x, weights, names + effect_names)
    if variance != "martingale":
        identify.check_levels(sample)
        identify.check_leverage(sample, x, weights, gram, names + effect_names)

    if estimator == "emee":
        effects, covariance = _emee(sample, b, z, centring, weights, variance)
    else:
        effects, covariance = fit_rows(rows, weights, sample.counts, q, variance)
    noise = np.sqrt(abs(np.diag(covariance))) * np.tile(np.sqrt(np.mean(z**2, axis=1)), arms - 1)
    if not (noise > 1e-7 * (1.0 if estimator == "emee" else outcome.std() / np.sqrt(size))).all():
        raise InputError(
            f"There is no standard error for {effect_names[int(np.argmin(np.nan_to_num(noise)))]}: the terms fit the "
            "outcome exactly, or nearly repeat each other. Check that no control is a copy of the outcome."
        )
    uncentre = np.eye(len(z))
    uncentre[0] -= z_means
    restore = np.kron(np.eye(arms - 1), uncentre)
    return Fit(restore @ effects, restore @ covariance @ restore.T, len(sample.ids) - k, tuple(names))


def _with_moderators(
    b: Floats, names: list[str], z: Floats, moderators: Any, marker: Floats
) -> tuple[Floats, list[str]]:
    """Add to the controls each moderator that they do not already span."""
    for name, column in zip(moderators, z, strict=True):
        if name not in names:
            wider = np.vstack([b, column])
            if redundancy(wider @ wider.T, [*names, name]) is None:
                b, names = wider, [*names, name]
    return np.vstack([b, marker]), names


def _emee(
    sample: Sample, b: Floats, z: Floats, numerator: Floats, weights: Floats, variance: Variance
) -> tuple[Floats, Floats]:
    log = sample.log
    fault = f"emee needs a binary outcome, and '{log.names['outcome']}' is neither 0 nor 1"
    log.refuse(sample.used & (log.outcome != 0) & (log.outcome != 1), fault, "Use wcls for a continuous outcome.")
    found = fit_emee(b, z, sample.action, numerator, weights, sample.outcome, sample.counts, variance)
    if found is None:
        terms = [
            name
            for name, column in zip(
                (*sample.moderators.names, *sample.controls.names), (*sample.z, *sample.b), strict=False
            )
            if not all(sample.outcome[(column != 0) & (sample.action == arm)].any() for arm in (0, 1))
        ]
        cause = (
            f"the outcome is never 1 in one arm where '{terms[0]}' applies"
            if terms
            else "a term separates the outcomes"
        )
        raise InputError(f"emee has no finite solution: {cause}. Use fewer terms, or wcls for a risk difference.")
    return found
