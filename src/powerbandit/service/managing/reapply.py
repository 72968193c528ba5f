"""Finding the withdrawals, exclusions, erasures and anonymizations that a restore or a failover has undone."""

import json
import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from powerbandit.data.cells import label
from powerbandit.data.read import read_table
from powerbandit.data.table import Request
from powerbandit.errors import InputError
from powerbandit.service.auditing import listing
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import enrolments, events

NEEDED = ("participant", "kind", "details", "recorded_at")
ACTIONS = ("withdraw", "exclude", "anonymize", "erase")

logger = logging.getLogger("powerbandit")


def read_records(source: Any) -> list[dict[str, str]]:
    """The rows of an export of events, or of a list of withdrawals, as text."""
    table = read_table(source, Request(listing.COLUMNS, listing.COLUMNS))
    if table.find("decision") is not None and table.find("kind") is None:
        raise InputError(
            "That is a log of decisions. Give the file from export --events, or one whose only column, participant, "
            "lists those who have withdrawn."
        )
    names: tuple[str, ...] = NEEDED[:1] if table.find("kind") is None else NEEDED
    names += tuple(name for name in listing.COLUMNS if name not in NEEDED and table.find(name) is not None)
    columns = [
        map(str if name in ("value", "operator", "reason") else label, table.column(name).astype(object).fillna(""))
        for name in names
    ]
    withdrawal = {"kind": "withdraw", "recorded_at": ""}
    return [withdrawal | dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _owners(records: Sequence[dict[str, str]], stored: list[Any]) -> dict[str, set[str | None]]:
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


def lost_actions(
    connection: sa.Connection, trial: TrialState, records: Sequence[dict[str, str]]
) -> list[tuple[str, str]]:
    """Pairs of an action and a participant. Nothing is ever reinstated, as that could treat someone against their will.

    An erasure or an anonymization is matched by the place and the time of the enrolment, as it has lost the id.
    """
    stored = list(connection.execute(sa.select(enrolments)))
    enrolled = {(row.sequence, row.recorded_at): row.participant for row in stored}
    ids, wanted = set(enrolled.values()), dict[tuple[str, str], str]()
    owners, absent = _owners(records, stored), set[str]()
    for record in (record for record in records if record["kind"] in (*ACTIONS, "reinstate")):
        kind, name = record["kind"], record["participant"]
        try:
            if kind in ("erase", "anonymize"):
                who = enrolled.get(tuple(json.loads(record["details"])["enrolment"]), "")
            else:
                who = _whose(name, owners, ids) if name or "details" not in record else ""  # an erased one has no id
            if kind == "reinstate":
                wanted.pop((json.loads(record["details"])["undoes"], who or ""), None)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"The details of an event ({kind}) are damaged. Give the file as it was exported."
            ) from None
        if who is None:
            absent.add(name)
        elif kind in ACTIONS and who in ids:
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
    in_force = {"withdraw": trial.withdrawn, "exclude": trial.excluded, "anonymize": trial.anonymized, "erase": {}}
    return [
        (kind, who)
        for kind, who in sorted(wanted, key=lambda action: action[0] == "anonymize")  # the others need the id
        if who not in in_force[kind] and (kind == "erase" or ("erase", who) not in wanted)
    ]
