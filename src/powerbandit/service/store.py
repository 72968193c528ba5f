"""Opening a trial's database, and adding to its log one durable transaction at a time."""

import hashlib
import hmac
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from powerbandit.errors import InputError, require
from powerbandit.planning.protocol import Protocol
from powerbandit.service import schema

_HEAD = sa.select(schema.trial.c.sequence, schema.trial.c.pooled).with_for_update()
_ADVANCE = sa.update(schema.trial)
_SETUP_LOCK = 0x706F7765


class Writer:
    """One transaction that holds the trial's lock. Every process sees the log in the same order."""

    def __init__(self, store: "Store", connection: sa.Connection) -> None:
        self.store, self.connection = store, connection
        self.sequence, self.pooled = connection.execute(_HEAD).one()

    def append(self, table: sa.Table, row: Mapping[str, Any]) -> dict[str, Any]:
        self.sequence += 1
        full = {**row, "sequence": self.sequence, "recorded_at": datetime.now(UTC).isoformat(timespec="microseconds")}
        self.connection.execute(table.insert(), full | {"seal": self.store.seal(table, full)})
        self.connection.execute(_ADVANCE, {"sequence": self.sequence})
        return full

    def set_pooled(self, pooled: str) -> None:
        self.connection.execute(_ADVANCE, {"pooled": pooled})


class Store:
    def __init__(self, location: str | os.PathLike[str], protocol: Protocol, read_only: bool) -> None:
        url = _url(location, read_only)
        self.name, self.read_only, self.sqlite = url.render_as_string(), read_only, url.get_backend_name() == "sqlite"
        self.engine = sa.create_engine(url, connect_args={"timeout": 60} if self.sqlite else {"connect_timeout": 10})
        sa.event.listen(self.engine, "connect", _configure_sqlite if self.sqlite else _configure_postgres)
        try:
            self._secret = self._open(protocol)
        except (sa.exc.SQLAlchemyError, InputError) as error:
            self.engine.dispose()
            if isinstance(error, InputError):
                raise
            reason = str(getattr(error, "orig", error)).splitlines()[0]
            raise InputError(f"Cannot open the database {self.name}: {reason}. Check --db.") from None

    @contextmanager
    def _transaction(self, writing: bool) -> Iterator[sa.Connection]:
        with self.engine.connect() as connection, connection.begin():
            if self.sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
            elif not writing:
                connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Writer]:
        if self.read_only:
            raise InputError("This trial was opened with read_only=True, so it cannot be changed.")
        with self._transaction(writing=True) as connection:
            yield Writer(self, connection)

    def reading(self) -> Any:
        """A snapshot. It does not hold up decisions."""
        return self._transaction(writing=False)

    def _digest(self, *parts: Any) -> bytes:
        return hmac.digest(self._secret, json.dumps(parts, sort_keys=True, default=repr).encode(), hashlib.sha256)

    def seal(self, table: sa.Table, row: Mapping[str, Any]) -> str:
        return self._digest("seal", table.name, {key: value for key, value in row.items() if key != "seal"})[:16].hex()

    def draw(self, participant: str, decision: int) -> float:
        """The uniform number, of 53 bits, that settles a decision. Without the trial's secret it cannot be foreseen."""
        return (int.from_bytes(self._digest("draw", participant, decision)[:8], "big") >> 11) / 2**53

    def _open(self, protocol: Protocol) -> bytes:
        config = Config()
        config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
        known = [script.revision for script in ScriptDirectory.from_config(config).walk_revisions()]
        with self._transaction(writing=not self.read_only) as connection:
            if not self.sqlite and not self.read_only:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_SETUP_LOCK)))
            tables = sa.inspect(connection).get_table_names()
            found = (
                connection.scalar(sa.text("SELECT version_num FROM powerbandit_format"))
                if "powerbandit_format" in tables
                else None
            )
            if found is not None and found not in known:
                raise InputError(
                    f"The database has format {found}, and this release reads up to {known[0]}. Upgrade powerbandit."
                )
            if found is None and (self.read_only or set(tables) & set(schema.metadata.tables)):
                raise InputError(f"{self.name} does not hold a powerbandit trial. Check --db.")
            if found != known[0]:
                if self.read_only:
                    raise InputError(
                        f"The database has the older format {found}. Back it up, and run serve once to migrate it."
                    )
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
            if found is None:
                first = {"checksum": protocol.checksum, "protocol": protocol.text(), "secret": secrets.token_hex(32)}
                connection.execute(schema.trial.insert(), {"id": 1, "sequence": 0, "pooled": "[]", **first})
            checksum, secret = connection.execute(sa.select(schema.trial.c.checksum, schema.trial.c.secret)).one()
            if checksum != protocol.checksum:
                raise InputError(
                    f"The database {self.name} is locked to a different protocol ({checksum[:12]}, not "
                    f"{protocol.checksum[:12]}). Use the one it began with, which its table 'trial' "
                    "keeps, or a new database."
                )
            return str(secret).encode()


def _url(location: str | os.PathLike[str], read_only: bool) -> sa.URL:
    text = os.fspath(location)
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            "Cannot read the database URL. Write sqlite:///trial.db or postgresql://user@host/name."
        ) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        require("psycopg", "postgres", "PostgreSQL")
        return url.set(drivername="postgresql+psycopg")
    if url.drivername not in ("sqlite", "sqlite+pysqlite") or url.database in (None, "", ":memory:") or url.query:
        raise InputError(
            "A trial needs a SQLite file or a PostgreSQL database, so that its decisions last. Check --db."
        )
    path = Path(str(url.database)).absolute()
    if read_only and not path.exists():
        raise InputError(f"There is no trial database at '{path}'. Give the one that serve used with --db.")
    if not path.exists():
        try:
            path.touch(mode=0o600)  # it holds participants' data and the trial's secret
        except OSError as error:
            raise InputError(f"Cannot create '{path}': {error.strerror}. Check --db.") from None
    return url.set(database=str(path))


def _configure_sqlite(connection: Any, record: Any) -> None:
    connection.isolation_level = None  # `_transaction` says how each one begins
    if not connection.execute("PRAGMA page_count").fetchone()[0] or _holds_trial(connection):
        connection.execute("PRAGMA journal_mode = WAL")
    for pragma in ("synchronous = FULL", "fullfsync = ON", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")


def _holds_trial(connection: Any) -> bool:
    return bool(connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'powerbandit_format'").fetchone())


def _configure_postgres(connection: Any, record: Any) -> None:
    """Whatever the server's defaults: commit durably, return floats whole, and see what the last lock holder wrote."""
    connection.execute("SET synchronous_commit = on")
    connection.execute("SET extra_float_digits = 3")
    connection.execute("SET default_transaction_isolation = 'read committed'")
    connection.commit()
