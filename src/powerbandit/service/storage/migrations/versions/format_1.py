"""Format 1."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def _key(*names: str) -> list[sa.Column[Any]]:
    return [sa.Column(name, sa.Integer, primary_key=True, autoincrement=False) for name in names]


def _logged(name: str, *columns: Any) -> None:
    common = _required(sequence=sa.BigInteger, recorded_at=sa.Text, seal=sa.Text)
    op.create_table(
        name, sa.Column("participant", sa.Text, primary_key=True), *columns, *common, sa.UniqueConstraint("sequence")
    )


def upgrade() -> None:
    op.create_table(
        "trial",
        *_key("id"),
        *_required(checksum=sa.Text, protocol=sa.Text, secret=sa.Text, sequence=sa.BigInteger, pooled=sa.Text),
    )
    _logged("enrolments")
    _logged("withdrawals", sa.ForeignKeyConstraint(["participant"], ["enrolments.participant"]))
    _logged(
        "decisions",
        *_key("decision"),
        *_required(available=sa.Boolean, context=sa.Text, prob=sa.Double, action=sa.Integer),
        sa.Column("fallback", sa.Text),
        *_required(information=sa.Double, workings=sa.Text),
        sa.ForeignKeyConstraint(["participant"], ["enrolments.participant"]),
    )
    _logged(
        "outcomes",
        *_key("decision", "revision"),
        sa.Column("value", sa.Double),
        sa.ForeignKeyConstraint(["participant", "decision"], ["decisions.participant", "decisions.decision"]),
    )
    op.create_index("outcomes_by_arrival", "outcomes", ["participant", "sequence"])
    op.create_table("contributions", sa.Column("participant", sa.Text, primary_key=True), *_required(numbers=sa.Text))
