"""What differs between SQLite and PostgreSQL: connecting, locking, bounding a wait, and clearing deleted rows."""

import logging
import os
import sqlite3
import time
from abc import ABC, abstractmethod
from collections.abc import Generator
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from powerbandit.errors import InputError, require
from powerbandit.service.storage import schema

LOCK_ATTEMPT = 1
"""Seconds for one attempt at a lock. `Store` tries again until its own deadline."""
LONG_WORK = 600
"""Seconds for one step of a migration, an audit, an export or an erasure."""

logger = logging.getLogger("powerbandit")


class Backend(ABC):
    engine: sa.Engine
    name: str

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
        """Rewrite the files without their deleted rows. False if another process is in the way."""

    def warnings(self) -> list[str]:
        return []

    def close(self, wrote: bool) -> None:
        self.engine.dispose()


class Sqlite(Backend):
    def __init__(self, path: Path, create: bool) -> None:
        self.path, self.name = path, f"sqlite:///{path}"
        if not path.exists():
            if not create:
                raise InputError(f"There is no trial database at '{path}'. Give the one that serve used with --db.")
            try:
                path.touch(mode=0o600)  # it holds participants' data and the trial's secret
            except OSError as error:
                raise InputError(f"Cannot create '{path}': {error.strerror}. Check --db.") from None
        url = sa.URL.create("sqlite", database=str(path))
        self.engine = sa.create_engine(url, connect_args={"timeout": LOCK_ATTEMPT}, pool_size=10, max_overflow=-1)
        sa.event.listen(self.engine, "connect", self._configure)

    @staticmethod
    def _configure(connection: Any, record: Any) -> None:
        connection.isolation_level = None  # `begin` says how each transaction starts
        ours = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'powerbandit_format'").fetchone()
        if ours or not connection.execute("PRAGMA page_count").fetchone()[0]:
            connection.execute("PRAGMA journal_mode = WAL")
        for pragma in ("synchronous = FULL", "fullfsync = ON", "foreign_keys = ON"):
            connection.execute(f"PRAGMA {pragma}")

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
    return os.name == "posix" and path.stat().st_uid == os.geteuid()


class Postgres(Backend):
    """`patience` is the longest that a request may wait. A silent holder of the lock is cut off before that."""

    SETUP_LOCK = 0x706F7765

    def __init__(self, url: sa.URL, patience: float) -> None:
        self.patience, self.name = patience, url.render_as_string()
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
        with self.engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            older = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND age(backend_xmin) > 0"
            if connection.scalar(sa.text(older + " AND pid <> pg_backend_pid()")):
                return False  # deleted rows are kept for as long as a snapshot can see them
            driver: Any = connection.connection.dbapi_connection
            driver.patience = LONG_WORK
            connection.exec_driver_sql(f"VACUUM (FULL, ANALYZE) {', '.join(schema.metadata.tables)}")
            connection.exec_driver_sql("VACUUM FULL pg_statistic")  # it samples ids; skipped unless we own the database
        return True


def _impatient(psycopg: Any) -> Any:
    """A connection class that gives up on a server that has frozen, which no setting of TCP or PostgreSQL does."""

    class Impatient(psycopg.Connection):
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


def open_backend(location: str | os.PathLike[str], create: bool, patience: float) -> Backend:
    text = os.fspath(location)
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(
            "Cannot read the database URL. Write sqlite:///trial.db or postgresql://user@host/name."
        ) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        return Postgres(url.set(drivername="postgresql+psycopg"), patience)
    if url.drivername not in ("sqlite", "sqlite+pysqlite") or url.database in (None, "", ":memory:") or url.query:
        raise InputError(
            "A trial needs a SQLite file or a PostgreSQL database, so that its decisions last. Check --db."
        )
    return Sqlite(Path(str(url.database)).absolute(), create)
