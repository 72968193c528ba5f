"""What differs between SQLite and PostgreSQL: connecting, locking, bounding a wait, and clearing deleted rows."""

import logging
import os
import sqlite3
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Generator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import sqlalchemy as sa

from powerbandit.errors import InputError, require
from powerbandit.service.storage import schema

LOCK_ATTEMPT = 1
"""Seconds for one attempt at a lock. `Store` tries again until its own deadline."""
LONG_WORK = 600
"""Seconds for one step of a migration, an audit, an export or an erasure."""
OLDER_TRANSACTIONS = 2
"""Seconds that one attempt at clearing PostgreSQL's files waits for older transactions to end."""
PLACEHOLDER = "{component}"
"""In a database's location, it stands for each component's name."""

logger = logging.getLogger("powerbandit")


class Backend(ABC):
    engine: sa.Engine
    name: str
    place: Path | sa.URL

    @abstractmethod
    def begin(self, connection: sa.Connection, writing: bool) -> None:
        """Start a transaction: one that may write, or else a snapshot."""

    @abstractmethod
    def passes(self, error: sa.exc.DBAPIError) -> bool:
        """Whether the same work may succeed in a moment."""

    @abstractmethod
    def prepare_setup(self, connection: sa.Connection) -> None:
        """Keep other processes from creating or migrating the tables at the same time."""

    @abstractmethod
    def prepare_new(self, connection: sa.Connection) -> None:
        """Make sure that the database is fit for a new trial."""

    @abstractmethod
    def allow(self, connection: sa.Connection, seconds: float) -> None:
        """Let this transaction's steps take longer than a request's."""

    @abstractmethod
    def scrub(self) -> bool:
        """Rewrite the files without their deleted rows. False if another process is in the way, so they may remain."""

    def warnings(self) -> list[str]:
        return []

    def close(self, wrote: bool) -> None:
        self.engine.dispose()


class Sqlite(Backend):
    def __init__(self, path: Path, create: bool, read_only: bool = False) -> None:
        self.path, self.name, self._read_only = path, f"sqlite:///{path}", read_only
        self.place = path
        if not path.exists():
            if not create:
                raise InputError(f"There is no trial database at '{path}'. Give the one that serve used with --db.")
            try:
                path.touch(mode=0o600)  # it holds participants' data and the trial's secret
            except OSError as error:
                raise InputError(f"Cannot create '{path}': {error.strerror}. Check --db.") from None
        url = sa.URL.create("sqlite", database=str(path))
        self.engine = sa.create_engine(url, creator=self._connect, pool_size=10, max_overflow=-1)

    def _connect(self) -> sqlite3.Connection:
        path = self.path.as_posix()
        address = f"file://{'' if path.startswith('/') else '/'}{quote(os.fsencode(path), safe='/:')}?{self._access()}"
        connection = sqlite3.connect(  # `begin` says how each transaction starts
            address, uri=True, timeout=LOCK_ATTEMPT, isolation_level=None, check_same_thread=False
        )
        try:
            for pragma in self._settings(connection):
                connection.execute(f"PRAGMA {pragma}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    def _access(self) -> str:
        """A reader must leave the file's bytes alone, and nothing beside it, even where it cannot write."""
        if not self._read_only:
            return "mode=rw"
        path = self.path.resolve()
        if any(Path(f"{path}-{suffix}").exists() for suffix in ("wal", "journal")):
            return "mode=ro"  # a connection that may write would move those into the file
        if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
            return "mode=rw"  # only such a connection removes the -wal and -shm files that reading makes
        return "immutable=1"

    def _settings(self, connection: sqlite3.Connection) -> list[str]:
        if self._read_only:
            return ["query_only = ON"]
        settings = ["synchronous = FULL", "fullfsync = ON", "foreign_keys = ON"]
        ours = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'powerbandit_format'").fetchone()
        if ours or not connection.execute("PRAGMA page_count").fetchone()[0]:
            settings.insert(0, "journal_mode = WAL")
        return settings

    def begin(self, connection: sa.Connection, writing: bool) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")

    def passes(self, error: sa.exc.DBAPIError) -> bool:
        return getattr(error.orig, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)

    def prepare_setup(self, connection: sa.Connection) -> None:
        """A writing transaction already has the file to itself."""

    def prepare_new(self, connection: sa.Connection) -> None:
        for path in self.path.parent.iterdir():
            if path.name in (self.path.name, f"{self.path.name}-wal", f"{self.path.name}-shm") and _is_ours(path):
                path.chmod(path.stat().st_mode & 0o770)

    def allow(self, connection: sa.Connection, seconds: float) -> None:
        """SQLite does not time a transaction."""

    def scrub(self) -> bool:
        with self.engine.connect() as connection:
            connection.exec_driver_sql("VACUUM")
        return self._checkpoint()

    def _checkpoint(self) -> bool:
        """Move the write-ahead log into the main file, and empty it. A reader of an older snapshot prevents that."""
        with self.engine.connect() as connection:
            return any(not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0] for _ in range(5))

    def warnings(self) -> list[str]:
        if os.name != "posix" or not self.path.stat().st_mode & 0o004:
            return []
        return [f"Every user of this machine can read '{self.path}', and so the trial's secret. Run chmod 600 on it."]

    def close(self, wrote: bool) -> None:
        try:
            if wrote and self.path.exists() and not self._checkpoint():
                logger.warning("Another process is using '%s', so its -wal file still holds part of it.", self.path)
        except sa.exc.DBAPIError as error:
            logger.warning("The -wal file of '%s' may still hold part of it: %s.", self.path, error.orig)
        finally:
            self.engine.dispose()


def _is_ours(path: Path) -> bool:
    if sys.platform == "win32":  # a file there takes its folder's permissions
        return False
    return path.stat().st_uid == os.geteuid()


class Postgres(Backend):
    """`patience` is the longest that a request may wait. A silent holder of the lock is cut off before that."""

    SETUP_LOCK = 0x706F7765

    def __init__(self, url: sa.URL, patience: float) -> None:
        self.patience, self.name = patience, name_of(url)
        self.place = url
        self._connection_class = _impatient(require("psycopg", "postgres", "PostgreSQL"))
        options = {"client_encoding": "utf8"} | ({} if "connect_timeout" in url.query else {"connect_timeout": 3})
        self.engine = sa.create_engine(url, connect_args=options, pool_timeout=patience)
        sa.event.listen(self.engine, "do_connect", self._connect)
        sa.event.listen(self.engine, "checkout", lambda connection, *_: setattr(connection, "patience", self.patience))

    def _connect(self, dialect: Any, record: Any, arguments: Any, options: Any) -> Any:
        """Whatever the server's defaults: commit durably, return floats whole, and see the last lock holder's rows."""
        connection = self._connection_class.connect(*arguments, **options)
        connection.patience = self.patience
        connection.execute(
            "SET synchronous_commit = on; SET extra_float_digits = 3; "
            f"SET default_transaction_isolation = 'read committed'; SET lock_timeout = '{LOCK_ATTEMPT}s'; "
            f"SET idle_in_transaction_session_timeout = {round(1000 * (self.patience - 3))}"
        )
        connection.commit()
        return connection

    def begin(self, connection: sa.Connection, writing: bool) -> None:
        if not writing:
            connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def passes(self, error: sa.exc.DBAPIError) -> bool:
        return error.connection_invalidated or isinstance(error, sa.exc.OperationalError)

    def prepare_setup(self, connection: sa.Connection) -> None:
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(self.SETUP_LOCK)))

    def prepare_new(self, connection: sa.Connection) -> None:
        if (encoding := connection.scalar(sa.text("SHOW server_encoding"))) not in ("UTF8", "SQL_ASCII"):
            raise InputError(
                f"The database {self.name} has the encoding {encoding}, which cannot hold every id. "
                "Create one with ENCODING 'UTF8' TEMPLATE template0."
            )

    def allow(self, connection: sa.Connection, seconds: float) -> None:
        driver: Any = connection.connection.dbapi_connection
        connection.exec_driver_sql(f"SET LOCAL idle_in_transaction_session_timeout = {round(1000 * seconds)}")
        driver.patience = seconds

    def scrub(self) -> bool:
        """VACUUM only warns when it skips a table, and is silent when it keeps deleted rows, so each is checked.

        The planner's statistics hold samples of ids and contexts. They are gathered again, and their table rewritten.
        """
        with self.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            driver: Any = connection.connection.dbapi_connection
            driver.patience = LONG_WORK
            self._check_ownership(connection)
            if not _rewrite(connection, list(schema.metadata.tables)):
                return False
            for table in schema.metadata.tables.values():
                _sample_again(connection, table)
            return _rewrite(connection, ["pg_statistic"])

    def _check_ownership(self, connection: sa.Connection) -> None:
        owner = "SELECT pg_get_userbyid(datdba), pg_has_role(datdba, 'USAGE') FROM pg_database"
        owners = [connection.execute(sa.text(f"{owner} WHERE datname = current_database()")).one()]
        owner = "SELECT pg_get_userbyid(relowner), pg_has_role(relowner, 'USAGE') FROM pg_class"
        query = sa.text(f"{owner} WHERE oid = CAST(:name AS regclass)")
        owners += [connection.execute(query, {"name": name}).one() for name in schema.metadata.tables]
        if lacking := sorted({role for role, held in owners if not held}):
            raise InputError(
                "The participant's id is out of the log, but still in the database's files. Only a role that owns the "
                f"database and its tables can rewrite them, and this one lacks the rights of {' and '.join(lacking)}. "
                "Run the same command again, with such a role in --db."
            )


def _rewrite(connection: sa.Connection, tables: list[str]) -> bool:
    """Whether each table now has a new file, with no row that had been deleted before this call.

    A rewrite keeps the rows that an older transaction might see, in any database of the cluster or on a replica.
    It leaves the oldest such transaction in `relfrozenxid`. A small table is tried first, which holds up no decision.
    """
    mark = connection.scalar(sa.text("SELECT CAST(txid_current() % 4294967296 AS text)"))
    query = sa.text(
        "SELECT relfilenode, age(relfrozenxid) < age(CAST(:mark AS xid)) AS clear FROM pg_class "
        "WHERE oid = CAST(:name AS regclass)"
    )

    def rewritten(name: str, options: str = "FULL") -> bool:
        before = connection.execute(query, {"name": name, "mark": mark}).one()
        connection.exec_driver_sql(f"VACUUM ({options}) {name}")
        after = connection.execute(query, {"name": name, "mark": mark}).one()
        return bool(after.clear and after.relfilenode != before.relfilenode)

    deadline = time.monotonic() + OLDER_TRANSACTIONS
    while not rewritten(schema.refusals.name, "FULL, SKIP_LOCKED"):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return all(map(rewritten, tables))


def _sample_again(connection: sa.Connection, table: sa.Table) -> None:
    """ANALYZE leaves an empty table's statistics as they were. Restating a column's type drops them."""
    connection.exec_driver_sql(f"ANALYZE {table.name}")
    if connection.execute(sa.select(table).limit(1)).first() is None:
        texts = [f'ALTER "{column.name}" TYPE text' for column in table.c if isinstance(column.type, sa.Text)]
        connection.exec_driver_sql(f"ALTER TABLE {table.name} {', '.join(texts)}")


def _impatient(psycopg: Any) -> Any:
    """A connection class that gives up on a server that has frozen, which no setting of TCP or PostgreSQL does."""

    class Impatient(psycopg.Connection):  # type: ignore[misc]
        patience = float(LONG_WORK)

        def wait(self, steps: Any, *arguments: Any, **options: Any) -> Any:
            return super().wait(self._bounded(steps), *arguments, **options)

        def _bounded(self, steps: Any) -> Generator[Any, Any, Any]:
            deadline = time.monotonic() + self.patience
            try:
                wanted = next(steps)
                while (ready := (yield wanted)) or time.monotonic() < deadline:
                    wanted = steps.send(ready)
            except StopIteration as finished:
                return finished.value
            self.pgconn.finish()
            raise psycopg.OperationalError("the server did not answer in time")

    return Impatient


def open_backend(location: str | os.PathLike[str], create: bool, patience: float, read_only: bool = False) -> Backend:
    place = place_of(location)
    return Sqlite(place, create, read_only) if isinstance(place, Path) else Postgres(place, patience)


def name_of(location: str | sa.URL) -> str:
    """Without any password."""
    if isinstance(location, str) and "://" not in location:
        return location
    return sa.make_url(location).difference_update_query(["password"]).render_as_string()


def place_of(location: str | os.PathLike[str]) -> Path | sa.URL:
    """A SQLite file, or a PostgreSQL database."""
    if PLACEHOLDER in (text := os.fspath(location)):
        raise InputError(f"Only serve --component fills in {PLACEHOLDER}. Give --db with one component's name there.")
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            "Cannot read the database URL. Write sqlite:///trial.db or postgresql://user@host/name."
        ) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if url.drivername not in ("sqlite", "sqlite+pysqlite") or url.database in (None, "", ":memory:") or url.query:
        raise InputError(
            "A trial needs a SQLite file or a PostgreSQL database, so that its decisions last. Check --db."
        )
    return Path(str(url.database)).absolute()
