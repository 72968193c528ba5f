"""Wrappers turn a learner's proposal into the probability that is really used, and decide what the learner is told.

One uniform draw u settles everything. The action is always 1 where u < the logged probability.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, kernel


class Assignment(NamedTuple):
    """The action and its true probability, for the log; then the learner's version, and whether it gets the row."""

    action: Floats
    prob: Floats
    told_action: Floats
    told_prob: Floats
    told: Flags | None = None
    """None where the learner gets every row."""


Wrapper = Callable[[Floats, Floats, Floats, Floats], Assignment]
"""A function of (proposal, pi_min, pi_max, uniform)."""


@kernel
def none(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """No bounds, and so no guarantee."""
    action = np.empty(len(uniform))
    for lane in range(len(uniform)):
        action[lane] = 1.0 if uniform[lane] < proposal[lane] else 0.0
    return Assignment(action, proposal, action, proposal, np.ones(len(uniform), dtype=np.bool_))


@kernel
def clip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Clip the proposal to the bounds, and tell the learner the truth."""
    prob = np.empty(len(uniform))
    for lane in range(len(uniform)):
        prob[lane] = min(max(proposal[lane], pi_min[lane]), pi_max[lane])
    return none(prob, pi_min, pi_max, uniform)


@kernel
def drop(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Clip, and tell the learner only the rows where the same draw would have given it the same action.

    It is told P(A = 1 given that the row is kept), without which the baseline would leak into a centred learner's
    effect.
    """
    action, prob, _, _, _ = clip(proposal, pi_min, pi_max, uniform)
    given_kept, kept = np.empty(len(uniform)), np.empty(len(uniform), dtype=np.bool_)
    for lane in range(len(uniform)):
        low, high = min(proposal[lane], prob[lane]), max(proposal[lane], prob[lane])
        given_kept[lane] = low / (1.0 - (high - low))
        kept[lane] = (uniform[lane] < low) | (uniform[lane] >= high)
    return Assignment(action, prob, action, given_kept, kept)


@kernel
def flip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Treat with π_max where the learner draws 1 and with π_min where it draws 0, and tell it its own draw.

    The draw falls in one of four stretches: (own, given) = (1, 1), (0, 1), (1, 0), (0, 0).
    """
    action, prob, own = np.empty(len(uniform)), np.empty(len(uniform)), np.empty(len(uniform))
    for lane in range(len(uniform)):
        q, u, low, high = proposal[lane], uniform[lane], pi_min[lane], pi_max[lane]
        mixed = min(max(q * high + (1.0 - q) * low, low), high)
        prob[lane] = mixed
        action[lane] = 1.0 if u < mixed else 0.0
        own[lane] = 1.0 if (u < q * high) | ((u >= mixed) & (u < mixed + q * (1.0 - high))) else 0.0
    return Assignment(action, prob, own, proposal, np.ones(len(uniform), dtype=np.bool_))


WRAPPERS: dict[str, Wrapper] = {"clip": clip, "drop": drop, "flip": flip, "none": none}
