"""Between the public forms of values by arm, and rows by arm.

Policies, wrappers and environments see one number for each member with two arms, and a column for each arm with
several. Everything else works on rows, for which two arms are a case of several.
"""

from collections.abc import Sequence

import numpy as np

from powerbandit.arrays import Array, ArrayLike
from powerbandit.compiler.batch import row, stack


def treatment_rows(prob: Array) -> list[Array]:
    """Each treatment's probability, from P(treat) or from (batch, arms)."""
    return [prob] if prob.ndim == 1 else list(prob.T[1:])


def arm_rows(prob: Array) -> list[Array]:
    """The same with control first."""
    return [1.0 - prob, prob] if prob.ndim == 1 else list(prob.T)


def as_prob(rows: Sequence[ArrayLike], size: int) -> Array:
    """The public form of `arm_rows`."""
    return row(rows[1], size) if len(rows) == 2 else stack(rows, size).T


def effect_rows(effect: ArrayLike, arms: int, size: int) -> list[ArrayLike]:
    """Each treatment's effect, from the one treatment's or from (batch, arms − 1)."""
    return [effect] if arms == 2 else list(np.broadcast_to(effect, (size, arms - 1)).T)


def as_effect(rows: Sequence[ArrayLike], size: int) -> ArrayLike:
    """The public form of `effect_rows`."""
    return rows[0] if len(rows) == 1 else stack(rows, size).T


def of_action(rows: Sequence[ArrayLike], action: Array) -> ArrayLike:
    """For each member, the value in the row of the arm that they were given."""
    value = rows[0]
    for arm in range(1, len(rows)):
        value = np.where(action == arm, rows[arm], value)
    return value
