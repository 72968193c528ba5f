"""The tables of a trial's database. Any change here needs a new migration.

The tables in `LOGGED` are the log. Each of their rows has a place in one sequence, and a seal. Rows are only ever
added, or moved from `decisions` to `unused`, unless a participant is erased or anonymized. The other tables hold
working totals.
"""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKeyConstraint, Index, Integer, MetaData, Table, Text

metadata = MetaData()

LATER = {"later": True}
"""Marks a column that an older format lacks. A seal leaves it out while it is null, so older seals still hold."""


def _logged(name: str, *columns: Any, **options: Any) -> Table:
    return Table(
        name,
        metadata,
        Column("participant", Text, primary_key=True),
        *columns,
        Column("sequence", BigInteger, nullable=False, unique=True),
        Column("recorded_at", Text, nullable=False),
        Column("seal", Text, nullable=False),
        **options,
    )


def _decided(name: str) -> Table:
    return _logged(
        name,
        Column("decision", Integer, primary_key=True, autoincrement=False),
        Column("available", Boolean, nullable=False),
        Column("context", Text, nullable=False),
        Column("prob", Double, nullable=False),
        Column("action", Integer, nullable=False),
        Column("fallback", Text),
        Column("information", Double, nullable=False),
        Column("workings", Text, nullable=False),
        Column("calendar_day", Integer, info=LATER),  # null just where format 1 made the decision
        Column("withheld", Text, info=LATER),  # why it was not randomized, though the participant was available
        Column("implausible", Text, info=LATER),  # the contexts that are outside their plausible range
        Column("offline", Boolean, info=LATER),  # true where the phone made it, and otherwise null
        Column("breach", Text, info=LATER),  # the rule that the phone broke
        Column("replaces", BigInteger, info=LATER),  # the place of an answer that the phone never got
        Column("draw", Double, info=LATER),  # kept only once the id that it followed from is gone
        ForeignKeyConstraint(["participant"], ["enrolments.participant"]),
        info={"sealed_as": "decisions"},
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
    Column("tallied", Text),
    Column("components", Text),
)
enrolments = _logged("enrolments", Column("entry_day", Integer, info=LATER), Column("start", Text, info=LATER))
decisions = _decided("decisions")
"""What happened at each decision."""
unused = _decided("unused")
"""Answers that were stored and never arrived, so that the phone used its schedule. Each keeps its place and seal."""
schedules = Table(
    "schedules",
    metadata,
    Column("sequence", BigInteger, primary_key=True, autoincrement=False),
    Column("participant", Text, nullable=False),
    Column("first", Integer, nullable=False),
    Column("count", Integer, nullable=False),
    Column("entries", Text, nullable=False),
    Column("recorded_at", Text, nullable=False),
    Column("seal", Text, nullable=False),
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
Index("schedules_by_arrival", schedules.c.participant, schedules.c.sequence)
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
tallies = Table(
    "tallies",
    metadata,
    Column("participant", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("amount", Double, nullable=False),
    Column("time", Text, nullable=False),
    Column("examples", Text, nullable=False),
)
Index("tallies_by_time", tallies.c.name, tallies.c.time)


def is_of_format_1(decision: Mapping[Any, Any]) -> bool:
    """Its seal keeps a row as it was written, with its context's numbers rounded and no check on its learner."""
    return decision["calendar_day"] is None


LOGGED = (enrolments, schedules, decisions, unused, outcomes, deliveries, events)
