"""What a back end adds to the log: enrolments, schedules, decisions, outcomes and deliveries, one in a transaction."""

import json
import logging
import time
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from powerbandit.service import clock
from powerbandit.service.deciding import breaches, requests, schedules
from powerbandit.service.deciding.days import DayFinder
from powerbandit.service.deciding.history import ENROLMENT
from powerbandit.service.deciding.learners import LearnerError
from powerbandit.service.deciding.randomize import BY_PHONE, is_screened
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.review import replanned
from powerbandit.service.errors import ConflictError, UnavailableError, not_decided, not_enrolled
from powerbandit.service.storage import pool, schema
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, outcomes, unused
from powerbandit.service.storage.store import Row, Writer, rows_of, timestamp

FIRST_TRY = 0.5
"""Seconds."""

logger = logging.getLogger("powerbandit")

DECISION = rows_of(decisions, "participant", "decision")
REVISIONS = {
    table: rows_of(table, "participant", "decision").order_by(table.c.revision) for table in (outcomes, deliveries)
}


def enrolment(writer: Writer, participant: str, entry_day: int | None, start: str | None) -> Row:
    stored = writer.connection.execute(ENROLMENT, {"participant": participant}).mappings().first()
    given = {"entry_day": entry_day, "start": start}
    if stored is None:
        return writer.append(enrolments, {"participant": participant, **given})
    for name, value in given.items():
        if value is not None and value != stored[name]:
            raise ConflictError(
                f"The participant is already enrolled with {'no' if stored[name] is None else 'a different'} {name}, "
                "which stands.",
                f"an enrolment was repeated with another {name.replace('_', ' ')}",
            )
    return stored


def _withdrawn() -> ConflictError:
    return ConflictError("The participant has withdrawn, so no new decision is made.", "the participant withdrew")


def schedule(recorder: Recorder, writer: Writer, who: str, first: int, count: int) -> dict[int, schedules.Entry]:
    """The entries by their decisions' numbers. There are none while treatment is withheld from the participant."""
    trial, connection, model = recorder.trial, writer.connection, recorder.trial.now.protocol.model
    numbers = range(requests.check_decision(model, first), min(first + count, model.decisions))
    if connection.execute(ENROLMENT, {"participant": who}).first() is None:
        raise not_enrolled()
    if who in trial.withdrawn:
        raise _withdrawn()
    if trial.paused or who in trial.excluded:
        return {}
    now, earlier = clock.now(), schedules.overlapping(connection, who, numbers, writer.head.sequence)
    if repeat := next((row for row in earlier if schedules.repeats(row, numbers, now)), None):
        return schedules.entries_of(connection, repeat)
    expires_at, place = (now + schedules.LIFETIME).isoformat(timespec="seconds"), writer.head.sequence + 1
    standing = schedules.standing(connection, earlier, numbers)
    entries = schedules.draw_entries(writer.store, trial.now.bounds, who, numbers, standing, place, expires_at)
    issued = {"participant": who, "first": first, "count": len(numbers), "entries": json.dumps(entries)}
    return schedules.entries_in(writer.append(schema.schedules, issued))


def repeated(stored: Row, request: Row) -> Row:
    """The stored decision, if the request is the one that made it, or one that the phone gave up waiting for."""
    same = {
        "available": stored["available"] == request["available"],
        "context": requests.same_context(stored["context"], request["context"], rounded=schema.is_of_format_1(stored)),
        "held_back": not request["offline"] or stored["withheld"] == request["withheld"],
    }
    if differing := [name for name, agrees in same.items() if not agrees]:
        raise ConflictError(
            f"Decision {stored['decision']} was already made with a different '{differing[0]}'. It stands; repeat "
            "the first request to get its answer.",
            "a decision was repeated with another body",
        )
    return stored


def _replaces(request: Row, stored: Row) -> bool:
    return bool(request["offline"] and not stored["offline"])


def decide(recorder: Recorder, request: Row) -> Row:
    """A stored decision is read without the trial's lock. One that is likely to be new tries for the lock first."""
    store, work = recorder.store, partial(_decision, recorder, request)
    deadline = time.monotonic() + store.patience
    if store.read_only or recorder.expects(request["participant"], request["decision"]):
        with suppress(UnavailableError):
            return recorder.write(work, time.monotonic() + FIRST_TRY)
    stored = store.first_row(DECISION, request, deadline)
    return recorder.write(work, deadline) if stored is None or _replaces(request, stored) else repeated(stored, request)


def _decision(recorder: Recorder, request: Row, writer: Writer) -> Row:
    """An offline decision has already happened, so it is logged even if the participant has since withdrawn."""
    trial, decider, connection = recorder.trial, recorder.decider, writer.connection
    who, number = request["participant"], requests.check_decision(trial.now.protocol.model, request["decision"])
    history = decider.histories.current(who, recorder.others_until)
    history = history or decider.histories.at(connection, who, writer.head.sequence)
    stored = connection.execute(DECISION, request).mappings().one() if history.made[number] else None
    if stored is not None and not _replaces(request, stored):
        return repeated(stored, request)
    if who in trial.withdrawn and (not request["offline"] or who in trial.anonymized):
        raise _withdrawn()
    day = _move_calendar(recorder, writer, who, number, history.entry_day)
    values = {**request, **decider.decide(connection, writer.head, history, request), "calendar_day": day}
    if request["offline"]:
        values["breach"] = values.get("breach") or _expiry(recorder, writer, values)
    row = writer.append(decisions, values) if stored is None else _replace(writer, stored, values)
    history.add_decision(row["sequence"], number, row["action"], day)
    if stored is not None and decider.learners.randomizer.pools and not _share(recorder, writer, row):
        writer.rewrite(decisions, row, {"workings": json.dumps(json.loads(row["workings"]) | {"unshared": True})})
    if row["fallback"]:
        logger.warning("Decision %d of %r used the fallback: %s.", number, who, row["fallback"])
    return row


def _move_calendar(recorder: Recorder, writer: Writer, who: str, number: int, entry_day: int | None) -> int:
    """Gives the decision's day."""
    trial = recorder.trial
    placement = DayFinder(writer.connection, trial, who).place(number, entry_day)
    if placement.calendar > trial.now.day:
        recorder.add_event(writer, "day", details={"day": placement.calendar})
        if trial.review_due:
            writer.allow_long_work()
            details = replanned(writer.connection, trial, recorder.decider.learners.scheme, writer.head.sequence)
            recorder.add_event(writer, "replan", details=details)
    return placement.day


def _expiry(recorder: Recorder, writer: Writer, values: Row) -> str | None:
    who, number = values["participant"], values["decision"]
    if not values["available"] or values["withheld"] == BY_PHONE:
        return None
    own_day = number // recorder.trial.now.protocol.study.trial.decisions_per_day
    entry = schedules.entry_for(writer.connection, who, number, writer.head.sequence)
    expired = entry is not None and breaches.had_expired(writer.connection, who, own_day, entry.expires_at)
    return breaches.EXPIRED if expired else None


def _replace(writer: Writer, stored: Row, values: Row) -> Row:
    head = writer.head
    head.sequence += 1
    row = dict.fromkeys(decisions.c.keys()) | {**values, "replaces": stored["sequence"]}
    row |= {"sequence": head.sequence, "recorded_at": timestamp()}
    row["seal"] = head.last_seal = writer.store.seal(decisions, row)
    set_aside(writer.connection, row)
    return row


def set_aside(connection: sa.Connection, report: Row) -> None:
    """Move the answer that a sealed report replaces to `unused`, and put the report in its stead."""
    answer = decisions.c.sequence == report["replaces"]
    connection.execute(unused.insert().from_select(decisions.c.keys(), sa.select(decisions).where(answer)))
    connection.execute(decisions.update().where(answer).values(dict(report)))


def outcome(recorder: Recorder, writer: Writer, key: Row, value: float | None, revision: int | None) -> Row:
    protocol = recorder.trial.now.protocol
    screened = is_screened(protocol, value) or None
    row, new = _revise(recorder, writer, outcomes, key, revision, "value", {"value": value, "screened": screened})
    if new and (history := recorder.decider.histories.current(row["participant"], recorder.others_until)):
        history.add_outcome(row["sequence"], row["decision"], None if screened else value)
    if new and recorder.decider.learners.randomizer.pools and not _share(recorder, writer, row):
        writer.rewrite(outcomes, row, {"unshared": True})
    return row


def delivery(recorder: Recorder, writer: Writer, key: Row, delivered: bool, revision: int | None) -> Row:
    return _revise(recorder, writer, deliveries, key, revision, "delivered", {"delivered": delivered})[0]


def _revise(
    recorder: Recorder, writer: Writer, table: sa.Table, key: Row, revision: Any, sent: str, values: dict[str, Any]
) -> tuple[Row, bool]:
    """The stored revision, and whether it is new. `sent` is the column that the request gave."""
    requests.check_decision(recorder.trial.now.protocol.model, key["decision"])
    stored = writer.connection.execute(REVISIONS[table], key).mappings().all()
    if not stored and writer.connection.execute(DECISION, key).first() is None:
        raise not_decided(key["decision"])
    if revision is None:
        revision = len(stored) + (not stored or any(stored[-1][name] != value for name, value in values.items()))
    if type(revision) is not int or not 1 <= revision <= len(stored) + 1:
        raise ConflictError(
            f"The next revision is {len(stored) + 1}, not {ascii(revision)[:20]}.", "a revision is out of turn"
        )
    if revision > len(stored):
        return writer.append(table, {**key, **values, "revision": revision}), True
    if (row := stored[revision - 1])[sent] != values[sent]:
        raise ConflictError(
            f"Revision {revision} has another value. Send a correction as revision {len(stored) + 1}.",
            "a revision was repeated with another value",
        )
    return row, False


def _share(recorder: Recorder, writer: Writer, row: Row) -> bool:
    """Bring the participant's contribution to the pool up to date. If the learner fails, its last good one stays."""
    who, connection = row["participant"], writer.connection
    with suppress(LearnerError):
        new = recorder.decider.learners.contribution(connection, who, row["sequence"])
        old = pool.store_contribution(connection, who, new)
        if who not in recorder.trial.excluded:
            writer.head.pooled = pool.replaced(writer.head.pooled, old, new)
        return True
    return False
