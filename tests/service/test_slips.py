"""An operator's slips: a wrong file name, a file that went through a spreadsheet, a test run on the real database."""

import shutil
import socket

import pytest
from exact_test.plainly import analyze
from service.harness import alerts, fill, pooled

from powerbandit import InputError, Trial
from powerbandit.cli.live import export, serve

IDS = ["0071", "0072", "0074"]


@pytest.mark.parametrize("name", ["live.data", "live.data-wal", "copy", "link.csv", "plan"])
def test_an_export_replaces_none_of_the_trials_files(protocol, tmp_path, name):
    Trial(protocol, db := tmp_path / "live.data").close()
    shutil.copy(db, tmp_path / "copy")
    (tmp_path / "link.csv").symlink_to(db)
    plan = shutil.copy(protocol, tmp_path / "plan")
    for option in ("out", "events"):
        with pytest.raises(InputError, match="could destroy"):
            export(plan, db=str(db), **{option: tmp_path / name})


def test_reapplying_finds_participants_whose_ids_became_numbers(protocol, tmp_path, caplog):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        fill(trial, IDS, [0])
    shutil.copy(tmp_path / "trial.db", tmp_path / "backup.db")
    with Trial(protocol, tmp_path / "trial.db") as trial:
        trial.enroll("0099")
        for who in ("0074", "0099"):
            trial.withdraw(who)
        events = trial.export_events()
    events = events.assign(participant=events.participant.astype(float), recorded_at="19/12/2026")
    with Trial(protocol, tmp_path / "backup.db") as trial:
        for damaged, words in (
            (events[events.kind == "withdraw"], "'74' is not enrolled"),
            (events.replace({"participant": {72: 74}}), "Several participants"),
        ):
            with pytest.raises(InputError, match=words):
                trial.reapply(damaged, "Restored.")
        assert [event["participant"] for event in trial.reapply(events, "Restored.")] == ["0074"]
    assert "does not hold: 99" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("remedy", ["exclude", "erase"])
def test_a_calendar_that_a_test_ran_ahead_is_reported_and_taken_back(db, remedy):
    protocol, people = pooled(policy={"update_days": 2}, bounds={"replan_days": 2}), list("abcdefgh")
    with Trial(protocol, db) as trial, Trial(protocol, db) as console:
        trial.enroll("test", entry_day=300)
        trial.decide("test", 0, context={"x": 0})
        for who in people:
            trial.enroll(who, entry_day=0)
        per_day = protocol.study.trial.decisions_per_day
        assert set(fill(trial, people, range(2 * per_day + 1))) == {0.5}
        assert "(test)" in alerts(trial, "calendar")[0]["message"]
        getattr(console, remedy)("test", "It was a trial run.")
        assert trial.status()["day"] == 2
        fill(trial, people, range(2 * per_day + 1, 4 * per_day + 1))
        log, status = trial.export(), trial.status()
        assert (status["review"]["day"], alerts(trial, "calendar"), trial.audit().mismatches) == (4, [], 0)
    assert log.learned_until[log.day == 4].min() > log.sequence[log.day == 3].max()
    if remedy == "exclude":
        assert analyze(log, study=protocol, replays=19).rerandomization.exact


def test_a_client_can_connect_as_soon_as_the_server_says_so(protocol, tmp_path, monkeypatch, capsys):
    def connect(server, sockets):
        assert "Serving on" in capsys.readouterr().err
        socket.create_connection(sockets[0].getsockname(), timeout=5).close()

    monkeypatch.setenv("POWERBANDIT_TOKEN", "a" * 32)
    monkeypatch.setattr("uvicorn.Server.run", connect)
    serve(protocol, db=str(tmp_path / "trial.db"), port=0)
    assert "Stopped." in capsys.readouterr().err
