"""Format 3: start dates, schedules, offline decisions and the answers that they replaced, and the status's tallies."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"

OF_DECISIONS: dict[str, Any] = {"offline": sa.Boolean, "breach": sa.Text, "replaces": sa.BigInteger, "draw": sa.Double}


def _columns(types: dict[str, Any], **options: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, autoincrement=False, **options) for name, kind in types.items()]


def _of_a_participant(name: str, *columns: Any) -> None:
    sealed = _columns({"recorded_at": sa.Text, "seal": sa.Text}, nullable=False)
    op.create_table(name, *columns, *sealed, sa.ForeignKeyConstraint(["participant"], ["enrolments.participant"]))


def upgrade() -> None:
    op.add_column("enrolments", sa.Column("start", sa.Text))
    for column in _columns(OF_DECISIONS):
        op.add_column("decisions", column)
    _of_a_participant(
        "unused",
        *_columns({"participant": sa.Text, "decision": sa.Integer}, primary_key=True),
        *_columns({"available": sa.Boolean, "context": sa.Text, "prob": sa.Double}, nullable=False),
        *_columns({"action": sa.Integer, "information": sa.Double, "workings": sa.Text}, nullable=False),
        *_columns({"fallback": sa.Text, "calendar_day": sa.Integer, "withheld": sa.Text, "implausible": sa.Text}),
        *_columns(OF_DECISIONS),
        *_columns({"sequence": sa.BigInteger}, nullable=False),
        sa.UniqueConstraint("sequence"),
    )
    _of_a_participant(
        "schedules",
        *_columns({"sequence": sa.BigInteger}, primary_key=True),
        *_columns({"participant": sa.Text, "first": sa.Integer, "count": sa.Integer}, nullable=False),
        *_columns({"entries": sa.Text}, nullable=False),
    )
    op.create_index("schedules_by_arrival", "schedules", ["participant", "sequence"])
    for column in _columns({"tallied": sa.Text, "components": sa.Text}):
        op.add_column("trial", column)
    op.create_table(
        "tallies",
        *_columns({"participant": sa.Text, "name": sa.Text}, primary_key=True),
        *_columns({"amount": sa.Double, "time": sa.Text, "examples": sa.Text}, nullable=False),
    )
    op.create_index("tallies_by_time", "tallies", ["name", "time"])
