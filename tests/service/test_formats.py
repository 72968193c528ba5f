"""Stored databases, and their migration."""

import os
import signal
import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from service.harness import POOLED, alerts, fill, restore, sql
from support import DATA, protocol_for

from powerbandit import ConflictError, InputError, Trial, analyze
from powerbandit.service.storage import formats, schema

GLITCHES = DATA / "format_1" / "glitches.json"


def contents(db):
    tables = ("powerbandit_format", "trial", "enrolments", "withdrawals", "decisions", "outcomes", "contributions")
    return [sorted(sql(db, f"SELECT * FROM {table}")) for table in tables]


def test_the_migrations_give_the_schema(protocol, db):
    with Trial(protocol, db) as trial, trial._store.reading() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": formats.VERSION_TABLE})
        assert compare_metadata(context, schema.metadata) == []


def test_the_database_is_locked_to_its_protocol_and_format(trial, tmp_path):
    with pytest.raises(InputError, match="different protocol"):
        Trial(protocol_for(POOLED, 0.1), tmp_path / "trial.db")
    sql(str(tmp_path / "trial.db"), "UPDATE powerbandit_format SET version_num = '99'")
    with pytest.raises(InputError, match="Upgrade"):
        Trial(protocol_for(POOLED), tmp_path / "trial.db")


def test_format_1_still_opens_whole(tmp_path):
    restore(DATA / "format_1" / "trial.sql", db := str(tmp_path / "trial.db"), tmp_path)
    with Trial(DATA / "format_1" / "protocol.json", db) as trial:
        audit = trial.audit()
        assert (audit.decisions, audit.outcomes, audit.mismatches) == (40, 41, 0)
        assert analyze(trial.export(), study=DATA / "format_1" / "study.toml").participants == 8
        assert not trial.decide("a", 5, context={"x": 0.5})["fallback"]


def test_format_1_is_read_without_being_changed(db, tmp_path, protocol):
    restore(GLITCHES.with_suffix(".sql"), db, tmp_path)
    before = contents(db)
    with Trial(GLITCHES, db, read_only=True) as trial:
        assert (trial.audit().mismatches, len(trial.export()), trial.status()["participants"]["withdrawn"]) == (
            0,
            36,
            1,
        )
    with pytest.raises(InputError, match="different protocol"):
        Trial(protocol, db)
    assert contents(db) == before


def test_format_1_carries_on_from_mid_trial(db, tmp_path):
    restore(GLITCHES.with_suffix(".sql"), db, tmp_path)
    with Trial(GLITCHES, db, resume=True) as trial:
        first = trial.decision("a", 0)
        again = trial.decide("a", 0, context={"x": first["context"]["x"], "id": 1234567890123456789, "note": None})
        assert again.items() <= first.items()
        with pytest.raises(ConflictError):
            trial.decide("e", 4, context={"x": 0})
        [outcome], [context] = alerts(trial, "implausible_outcome"), alerts(trial, "implausible_context")
        assert "participant b, decision 3" in outcome["message"]
        assert "participant c, decision 6" in context["message"]
        assert (outcome["severity"], trial.export().screened.sum()) == ("critical", 0)
        fill(trial, "abcd", range(8, 10))
        trial.record_outcome("c", 6, None)
        trial.reinstate("e", "By mistake.")
        fill(trial, "abcde", range(10, 12))
        trial.schedule("b", 0, 4)
        trial.decide("b", 2, context={"x": 0}, offline=True)
        trial.anonymize("a", "They asked.")
        assert not trial.export().query("decision >= 10").fallback.any()
        assert (trial.audit().mismatches, trial.audit().decisions) == (0, 54)


def test_a_migration_keeps_an_edit_in_view(tmp_path):
    restore(GLITCHES.with_suffix(".sql"), db := str(tmp_path / "trial.db"), tmp_path)
    sql(db, "UPDATE withdrawals SET recorded_at = '2020-01-01T00:00'")
    with Trial(GLITCHES, db) as trial:
        assert [finding["table"] for finding in trial.audit().findings] == ["events"]


def test_format_2_still_opens_whole(db, tmp_path):
    restore(DATA / "format_2" / "trial.sql", db, tmp_path)
    with Trial(DATA / "format_2" / "trial.json", db, resume=True) as trial:
        audit, log = trial.audit(), trial.export()
        assert (audit.decisions, audit.outcomes, audit.mismatches) == (67, 68, 0)
        assert [event["kind"] for event in audit.events] == [
            "erase",
            "pause",
            "resume",
            "amend",
            "exclude",
            "reinstate",
        ]
        assert log[["held_back", "paused", "screened", "excluded"]].sum().tolist() == [10, 4, 1, 14]
        assert trial.decision("0071", 0)["context"]["id"] == 1234567890123456789
        answers = [trial.decide("Zoë", number, context={"stress": 0.1})["prob"] for number in (14, 15)]
        assert answers == pytest.approx([0.401914146325602, 0.43535610036516065], abs=1e-9)  # as when it was stored
        assert trial.audit().mismatches == 0


def test_format_2_carries_on_under_its_own_rules(db, tmp_path):
    """Its reviews left out the numbers that were skipped, and a backlog had taken its calendar four days ahead."""
    restore(DATA / "format_2" / "reviewed.sql", db, tmp_path)
    with Trial(protocol := DATA / "format_2" / "reviewed.json", db, resume=True) as trial:
        before = trial.export()
        assert (trial.audit().mismatches, trial.audit().warnings, trial.status()["day"]) == (0, (), 8)
        trial.schedule("a", 9, 4)
        trial.decide("a", 9, context={"x": 0.5})
        trial.decide("a", 9, context={"x": 0.5}, offline=True)
        fill(trial, "abcdefg", range(12, 21, 2))
        trial.anonymize("h", "They asked.")
        log = trial.export()
        assert (trial.audit().mismatches, trial.status()["review"]["day"]) == (0, 10)
    kept = ["sequence", "prob", "action", "outcome", "draw", "pi_min"]
    assert (
        log.sort_values("sequence")[kept][: len(before)].values.tolist()
        == before.sort_values("sequence")[kept].values.tolist()
    )
    assert analyze(log, study=protocol, replays=19).rerandomization.exact


KILLER = """
import itertools, os, signal, sys
import psycopg, sqlalchemy as sa, sqlalchemy.dialects.postgresql.psycopg
from powerbandit import Trial
for last in map(int, sys.stdin):
    if (pid := os.fork()) == 0:
        writes = itertools.count(1)

        @sa.event.listens_for(sa.Engine, "after_cursor_execute")
        def die(connection, cursor, statement, *rest):
            if statement.split()[0] in ("ALTER", "CREATE", "DROP", "INSERT", "UPDATE") and next(writes) == last:
                os.kill(os.getpid(), signal.SIGKILL)

        Trial(*sys.argv[1:]).close()
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_migration_that_is_killed_after_any_statement_loses_nothing(db, tmp_path):
    restore(GLITCHES.with_suffix(".sql"), db, tmp_path)
    before, pipes = contents(db), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", KILLER, GLITCHES, db], **pipes) as killer:
        for last in range(1, 200):
            print(last, file=killer.stdin, flush=True)
            if (code := int(killer.stdout.readline())) != -signal.SIGKILL:
                break
            assert contents(db) == before
    assert (code, last > 15, sql(db, "SELECT * FROM powerbandit_format")) == (0, True, [("3",)])
    with Trial(GLITCHES, db) as trial:
        assert (trial.audit().decisions, trial.audit().mismatches) == (36, 0)
