"""The wrappers for several arms. Probabilities and floors are (batch, arms), with control first.

The kernels take them transposed.
"""

import numpy as np

from powerbandit.arrays import Flags, Floats, kernel, lanes
from powerbandit.policies.wrappers import Assignment, Wrapper


def none(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    action = _draw_arm(lanes(proposal), uniform)[0]
    return Assignment(action, proposal, action, proposal)


def clip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    return none(_clipped(lanes(proposal), lanes(pi_min)).T, pi_min, pi_max, uniform)


def drop(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Keep a row with the greatest chance at which the learner's draw and the real one can agree."""
    prob = _clipped(lanes(proposal), lanes(pi_min))
    action, left = _draw_arm(prob, uniform)
    shared = np.minimum(prob, proposal.T)
    return Assignment(action, prob.T, action, (shared / shared.sum(axis=0)).T, _below(left, shared, action)[0])


def flip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Give every arm its floor, and the rest to the arm that the learner draws."""
    wanted, floors = lanes(proposal), lanes(pi_min)
    prob = floors + np.maximum(1 - floors.sum(axis=0), 0.0) * wanted
    action, left = _draw_arm(prob, uniform)
    in_floor, share = _below(left, floors, action)
    own = np.where(in_floor, _draw_arm(wanted, share)[0], action)  # within a floor, the two are independent
    return Assignment(action, prob.T, own, proposal)


@kernel
def _draw_arm(prob: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """The arm, and how far into its stretch the draw fell. The stretches run arm 1, arm 2, …, control."""
    arm, left, edge = np.zeros(len(uniform)), uniform.copy(), np.zeros(len(uniform))
    for position in range(1, len(prob) + 1):
        candidate = position % len(prob)
        for lane in range(len(uniform)):
            beyond, earlier_arm, earlier_left = uniform[lane] - edge[lane], arm[lane], left[lane]
            reached = (beyond >= 0.0) & (prob[candidate, lane] > 0.0)
            arm[lane] = float(candidate) if reached else earlier_arm
            left[lane] = beyond if reached else earlier_left
            edge[lane] += prob[candidate, lane]
    return arm, left


@kernel
def _below(left: Floats, limits: Floats, arm: Floats) -> tuple[Flags, Floats]:
    """Whether `left` is below the limit of the member's arm, and its share of that limit."""
    below, share = np.empty(len(arm), dtype=np.bool_), np.empty(len(arm))
    for lane in range(len(arm)):
        limit = limits[int(arm[lane]), lane]
        below[lane], share[lane] = left[lane] < limit, left[lane] / limit
    return below, share


@kernel
def _clipped(wanted: Floats, least: Floats) -> Floats:
    """max(floor, λ × proposal), summing to 1. For a certain proposal, this is the best allocation within the floors."""
    arms, size = wanted.shape
    scale, result = np.ones(size), np.empty((arms, size))
    for _ in range(arms - 1):  # each round pins at least one more arm to its floor
        free, pinned = np.zeros(size), np.zeros(size)
        for arm in range(arms):
            for lane in range(size):
                own, floor = wanted[arm, lane], least[arm, lane]
                free[lane] += own if scale[lane] * own >= floor else 0.0
                pinned[lane] += 0.0 if scale[lane] * own >= floor else floor
        for lane in range(size):
            scale[lane] = min(scale[lane], (1 - pinned[lane]) / (free[lane] if free[lane] > 0 else np.inf))
    for arm in range(arms):
        for lane in range(size):
            result[arm, lane] = max(least[arm, lane], scale[lane] * wanted[arm, lane])
    return result


ARM_WRAPPERS: dict[str, Wrapper] = {"clip": clip, "drop": drop, "flip": flip, "none": none}
