"""Finding the withdrawals, exclusions and erasures that a restore or a failover has undone."""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa

from powerbandit.data.cells import label
from powerbandit.data.read import read_table
from powerbandit.data.table import Request
from powerbandit.errors import InputError
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import enrolments, events

COLUMNS = ("participant", "kind", "details", "recorded_at")
MARKS = ("sequence", "seal")
"""With its time, these tell whose an enrolment is, whatever a spreadsheet has made of the id."""

logger = logging.getLogger("powerbandit")


def _records(source: Any) -> Iterator[dict[str, str]]:
    table = read_table(source, Request(COLUMNS + MARKS, COLUMNS + MARKS))
    if table.find("decision") is not None and table.find("kind") is None:
        raise InputError(
            "That is a log of decisions. Give the file from export --events, or one whose only column, participant, "
            "lists those who have withdrawn."
        )
    names: tuple[str, ...] = COLUMNS if table.find("kind") is not None else COLUMNS[:1]
    names += tuple(name for name in MARKS if table.find(name) is not None)
    for row in zip(*(table.column(name).astype(object).fillna("") for name in names), strict=True):
        yield {"kind": "withdraw", "recorded_at": ""} | dict(zip(names, map(label, row), strict=True))


def _owners(records: list[dict[str, str]], stored: list[Any]) -> dict[str, set[str | None]]:
    """For each id as the file spells it, whose enrolments it has. None stands for one that the database lacks."""
    by_place = {(str(row.sequence), row.recorded_at): row.participant for row in stored}
    by_seal, owners = {row.seal: row.participant for row in stored}, defaultdict[str, set[str | None]](set)
    for record in (record for record in records if record["kind"] == "enroll"):
        place = record.get("sequence", ""), record["recorded_at"]
        owners[record["participant"]].add(by_place.get(place) or by_seal.get(record.get("seal")))
    return owners


def _whose(name: str, owners: dict[str, set[str | None]], ids: set[str]) -> str | None:
    """None for someone whose enrolment is in the file, and not in the database."""
    if len(found := owners.get(name, set())) > 1:
        raise InputError(
            f"Several participants have the id {name!r} in this file, as when a spreadsheet has turned ids into "
            "numbers. Nothing was changed. Give the file as it was exported."
        )
    for who in (*found, name.removeprefix("'"), name):  # a CSV file may add an apostrophe
        if who in ids:
            return who
    if not found:
        raise InputError(
            f"The participant {name!r} is not enrolled, so nothing was changed. Check the list; a spreadsheet drops "
            "an id's leading zeros."
        )
    return None


def lost_actions(connection: sa.Connection, trial: TrialState, source: Any) -> list[tuple[str, str]]:
    """Pairs of an action and a participant. Nothing is ever reinstated, as that could treat someone against their will.

    An erasure names no one, and is matched by the place and the time of the enrolment.
    """
    stored, records = list(connection.execute(sa.select(enrolments))), list(_records(source))
    enrolled = {(row.sequence, row.recorded_at): row.participant for row in stored}
    ids, wanted = set(enrolled.values()), dict[tuple[str, str], str]()
    owners, absent = _owners(records, stored), set[str]()
    for record in (record for record in records if record["kind"] in ("withdraw", "exclude", "reinstate", "erase")):
        kind, name = record["kind"], record["participant"]
        who = _whose(name, owners, ids) if name or "details" not in record else ""  # an erased one has no id
        if who is None:
            absent.add(name)
            continue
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
            wanted[kind, who] = record["recorded_at"] if re.match(r"\d{4}-\d\d-\d\dT", record["recorded_at"]) else ""
    if absent:
        logger.warning(
            "Warning: the file has withdrawals or exclusions of participants whom this database does not hold: %s. If "
            "they enrolled after the backup, stop your back end from enrolling them again, or run this again after.",
            ", ".join(sorted(absent)),
        )
    for row in connection.execute(sa.select(events).where(events.c.kind == "reinstate")):
        if "" < wanted.get(undone := (json.loads(row.details)["undoes"], row.participant), "") < row.recorded_at:
            del wanted[undone]  # the file is older than the reinstatement
    in_force = {"withdraw": trial.withdrawn, "exclude": trial.excluded, "erase": ()}
    return [
        (kind, who)
        for kind, who in wanted
        if who not in in_force[kind] and (kind == "erase" or ("erase", who) not in wanted)
    ]
