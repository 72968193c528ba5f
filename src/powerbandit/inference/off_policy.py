"""The mean outcome under another rule, with standard errors that leave out one participant at a time."""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.collinear import solve_scaled


def clustered_ratio(top: Floats, bottom: Floats, counts: Ints) -> tuple[float, float]:
    """Σ top / Σ bottom, and its jackknife standard error. Rows are sorted by participant."""
    starts = np.cumsum(counts) - counts
    tops, bottoms = np.add.reduceat(top, starts), np.add.reduceat(bottom, starts)
    without = (tops.sum() - tops) / (bottoms.sum() - bottoms)
    return float(tops.sum() / bottoms.sum()), float(np.sqrt((len(counts) - 1) * without.var()))


def importance_weights(action: Floats, prob: Floats, rule: Floats) -> Floats:
    return np.where(action == 1, rule / prob, (1 - rule) / (1 - prob))


def doubly_robust_terms(b: Floats, z: Floats, action: Floats, rule: Floats, weights: Floats, outcome: Floats) -> Floats:
    """Each row's modelled outcome under the rule, plus its weighted residual. The model is linear in [B, A·Z]."""
    x = np.vstack([b, action * z])
    theta = solve_scaled(x @ x.T, x @ outcome)
    untreated, effect = theta[: len(b)] @ b, theta[len(b) :] @ z
    return np.asarray(untreated + rule * effect + weights * (outcome - untreated - action * effect))
