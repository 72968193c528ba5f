"""The mean outcome under another rule, with standard errors that leave out one participant at a time."""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.estimator import by_treatment, chance_of, indicators


def clustered_ratio(top: Floats, bottom: Floats, counts: Ints) -> tuple[float, float]:
    """Σ top / Σ bottom, and its jackknife standard error. Rows are sorted by participant."""
    starts = np.cumsum(counts) - counts
    tops, bottoms = np.add.reduceat(top, starts), np.add.reduceat(bottom, starts)
    without = (tops.sum() - tops) / (bottoms.sum() - bottoms)
    return float(tops.sum() / bottoms.sum()), float(np.sqrt((len(counts) - 1) * without.var()))


def importance_weights(action: Floats, prob: Floats, rule: Floats) -> Floats:
    """The rule's chance of the arm given, over the trial's. Each is (arms, rows)."""
    return chance_of(action, rule) / chance_of(action, prob)


def modelled(
    b: Floats, z: Floats, action: Floats, rule: Floats, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Each row's expected outcome under the rule, and its residual, by least squares on [B, 1{A = a} Z].

    `rule` is (arms, rows). The doubly robust estimate is the mean of the first, plus importance weight × the second.
    """
    x = np.vstack([b, by_treatment(indicators(action, len(rule)), z)])
    theta = solve_scaled((x * weights) @ x.T, x @ (weights * outcome))
    return theta[: len(b)] @ b + theta[len(b) :] @ by_treatment(rule[1:], z), outcome - theta @ x
