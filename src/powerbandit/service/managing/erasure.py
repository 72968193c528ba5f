"""Removing a participant, id included, from the log and then from the database's files."""

import re
import time
import unicodedata
from urllib.parse import quote

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.managing.manage import Actions, Signature
from powerbandit.service.storage import schema
from powerbandit.service.storage.schema import contributions, decisions, deliveries, enrolments, events, outcomes
from powerbandit.service.storage.store import Row, Writer

SHORTEST_ID_IN_TEXT = 3
"""A shorter id is not looked for in reasons, where it would match ordinary words and numbers."""
SCRUB_SECONDS = 30


def erase(recorder: Recorder, writer: Writer, signature: Signature, participant: str) -> Row:
    """The event keeps the places of the rows that go, so that the audit can tell them from rows deleted by hand."""
    connection, trial = writer.connection, recorder.trial
    actions = Actions(recorder, writer, Signature(signature.operator, _without(participant, signature.reason)))
    enrolment = actions.enrolment(participant)
    writer.allow_long_work()
    if (exclusion := trial.excluded.get(participant)) is None:
        actions.leave_pool(participant)
    connection.execute(contributions.delete().where(contributions.c.participant == participant))
    removed = {}
    for table in (deliveries, outcomes, decisions, enrolments, events):
        own = [table.c.participant == participant, *([table.c.kind == "withdraw"] if table is events else [])]
        removed[table] = sorted(connection.scalars(sa.select(table.c.sequence).where(*own)))
        connection.execute(table.delete().where(*own))
    rewritten = _take_out_of_events(writer, participant)
    event = actions.add(
        "erase",
        enrolment=[enrolment["sequence"], enrolment["recorded_at"]],
        decisions=len(removed[decisions]),
        outcomes=len(removed[outcomes]),
        first_decision=min(removed[decisions], default=None),
        first_outcome=min(removed[outcomes], default=None),
        left_pool=exclusion["sequence"] if exclusion else writer.head.sequence + 1,
        removed=sorted(place for places in removed.values() for place in places),
        rewritten=rewritten,
    )
    actions.settle_calendar()
    recorder.forget()
    return event


def _without(participant: str, text: str | None) -> str | None:
    if text is None or len(participant) < SHORTEST_ID_IN_TEXT:
        return text
    forms = participant, quote(participant, safe=""), *(unicodedata.normalize(to, participant) for to in ("NFC", "NFD"))
    spellings = "|".join(map(re.escape, sorted(forms, key=len, reverse=True)))
    return re.sub(rf"(?<![^\W_])(?:{spellings})(?![^\W_])", "[erased]", text, flags=re.IGNORECASE)


def _take_out_of_events(writer: Writer, participant: str) -> list[int]:
    places = []
    for row in writer.connection.execute(sa.select(events).where(events.c.reason.is_not(None))).mappings().all():
        cleared = {name: _without(participant, row[name]) for name in ("reason", "operator")}
        cleared["participant"] = None if row["participant"] == participant else row["participant"]
        if any(row[name] != value for name, value in cleared.items()):
            writer.rewrite(events, row, cleared)
            places.append(row["sequence"])
    return places


def unscrubbed(connection: sa.Connection) -> int | None:
    """The place of an erasure whose rows may still lie in the files."""
    done = connection.scalar(sa.select(schema.trial.c.last_scrubbed)) or 0
    query = sa.select(sa.func.max(events.c.sequence)).where(events.c.kind == "erase", events.c.sequence > done)
    return connection.scalar(query)


def scrub(recorder: Recorder) -> bool:
    """Clear every erasure so far from the files. False if there was none to clear."""
    store, deadline = recorder.store, time.monotonic() + SCRUB_SECONDS
    if (place := store.read(unscrubbed)) is None:
        return False
    while not store.retrying(store.backend.scrub, deadline):
        if time.monotonic() > deadline:
            raise InputError(
                "The participant is erased from the log, but not yet from the database's files, as another process "
                "is reading an older snapshot. Run the same command again once any audit, export or backup has ended."
            )
        time.sleep(0.1)
    recorder.write(lambda writer: writer.connection.execute(schema.trial.update().values(last_scrubbed=place)))
    return True
