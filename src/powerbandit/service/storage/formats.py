"""The stored formats of a trial's database: telling them apart, and migrating."""

from functools import cache
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from powerbandit.errors import InputError
from powerbandit.service.storage import schema

VERSION_TABLE = "powerbandit_format"


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    return config


@cache
def known_formats() -> list[str]:
    """The newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]


def stored_format(connection: sa.Connection, name: str) -> str | None:
    """None for a database in which a trial could start."""
    tables = sa.inspect(connection).get_table_names()
    found = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}")) if VERSION_TABLE in tables else None
    if found is None and set(tables) & set(schema.metadata.tables):
        raise InputError(f"{name} does not hold a powerbandit trial. Check --db.")
    if found is not None and found not in known_formats():
        raise InputError(
            f"The database has format {found}, and this release reads up to {known_formats()[0]}. Upgrade powerbandit."
        )
    return None if found is None else str(found)


def migrate(connection: sa.Connection, to: str = "head") -> None:
    """It runs in the caller's transaction, so it happens whole or not at all."""
    config = _config()
    config.attributes["connection"] = connection
    command.upgrade(config, to)


def migrate_copy(source: sa.Connection, found: str, copy: sa.Connection) -> None:
    """Fill an empty database from one of an older format, which is only read."""
    migrate(copy, found)
    (old := sa.MetaData()).reflect(copy, only=lambda name, _: name != VERSION_TABLE)
    for table in old.sorted_tables:
        for rows in source.execute(sa.select(table).execution_options(yield_per=5_000)).mappings().partitions():
            copy.execute(table.insert(), list(map(dict, rows)))
    migrate(copy)
