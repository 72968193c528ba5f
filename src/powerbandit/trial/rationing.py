"""The cooldown and the daily maximum, for a decision that comes out of order.

`study.past` holds a decision back for what came before it. One that comes late must also not put a later decision's
treatment, which has already been given, against the rules.
"""

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats, Ints
from powerbandit.study.tables import TrialTable


def weights_against(trial: TrialTable, number: int, others: Ints) -> Floats:
    """What a treatment at each of the participant's `others` decisions counts against one at decision `number`."""
    same_day = (others // trial.decisions_per_day == number // trial.decisions_per_day) & (others != number)
    in_cooldown = (number < others) & (others <= number + trial.cooldown)
    return np.where(in_cooldown, 1.0, same_day / (trial.max_per_day or np.inf))


def leaves_room(weight: Array | np.floating) -> ArrayLike:
    """Whether a decision may be randomized, given the total weight of the treatments against it."""
    return 1.0 * np.less(weight, 1 - 1e-9)
