"""Schedules: the actions that a phone uses while it is offline.

A decision's entry is drawn once, and never changes. So whichever schedule a phone holds, the server knows what it did.
"""

import json
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from powerbandit.design.bounds import Bounds
from powerbandit.service.storage.schema import schedules
from powerbandit.service.storage.store import Row, Store, rows_of
from powerbandit.trial.offline import scheduled

LIFETIME = timedelta(days=7)
"""The longest that a pause, a withdrawal or a change of bounds can take to reach a phone."""
REPEAT_WITHIN = timedelta(days=1)
"""The same request after this long is taken as a renewal."""

_OVERLAPPING = (
    sa.select(*schedules.c["sequence", "first", "count", "recorded_at"])
    .where(
        schedules.c.participant == sa.bindparam("who"),
        schedules.c.sequence <= sa.bindparam("until"),
        schedules.c.first < sa.bindparam("stop"),
        schedules.c.first + schedules.c["count"] > sa.bindparam("start"),
    )
    .order_by(schedules.c.sequence.desc())
)
_LATEST_OVERLAPPING = _OVERLAPPING.add_columns(schedules.c.entries).limit(1)
_AT_PLACE = rows_of(schedules, "sequence")


class Entry(NamedTuple):
    action: int
    probs: list[float]
    """Each arm's, control first."""
    issued: int
    """The place of the schedule that first held it."""
    expires_at: str


def entries_in(row: Row) -> dict[int, Entry]:
    return {number: Entry(*fields) for number, fields in enumerate(json.loads(row["entries"]), row["first"])}


def _window(participant: str, numbers: range, until: int) -> Row:
    return {"who": participant, "start": numbers.start, "stop": numbers.stop, "until": until}


def entry_for(connection: sa.Connection, participant: str, number: int, until: int) -> Entry | None:
    """As the log had it at the place `until`."""
    window = _window(participant, range(number, number + 1), until)
    row = connection.execute(_LATEST_OVERLAPPING, window).mappings().first()
    return None if row is None else entries_in(row)[number]


def overlapping(connection: sa.Connection, participant: str, numbers: range, until: int) -> list[Row]:
    """The schedules that hold any of these decisions, the latest first, without their entries."""
    return list(connection.execute(_OVERLAPPING, _window(participant, numbers, until)).mappings())


def entries_of(connection: sa.Connection, schedule: Row) -> dict[int, Entry]:
    return entries_in(connection.execute(_AT_PLACE, {"sequence": schedule["sequence"]}).mappings().one())


def standing(connection: sa.Connection, earlier: Sequence[Row], numbers: range) -> dict[int, Entry]:
    """The latest entry for each of these decisions that has one. `earlier` is as `overlapping` gives it."""
    entries: dict[int, Entry] = {}
    for row in earlier:
        held = range(max(numbers.start, row["first"]), min(numbers.stop, row["first"] + row["count"]))
        if not entries.keys() >= set(held):
            entries = entries_of(connection, row) | entries
    return entries


def repeats(row: Row, numbers: range, now: datetime) -> bool:
    age = now - datetime.fromisoformat(row["recorded_at"])
    return (row["first"], row["count"]) == (numbers.start, len(numbers)) and abs(age) < REPEAT_WITHIN


def draw_entries(
    store: Store,
    bounds: Bounds,
    participant: str,
    numbers: range,
    earlier: dict[int, Entry],
    place: int,
    expires_at: str,
) -> list[Entry]:
    """The entries of the schedule at `place`. An `earlier` entry is renewed only while it is within the bounds."""
    uniforms = np.array([store.offline_draw(participant, number) for number in numbers])
    actions, probs = scheduled(bounds, np.array(numbers), uniforms)
    entries = []
    for number, action, arm_probs in zip(numbers, actions.tolist(), probs.tolist(), strict=True):
        entry = earlier.get(number, Entry(action, arm_probs, place, expires_at))
        within = (np.array(entry.probs) >= bounds.floors[number if bounds.scheduled else 0] - 1e-12).all()
        entries.append(entry._replace(expires_at=expires_at) if within else entry)
    return entries
