"""Taking a participant's id out of the log, with their rows or without, and then out of the database's files."""

import re
import secrets
import time
import unicodedata
from urllib.parse import quote

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.service.deciding.randomize import uniform_of
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.managing.manage import Actions, Signature
from powerbandit.service.storage import exact_json, schema
from powerbandit.service.storage.schema import contributions, decisions, events, outcomes, unused
from powerbandit.service.storage.store import Row, Writer

SHORTEST_ID_IN_TEXT = 3
"""A shorter id is not looked for in reasons, where it would match ordinary words and numbers."""
SCRUB_SECONDS = 30
ERASED, REMOVED = "[erased]", "[removed]"
"""What stands for an id in a reason, and for the whole of a reason that was about an anonymized participant."""

_PERSONAL = [table for table in schema.LOGGED if table is not events]
"""Each comes after those that it refers to."""


def erase(recorder: Recorder, writer: Writer, signature: Signature, participant: str) -> Row:
    """The event keeps the places of the rows that go, so that the audit can tell them from rows deleted by hand."""
    actions = Actions(recorder, writer, _signed_without(participant, signature))
    enrolment = actions.enrolment(participant)
    writer.allow_long_work()
    if (exclusion := recorder.trial.excluded.get(participant)) is None:
        actions.leave_pool(participant)
    removed, rewritten = remove(writer, participant)
    places = {table: [row["sequence"] for row in rows] for table, rows in removed.items()}
    event = actions.add(
        "erase",
        enrolment=[enrolment["sequence"], enrolment["recorded_at"]],
        decisions=len(places[decisions]),
        available=sum(row["available"] for row in removed[decisions] + removed[unused]),
        outcomes=len(places[outcomes]),
        first_decision=min(places[decisions], default=None),
        first_outcome=min(places[outcomes], default=None),
        left_pool=exclusion["sequence"] if exclusion else writer.head.sequence + 1,
        removed=sorted(place for each in places.values() for place in each),
        rewritten=rewritten,
    )
    actions.settle_calendar()
    recorder.forget()
    return event


def anonymize(recorder: Recorder, writer: Writer, signature: Signature, participant: str) -> Row:
    """The participant stays in the log and the learner, withdrawn, under a name that is drawn at random."""
    actions = Actions(recorder, writer, _signed_without(participant, signature))
    enrolment = actions.enrolment(participant)
    if participant in recorder.trial.anonymized:
        return recorder.trial.anonymized[participant]
    writer.allow_long_work()
    pseudonym = new_pseudonym()
    event = actions.add(
        "anonymize",
        pseudonym,
        enrolment=[enrolment["sequence"], enrolment["recorded_at"]],
        seed=writer.store.seed(participant),
        rewritten=rename(writer, participant, pseudonym),
    )
    recorder.forget()
    return event


def new_pseudonym() -> str:
    return f"anonymous-{secrets.token_hex(6)}"


def remove(writer: Writer, participant: str) -> tuple[dict[sa.Table, list[Row]], list[int]]:
    """Delete a participant's rows. Gives those, and the places of the events that no longer name them."""
    writer.connection.execute(contributions.delete().where(contributions.c.participant == participant))
    removed = _take_rows(writer, participant)
    withdrawals = (events.c.participant == participant) & (events.c.kind == "withdraw")
    removed[events] = list(writer.connection.execute(sa.select(events).where(withdrawals)).mappings())
    writer.connection.execute(events.delete().where(withdrawals))
    return removed, _take_out_of_events(writer, participant, None)


def rename(writer: Writer, participant: str, pseudonym: str) -> list[int]:
    """Put a participant's rows under another name, with only their declared contexts. Gives the places rewritten.

    A draw follows from the id, so each is now kept with its decision. A seal that was broken stays broken.
    """
    store, taken = writer.store, _take_rows(writer, participant)
    declared = store.first_protocol.model.supports
    for table in _PERSONAL:
        for row in taken[table]:
            renamed = {**row, "participant": pseudonym}
            if table in (decisions, unused):
                context = {name: value for name, value in exact_json.loads(row["context"]).items() if name in declared}
                renamed |= {"context": exact_json.dumps(context, sort_keys=True), "draw": uniform_of(store, row)}
            if row["seal"] == store.seal(table, row):
                renamed["seal"] = store.seal(table, renamed)
            writer.connection.execute(table.insert(), renamed)
    contribution = contributions.update().where(contributions.c.participant == participant)
    writer.connection.execute(contribution.values(participant=pseudonym))
    places = [row["sequence"] for rows in taken.values() for row in rows]
    return sorted(places + _take_out_of_events(writer, participant, pseudonym))


def forget_tallies(connection: sa.Connection) -> None:
    """The status's totals hold ids, and take the log to have only grown. It works them out again."""
    connection.execute(schema.tallies.delete())
    connection.execute(schema.trial.update().values(tallied=None))


def _take_rows(writer: Writer, participant: str) -> dict[sa.Table, list[Row]]:
    connection, taken = writer.connection, dict[sa.Table, list[Row]]()
    for table in reversed(_PERSONAL):
        taken[table] = list(connection.execute(sa.select(table).where(table.c.participant == participant)).mappings())
        connection.execute(table.delete().where(table.c.participant == participant))
    forget_tallies(connection)
    return taken


def _without(participant: str, text: str | None) -> str | None:
    if text is None or len(participant) < SHORTEST_ID_IN_TEXT:
        return text
    forms = participant, quote(participant, safe=""), *(unicodedata.normalize(to, participant) for to in ("NFC", "NFD"))
    spellings = "|".join(map(re.escape, sorted(forms, key=len, reverse=True)))
    return re.sub(rf"(?<![^\W_])(?:{spellings})(?![^\W_])", ERASED, text, flags=re.IGNORECASE)


def _signed_without(participant: str, signature: Signature) -> Signature:
    return Signature(_without(participant, signature.operator), _without(participant, signature.reason))


def _take_out_of_events(writer: Writer, participant: str, pseudonym: str | None) -> list[int]:
    places, query = [], sa.select(events).where(events.c.reason.is_not(None) | (events.c.participant == participant))
    for row in writer.connection.execute(query).mappings().all():
        cleared = {name: _without(participant, row[name]) for name in ("reason", "operator")}
        if row["participant"] == participant:
            cleared["participant"] = pseudonym
            if pseudonym is not None and row["reason"] is not None:
                cleared["reason"] = REMOVED
        if any(row[name] != value for name, value in cleared.items()):
            writer.rewrite(events, row, cleared)
            places.append(row["sequence"])
    return places


def unscrubbed(connection: sa.Connection) -> int | None:
    """The place of an erasure or an anonymization whose id may still lie in the files."""
    done = connection.scalar(sa.select(schema.trial.c.last_scrubbed)) or 0
    query = sa.select(sa.func.max(events.c.sequence)).where(events.c.kind.in_(["erase", "anonymize"]))
    place: int | None = connection.scalar(query.where(events.c.sequence > done))
    return place


def scrub(recorder: Recorder) -> bool:
    """Clear from the files every id that has been taken out of the log. False if there was none to clear."""
    store, deadline = recorder.store, time.monotonic() + SCRUB_SECONDS
    if (place := store.read(unscrubbed)) is None:
        return False
    while not store.retrying(store.backend.scrub, deadline):
        if time.monotonic() > deadline:
            raise InputError(
                "The id is gone from the log, but not yet from the database's files, as an older transaction is still "
                "open: an audit, an export or a backup, or on PostgreSQL one in any database of the server. Run the "
                "same command again once it has ended."
            )
        time.sleep(0.1)
    recorder.write(lambda writer: writer.connection.execute(schema.trial.update().values(last_scrubbed=place)))
    return True
