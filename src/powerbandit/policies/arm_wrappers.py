"""The wrappers for several arms. Probabilities and floors are (batch, arms), with control first."""

from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.policies.ridge import dot
from powerbandit.policies.wrappers import Assignment


def none(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    action = _draw_arm(proposal.T, uniform)[0]
    return Assignment(action, proposal, action, proposal)


def clip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    return none(_clipped(proposal.T, pi_min.T).T, pi_min, pi_max, uniform)


def drop(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Keep a row with the greatest chance at which the learner's draw and the real one can agree."""
    prob = _clipped(proposal.T, pi_min.T)
    action, left = _draw_arm(prob, uniform)
    shared = np.minimum(prob, proposal.T)
    return Assignment(action, prob.T, action, (shared / shared.sum(axis=0)).T, left < _of_arm(shared, action))


def flip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Give every arm its floor, and the rest to the arm that the learner draws."""
    wanted, floors = proposal.T, pi_min.T
    prob = floors + np.maximum(1 - floors.sum(axis=0), 0.0) * wanted
    action, left = _draw_arm(prob, uniform)
    floor = _of_arm(floors, action)
    drawn = np.where(
        left < floor, _draw_arm(wanted, left / floor)[0], action
    )  # within a floor, the two are independent
    return Assignment(action, prob.T, drawn, proposal)


def _of_arm(values: Floats, action: Floats) -> Any:
    return dot([action == arm for arm in range(len(values))], values)


def _draw_arm(prob: Floats, uniform: Floats) -> tuple[Any, Any]:
    """The arm, and how far into its range the draw fell. The ranges run arm 1, arm 2, …, control."""
    arm: Any = 0.0
    left, edge = uniform, 0.0
    for candidate in (*range(1, len(prob)), 0):
        beyond = uniform - edge
        reached = (beyond >= 0.0) & (prob[candidate] > 0.0)
        arm, left, edge = (
            np.where(reached, float(candidate), arm),
            np.where(reached, beyond, left),
            edge + prob[candidate],
        )
    return arm, left


def _clipped(wanted: Floats, least: Floats) -> Any:
    """max(floor, λ × proposal), summing to 1. For a certain proposal, this is the best allocation within the floors."""
    scale: Any = 1.0
    for _ in range(len(wanted) - 1):  # each round pins at least one more arm to its floor
        above = scale * wanted >= least
        free, pinned = (above * wanted).sum(axis=0), (~above * least).sum(axis=0)
        scale = np.minimum(scale, (1 - pinned) / np.where(free > 0, free, np.inf))
    return np.maximum(least, scale * wanted)
