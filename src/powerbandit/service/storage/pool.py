"""The sum of participants' contributions, for a policy that learns from everyone.

It is kept as exact fractions, so a value that is corrected, or a participant who is excluded, leaves no trace.
"""

import json
from collections.abc import Iterable, Sequence

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.service.storage.schema import contributions
from powerbandit.service.storage.store import rows_of

EMPTY = "[]"

_STORED = rows_of(contributions, "participant")
_INSERT = contributions.insert()
_UPDATE = contributions.update().where(contributions.c.participant == sa.bindparam("who"))


def replaced(pooled: str, old: Sequence[float], new: Sequence[float]) -> str:
    """The total with one contribution replaced. An empty one counts as zeros."""
    if not (size := len(new) or len(old)):
        return pooled
    terms = zip(json.loads(pooled) or [(0, 1)] * size, old or [0.0] * size, new or [0.0] * size, strict=True)
    return json.dumps([total if out == into else _replaced(total, out, into) for total, out, into in terms])


def _replaced(total: Sequence[int], out: float, into: float) -> tuple[int, int]:
    """In lowest terms. A float's denominator is a power of two, so the greatest is a multiple of the others."""
    (top, bottom), (out_top, out_bottom), (in_top, in_bottom) = total, out.as_integer_ratio(), into.as_integer_ratio()
    common = max(bottom, out_bottom, in_bottom)
    top = top * (common // bottom) - out_top * (common // out_bottom) + in_top * (common // in_bottom)
    shared = min(top & -top, common) or common  # the greatest power of two that divides both
    return top // shared, common // shared


def total_of(each: Iterable[Sequence[float]]) -> str:
    total = EMPTY
    for numbers in each:
        total = replaced(total, [], numbers)
    return total


def values(pooled: str) -> Floats | None:
    pairs = json.loads(pooled)
    return np.array([[top / bottom for top, bottom in pairs]]) if pairs else None


def stored_contribution(connection: sa.Connection, participant: str) -> list[float] | None:
    row = connection.execute(_STORED, {"participant": participant}).first()
    return None if row is None else json.loads(row.numbers)


def store_contribution(connection: sa.Connection, participant: str, numbers: list[float]) -> list[float]:
    """Returns the one that it replaces."""
    if (old := stored_contribution(connection, participant)) is None:
        connection.execute(_INSERT, {"participant": participant, "numbers": json.dumps(numbers)})
    else:
        connection.execute(_UPDATE, {"who": participant, "numbers": json.dumps(numbers)})
    return old or []
