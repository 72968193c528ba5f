"""The cooldown and the daily maximum, for a decision that comes out of order or is made offline.

`study.past` holds a decision back for what came before it. One that comes late must also not put a later decision's
treatment, which has already been given, against the rules.
"""

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats, Ints
from powerbandit.study.tables import TrialTable

COOLDOWN, DAILY_MAXIMUM = "cooldown", "max_per_day"


def weights_against(trial: TrialTable, number: int, others: Ints) -> Floats:
    """What a treatment at each of the participant's `others` decisions counts against one at decision `number`."""
    same_day = (others // trial.decisions_per_day == number // trial.decisions_per_day) & (others != number)
    in_cooldown = (number < others) & (others <= number + trial.cooldown)
    return np.where(in_cooldown, 1.0, same_day / (trial.max_per_day or np.inf))


def leaves_room(weight: Array | np.floating) -> ArrayLike:
    """Whether a decision may be randomized, given the total weight of the treatments against it."""
    return 1.0 * np.less(weight, 1 - 1e-9)


def rule_broken(trial: TrialTable, number: int, treated: Ints) -> str | None:
    """The rule that a treatment at decision `number` breaks, given the participant's other treated decisions."""
    if (abs(treated - number) <= trial.cooldown).any():
        return COOLDOWN
    same_day = np.count_nonzero(treated // trial.decisions_per_day == number // trial.decisions_per_day)
    return DAILY_MAXIMUM if trial.max_per_day is not None and same_day >= trial.max_per_day else None


def weights_before(trial: TrialTable, number: int, earlier: Ints) -> Floats:
    """As `weights_against`, for treatments at `earlier` decisions. A phone that is offline counts only these."""
    same_day = earlier // trial.decisions_per_day == number // trial.decisions_per_day
    return np.where(number - earlier <= trial.cooldown, 1.0, same_day / (trial.max_per_day or np.inf))
