"""The wrappers for several arms. Probabilities and floors are (batch, arms), with control first."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.policies.wrappers import Assignment, Wrapper


def draw_arm(prob: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """The arm, and how far into its stretch the draw fell. The stretches run arm 1, arm 2, …, control."""
    arm, left, edge = np.zeros(len(uniform)), uniform.copy(), np.zeros(len(uniform))
    for candidate in (*range(1, prob.shape[1]), 0):
        reached = (uniform >= edge) & (prob[:, candidate] > 0)
        np.copyto(arm, candidate, where=reached)
        np.copyto(left, uniform - edge, where=reached)
        edge = edge + prob[:, candidate]
    return arm, left


def _of(values: Floats, arm: Floats) -> Floats:
    return np.asarray(values[np.arange(len(arm)), arm.astype(np.intp)])


def _clipped(proposal: Floats, floors: Floats) -> Floats:
    """max(floor, λ × proposal), summing to 1. For a certain proposal, this is the best allocation within the floors."""
    wanted, least = proposal.T, floors.T
    scale = np.ones(len(proposal))
    for _ in range(len(wanted) - 1):  # each round pins at least one more arm to its floor
        free = scale * wanted >= least
        share = (wanted * free).sum(axis=0)
        scale = np.minimum(scale, (1 - (least * ~free).sum(axis=0)) / np.where(share > 0, share, np.inf))
    return np.asarray(np.maximum(least, scale * wanted).T)


def none(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    action = draw_arm(proposal, uniform)[0]
    return Assignment(action, proposal, action, proposal)


def clip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    return none(_clipped(proposal, pi_min), pi_min, pi_max, uniform)


def drop(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Keep a row with the greatest chance at which the learner's draw and the real one can agree."""
    prob = _clipped(proposal, pi_min)
    action, left = draw_arm(prob, uniform)
    shared = np.minimum(prob, proposal)
    return Assignment(action, prob, action, shared / shared.sum(axis=1, keepdims=True), left < _of(shared, action))


def flip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Give every arm its floor, and the rest to the arm that the learner draws."""
    prob = pi_min + np.maximum(1 - pi_min.sum(axis=1, keepdims=True), 0.0) * proposal
    action, left = draw_arm(prob, uniform)
    floor = _of(pi_min, action)
    own = np.where(left < floor, draw_arm(proposal, left / floor)[0], action)  # within a floor, the two are independent
    return Assignment(action, prob, own, proposal)


ARM_WRAPPERS: dict[str, Wrapper] = {"clip": clip, "drop": drop, "flip": flip, "none": none}
