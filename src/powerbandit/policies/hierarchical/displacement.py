"""Under a daily maximum or a cooldown, how many later treatments one treatment displaces."""

from functools import lru_cache

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.batch import lookup, per_participant
from powerbandit.policies.base import Decision, Setting
from powerbandit.policies.hierarchical.layout import Layout

RATES = np.linspace(0, 1, 65) ** 2
"""The chances of treatment at a free decision for which it is tabulated. They are closer where they are small."""


def displacement_table(setting: Setting) -> Floats | None:
    """By the decision's place in its day, and then by `RATES`. None where no rule can hold a decision back."""
    per_day = setting.decisions_per_day
    most = setting.max_per_day if setting.max_per_day is not None and setting.max_per_day < per_day else None
    return _table(per_day, most, setting.cooldown) if most is not None or setting.cooldown else None


def forgone(layout: Layout, decision: Decision, lately: Array) -> tuple[ArrayLike, list[ArrayLike]]:
    """The later treatments that one now would displace: how many, and their mean 1{arm} × Z for each treatment.

    Both follow the treatments given `lately` in the trial, to which one decision like this at even odds is added. A
    moderator that lasts, such as the day or a trait, keeps its present value.
    """
    if layout.displacement is None:
        return 0.0, [0.0] * layout.effects
    setting, size, z = layout.setting, len(decision.index), decision.moderators.T
    given, weighted = lately[1 : setting.arms], lately[setting.arms :]
    total = given.sum(axis=0) + (1 - 1 / setting.arms)
    rate = per_participant(setting.availability * total / (lately[0] + 1.0), size)
    later: list[ArrayLike] = []
    for arm, chance in enumerate(given):
        for at, lasting in enumerate(np.broadcast_to(setting.moderator_persistence, len(z)).tolist()):
            present, usual = lasting * chance + 1 / setting.arms, (1 - lasting) * weighted[arm * len(z) + at]
            later.append(per_participant(usual / total, size) + per_participant(present / total, size) * z[at])
    return displaced(layout.displacement, decision.index, rate), later


def displaced(table: Floats, index: Array, rate: Array) -> Array:
    """At decision `index`, if each later free decision is treated with the chance `rate`."""
    position = np.sqrt(np.clip(rate, 0.0, 1.0)) * (len(RATES) - 1)
    below = np.minimum(np.floor(np.where(np.isnan(position), 0.0, position)), len(RATES) - 2)
    at = (index - len(table) * np.floor(index / len(table))) * len(RATES) + below
    low, high = lookup(table.ravel(), at), lookup(table.ravel(), at + 1)
    between: Array = low + (position - below) * (high - low)
    return between


@lru_cache(maxsize=16)
def _table(per_day: int, most: int | None, cooldown: int) -> Floats:
    """The treatments still to come without one now, less those with one, by backward induction over a day.

    A learner does not know how many were given today, so the table averages over that, given that the decision is free.
    A cooldown that runs into the next day loses the long-run rate for each decision that it covers.
    """
    rates = RATES.clip(1e-9, 1 - 1e-9)
    long_run = rates / (1 + rates * cooldown)
    if most is None:
        return np.tile(cooldown * long_run, (per_day, 1))
    long_run = np.minimum(long_run, most / per_day)
    to_come = np.zeros((per_day + 1, most + 1, len(rates)))  # from a free decision, by the number given
    lost = np.zeros((per_day, most, len(rates)))
    for slot in reversed(range(per_day)):
        free_again = slot + 1 + cooldown
        after_one = to_come[min(free_again, per_day), 1:] - max(free_again - per_day, 0) * long_run
        lost[slot] = to_come[slot + 1, :-1] - after_one
        to_come[slot, :-1] = to_come[slot + 1, :-1] + rates * (1 - lost[slot])
    given = np.zeros((per_day + 1, most + 1, len(rates)))  # the chance of being free, with that number given
    given[0, 0] = 1.0
    for slot in range(per_day):
        given[slot + 1, :-1] += given[slot, :-1] * (1 - rates)
        given[min(slot + 1 + cooldown, per_day), 1:] += given[slot, :-1] * rates
    weights = given[:-1, :-1] + 1e-300 * (np.arange(most) == most - 1)[:, None]
    return np.asarray(np.clip((weights * lost).sum(axis=1) / weights.sum(axis=1), 0.0, 1.0))
