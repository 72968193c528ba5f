"""Warnings about a sample: probabilities that its terms contradict, and a Wald test that has too little to go on."""

import numpy as np

from powerbandit.analysis.fit import centre
from powerbandit.analysis.sample import Sample
from powerbandit.data.calibration import check_terms
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.estimators import estimators_with

FEW_EVENTS = 10
EXTREME_PROBABILITY = 0.15
STRONG_SKEW = 2.0
SKEW_OF_ESTIMATE = 0.18
"""From about here, a 5% test rejects a true null 7% of the time or more in simulation."""


def probability_cautions(sample: Sample) -> list[str]:
    """Whether treatment follows a control or moderator more than the logged probabilities do."""
    log = sample.log
    if log.probabilities_doubted:
        return []
    available = (log.available & log.draws)[sample.rows]
    rows = slice(None) if available.all() else available
    terms = dict(zip(sample.controls.names, sample.b[:, rows], strict=False))
    terms |= dict(zip(sample.moderators.names, sample.z[:, rows], strict=True))
    for arm, prob in enumerate(sample.prob[1:], start=1):
        if cautions := check_terms(sample.action[rows] == arm, prob[rows], terms.items()):
            return cautions
    return []


def outcome_cautions(sample: Sample) -> list[str]:
    """Whether an outcome that should follow each decision looks like one for the whole trial."""
    changes = sample.outcome[1:] != sample.outcome[:-1]
    changes[np.cumsum(sample.counts)[:-1] - 1] = False
    if changes.any() or len(sample.rows) < 2 * len(sample.ids):
        return []
    return [
        f"'{sample.log.names['outcome']}' never changes within a participant. For an outcome from the end of the "
        f"trial, use {estimators_with('distal')}."
    ]


def wald_cautions(sample: Sample) -> list[str]:
    """Whether the estimate is too far from normal for its p-value and interval to hold."""
    return _few_events(sample) or _skewed(sample)


def _few_events(sample: Sample) -> list[str]:
    log, outcome = sample.log, sample.outcome
    low, high = outcome.min(), outcome.max()
    binary = not ((outcome > low) & (outcome < high)).any()
    for value in (low, high) if binary else (low,) if low == 0 else ():
        events = np.bincount(sample.action[outcome != value].astype(np.intp), minlength=log.arms)
        if events.min() < FEW_EVENTS:
            where = log.arm_labels[np.argmin(events)]
            return [
                f"The test rests on very few events: '{log.names['outcome']}' differs from {value:g} at only "
                f"{events.min()} of the {where} decisions. The p-value may be too small, and the intervals too narrow."
            ]
    return []


def _skewed(sample: Sample) -> list[str]:
    """Under no effect, a contrast's skewness is at most the residuals' × Σ |1/π₁² − 1/π₀²| / (Σ (1/π₁ + 1/π₀))^1.5."""
    prob = sample.prob
    if prob.min() >= EXTREME_PROBABILITY or (1 / prob.min(axis=0)).mean() < 1 / EXTREME_PROBABILITY:
        return []
    b = centre(sample.b, sample.controls.names)[0]
    residual = sample.outcome - solve_scaled(b @ b.T, b @ sample.outcome) @ b
    residual -= residual.mean()
    skew = np.mean(residual**3) / np.mean(residual**2) ** 1.5
    inverse = 1 / prob
    imbalance = abs(inverse[1:] ** 2 - inverse[0] ** 2).sum(axis=1) / (inverse[1:] + inverse[0]).sum(axis=1) ** 1.5
    if abs(skew) < STRONG_SKEW or abs(skew) * imbalance.max() < SKEW_OF_ESTIMATE:
        return []
    return [
        f"The outcome is strongly skewed (skewness {skew:.1f} after the controls) and probabilities reach "
        f"{prob.min():.2g}, so the test rests on a few events or large values in the rarer arm. The p-value may be "
        "too small, and the intervals too narrow."
    ]
