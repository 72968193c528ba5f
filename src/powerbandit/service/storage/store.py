"""Opening a trial's database, and adding to its log one durable transaction at a time."""

import hashlib
import heapq
import hmac
import json
import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.service import clock
from powerbandit.service.errors import UnavailableError
from powerbandit.service.storage import formats, schema
from powerbandit.service.storage.backends import LONG_WORK, Backend, Sqlite, open_backend
from powerbandit.trial.protocol import CUSTOM, Protocol

T = TypeVar("T")
Row = Mapping[Any, Any]
PAGE = 2_000


@dataclass
class Head:
    """The end of the log, and the pool that the log implies. The fields are columns of the table `trial`."""

    sequence: int = 0
    last_seal: str | None = None
    last_event: int | None = None
    pooled: str = "[]"
    learned_pool: str | None = None


_HEAD = sa.select(*(schema.trial.c[name] for name in vars(Head()))).with_for_update()
_ADVANCE = sa.update(schema.trial)
_INSERTS = {table: table.insert() for table in schema.LOGGED}
_BLANKS = {table: dict.fromkeys(table.c.keys()) for table in schema.LOGGED}
_LATER = {table: {column.name for column in table.c if column.info.get("later")} for table in schema.LOGGED}


def timestamp() -> str:
    return clock.now().isoformat(timespec="microseconds")


def new_secret() -> str:
    return secrets.token_hex(32)


def rows_of(table: sa.Table, *keys: str) -> Any:
    """A query whose parameters are named for the columns that they select by."""
    return sa.select(table).where(*(table.c[key] == sa.bindparam(key) for key in keys))


def in_sequence(connection: sa.Connection) -> Iterator[tuple[sa.Table, Row]]:
    """Every row of the log with its table, in order."""

    def pages(table: sa.Table) -> Iterator[tuple[sa.Table, Row]]:
        query = sa.select(table).where(table.c.sequence > sa.bindparam("after")).order_by(table.c.sequence).limit(PAGE)
        after = -(2**62)
        while rows := connection.execute(query, {"after": after}).mappings().all():
            yield from ((table, row) for row in rows if isinstance(row["sequence"], int))
            if not isinstance(after := rows[-1]["sequence"], int):
                return

    return heapq.merge(*map(pages, schema.LOGGED), key=lambda each: each[1]["sequence"])


class Writer:
    """One transaction that holds the trial's lock. Every process sees the log in the same order."""

    def __init__(self, store: "Store", connection: sa.Connection) -> None:
        self.store, self.connection = store, connection
        self.head = Head(*connection.execute(_HEAD).one())
        self._saved = dict(vars(self.head))

    def append(self, table: sa.Table, values: Row) -> dict[str, Any]:
        head = self.head
        head.sequence += 1
        row = {**_BLANKS[table], **values, "sequence": head.sequence, "recorded_at": timestamp()}
        row["seal"] = head.last_seal = self.store.seal(table, row)
        if table is schema.events:
            head.last_event = head.sequence
        self.connection.execute(_INSERTS[table], row)
        return row

    def rewrite(self, table: sa.Table, row: Row, changes: dict[str, Any]) -> None:
        """Change a row and seal it again. A seal that was broken stays broken."""
        if row["seal"] == self.store.seal(table, row):
            changes = changes | {"seal": self.store.seal(table, {**row, **changes})}
            if row["sequence"] == self.head.sequence:
                self.head.last_seal = changes["seal"]
        self.connection.execute(table.update().where(table.c.sequence == row["sequence"]).values(changes))

    def allow_long_work(self) -> None:
        self.store.backend.allow(self.connection, LONG_WORK)

    def save_head(self) -> None:
        if changed := {name: value for name, value in vars(self.head).items() if value != self._saved[name]}:
            self.connection.execute(_ADVANCE, changed)


class Store:
    """`patience` is the longest, in seconds, that a request waits for the database."""

    def __init__(
        self, location: str | os.PathLike[str], protocol: Protocol, *, read_only: bool, create: bool, patience: float
    ) -> None:
        self.read_only, self.patience, self.is_new = read_only, patience, False
        self.backend = open_backend(location, create, patience, read_only)
        self.name, self._resources = self.backend.name, ExitStack()
        self._resources.callback(self.backend.close, False)
        try:
            self._secret, self.first_protocol = self.retrying(lambda: self._open(protocol, create))
        except BaseException as error:
            self.close()
            if isinstance(error, sa.exc.SQLAlchemyError):
                raise InputError(f"Cannot open the database {self.name}: {fault(error)}. Check --db.") from None
            raise
        self._resources.callback(self.backend.close, not read_only)

    def close(self) -> None:
        self._resources.close()

    def retrying(self, work: Callable[[], T], deadline: float | None = None) -> T:
        """Repeat `work` through a lost connection or a held lock. Every write is safe to repeat."""
        deadline, pause = deadline or time.monotonic() + self.patience, 0.01
        while True:
            try:
                return work()
            except sa.exc.DBAPIError as error:
                if not self.backend.passes(error):
                    raise
                if time.monotonic() + pause >= deadline:
                    raise UnavailableError(fault(error)) from error
            time.sleep(pause)
            pause = min(2 * pause, 0.2)

    @contextmanager
    def writing(self) -> Iterator[Writer]:
        if self.read_only:
            raise InputError("This trial was opened with read_only=True, so it cannot be changed.")
        with transaction(self.backend, writing=True) as connection:
            yield (writer := Writer(self, connection))
            writer.save_head()

    @contextmanager
    def reading(self, seconds: float = LONG_WORK) -> Iterator[sa.Connection]:
        """A snapshot, each of whose steps may take `seconds`. It does not hold up decisions."""
        with transaction(self.backend, writing=False) as connection:
            self.backend.allow(connection, seconds)
            yield connection

    def read(self, work: Callable[[sa.Connection], T], seconds: float = LONG_WORK) -> T:
        def attempt() -> T:
            with self.reading(seconds) as connection:
                return work(connection)

        return self.retrying(attempt)

    def first_row(self, query: Any, parameters: Row, deadline: float) -> Row | None:
        """One query, which waits for no lock."""

        def attempt() -> Row | None:
            with self.backend.engine.connect() as connection:
                return connection.execute(query, parameters).mappings().first()

        return self.retrying(attempt, deadline)

    def _digest(self, *parts: Any) -> bytes:
        return hmac.digest(self._secret, json.dumps(parts, sort_keys=True, default=repr).encode(), hashlib.sha256)

    def seal(self, table: sa.Table, row: Row) -> str:
        later = _LATER[table]
        content = {key: value for key, value in row.items() if key != "seal" and not (value is None and key in later)}
        return self._digest("seal", table.info.get("sealed_as", table.name), content)[:16].hex()

    def draw(self, participant: str, decision: int) -> float:
        """The uniform number, of 53 bits, that settles a decision. Without the trial's secret it cannot be foreseen."""
        return self._uniform("draw", participant, decision)

    def offline_draw(self, participant: str, decision: int) -> float:
        """A schedule has draws of its own, so that it foretells no online action."""
        return self._uniform("offline draw", participant, decision)

    def _uniform(self, *parts: Any) -> float:
        return (int.from_bytes(self._digest(*parts)[:8], "big") >> 11) / 2**53

    def seed(self, participant: str) -> int | None:
        """For a user's learner that is random itself. It follows the rules that the trial began with."""
        if not self.first_protocol.rules.seeds_learners or self.first_protocol.document["policy"]["name"] != CUSTOM:
            return None
        return int.from_bytes(self._digest("seed", participant)[:4], "big") >> 1

    def _open(self, protocol: Protocol, create: bool) -> tuple[bytes, Protocol]:
        with self.reading() as connection:
            found = formats.stored_format(connection, self.name)
            if found is None and not create:
                raise InputError(f"{self.name} does not hold a powerbandit trial. Check --db.")
            if found is not None:
                self._check_protocol(connection, protocol, amendable=found != "1")
            if self.read_only and found is not None and found != formats.known_formats()[0]:
                self._read_from_copy(connection, found)
        if not self.read_only and found != formats.known_formats()[0]:
            self._set_up(protocol)
        with self.reading() as connection:
            self._check_protocol(connection, protocol, amendable=True)  # another process may have started it first
            first = connection.execute(sa.select(schema.trial)).one()
        same = first.checksum == protocol.checksum
        return str(first.secret).encode(), protocol if same else Protocol(json.loads(first.protocol))

    def _set_up(self, protocol: Protocol) -> None:
        with transaction(self.backend, writing=True) as connection:
            self.backend.allow(connection, LONG_WORK)
            self.backend.prepare_setup(connection)
            self.is_new = formats.stored_format(connection, self.name) is None
            if self.is_new:
                self.backend.prepare_new(connection)
            formats.migrate(connection)
            if self.is_new:
                first = {"checksum": protocol.checksum, "protocol": protocol.text(), "secret": new_secret()}
                connection.execute(schema.trial.insert(), {"id": 1, **vars(Head()), **first})

    def _read_from_copy(self, source: sa.Connection, found: str) -> None:
        """Reading must not change a database, so an older format is migrated in a private copy."""
        copy = Sqlite(Path(self._resources.enter_context(tempfile.TemporaryDirectory())) / "copy.db", create=True)
        self._resources.callback(copy.close, False)
        with copy.engine.connect() as connection, connection.begin():
            connection.exec_driver_sql("PRAGMA foreign_keys = OFF")  # a damaged log is for the audit to report
            copy.begin(connection, writing=True)
            formats.migrate_copy(source, found, connection)
        self.backend = copy

    def _check_protocol(self, connection: sa.Connection, protocol: Protocol, amendable: bool) -> None:
        if (first := connection.scalar(sa.select(schema.trial.c.checksum))) == protocol.checksum:
            return
        amendments = sa.select(schema.events.c.details).where(schema.events.c.kind == "amend")
        if not amendable or not any(protocol.checksum in details for details in connection.scalars(amendments)):
            raise InputError(
                f"The database {self.name} is locked to a different protocol ({str(first)[:12]}, not "
                f"{protocol.checksum[:12]}). Use the one it began with, which its table 'trial' keeps, or a new "
                "database. To change the trial's protocol, use manage amend."
            )


@contextmanager
def transaction(backend: Backend, writing: bool) -> Iterator[sa.Connection]:
    with backend.engine.connect() as connection, connection.begin():
        backend.begin(connection, writing)
        yield connection


def fault(error: Exception) -> str:
    """The database's own words, without the statement or its values."""
    return (str(getattr(error, "orig", error)).splitlines() or [type(error).__name__])[0].rstrip(".")
