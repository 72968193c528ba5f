"""Copying a whole trial from one snapshot, to a SQLite file or an empty PostgreSQL database.

The rows are copied, not the files. So a copy holds nothing that was deleted, and either kind of database can be
restored from a backup of the other. It keeps its format, so the release that wrote the trial can still open it.
"""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.files import replacing
from powerbandit.policies.base import Policy
from powerbandit.service.auditing.audit import Audit
from powerbandit.service.storage import formats
from powerbandit.service.storage.backends import LONG_WORK, Backend, Sqlite, open_backend, place_of
from powerbandit.service.storage.store import transaction
from powerbandit.service.trial import Trial
from powerbandit.trial.protocol import Protocol, ProtocolSource, load_protocol

Location = str | os.PathLike[str]
PATIENCE = 8.0
ROWS_AT_ONCE = 5_000


class FailedAuditError(Exception):
    def __init__(self, audit: Audit) -> None:
        self.audit = audit


def back_up(protocol: ProtocolSource, db: Location, out: Location, policy: Policy | None = None) -> Audit:
    """Gives the copy's audit. If that fails, nothing is kept."""
    protocol = load_protocol(protocol)
    Trial(protocol, db, policy=policy, read_only=True).close()  # a wrong database is refused before anything is made
    try:
        if isinstance(place := place_of(out), Path):
            return _to_file(protocol, db, place, policy)
        return _to_postgres(protocol, db, out, policy)
    except FailedAuditError as failed:
        return failed.audit


def _to_file(protocol: Protocol, db: Location, out: Path, policy: Policy | None) -> Audit:
    for suffix in ("", "-wal", "-journal"):  # SQLite would take either of these for a part of the new file
        if os.path.lexists(taken := f"{out}{suffix}"):
            raise InputError(f"'{taken}' exists, and a backup replaces nothing. Give --out a new name.")
    with replacing(out, private=True) as scratch:
        _copy(db, Sqlite(scratch, create=False), _as_one_file)
        return _passed(protocol, scratch, policy)


def _as_one_file(connection: sa.Connection) -> None:
    """Without a write-ahead log, any tool can read it where nothing can be written. `serve` turns that on again."""
    connection.exec_driver_sql("PRAGMA journal_mode = MEMORY")
    connection.exec_driver_sql("PRAGMA foreign_keys = OFF")  # a damaged log is for the audit to report


def _to_postgres(protocol: Protocol, db: Location, out: Location, policy: Policy | None) -> Audit:
    _copy(db, target := open_backend(out, False, PATIENCE), lambda connection: None)
    try:
        return _passed(protocol, out, policy)
    except Exception:
        with transaction(target, writing=True) as connection:
            (made := sa.MetaData()).reflect(connection)  # it had no table before
            made.drop_all(connection)
        raise
    finally:
        target.close(wrote=False)


def _passed(protocol: Protocol, copy: Location, policy: Policy | None) -> Audit:
    with Trial(protocol, copy, policy=policy, read_only=True) as trial:
        audit = trial.audit()
    if audit.mismatches:
        raise FailedAuditError(audit)
    return audit


def _copy(db: Location, target: Backend, prepare: Callable[[sa.Connection], None]) -> None:
    """In one transaction, so the copy is whole or empty."""
    with ExitStack() as stack:
        stack.callback(target.close, False)
        stack.callback((source := open_backend(db, False, PATIENCE, read_only=True)).close, False)
        source.allow(reading := stack.enter_context(transaction(source, writing=False)), LONG_WORK)
        writing = stack.enter_context(target.engine.connect())
        stack.enter_context(writing.begin())
        prepare(writing)
        target.begin(writing, writing=True)
        target.allow(writing, LONG_WORK)
        target.prepare_setup(writing)
        if sa.inspect(writing).get_table_names():
            raise InputError(f"{target.name} has tables, and a backup replaces nothing. Give --out an empty database.")
        target.prepare_new(writing)
        formats.migrate(writing, str(formats.stored_format(reading, source.name)))
        (tables := sa.MetaData()).reflect(writing, only=lambda name, _: name != formats.VERSION_TABLE)
        for table in tables.sorted_tables:
            query = sa.select(table).execution_options(yield_per=ROWS_AT_ONCE)
            for rows in reading.execute(query).mappings().partitions():
                writing.execute(table.insert(), list(map(dict, rows)))
