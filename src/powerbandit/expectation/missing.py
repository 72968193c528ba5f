"""What missing outcomes do to an analysis's expected sums.

Arm a's outcome is recorded with chance ρ_a, and its row then has the weight 1 / ρ̂_a, where ρ̂ is the limit of the
analysis's `missing_model`, or 1 if it has none. With q the mean over the arms of ρ_a / ρ̂_a, a randomized decision
counts q times, and arm a's variance is multiplied by q / ρ_a. So a model that is right restores every decision, and
the weights are paid for in noise. Like the test, this takes the weights as known.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.expectation.walk import Block, Walk
from powerbandit.inference.collinear import solve_scaled
from powerbandit.study.past import ACTION
from powerbandit.study.terms import Terms

LEAST_RECORDED = 1e-3


@dataclass(frozen=True, eq=False)
class MissingFit:
    """The limit of a logistic regression of "recorded" on these terms, at even odds."""

    terms: Terms
    coefficients: Floats

    @classmethod
    def of(cls, terms: Terms, walk: Walk) -> "MissingFit":
        arms, columns, chances, weights = walk.world.model.arms, [], [], []
        for block, *_ in walk:
            chosen, _ = block.sampled(walk.world.model.decisions)
            columns += [_matrix(terms, block, arm)[:, chosen] for arm in range(arms)]
            chances += list(np.broadcast_to(block.recorded[:, chosen], (arms, len(chosen))))
            weights += [block.randomized[chosen]] * arms
        x, recorded, weight = np.hstack(columns), np.concatenate(chances), np.concatenate(weights)
        coefficients = np.zeros(len(x))
        for _ in range(30):
            fitted = special.expit(coefficients @ x)
            step = solve_scaled((x * (weight * fitted * (1 - fitted))) @ x.T, x @ (weight * (recorded - fitted)))
            coefficients += step
            if abs(step @ x * fitted * (1 - fitted)).max() < 1e-9:
                break
        return cls(terms, coefficients)

    def restored(self, block: Block, arms: int) -> Floats:
        """ρ_a / ρ̂_a, (arms, points)."""
        fitted = special.expit([self.coefficients @ _matrix(self.terms, block, arm) for arm in range(arms)])
        return np.asarray(block.recorded / np.maximum(fitted, LEAST_RECORDED))


def _matrix(terms: Terms, block: Block, arm: int) -> Floats:
    return block.matrix(terms, {ACTION: np.full(len(block.weight), float(arm))})
