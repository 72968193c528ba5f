"""Erasing and anonymizing: what goes, what stays, and that it has really left the files."""

from pathlib import Path

import pytest
import sqlalchemy as sa
from exact_test.plainly import analyze
from service.harness import alerts, fill, sql, twin
from support import protocol_for, run, small_study

from powerbandit import ConflictError, InputError, NotFoundError, Trial
from powerbandit.policies.pooled import PooledThompson

X = {"context": {"x": 0.3}}


def files_of(db, request):
    if "://" not in db:
        return list(Path(db).parent.glob("trial.db*"))
    sql(db, "CHECKPOINT")
    [(number,)] = sql(db, "SELECT oid FROM pg_database WHERE datname = current_database()")
    return list((request.getfixturevalue("postgres").folder / "data" / "base" / str(number)).iterdir())


def test_an_erased_participant_is_in_no_file(protocol, db, request):
    who, traces = "zelda-4471", (b"zelda-4471", b"Zelda-4471", b"12 Acacia Avenue")
    with Trial(protocol, db) as server, Trial(protocol, db) as console:
        fill(server, decisions=range(2))
        fill(server, ["a", who], range(2, 5))
        server.decide(who, 5, context={"x": 0, "address": "12 Acacia Avenue"})
        server.record_delivery(who, 5, True)
        server.withdraw(who)
        console.reinstate(who, f"{who} was withdrawn by mistake.")
        console.pause(f"A complaint from {who.title()}.")
        console.resume("Settled.")
        sql(db, "ANALYZE")
        assert all(any(trace in path.read_bytes() for path in files_of(db, request)) for trace in traces)
        console.erase(who, f"A request from {who}.")
        assert not any(trace in path.read_bytes() for path in files_of(db, request) for trace in traces)
        fill(server, decisions=range(5, 8))
        audit = server.audit()
        assert (audit.mismatches, audit.seal_and_draw_only) == (0, ({"participant": "a", "decisions": [3, 4]},))
        assert "only by their seal and draw" in audit.headline()
        assert who not in server.export().to_csv() + server.export_events().to_csv() + str(server.status())
        for call in (lambda: server.decide(who, 6, **X), lambda: console.erase(who, "Again.")):
            with pytest.raises(NotFoundError):
                call()


def test_an_erasure_hides_no_edit(trial, tmp_path):
    db = str(tmp_path / "trial.db")
    trial.exclude("b", "A reason.")
    sql(db, "UPDATE events SET reason = 'Another.' WHERE kind = 'exclude'")
    sql(db, "DELETE FROM outcomes WHERE participant = 'b' AND decision = 1")
    trial.erase("b", "They asked.")
    problems = [finding["problem"] for finding in trial.audit().findings]
    assert problems == ["1 of the rows from here on were deleted", "the row was changed after it was stored"]


@pytest.mark.slow
def test_an_erasure_that_a_reader_holds_up_is_finished_later(protocol, db, monkeypatch):
    monkeypatch.setattr("powerbandit.service.managing.erasure.SCRUB_SECONDS", 0)
    with Trial(protocol, db) as trial:
        fill(trial)
        with trial._store.reading() as reader:
            reader.exec_driver_sql("SELECT count(*) FROM enrolments")
            with pytest.raises(InputError, match="not yet from the database's files"):
                trial.erase("a", "They asked.")
        assert len(alerts(trial, "erasure")) == 1
        monkeypatch.undo()
        with pytest.raises(NotFoundError, match="now complete"):
            trial.erase("a", "They asked.")
        assert alerts(trial, "erasure") == []


def test_a_learner_that_does_not_pool_is_still_audited_in_full(tmp_path):
    with Trial(protocol_for(small_study(policy={"name": "thompson"})), tmp_path / "trial.db") as trial:
        fill(trial)
        trial.erase("a", "They asked.")
        assert (trial.audit().mismatches, trial.audit().seal_and_draw_only) == (0, ())


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("powerbandit.service.managing.erasure.SCRUB_SECONDS", 0)
    monkeypatch.setattr("powerbandit.service.storage.backends.OLDER_TRANSACTIONS", 0)


def is_in_files(text, db, request):
    return any(text.encode() in path.read_bytes() for path in files_of(db, request))


@pytest.mark.slow
def test_a_role_that_cannot_rewrite_the_tables_does_not_report_success(protocol, postgres, request):
    with Trial(protocol, db := postgres.new_database()) as owner:
        fill(owner, ["zelda-4471", "b"], [0])
        sql(db, "CREATE ROLE writer LOGIN")
        sql(db, "GRANT ALL ON ALL TABLES IN SCHEMA public TO writer")
        with Trial(protocol, db.replace("postgres@", "writer@")) as writer:
            for _ in range(2):
                with pytest.raises(InputError, match="still in the database's files"):
                    writer.erase("zelda-4471", "They asked.")
        assert (is_in_files("zelda-4471", db, request), len(alerts(owner, "erasure"))) == (True, 1)
        with pytest.raises(NotFoundError, match="now complete"):
            owner.erase("zelda-4471", "They asked.")
        assert (is_in_files("zelda-4471", db, request), alerts(owner, "erasure")) == (False, [])


@pytest.mark.parametrize("how", ["erase", "anonymize"])
def test_a_transaction_in_another_database_keeps_the_alert(protocol, postgres, request, impatient, monkeypatch, how):
    elsewhere = sa.create_engine(f"{postgres.url}/postgres".replace("postgresql:", "postgresql+psycopg:"))
    with Trial(protocol, db := postgres.new_database()) as trial:
        fill(trial, ["zelda-4471", "b"], [0])
        with elsewhere.begin() as older:
            older.exec_driver_sql("SELECT txid_current()")
            with pytest.raises(InputError, match="not yet from the database's files"):
                getattr(trial, how)("zelda-4471", "They asked.")
            assert (is_in_files("zelda-4471", db, request), len(alerts(trial, "erasure"))) == (True, 1)
        elsewhere.dispose()
        monkeypatch.undo()
        with pytest.raises(NotFoundError, match="now complete"):
            getattr(trial, how)("zelda-4471", "They asked.")
        assert (is_in_files("zelda-4471", db, request), alerts(trial, "erasure")) == (False, [])


@pytest.mark.slow
def test_an_anonymized_participant_keeps_only_their_numbers(protocol, db, request, tmp_path):
    who, traces = "zelda-4471", ("zelda-4471", "Zelda-4471", "12 Acacia Avenue", "3 Elm Road", "She is in hospital")
    with Trial(protocol, db) as server, twin(server, protocol, tmp_path / "twin.db") as named:
        for each in (server, named):
            fill(each, ["a", "b", who], range(4))
            each.schedule(who, 4, 2)
            each.decide(who, 4, context={"x": 0, "address": "12 Acacia Avenue"})
            each.decide(who, 4, context={"x": 0, "address": "3 Elm Road"}, offline=True)
            each.record_delivery(who, 4, True)
            each.exclude(who, "She is in hospital.")
            each.reinstate(who, "She is back.")
            each.pause(f"A complaint from {who.title()}.")
            each.resume("Settled.")
        server.status()
        assert all(is_in_files(trace, db, request) for trace in traces)
        done = run("manage", "anonymize", protocol, "--db", db, "--participant", who, "--reason", f"{who} asked.")
        assert (done.returncode, who in done.stdout) == (0, False)
        assert not any(is_in_files(trace, db, request) for trace in traces)
        assert fill(server, "ab", range(4, 7)) == fill(named, "ab", range(4, 7))
        [pseudonym] = set((log := server.export()).participant) - {"a", "b"}
        numbers = ["decision", "prob", "action", "outcome", "x", "draw", "delivered", "offline"]
        assert log[log.participant == pseudonym][numbers].values == pytest.approx(
            named.export().query("participant == @who")[numbers].values, nan_ok=True
        )
        audit, counts = server.audit(), server.status()["participants"]
        assert (audit.mismatches, audit.seal_and_draw_only, counts["withdrawn"]) == (0, (), 1)
        assert (alerts(server, "rollback"), alerts(server, "erasure")) == ([], [])
        with pytest.raises(NotFoundError):
            server.decide(who, 5, **X)
        with pytest.raises(ConflictError, match="anonymized"):
            server.reinstate(pseudonym, "Back again.")
        server.erase(pseudonym, "That was not enough.")
        assert server.audit().mismatches == 0


class Seeded(PooledThompson):
    def probability(self, state, decision):
        return 0.9 * super().probability(state, decision) + 0.01 * (decision.seed % 10)


def test_anonymizing_keeps_a_users_learners_seed_and_hides_no_edit(tmp_path):
    db, policy = str(tmp_path / "trial.db"), Seeded(1.0)
    with Trial(protocol_for(small_study(), policy=policy), db, policy=policy) as trial:
        fill(trial, decisions=range(2))
        seeds = sorted(trial.export().learner_seed)
        trial.anonymize("a", "They asked.")
        assert (sorted(trial.export().learner_seed), trial.audit().mismatches) == (seeds, 0)
        sql(db, "UPDATE decisions SET recorded_at = '2020' WHERE participant = 'b' AND decision = 1")
        trial.anonymize("b", "They asked.")
        assert [finding["problem"] for finding in trial.audit().findings] == ["the row was changed after it was stored"]


def test_an_erasure_that_takes_nothing_randomized_keeps_the_test_exact(protocol, db):
    with Trial(protocol, db) as trial:
        for who in ("never began", "never available"):
            trial.enroll(who)
        trial.decide("never available", 0, available=False, **X)
        trial.record_outcome("never available", 0, 5.0)
        fill(trial, "abcdefg", range(3))
        for who in ("never began", "never available"):
            trial.erase(who, "They asked.")
        fill(trial, "abcdefg", [3])
        result = analyze(trial.export(), study=protocol, replays=19)
        assert (result.rerandomization.exact, "erased" in " ".join(result.warnings)) == (True, False)
