"""After a restore, `reapply` puts back the lost rows whose seals hold, and records the loss of the rest."""

import shutil

import pandas as pd
import pytest
from exact_test.phones import Phones
from exact_test.plainly import POOLED, RULES, analyze, study_of
from exact_test.scripted import action
from service.harness import alerts, fill, load, postgres_is_slow
from support import protocol_for, run

from powerbandit import InputError, Trial
from powerbandit.data.write import csv_text

STUDY = study_of(
    POOLED,
    RULES,
    {"analysis": {"controls": "1 + x"}, "effect": {"moderators": "1", "coefficients": [1.0]}},
    {"trial": {"participants": 6, "days": 3}, "policy": {"update_days": 1}, "bounds": {"replan_days": 2}},
)
X = {"context": {"x": 0.5}}


def backed_up(folder, *operated):
    """A trial with offline phones that is copied to backup.db part of the way through. Gives its events."""
    with Trial(protocol := protocol_for(STUDY), folder / "trial.db") as trial:

        def copy():
            with trial._store.backend.engine.connect() as connection:
                connection.exec_driver_sql(f"VACUUM INTO '{folder / 'backup.db'}'")

        (phones := Phones(trial, STUDY, 2, offline=0.3, lost=0.3)).at(5.45, copy)
        phones.run(operated)
        (folder / "protocol.json").write_text(protocol.text(), encoding="utf-8")
        (folder / "events.csv").write_text(csv_text(events := trial.export_events()), encoding="utf-8")
        return protocol, events, trial.export()


@pytest.fixture(scope="module")
def lost(tmp_path_factory):
    odd = [(7.0, "enroll", ("=0071",), {}), (7.1, "decide", ("=0071", 0), {"context": {"x": 1, "id": 10**30 + 1}})]
    longer = protocol_for(STUDY | {"trial": STUDY["trial"] | {"days": 4}})
    operated = [*odd, action(8.9, "amend", longer), action(9.9, "exclude", "p2"), action(99, "anonymize", "p1")]
    return (folder := tmp_path_factory.mktemp("lost")), *backed_up(folder, *operated)


@pytest.mark.slow
def test_every_lost_row_is_put_back(lost, db, tmp_path):
    folder, protocol, events, export = lost
    load(folder / "backup.db", db)
    command = "manage", "reapply", folder / "protocol.json", "--db", db, "--from", folder / "events.csv"
    assert "put back" in run(*command, "--reason", "Restored.").stdout
    assert run(*command, "--reason", "Restored.").stdout.startswith("Nothing needed")
    with (
        Trial(protocol, db) as trial,
        Trial(protocol, shutil.copy(folder / "trial.db", tmp_path / "whole.db")) as whole,
    ):
        pd.testing.assert_frame_equal(trial.export_events().iloc[:-1], events)
        pd.testing.assert_frame_equal(trial.export().drop(columns="events"), export.drop(columns="events"))
        assert trial.audit().headline().endswith("All agree.")
        assert analyze(trial.export(), study=protocol, replays=19).rerandomization.exact
        assert fill(trial, ["p0", "p3"], [12, 13]) == fill(whole, ["p0", "p3"], [12, 13])
        assert trial.status()["decisions"] == whole.status()["decisions"]


def test_an_erasure_among_the_lost_rows_is_put_back_too(tmp_path):
    protocol, events, _ = backed_up(tmp_path, action(50, "anonymize", "p1"), action(99, "erase", "p3"))
    with Trial(protocol, tmp_path / "backup.db") as trial:
        assert [event["kind"] for event in trial.reapply(events, "Restored.")] == ["anonymize", "erase", "restore"]
        pd.testing.assert_frame_equal(trial.export_events().iloc[:-1], events)
        assert (trial.audit().mismatches, alerts(trial, "erasure")) == (0, [])


@pytest.mark.parametrize("fault", ["edited", "row removed", "of the last release", "server started"])
@postgres_is_slow
def test_what_cannot_be_put_back_is_recorded_as_lost(lost, db, fault):
    folder, protocol, events, export = lost
    load(folder / "backup.db", db)
    with Trial(protocol, db) as trial:
        kept = len(trial.export_events())
        broken = events[
            (events.kind == "outcome") & (events.index >= kept) & events.participant.str.startswith("p")
        ].index[0]
        if fault == "edited":
            events = events.assign(value=events.value.mask(events.index == broken, 1.0))
        elif fault == "row removed":
            events = events.drop(broken)
        elif fault == "of the last release":
            events = events.drop(columns="workings")
        else:
            trial.enroll("new")
        done = {event["kind"]: event for event in trial.reapply(events, "Restored.")}
        back = done.get("restore", {"details": {"rows": 0}})["details"]["rows"]
        assert (
            done["loss"]["details"]["decisions"] == (events.kind[events.index >= kept + back] == "decision").sum() > 20
        )
        assert done.keys() - {"restore"} == {"loss", "exclude", "anonymize"}
        assert 1.0 not in trial.export().outcome.tolist()
        assert trial.reapply(events, "Restored.") == []
        audit, result = trial.audit(), analyze(trial.export(), study=protocol, replays=19)
        assert (audit.mismatches, "has lost rows" in audit.headline(), len(alerts(trial, "loss"))) == (0, True, 1)
        assert (result.rerandomization.exact, "lost rows" in result.serious_warnings[0]) == (False, True)
        assert len(trial.export()) < len(export)


def test_the_rows_before_a_broken_seal_are_put_back(protocol, tmp_path):
    with Trial(protocol, tmp_path / "trial.db") as trial:
        fill(trial, decisions=[0])
    shutil.copy(tmp_path / "trial.db", tmp_path / "backup.db")
    with Trial(protocol, tmp_path / "trial.db") as trial:
        fill(trial, decisions=[1, 2])
        events = trial.export_events()
    events.loc[events.decision == 2, "details"] = events.details.str.replace('"available": true', '"available": false')
    with Trial(protocol, tmp_path / "backup.db") as trial:
        counts = [(event["kind"], event["details"]["decisions"]) for event in trial.reapply(events, "Restored.")]
        assert (counts, len(trial.export()), trial.audit().mismatches) == ([("restore", 3), ("loss", 3)], 6, 0)


def test_another_trials_file_is_refused(lost, trial):
    with pytest.raises(InputError, match="No seal in that file"):
        trial.reapply(lost[2], "The wrong file.")
    assert trial.status()["events"] == []


@pytest.mark.parametrize("column", ["sequence", "seal"])
def test_a_file_that_cannot_show_what_was_lost_is_refused(lost, tmp_path, column):
    folder, protocol, events, _ = lost
    with (
        Trial(protocol, shutil.copy(folder / "backup.db", tmp_path)) as trial,
        pytest.raises(InputError, match="lacks"),
    ):
        trial.reapply(events.drop(columns=column), "Restored.")
