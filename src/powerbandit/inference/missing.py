"""Weights for outcomes that are missing at random, given the terms of a `missing_model`.

A logistic regression of "recorded" on those terms is fitted to the randomized decisions, and each row is weighted by
one over its fitted chance. The tests take the weights as known, which makes them conservative.

Source: Robins, Rotnitzky and Zhao (1995), Journal of the American Statistical Association 90.
"""

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.inference.logistic import fit_logistic

LEAST_CHANCE = 1e-6
"""A chance is at least this. Only a decision like none that was recorded comes near it."""


def recording_chances(terms: Floats, recorded: Flags, randomized: Flags) -> Floats:
    """Each row's fitted chance of having an outcome. `terms` is (trials, terms, rows), and the rest (trials, rows).

    It is 1 in a trial with no missing outcome. Where the terms pick out rows that all have an outcome, or that all
    lack one, it tends to 1 or to 0.
    """
    chance = np.ones(recorded.shape)
    if len(lacking := np.flatnonzero((randomized & ~recorded).any(axis=1))):
        chance[lacking] = fit_logistic(terms[lacking], recorded[lacking], randomized[lacking]).chance
    return np.maximum(chance, LEAST_CHANCE)
