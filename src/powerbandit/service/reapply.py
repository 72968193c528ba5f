"""Finding the withdrawals, exclusions and erasures that a restore or a failover has undone."""

import json
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from powerbandit.data.read import read_table
from powerbandit.data.table import Request, tidy_text
from powerbandit.errors import InputError
from powerbandit.service.schema import enrolments, events
from powerbandit.service.state import TrialState

COLUMNS = ("participant", "kind", "details", "recorded_at")


def _records(source: Any) -> Iterator[dict[str, str]]:
    table = read_table(source, Request(COLUMNS, COLUMNS))
    if table.find("decision") is not None and table.find("kind") is None:
        raise InputError(
            "That is a log of decisions. Give the file from export --events, or one whose only column, participant, "
            "lists those who have withdrawn."
        )
    names = COLUMNS if table.find("kind") is not None else COLUMNS[:1]
    for row in zip(*(table.column(name).astype(object).fillna("") for name in names), strict=True):
        yield {"kind": "withdraw", "recorded_at": ""} | dict(zip(names, map(tidy_text, row), strict=True))


def lost_actions(connection: sa.Connection, trial: TrialState, source: Any) -> list[tuple[str, str]]:
    """Pairs of an action and a participant. Nothing is ever reinstated, as that could treat someone against their will.

    An erasure names no one, and is matched by the place and the time of the enrolment.
    """
    enrolled = {(row.sequence, row.recorded_at): row.participant for row in connection.execute(sa.select(enrolments))}
    ids, wanted = set(enrolled.values()), dict[tuple[str, str], str]()
    for record in _records(source):
        kind, who = record["kind"], record["participant"]
        who = who[1:] if who[:1] == "'" and who[1:] in ids else who  # the apostrophe that a CSV file adds
        try:
            if kind == "erase":
                who = enrolled.get(tuple(json.loads(record["details"])["enrolment"]), "")
            elif kind == "reinstate":
                wanted.pop((json.loads(record["details"])["undoes"], who), None)
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"The details of an event ({kind}) are damaged. Give the file as it was exported."
            ) from None
        if kind in ("withdraw", "exclude", "erase") and who in ids:
            wanted[kind, who] = record["recorded_at"]
        elif "details" not in record:
            raise InputError(f"The participant {who!r} is not enrolled, so nothing was changed. Check the list.")
    for row in connection.execute(sa.select(events).where(events.c.kind == "reinstate")):
        if "" < wanted.get(undone := (json.loads(row.details)["undoes"], row.participant), "") < row.recorded_at:
            del wanted[undone]  # the file is older than the reinstatement
    in_force = {"withdraw": trial.withdrawn, "exclude": trial.excluded, "erase": ()}
    return [
        (kind, who)
        for kind, who in wanted
        if who not in in_force[kind] and (kind == "erase" or ("erase", who) not in wanted)
    ]
