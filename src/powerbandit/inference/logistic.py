"""Logistic regression, for a batch of trials side by side."""

from typing import NamedTuple

import numpy as np
from scipy import special

from powerbandit.arrays import Flags, Floats

ITERATIONS = 60
LAST_CHANGE = 1e-7
"""The fit stops once a step would move no fitted chance by more than this."""
SAFE_STEP = 1.5
"""A Newton step that moves no log odds by more than this cannot lower the likelihood."""


class Logistic(NamedTuple):
    chance: Floats
    """(trials, rows), also for the rows that were not fitted."""
    separated: Flags
    """The trials whose terms foretell some rows perfectly. Their coefficients have no end, but the chances do."""


def fit_logistic(x: Floats, event: Flags, fitted: Flags) -> Logistic:
    """By Newton's method with step halving. `x` is (trials, terms, rows), and the others are (trials, rows).

    Only the rows `fitted` count. A term that adds nothing to the others is ignored.
    """
    x, counted = _standardized(x, fitted), 1.0 * fitted
    log_odds, chance = np.zeros(event.shape), np.full(event.shape, 0.5)
    searching, separated = np.ones(len(x), dtype=bool), np.zeros(len(x), dtype=bool)
    for _ in range(ITERATIONS):
        spread = counted * chance * (1 - chance)
        inverse = np.linalg.pinv((x * spread[:, None]) @ x.mT, rcond=1e-13, hermitian=True)
        step = inverse @ (x @ (counted * (event - chance))[..., None])
        change = (step.mT @ x)[:, 0] * searching[:, None]
        size = abs(change * counted).max(axis=1)
        for trial in np.flatnonzero(size > SAFE_STEP):
            rows = fitted[trial]
            change[trial] *= _damping(log_odds[trial, rows], change[trial, rows], event[trial, rows], size[trial])
        log_odds += change
        chance = special.expit(log_odds)
        last = searching & (abs(change * spread).max(axis=1) < LAST_CHANGE)
        separated |= last & (size > 0.1)
        searching &= ~last
        if not searching.any():
            break
    return Logistic(chance, separated | searching)


def _standardized(x: Floats, fitted: Flags) -> Floats:
    """Terms of one size, and less their means if the first is an intercept. That keeps large values accurate."""
    share = (fitted / np.maximum(fitted.sum(axis=1, keepdims=True), 1))[:, None]
    if x.shape[1] and (x[:, 0] == 1).all():
        varies = np.ptp(x, axis=2) > 0
        x = x - (np.vecdot(x, share) * varies)[..., None]
    scale = np.sqrt(np.vecdot(x * x, share))
    return np.asarray(x / np.where(scale > 0, scale, 1.0)[..., None])


def _damping(log_odds: Floats, change: Floats, event: Flags, size: float) -> float:
    """The first of 1, ½, ¼, … for which that much of the change does not lower the likelihood."""
    sign, share = np.where(event, 1.0, -1.0), 1.0
    before = special.log_expit(sign * log_odds).sum()
    while share * size > SAFE_STEP and not special.log_expit(sign * (log_odds + share * change)).sum() >= before:
        share /= 2
    return share
