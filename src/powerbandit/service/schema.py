"""The tables of a trial's database. Any change here needs a new migration.

Four tables are the log. Their rows are only ever added; each has a place in one sequence, and a seal.
"""

from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKeyConstraint, Index, Integer, MetaData, Table, Text

metadata = MetaData()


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


trial = Table(
    "trial",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("checksum", Text, nullable=False),
    Column("protocol", Text, nullable=False),
    Column("secret", Text, nullable=False),
    Column("sequence", BigInteger, nullable=False),
    Column("pooled", Text, nullable=False),
)
enrolments = _logged("enrolments")
withdrawals = _logged("withdrawals", ForeignKeyConstraint(["participant"], ["enrolments.participant"]))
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
    ForeignKeyConstraint(["participant"], ["enrolments.participant"]),
)
outcomes = _logged(
    "outcomes",
    Column("decision", Integer, primary_key=True, autoincrement=False),
    Column("revision", Integer, primary_key=True, autoincrement=False),
    Column("value", Double),
    ForeignKeyConstraint(["participant", "decision"], ["decisions.participant", "decisions.decision"]),
)
Index("outcomes_by_arrival", outcomes.c.participant, outcomes.c.sequence)
contributions = Table(
    "contributions",
    metadata,
    Column("participant", Text, primary_key=True),
    Column("numbers", Text, nullable=False),
)

LOGGED = (enrolments, withdrawals, decisions, outcomes)
