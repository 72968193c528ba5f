"""Backups, restores, and commands that only read."""

import os
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from service.harness import fill, sql
from support import DATA, refusal, run, run_json

from powerbandit import Trial

X = {"context": {"x": 1}}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_backup_is_private_and_whole_and_restores_to_either_database(protocol, db, postgres, tmp_path):
    (folder := tmp_path / "backups ? 100%").mkdir()
    backup, other = folder / "monday.db", postgres.new_database()
    with Trial(protocol, db) as trial:
        fill(trial, ["a", "Zoë", "gone"])
        trial.schedule("a", 6, 4)
        trial.decide("a", 6, offline=True, **X)
        trial.exclude("gone", "A test account.")
        made = run_json("backup", protocol, "--db", db, "--out", backup)
        assert (made["decisions"], made["mismatches"], made["file"]) == (19, 0, str(backup))
        assert (list(contents(folder)), backup.stat().st_mode & 0o077) == (["monday.db"], 0)
        assert run("backup", protocol, "--db", backup, "--out", other).returncode == 0
        log, status, answer = trial.export_events(), trial.status(), trial.decide("a", 7, **X)
    for place in (backup, other):
        with Trial(protocol, place, resume=True) as restored:
            pd.testing.assert_frame_equal(restored.export_events(), log)
            assert restored.status()["information"] == status["information"]
            assert restored.decide("a", 7, **X) | {"decided_at": 0} == answer | {"decided_at": 0}


def test_a_copy_that_fails_its_audit_is_not_kept(trial, protocol, postgres, tmp_path):
    sql(db := str(tmp_path / "trial.db"), "UPDATE outcomes SET value = 9 WHERE decision = 2")
    (folder := tmp_path / "backups").mkdir()
    for out in (folder / "backup.db", empty := postgres.new_database()):
        done = run("backup", protocol, "--db", db, "--out", out)
        assert (done.returncode, "was not kept" in done.stdout) == (1, True)
    assert contents(folder) == {}
    assert sql(empty, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'") == []


def test_a_backup_replaces_nothing(trial, protocol, postgres, tmp_path):
    db = tmp_path / "trial.db"
    (tmp_path / "stale.db-wal").touch()
    Trial(protocol, running := postgres.new_database()).close()
    for out in (db, f"{db}-wal", protocol, tmp_path / "stale.db", running):
        assert "replaces nothing" in refusal("backup", protocol, "--db", db, "--out", out)
    assert "no trial database" in refusal("backup", protocol, "--db", tmp_path / "typo.db", "--out", tmp_path / "b.db")
    assert (trial.audit().decisions, (tmp_path / "b.db").exists()) == (18, False)


def test_a_backup_before_an_upgrade_keeps_its_format(tmp_path):
    with closing(sqlite3.connect(old := tmp_path / "old.db")) as connection:
        connection.executescript((DATA / "format_1" / "trial.sql").read_text("utf-8"))
    backup = tmp_path / "backup.db"
    assert run_json("backup", DATA / "format_1" / "protocol.json", "--db", old, "--out", backup)["mismatches"] == 0
    for table in ("powerbandit_format", "decisions", "withdrawals"):
        assert set(sql(str(backup), f"SELECT * FROM {table}")) == set(sql(str(old), f"SELECT * FROM {table}"))


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.parametrize("kind", ["vacuumed", "stopped", "killed"])
def test_reading_leaves_a_copys_bytes_alone(trial, protocol, tmp_path, monkeypatch, kind, writable):
    (folder := tmp_path / "copies").mkdir()
    db, copy = tmp_path / "trial.db", folder / "copy.db"
    if kind == "vacuumed":
        sql(str(db), f"VACUUM INTO '{copy}'")
    else:
        if kind == "stopped":
            trial.close()
        for path in tmp_path.glob("trial.db*"):
            shutil.copy(path, folder / path.name.replace("trial", "copy"))
    before = contents(folder)
    with monkeypatch.context() as patch:
        if not writable:
            for path in (*folder.iterdir(), folder):
                path.chmod(0o500)
            if os.geteuid() == 0:  # root may write anywhere
                patch.setattr(os, "access", lambda path, mode: not str(path).startswith(str(folder)))
        assert run_json("audit", protocol, "--db", copy)["decisions"] == 18
        assert run_json("export", protocol, "--db", copy, "--out", tmp_path / "log.csv")["decisions"] == 18
        assert run_json("backup", protocol, "--db", copy, "--out", tmp_path / "again.db")["decisions"] == 18
    folder.chmod(0o700)
    index = {"copy.db-shm": None}  # SQLite's readers share it. It holds nothing of the trial
    assert contents(folder) | index == before | index
    assert contents(folder).keys() == before.keys()


def test_exports_are_private(trial, protocol, tmp_path):
    log, events = tmp_path / "log.csv", tmp_path / "events.csv"
    log.touch(0o644)
    run_json("export", protocol, "--db", tmp_path / "trial.db", "--out", log, "--events", events)
    assert [path.stat().st_mode & 0o077 for path in (log, events, *tmp_path.glob("trial.db*"))] == [0] * 5


def test_a_database_that_others_can_read_is_warned_of(trial, tmp_path):
    assert trial._store.backend.warnings() == []
    (tmp_path / "trial.db").chmod(0o644)
    assert "chmod 600" in trial._store.backend.warnings()[0]
