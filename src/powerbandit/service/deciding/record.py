"""What a back end adds to the log: enrolments, decisions, outcomes and deliveries. Each runs in one transaction."""

import logging
import time
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from powerbandit.service.deciding import days, requests
from powerbandit.service.deciding.history import ENROLMENT
from powerbandit.service.deciding.learners import LearnerError
from powerbandit.service.deciding.randomize import is_screened
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.review import replanned
from powerbandit.service.errors import ConflictError, UnavailableError, not_decided
from powerbandit.service.storage import pool
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, outcomes
from powerbandit.service.storage.store import Row, Writer, rows_of

FIRST_TRY = 0.5
"""Seconds."""

logger = logging.getLogger("powerbandit")

DECISION = rows_of(decisions, "participant", "decision")
REVISIONS = {
    table: rows_of(table, "participant", "decision").order_by(table.c.revision) for table in (outcomes, deliveries)
}


def enrolment(writer: Writer, participant: str, entry_day: int | None) -> Row:
    stored = writer.connection.execute(ENROLMENT, {"participant": participant}).mappings().first()
    if stored is None:
        return writer.append(enrolments, {"participant": participant, "entry_day": entry_day})
    if entry_day is not None and entry_day != stored["entry_day"]:
        raise ConflictError(
            "The participant is already enrolled with a different entry_day, which stands.",
            "an enrolment was repeated with another entry day",
        )
    return stored


def repeated(stored: Row, request: Row) -> Row:
    """The stored decision, if the request is the one that made it."""
    same = {
        "available": stored["available"] == request["available"],
        "context": requests.same_context(stored["context"], request["context"], rounded=stored["calendar_day"] is None),
    }
    if differing := [name for name, agrees in same.items() if not agrees]:
        raise ConflictError(
            f"Decision {stored['decision']} was already made with a different '{differing[0]}'. It stands; repeat "
            "the first request to get its answer.",
            "a decision was repeated with another body",
        )
    return stored


def decide(recorder: Recorder, request: Row) -> Row:
    """A stored decision is read without the trial's lock. One that is likely to be new tries for the lock first."""
    store, work = recorder.store, partial(_decision, recorder, request)
    deadline = time.monotonic() + store.patience
    if store.read_only or recorder.expects(request["participant"], request["decision"]):
        with suppress(UnavailableError):
            return recorder.write(work, time.monotonic() + FIRST_TRY)
    stored = store.first_row(DECISION, request, deadline)
    return recorder.write(work, deadline) if stored is None else repeated(stored, request)


def _decision(recorder: Recorder, request: Row, writer: Writer) -> Row:
    trial, decider, connection = recorder.trial, recorder.decider, writer.connection
    who, number = request["participant"], requests.check_decision(trial.now.protocol.model, request["decision"])
    history = decider.histories.current(who, recorder.others_until)
    history = history or decider.histories.at(connection, who, writer.head.sequence)
    if history.made[number]:
        return repeated(connection.execute(DECISION, request).mappings().one(), request)
    if who in trial.withdrawn:
        raise ConflictError("The participant has withdrawn, so no new decision is made.", "the participant withdrew")
    day = days.day_of(connection, trial, history, number)
    if who not in trial.excluded and (reached := days.day_reached(connection, trial, who, day)) > trial.now.day:
        recorder.add_event(writer, "day", details={"day": reached})
        if trial.review_due:
            writer.allow_long_work()
            recorder.add_event(
                writer, "replan", details=replanned(connection, trial, decider.learners.scheme, writer.head.sequence)
            )
    made = decider.decide(connection, writer.head, history, request)
    row = writer.append(decisions, {**request, **made, "calendar_day": day})
    decider.histories.add(history, row["sequence"], number, row["action"], day, None)
    if row["fallback"]:
        logger.warning("Decision %d of %r used the fallback: %s.", number, who, row["fallback"])
    return row


def outcome(recorder: Recorder, writer: Writer, key: Row, value: float | None, revision: int | None) -> Row:
    protocol = recorder.trial.now.protocol
    screened = is_screened(protocol, value) or None
    row, new = _revise(recorder, writer, outcomes, key, revision, "value", {"value": value, "screened": screened})
    if new and (history := recorder.decider.histories.current(row["participant"], recorder.others_until)):
        recorder.decider.histories.add(
            history, row["sequence"], row["decision"], None, None, None if screened else value
        )
    if new and recorder.decider.learners.randomizer.pools:
        _share(recorder, writer, row)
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


def _share(recorder: Recorder, writer: Writer, row: Row) -> None:
    """Bring the participant's contribution to the pool up to date. If the learner fails, its last good one stays."""
    who, connection = row["participant"], writer.connection
    with suppress(LearnerError):
        new = recorder.decider.learners.contribution(connection, who, row["sequence"])
        old = pool.store_contribution(connection, who, new)
        if who not in recorder.trial.excluded:
            writer.head.pooled = pool.replaced(writer.head.pooled, old, new)
        return
    writer.rewrite(outcomes, row, {"unshared": True})
