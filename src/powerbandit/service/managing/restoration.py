"""Putting back the rows that a restore or a failover lost, from a later list of everything that happened.

A row goes back to its own place, under its own seal. So that is possible only while the database has added nothing
since, and only up to the first row that is missing from the list or whose seal fails. The rest is recorded as lost.
"""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from powerbandit.analysis.events import is_reported
from powerbandit.errors import InputError
from powerbandit.service.auditing.listing import sealed_row
from powerbandit.service.auditing.remake import Remake
from powerbandit.service.deciding.record import set_aside
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.state import parsed
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.managing import erasure
from powerbandit.service.managing.manage import Actions, Signature
from powerbandit.service.storage import pool, schema
from powerbandit.service.storage.schema import contributions, decisions, enrolments, events
from powerbandit.service.storage.store import Row, Writer, in_sequence

Record = Mapping[str, str]


class Sealed(NamedTuple):
    table: sa.Table
    row: Row


def restore(recorder: Recorder, writer: Writer, signature: Signature, records: Sequence[Record]) -> list[Row]:
    """Gives the operators' events that were put back, and then those that say what was put back and what is lost."""
    listed = {int(record["sequence"]): record for record in records if record.get("sequence", "").isdecimal()}
    if not listed or "seal" not in records[0]:
        if any(record["kind"] in ("decision", "outcome") for record in records):
            raise InputError(
                "The file lacks its column 'sequence' or 'seal', so its decisions can be neither put back nor counted "
                "as lost. Nothing was changed. Give the file as it was exported."
            )
        return []
    writer.allow_long_work()
    held = _held(writer.connection, listed) | _erased_places(recorder.trial.erasures)
    lost = {place: sealed_row(writer.store, listed[place]) for place in sorted(listed.keys() - held)}
    sealed = {place: Sealed(*row) for place, row in lost.items() if row is not None}
    if not (held & listed.keys() or sealed) and any(record["kind"] == "enroll" for record in records):
        raise InputError("No seal in that file is this trial's, so nothing was changed. Check --from and --db.")
    if not lost:
        return []
    erased, end = _erased_places(_events_among(sealed.values())), writer.head.sequence
    has_added_nothing = min(lost) > end and (end == 0 or end in held | erased)
    back = _unbroken(writer, sealed) if has_added_nothing else []
    done = [event for event in _events_among(back) if is_reported(event)]
    if back:
        _put_back(recorder, writer, back)
        done.append(
            Actions(recorder, writer, signature).add(
                "restore", **_counts(listed[each.row["sequence"]] for each in back)
            )
        )
        held |= {each.row["sequence"] for each in back}
    if remaining := sorted(lost.keys() - held):
        common = max((place for place in held & listed.keys() if place < remaining[0]), default=0)
        unlisted = (
            remaining[-1] - common - sum(common < place <= remaining[-1] for place in listed.keys() | erased | held)
        )
        details = _counts(listed[place] for place in remaining) | {"unlisted": unlisted, "first": remaining[0]}
        done += _record_loss(Actions(recorder, writer, signature), details)
    return done


def _held(connection: sa.Connection, listed: Mapping[int, Record]) -> set[int]:
    """The places whose rows the database has. A spreadsheet may change a time, and anonymizing changes a seal."""
    return {
        place
        for table in schema.LOGGED
        for place, time, seal in connection.execute(sa.select(*table.c["sequence", "recorded_at", "seal"]))
        if place in listed and (listed[place]["seal"] == seal or listed[place]["recorded_at"] == time)
    }


def _events_among(rows: Iterable[Sealed]) -> list[Row]:
    return [parsed(row) for table, row in rows if table is events]


def _erased_places(among: Iterable[Row]) -> set[int]:
    return {place for event in among if event["kind"] == "erase" for place in event["details"]["removed"]}


def _unbroken(writer: Writer, sealed: Mapping[int, Sealed]) -> list[Sealed]:
    """The longest run of rows that follows on from the log.

    An erasure in the run accounts for gaps before it, and an anonymization for a name that was never enrolled. Cutting
    the run short may lose either, so it is cut until it holds.
    """
    enrolled, run = set(writer.connection.scalars(sa.select(enrolments.c.participant))), list(sealed.values())
    while True:
        among = _events_among(run)
        known = enrolled | {None} | {event["participant"] for event in among if event["kind"] == "anonymize"}
        erased, following, kept = _erased_places(among), writer.head.sequence + 1, []
        for table, row in run:
            if table is enrolments:
                known.add(row["participant"])
            if row["participant"] not in known or not erased.issuperset(range(following, row["sequence"])):
                break
            kept.append(Sealed(table, row))
            following = row["sequence"] + 1
        if len(kept) == len(run):
            return run
        run = kept


def _put_back(recorder: Recorder, writer: Writer, rows: list[Sealed]) -> None:
    connection = writer.connection
    for event in _events_among(rows):
        if event["kind"] in ("erase", "anonymize"):
            _take_out_again(writer, event)
    for table, row in rows:
        if table is decisions and row["replaces"] is not None:
            set_aside(connection, row)
        else:
            connection.execute(table.insert(), dict(row))
    writer.head.sequence, writer.head.last_seal = rows[-1].row["sequence"], rows[-1].row["seal"]
    erasure.forget_tallies(connection)
    _work_out_totals(recorder, writer)
    recorder.forget()
    recorder.trial.catch_up(connection)


def _take_out_again(writer: Writer, event: Row) -> None:
    """The rows from before the loss still have the id that the event took out of the later ones."""
    place, time = event["details"]["enrolment"]
    query = sa.select(enrolments.c.participant).where(enrolments.c.sequence == place, enrolments.c.recorded_at == time)
    if (participant := writer.connection.scalar(query)) is None:
        return
    if event["kind"] == "erase":
        erasure.remove(writer, participant)
    else:
        erasure.rename(writer, participant, event["participant"] or erasure.new_pseudonym())


def _work_out_totals(recorder: Recorder, writer: Writer) -> None:
    connection, head = writer.connection, writer.head
    remake = Remake(recorder.store, connection, recorder.policy, TimeLimit())
    for table, row in in_sequence(connection):
        remake.follow(table, row)
    connection.execute(contributions.delete())
    for participant, numbers in remake.contributions.items():
        pool.store_contribution(connection, participant, numbers)
    head.pooled, head.learned_pool = remake.head.pooled, remake.head.learned_pool
    head.last_event = remake.trial.last_event or None


def _counts(records: Iterable[Record]) -> dict[str, int]:
    kinds = Counter(record["kind"] for record in records)
    return {"rows": kinds.total(), "decisions": kinds["decision"], "outcomes": kinds["outcome"]}


def _record_loss(actions: Actions, details: dict[str, int]) -> list[Row]:
    """Once, and only if data may be among the rows."""
    recorded = actions.writer.connection.scalars(sa.select(events.c.details).where(events.c.kind == "loss"))
    if details in map(json.loads, recorded) or not (details["decisions"] or details["outcomes"] or details["unlisted"]):
        return []
    return [actions.add("loss", **details)]
