"""Wrappers turn a learner's proposal into the probability that is really used, and decide what the learner is told.

One uniform draw u settles everything. With two arms, the action is 1 where u < the logged probability.

Source: Yao, Brunskill, Pan, Murphy and Doshi-Velez (2021), "Power Constrained Bandits", MLHC.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats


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


def none(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """No bounds, and so no guarantee."""
    action = 1.0 * (uniform < proposal)
    return Assignment(action, proposal, action, proposal)


def clip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Clip the proposal to the bounds, and tell the learner the truth."""
    return none(np.clip(proposal, pi_min, pi_max), pi_min, pi_max, uniform)


def drop(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Clip, and tell the learner only the rows where the same draw would have given it the same action.

    It is told P(A = 1 given that the row is kept), without which the baseline would leak into a centred learner's
    effect.
    """
    action, prob, *_ = clip(proposal, pi_min, pi_max, uniform)
    low, high = np.minimum(proposal, prob), np.maximum(proposal, prob)
    return Assignment(action, prob, action, low / (1.0 - (high - low)), (uniform < low) | (uniform >= high))


def flip(proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
    """Treat with π_max where the learner draws 1 and with π_min where it draws 0, and tell it its own draw.

    The draw falls in one of four ranges: (drawn, given) = (1, 1), (0, 1), (1, 0), (0, 0).
    """
    action, prob, *_ = clip(proposal * pi_max + (1.0 - proposal) * pi_min, pi_min, pi_max, uniform)
    drawn = (uniform < proposal * pi_max) | ((uniform >= prob) & (uniform < prob + proposal * (1.0 - pi_max)))
    return Assignment(action, prob, 1.0 * drawn, proposal)
