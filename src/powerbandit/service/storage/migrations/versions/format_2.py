"""Format 2: events, deliveries, refusals, the calendar, and flags on decisions and outcomes."""

import hashlib
import hmac
import json
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"

ADDED: dict[str, dict[str, Any]] = {
    "trial": {
        "learned_pool": sa.Text,
        "last_seal": sa.Text,
        "last_event": sa.BigInteger,
        "last_scrubbed": sa.BigInteger,
        "probed_at": sa.Text,
    },
    "enrolments": {"entry_day": sa.Integer},
    "decisions": {"calendar_day": sa.Integer, "withheld": sa.Text, "implausible": sa.Text},
    "outcomes": {"screened": sa.Boolean, "unshared": sa.Boolean},
}


def _required(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in types.items()]


def _key(**types: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, primary_key=True, autoincrement=False) for name, kind in types.items()]


def upgrade() -> None:
    for table, columns in ADDED.items():
        for name, kind in columns.items():
            op.add_column(table, sa.Column(name, kind))
    op.create_index("decisions_by_arrival", "decisions", ["participant", "sequence"])
    op.create_table(
        "deliveries",
        *_key(participant=sa.Text, decision=sa.Integer, revision=sa.Integer),
        *_required(delivered=sa.Boolean, sequence=sa.BigInteger, recorded_at=sa.Text, seal=sa.Text),
        sa.UniqueConstraint("sequence"),
        sa.ForeignKeyConstraint(["participant", "decision"], ["decisions.participant", "decisions.decision"]),
    )
    op.create_table("refusals", *_key(cause=sa.Text), *_required(requests=sa.BigInteger, last_at=sa.Text))
    events = op.create_table(
        "events",
        *_key(sequence=sa.BigInteger),
        *_required(kind=sa.Text),
        *(sa.Column(name, sa.Text) for name in ("participant", "operator", "reason")),
        *_required(details=sa.Text, recorded_at=sa.Text, seal=sa.Text),
    )
    _move_withdrawals(events)


def _move_withdrawals(events: sa.Table) -> None:
    """A withdrawal becomes an event, as it can now be undone. One whose seal was broken keeps its broken seal."""
    connection = op.get_bind()
    secret = connection.scalar(sa.text("SELECT secret FROM trial"))

    def seal(table: str, row: dict[str, Any]) -> str:
        content = json.dumps(["seal", table, row], sort_keys=True, default=repr)
        return hmac.digest(str(secret).encode(), content.encode(), hashlib.sha256)[:16].hex()

    for stored in connection.execute(sa.text("SELECT * FROM withdrawals")).mappings().all():
        old = {key: value for key, value in stored.items() if key != "seal"}
        new = old | {"kind": "withdraw", "operator": None, "reason": None, "details": "{}"}
        intact = stored["seal"] == seal("withdrawals", old)
        connection.execute(events.insert(), new | {"seal": seal("events", new) if intact else stored["seal"]})
    op.drop_table("withdrawals")
    op.execute("UPDATE trial SET last_event = (SELECT max(sequence) FROM events)")
