"""Decisions that a phone makes while it is offline, from a schedule that was drawn ahead.

An entry of a schedule is drawn at even odds, held within the bounds, from a draw of its own. So it is like a fallback:
its probability is known, no learner set it, and no learner is told of it. The phone applies the cooldown and the daily
maximum to what it has really done.
"""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.design.bounds import Bounds
from powerbandit.policies.forms import arm_rows, as_prob
from powerbandit.policies.randomizer import CLIP


def scheduled(bounds: Bounds, numbers: Ints, uniforms: Floats) -> tuple[Ints, Floats]:
    """The actions at these decisions, and the probabilities of the arms, (decisions, arms) with control first."""
    size, arms = len(numbers), bounds.floors.shape[1]
    drawn = CLIP.for_arms(arms)(as_prob([1 / arms] * arms, size), *bounds.at(numbers, size), uniforms)
    return np.asarray(drawn.action, dtype=np.int64), np.column_stack(arm_rows(drawn.prob))
