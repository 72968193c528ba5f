"""What the tests of a live trial share, with a real PostgreSQL on loopback."""

import glob
import os
import shutil
import sqlite3
import subprocess
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import sqlalchemy as sa
from support import free_port, protocol_for, small_study

from powerbandit import Trial
from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import prepare
from powerbandit.planning.protocol import write_protocol
from powerbandit.service import clock
from powerbandit.service.storage import formats
from powerbandit.service.storage.backends import open_backend

TOKEN, MONITOR_TOKEN = "a-token-for-these-tests", "the-monitor-in-these-tests"
POOLED = small_study(policy={"name": "pooled_thompson", "temperature": 3})

postgres_is_slow = pytest.mark.parametrize(
    "db", ["sqlite", pytest.param("postgres", marks=pytest.mark.slow)], indirect=True
)
"""For a long test that takes the fixture `db`."""


def fill(trial, participants=("a", "b", "c"), decisions=range(6), effect=0):
    """Gives the probabilities."""
    probs = []
    for who in participants:
        trial.enroll(who)
    for number in decisions:
        for at, who in enumerate(participants):
            answer = trial.decide(who, number, context={"x": np.sin(number + at)})
            probs.append(answer["prob"])
            trial.record_outcome(who, number, 3 + np.cos(number * at) + effect * answer["action"])
    return probs


def sql(db, statement):
    engine = sa.create_engine(db.replace("postgresql:", "postgresql+psycopg:") if "://" in db else f"sqlite:///{db}")
    try:
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            result = connection.exec_driver_sql(statement)
            return result.all() if result.returns_rows else None
    finally:
        engine.dispose()


def load(path, db):
    """Copy a SQLite file into an empty database of either kind, in the file's own format."""
    if "://" not in db:
        shutil.copy(path, db)
        return
    source, target = (open_backend(each, False, 8) for each in (path, db))
    with source.engine.connect() as old, target.engine.begin() as new:
        formats.migrate(new, formats.stored_format(old, ""))
        (tables := sa.MetaData()).reflect(old, only=lambda name, _: name != formats.VERSION_TABLE)
        for table in tables.sorted_tables:
            if rows := [dict(row) for row in old.execute(sa.select(table)).mappings()]:
                new.execute(table.insert(), rows)
    for each in (source, target):
        each.close(wrote=False)


def restore(dump, db, tmp_path):
    """The same from a dump."""
    with closing(sqlite3.connect(path := tmp_path / "dump.db")) as connection:
        connection.executescript("PRAGMA synchronous = OFF;" + dump.read_text(encoding="utf-8"))
    load(path, db)


@pytest.fixture
def wait():
    """Stops the server's clock, and gives a function that moves it by a `timedelta`'s arguments, and tells the time."""
    times = [datetime(2027, 3, 1, 9, tzinfo=UTC)]

    def move(**interval):
        times.append(times[-1] + timedelta(**interval))
        return times[-1]

    with mock.patch.object(clock, "source", lambda: times[-1]):
        yield move


def twin(trial, protocol, path):
    """An empty trial with the same draws."""
    Trial(protocol, path).close()
    sql(str(path), f"UPDATE trial SET secret = '{trial._store._secret.decode()}'")
    return Trial(protocol, path)


def pooled(pi_min=0.2, **tables):
    return protocol_for(small_study(**tables | {"policy": POOLED["policy"] | tables.get("policy", {})}), pi_min)


def capped(study, pi_max):
    """A protocol whose bounds leave out even odds."""
    return write_protocol(prepare(study), Bounds.between(0.1, pi_max), None, {})


def alerts(trial, kind):
    return [alert for alert in trial.status()["alert_details"] if alert["kind"] == kind]


def postgres_tool(name):
    found = sorted(glob.glob(f"/usr/lib/postgresql/*/bin/{name}")) or [shutil.which(name)]
    if found[-1] is None:
        pytest.skip("needs a PostgreSQL server's programs")
    return found[-1]


class Postgres:
    """A server of its own. PostgreSQL refuses to run as root."""

    def __init__(self, folder):
        self.folder, self.port, self.made = Path(folder), free_port(), 0
        self.user, self.url = "postgres" if os.geteuid() == 0 else None, f"postgresql://postgres@127.0.0.1:{self.port}"
        if self.user:
            shutil.chown(folder, self.user)
        self._run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
        self.start()

    def _run(self, tool, *arguments):
        command = [postgres_tool(tool), "-D", "data", *arguments]
        subprocess.run(command, user=self.user, check=True, cwd=self.folder, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("pg_ctl", "-l", "log", "-w", "-o", f"-p {self.port} -h 127.0.0.1 -k {self.folder}", "start")

    def stop(self, mode="immediate"):
        self._run("pg_ctl", "-m", mode, "stop")

    def new_database(self, options=""):
        self.made += 1
        sql(f"{self.url}/postgres", f"CREATE DATABASE trial_{self.made} {options}")
        return f"{self.url}/trial_{self.made}"

    def copy(self, db):
        name = db.rpartition("/")[2]
        self.disconnect(db)
        return self.new_database(f"TEMPLATE {name}")

    def disconnect(self, db):
        chosen = f"FROM pg_stat_activity WHERE datname = '{db.rpartition('/')[2]}'"
        sql(f"{self.url}/postgres", f"SELECT pg_terminate_backend(pid, 5000) {chosen}")
