"""Stalls, lost connections and lost rows."""

import os
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import numpy as np
import pytest
from service.harness import alerts, fill, sql
from support import protocol_for, small_study

from powerbandit import ConflictError, InputError, Trial
from powerbandit.data.write import csv_text
from powerbandit.service.deciding import timeouts

X = {"context": {"x": 1}}


class Stuck:
    """It hangs in the chosen method until it is released."""

    def __init__(self):
        self.hangs_in, self.entered, self.released, self.calls = None, threading.Event(), threading.Event(), 0

    def _hang(self, method):
        if self.hangs_in == method:
            self.calls += 1
            self.entered.set()
            self.released.wait(60)

    def start(self, setting, size):
        return np.zeros((size, 1))

    def probability(self, state, decision):
        self._hang("probability")
        return 0.7 + 0.001 * decision.pooled[:, 0]

    def update(self, state, decision, feedback):
        self._hang("update")
        state += 1

    def contribution(self, state):
        return state


@pytest.fixture
def stuck():
    yield (policy := Stuck())
    policy.released.set()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["probability", "update"])
def test_a_policy_that_hangs_falls_back_and_holds_up_no_stored_answer(db, stuck, method):
    with Trial(protocol_for(small_study(), policy=Stuck()), db, policy=stuck, policy_timeout=0.5) as trial:
        trial.enroll("a")
        first = trial.decide("a", 0, **X)
        stuck.hangs_in = method
        with ThreadPoolExecutor(1) as pool:
            slow = pool.submit(lambda: (trial.record_outcome("a", 0, 3.0), trial.decide("a", 1, **X))[1])
            assert stuck.entered.wait(30)
            assert (trial.decide("a", 0, **X), slow.done()) == (first, False)
        assert (slow.result()["prob"], slow.result()["fallback_reason"]) == (0.5, "the learner timed out")
        assert {alert["severity"] for alert in alerts(trial, "fallback")} == {"critical"}
        stuck.hangs_in, trial._recorder.limit._rest_until = None, 0.0
        assert trial.decide("a", 2, **X)["prob"] == (0.701 if method == "probability" else 0.7)
        assert trial.audit().mismatches == 0


def test_a_policy_that_keeps_hanging_is_rested(tmp_path, stuck, monkeypatch):
    monkeypatch.setattr(timeouts, "GRACE", 0.05)
    with Trial(
        protocol_for(small_study(), policy=Stuck()), tmp_path / "t.db", policy=stuck, policy_timeout=0.05
    ) as trial:
        stuck.hangs_in = "probability"
        trial.enroll("a")
        assert [trial.decide("a", number, **X)["fallback"] for number in range(10)] == [True] * 10
        assert stuck.calls <= 2


@pytest.mark.slow
def test_a_frozen_writer_bounds_every_wait(commands, protocol, db):
    """PostgreSQL cuts it off. Nothing can take SQLite's lock from it, so there requests are refused in time."""
    client = commands.serve(protocol, db, "--policy-timeout", 0.01)
    with Trial(protocol, db, policy_timeout=0.01) as frozen, ThreadPoolExecutor(2) as pool:
        fill(frozen, "a", range(1))
        stored = client.get("/v1/participants/a/decisions/0").json()
        (transaction := frozen._store.writing()).__enter__()
        new = pool.submit(client.put, "/v1/participants/a/decisions/1", json={"available": True, **X})
        ready = pool.submit(client.get, "/ready")
        repeat = client.put("/v1/participants/a/decisions/0", json={"available": True, "context": {"x": 0}})
        assert (repeat.json().items() <= stored.items(), new.done()) == (True, False)
        assert new.result().status_code == (200 if "://" in db else 503)
        assert "://" in db or ready.result().status_code == 503
        transaction.__exit__(TimeoutError, TimeoutError(), None) if "://" not in db else _lost(transaction)
        assert client.get("/ready").status_code == 200
        assert not frozen.decide("a", 2, **X)["fallback"]
        assert frozen.audit().mismatches == 0


def _lost(transaction):
    with pytest.raises(Exception, match=r"idle-in-transaction|closed the connection"):
        transaction.__exit__(None, None, None)


@pytest.mark.slow
def test_a_database_restart_fails_no_request(protocol, postgres):
    with Trial(protocol, postgres.new_database()) as trial, ThreadPoolExecutor(2) as pool:
        fill(trial)
        postgres.stop("fast")
        try:
            waiting = pool.submit(trial.decide, "a", 6, **X), pool.submit(trial.status)
        finally:
            postgres.start()
        assert not waiting[0].result()["fallback"]
        assert waiting[1].result()["alerts"] == trial.status()["alerts"] == []
        assert trial.audit().mismatches == 0


def test_a_frozen_database_is_given_up_on(protocol, postgres):
    with Trial(protocol, db := postgres.new_database()) as trial:
        trial._store.patience = trial._store.backend.patience = 0.5
        [(own,)] = sql(db, "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND state = 'idle'")
        os.kill(own, signal.SIGSTOP)
        try:
            with pytest.raises(TimeoutError):
                trial.enroll("a")
        finally:
            os.kill(own, signal.SIGCONT)
        trial._store.patience = trial._store.backend.patience = 8
        trial.enroll("a")
        assert [each["cause"] for each in trial.status()["refusals"]] == ["the database was not available"]


@contextmanager
def lost_afterwards(db, request):
    """What is written within this is lost, as by a failover to a replica that lagged."""
    if "://" in db:
        postgres = request.getfixturevalue("postgres")
        replica = postgres.copy(db)
        yield
        names = [each.rpartition("/")[2] for each in (replica, db)]
        sql(f"{postgres.url}/postgres", f"DROP DATABASE {names[1]} (FORCE)")
        sql(f"{postgres.url}/postgres", "ALTER DATABASE {} RENAME TO {}".format(*names))
    else:
        with closing(sqlite3.connect(db)) as live, closing(sqlite3.connect(":memory:")) as replica:
            live.backup(replica)
            yield
            replica.backup(live)


@pytest.mark.slow
@pytest.mark.parametrize("overtaken", [False, True])
def test_a_failover_that_loses_rows_is_noticed_and_leaves_the_learner_sound(protocol, db, request, overtaken):
    with Trial(protocol, db) as trial:
        fill(trial)
        with lost_afterwards(db, request):
            fill(trial, decisions=range(6, 9))
            trial.withdraw("c")
        if overtaken:  # by a process that never saw the lost rows
            with Trial(protocol, db) as other:
                fill(other, "cba", range(6, 11))
        fill(trial, "cba", range(11, 15))
        audit, [alert] = trial.audit(), alerts(trial, "rollback")
        assert (audit.mismatches, len(audit.warnings), alert["severity"]) == (0, 1, "critical")
        assert "Withdrawals" in alert["message"]


def test_two_processes_raise_no_false_alarm(protocol, db):
    with Trial(protocol, db) as one, Trial(protocol, db) as other:
        for number in range(3):
            fill(one, ["one", "two"], [number])
            fill(other, ["three"], [number])
        one.erase("three", "They asked.")
        other.exclude("two", "It is a bot.")
        one.erase("two", "They asked.")
        fill(other, ["one", "three"], range(3, 5))
        assert (alerts(one, "rollback"), one.audit().mismatches, len(one.export())) == ([], 0, 7)


@pytest.mark.slow
def test_what_a_restore_undid_is_applied_again(commands, protocol, db, request, tmp_path):
    people = ["'gone", "back", "fraud", "erased", "stays"]
    with Trial(protocol, db) as trial:
        fill(trial, people, range(2))
        with lost_afterwards(db, request):
            for who in people[:2]:
                trial.withdraw(who)
            for action, who in zip((trial.reinstate, trial.exclude, trial.erase), people[1:], strict=False):
                action(who, "A reason.")
            (events := tmp_path / "events.csv").write_text(csv_text(trial.export_events()))
        for expected in ("Recorded", "Nothing needed"):
            done = commands.run("manage", "reapply", protocol, "--db", db, "--from", events, "--reason", "Restored.")
            assert done.stdout.startswith(expected), done.stderr
        counts = trial.status()["participants"]
        assert [counts[state] for state in ("active", "withdrawn", "excluded", "erased")] == [2, 1, 1, 1]
        with pytest.raises(ConflictError):
            trial.decide("'gone", 2, **X)
        with pytest.raises(InputError, match="log of decisions"):
            trial.reapply(trial.export(), "The wrong file.")
        events.write_text("participant\nstays\n")
        assert [event["kind"] for event in trial.reapply(events, "The back end's own list.")] == ["withdraw"]
        assert trial.audit().mismatches == 0
