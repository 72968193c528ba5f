"""The tables of a trial's database. Any change here needs a new migration.

Five tables are the log. Each of their rows has a place in one sequence, and a seal. Rows are only ever added, unless a
participant is erased. The other tables hold working totals.
"""

from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKeyConstraint, Index, Integer, MetaData, Table, Text

metadata = MetaData()

LATER = {"later": True}
"""Marks a column that format 1 lacks. A seal leaves it out while it is null, so format 1's seals still hold."""


def _logged(name: str, *columns: Any) -> Table:
    return Table(
        name,
        metadata,
        Column("participant", Text, primary_key=True),
        *columns,
        Column("sequence", BigInteger, nullable=False, unique=True),
        Column("recorded_at", Text, nullable=False),
        Column("seal", Text, nullable=False),
    )


def _revised(name: str, *columns: Any) -> Table:
    return _logged(
        name,
        Column("decision", Integer, primary_key=True, autoincrement=False),
        Column("revision", Integer, primary_key=True, autoincrement=False),
        *columns,
        ForeignKeyConstraint(["participant", "decision"], ["decisions.participant", "decisions.decision"]),
    )


trial = Table(
    "trial",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("checksum", Text, nullable=False),
    Column("protocol", Text, nullable=False),  # the first; amendments are events
    Column("secret", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Column("pooled", Text, nullable=False),
    Column("learned_pool", Text),  # `pooled` as it stood at the learner's last update
    Column("last_seal", Text),
    Column("last_event", BigInteger),
    Column("last_scrubbed", BigInteger),  # the latest erasure that has been cleared from the files too
    Column("probed_at", Text),
)
enrolments = _logged("enrolments", Column("entry_day", Integer, info=LATER))
decisions = _logged(
    "decisions",
    Column("decision", Integer, primary_key=True, autoincrement=False),
    Column("available", Boolean, nullable=False),
    Column("context", Text, nullable=False),
    Column("prob", Double, nullable=False),
    Column("action", Integer, nullable=False),
    Column("fallback", Text),
    Column("information", Double, nullable=False),
    Column("workings", Text, nullable=False),
    Column("calendar_day", Integer, info=LATER),  # null just where format 1 made the decision
    Column("withheld", Text, info=LATER),  # why a decision was not randomized, though the participant was available
    Column("implausible", Text, info=LATER),  # the contexts that are outside their plausible range
    ForeignKeyConstraint(["participant"], ["enrolments.participant"]),
)
outcomes = _revised(
    "outcomes",
    Column("value", Double),
    Column("screened", Boolean, info=LATER),  # kept from the learner as implausible
    Column("unshared", Boolean, info=LATER),  # the learner failed on it, so the pool was left as it was
)
deliveries = _revised("deliveries", Column("delivered", Boolean, nullable=False))
events = Table(
    "events",
    metadata,
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("kind", Text, nullable=False),
    Column("participant", Text),
    Column("operator", Text),
    Column("reason", Text),
    Column("details", Text, nullable=False),
    Column("recorded_at", Text, nullable=False),
    Column("seal", Text, nullable=False),
)
Index("decisions_by_arrival", decisions.c.participant, decisions.c.sequence)
Index("outcomes_by_arrival", outcomes.c.participant, outcomes.c.sequence)
contributions = Table(
    "contributions",
    metadata,
    Column("participant", Text, primary_key=True),
    Column("numbers", Text, nullable=False),
)
refusals = Table(
    "refusals",
    metadata,
    Column("cause", Text, primary_key=True),
    Column("requests", BigInteger, nullable=False),
    Column("last_at", Text, nullable=False),
)

LOGGED = (enrolments, decisions, outcomes, deliveries, events)
