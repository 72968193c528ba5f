"""The sums of all participants' tallies, kept so that the status costs the same however long the log is.

The database keeps each participant's tallies, their totals, and the place in the log up to which they hold. A reader
counts again only those who have a later row, or whose tallies time has outdated. No decision waits for any of this.
"""

import json
from datetime import datetime
from fractions import Fraction
from typing import Any

import sqlalchemy as sa

from powerbandit.service.deciding.state import TrialState
from powerbandit.service.monitoring.progress import HOLDS_FROM, HOLDS_UNTIL, Accrual, Counter
from powerbandit.service.storage import schema
from powerbandit.service.storage.schema import events, tallies
from powerbandit.service.storage.store import Writer

VERSION = 1
"""Raise it whenever what is tallied changes. Stored tallies of another version are counted afresh."""

_HEAD = sa.select(schema.trial.c.sequence, schema.trial.c.tallied)
_OUTDATED = sa.union_all(
    *(sa.select(table.c.participant).where(table.c.sequence > sa.bindparam("place")) for table in schema.LOGGED),
    sa.select(tallies.c.participant).where(tallies.c.name == HOLDS_UNTIL, tallies.c.time < sa.bindparam("now")),
    sa.select(tallies.c.participant).where(tallies.c.name == HOLDS_FROM, tallies.c.time >= sa.bindparam("now")),
)
_THEIRS = tallies.c.participant == sa.bindparam("who")
_STORED = sa.select(tallies.c.name, tallies.c.amount).where(_THEIRS)
_NAMED = sa.select(tallies).where(tallies.c.name == sa.bindparam("name")).order_by(tallies.c.time.desc())


class LogTotals:
    """As of one snapshot. The sums are exact, so they do not depend on when, or how often, they were taken."""

    def __init__(self, connection: sa.Connection, trial: TrialState, now: datetime) -> None:
        self._connection, self._basis = connection, [VERSION, trial.now.protocol.checksum]
        self._place, self._stored = connection.execute(_HEAD).one()
        stored = json.loads(self._stored or "{}")
        self._afresh = stored.get("basis") != self._basis
        self._sums: dict[str, Fraction] = {}
        if self._afresh:
            outdated = set(connection.scalars(sa.select(schema.enrolments.c.participant)))
        else:
            self._sums = {name: Fraction(*ratio) for name, ratio in stored["sums"].items()}
            since = {"place": stored["place"], "now": now.isoformat(timespec="microseconds")}
            outdated = set(connection.scalars(_OUTDATED, since)) - {None}
        self._recounted: dict[str, dict[str, Accrual]] = {}
        if outdated:
            self._recount(Counter(connection, trial, now), outdated)
        self.unsaved = self._afresh or bool(outdated) or stored["place"] != self._place

    def _recount(self, counter: Counter, participants: set[str]) -> None:
        for who in participants:
            self._recounted[who] = counter.tallies(who)
            changes = [(name, tally.amount) for name, tally in self._recounted[who].items()]
            if not self._afresh:
                changes += [(name, -amount) for name, amount in self._connection.execute(_STORED, {"who": who})]
            for name, amount in changes:
                self._sums[name] = self._sums.get(name, 0) + Fraction(amount)
        self._sums = {name: total for name, total in self._sums.items() if total}

    def __getitem__(self, name: str) -> int:
        return int(self._sums.get(name, 0))

    def amount(self, name: str) -> float:
        return float(self._sums.get(name, 0))

    def starting(self, prefix: str) -> dict[str, int]:
        """The totals whose names start so, by the rest of the name."""
        return {name.removeprefix(prefix): self[name] for name in sorted(self._sums) if name.startswith(prefix)}

    def latest(self, name: str, most: int | None = None) -> list[tuple[str, Accrual]]:
        """The participants who have this tally, with the latest first."""
        if name not in self._sums:
            return []
        having = [(who, theirs[name]) for who, theirs in self._recounted.items() if name in theirs]
        if not self._afresh:
            query = _NAMED.limit(None if most is None else most + len(self._recounted))
            having += [
                (row.participant, Accrual(row.amount, row.time, list(map(tuple, json.loads(row.examples)))))
                for row in self._connection.execute(query, {"name": name})
                if row.participant not in self._recounted
            ]
        return sorted(having, key=lambda pair: (pair[1].time, pair[0]), reverse=True)[:most]

    def time(self, name: str) -> str:
        """When it last occurred. Its total must not be 0."""
        return self.latest(name, 1)[0][1].time

    def save(self, writer: Writer) -> None:
        """Not if another reader has saved since the snapshot, nor if an operator has acted, who may have erased."""
        connection = writer.connection
        signed = sa.select(events.c.kind).where(events.c.sequence > self._place, events.c.reason.is_not(None))
        place, stored = connection.execute(_HEAD).one()
        if stored != self._stored or place < self._place or connection.scalar(signed.limit(1)):
            return
        if self._afresh:
            connection.execute(tallies.delete())
        elif self._recounted:
            connection.execute(tallies.delete().where(_THEIRS), [{"who": who} for who in self._recounted])
        rows: list[dict[str, Any]] = [
            {**vars(tally), "participant": who, "name": name, "examples": json.dumps(tally.examples)}
            for who, theirs in self._recounted.items()
            for name, tally in theirs.items()
        ]
        if rows:
            connection.execute(tallies.insert(), rows)
        sums = {name: total.as_integer_ratio() for name, total in self._sums.items()}
        tallied = json.dumps({"basis": self._basis, "place": self._place, "sums": sums})
        connection.execute(schema.trial.update().values(tallied=tallied))
