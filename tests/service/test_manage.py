"""Pauses, amendments, exclusions and erasures."""

import json
import random
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from service.harness import POOLED, alerts, fill, pooled, postgres_is_slow, sql, twin

from powerbandit import ConflictError, InputError, NotFoundError, Trial, analyze

X = {"context": {"x": 0.3}}
PEOPLE = [f"person-{letter}" for letter in "abcdefgh"]


def test_a_paused_decision_is_answered_and_not_randomized(protocol, db):
    with Trial(protocol, db) as server, Trial(protocol, db) as console:
        fill(server)
        with pytest.raises(ConflictError):
            console.resume("It is not paused.")
        event = console.pause("A review of safety.", operator="the board")
        assert console.pause("Again.") == event
        assert (event["operator"], event["reason"]) == ("the board", "A review of safety.")
        answer = server.decide("a", 6, **X)
        assert (answer["action"], answer["prob"], answer["withheld"]) == (0, 0, "paused")
        server.record_outcome("a", 6, 2.0)
        assert (server.status()["paused"], len(alerts(server, "paused"))) == (True, 1)
        console.resume("It is safe.")
        assert (server.decide("a", 6, **X), server.decide("a", 7, **X)["prob"] >= 0.2) == (answer, True)
        row = server.export().set_index(["participant", "decision"]).loc["a", 6]
        assert (row.available, row.paused, row.held_back, row.outcome, row.x) == (0, 1, 0, 2.0, 0.3)
        assert server.audit().mismatches == 0


@postgres_is_slow
def test_an_excluded_participant_is_as_if_never_there(protocol, db, tmp_path):
    with Trial(protocol, db) as trial, twin(trial, protocol, tmp_path / "twin.db") as clean:
        for each in (trial, clean):
            fill(each, PEOPLE)
        fill(trial, ["bot"])
        trial.exclude("bot", "It answers at once, day and night.")
        trial.record_outcome("bot", 0, 6.0)
        assert trial.decide("bot", 6, **X)["withheld"] == "excluded"
        assert fill(trial, PEOPLE, range(6, 9)) == fill(clean, PEOPLE, range(6, 9))
        with pytest.warns(UserWarning, match=r"excluded during the trial: 7 rows .* of bot"):
            analysis = analyze(trial.export(), study=POOLED)
        pd.testing.assert_frame_equal(analysis.effects, analyze(clean.export(), study=POOLED).effects)
        assert trial.status()["information"] == pytest.approx(clean.status()["information"])
        assert trial.reinstate("bot", "It is a nurse on shifts.")["details"] == {"undoes": "exclude"}
        assert fill(trial, PEOPLE, [9]) != fill(clean, PEOPLE, [9])
        assert (analyze(trial.export(), study=POOLED).participants, trial.audit().mismatches) == (9, 0)


def test_a_withdrawal_can_be_undone_and_made_again(trial):
    with pytest.raises(ConflictError, match="neither"):
        trial.reinstate("a", "By mistake.")
    trial.withdraw("a")
    assert trial.reinstate("a", "The wrong id.") == trial.reinstate("a", "The wrong id.")
    assert trial.decide("a", 6, **X)["prob"] > 0
    trial.withdraw("a")
    trial.exclude("a", "By mistake.")
    with pytest.raises(ConflictError, match="both"):
        trial.reinstate("a", "Which?")
    event = trial.reinstate("a", "That leaves the withdrawal.", undo="exclusion")
    assert "undoing their exclusion; their withdrawal stands" in event["text"]
    assert trial.reinstate("a", "That leaves the withdrawal.", undo="exclusion") == event
    with pytest.raises(ConflictError, match="already undone"):
        trial.reinstate("a", "That leaves the withdrawal.")
    with pytest.raises(ConflictError):
        trial.decide("a", 7, **X)
    assert trial.audit().mismatches == 0


@pytest.mark.slow
def test_an_amendment_reaches_a_running_server(protocol, db, tmp_path):
    new = pooled(0.35, trial={"days": 12, "participants": 20}, outcome={"baseline": 4}, policy={"temperature": 0.01})
    with Trial(protocol, db) as server, Trial(protocol, db) as console:
        fill(server)
        changes = console.amend(new, "More noise than planned.")["details"]["changes"]
        assert (changes["trial.days"], changes["pi_min"], changes["policy.temperature"]) == (
            [10, 12],
            [0.2, 0.35],
            [3, 0.01],
        )
        # A harmful treatment takes the learner to the lower bound, whatever the trial's random draws.
        assert {round(prob, 3) for prob in fill(server, decisions=range(6, 24), effect=-4)} >= {0.35}
        assert server.status()["participants"]["planned"] == 20
        with pytest.raises(InputError, match="at least 12 days"):
            console.amend(protocol, "Back again.")
    for either in (protocol, new):
        with Trial(either, db) as trial:
            log = trial.export()
            assert (log.pi_min == [0.2 if number < 6 else 0.35 for number in log.decision]).all()
            assert log.prob.between(log.pi_min, log.pi_max).all()
            assert trial.audit().mismatches == 0


def test_the_amended_learner_is_taught_the_whole_log(tmp_path):
    """At even odds the actions are the same, so the proposals must be those of a trial that began as amended."""
    old, new = pooled(0.5), pooled(0.5, outcome={"baseline": 5}, policy={"prior_scale": 2})
    with Trial(old, tmp_path / "a.db") as trial, twin(trial, new, tmp_path / "b.db") as direct:
        for each in (trial, direct):
            fill(each)
        trial.amend(new, "Another prior.")
        for each in (trial, direct):
            fill(each, decisions=[6])
    ours, theirs = (
        sql(str(tmp_path / name), "SELECT workings FROM decisions WHERE decision = 6") for name in ("a.db", "b.db")
    )
    assert ours == theirs


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"trial": {"decisions_per_day": 3}}, "decisions a day"),
        ({"context": {"y": {"distribution": "normal"}}}, "contexts"),
        ({"analysis": {"controls": "1"}}, "primary analysis"),
        ({"policy": {"name": "thompson"}}, "policy"),
        ({"policy": {"wrapper": "flip"}}, "wrapper"),
        ({"outcome": {"delay": 2}}, "delay"),
    ],
)
def test_a_change_that_would_split_the_log_is_refused(trial, tables, named):
    with pytest.raises(InputError, match=f"{named}.*one trial"):
        trial.amend(pooled(**tables), "A new idea.")
    assert trial.status()["events"] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_any_course_of_events_passes_its_audit(tmp_path, seed):
    draw, nightly = random.Random(seed), {"policy": {"update_days": 1}} if seed % 2 else {}
    protocols = [pooled(**nightly), pooled(0.3, outcome={"baseline": 4}), pooled(0.1, policy={"update_days": 2})]
    with Trial(protocols[0], tmp_path / "t.db") as one, Trial(protocols[0], tmp_path / "t.db") as other:
        for step in range(500):
            trial, who, number = draw.choice([one, other]), draw.choice(PEOPLE), max(0, step // 26 - draw.randrange(3))
            with suppress(ConflictError, NotFoundError):
                trial.enroll(who)
                if draw.random() < 0.15:
                    trial.schedule(who, number, 4)
                context, offline = {"x": draw.choice([-1, 0.5, 2, 1e9])}, draw.random() < 0.3
                trial.decide(who, number, available=draw.random() < 0.9, context=context, offline=offline)
            with suppress(ConflictError, NotFoundError):
                trial.record_outcome(who, draw.randint(max(0, number - 2), number), draw.choice([2, 3.5, 4, 1e6, None]))
                action = draw.choices(
                    [None, "withdraw", "exclude", "reinstate", "erase", "anonymize", "pause", "resume", "amend"],
                    [80, 1, 1, 8, 0.5, 0.5, 1, 6, 1],
                )[0]
                given = {
                    "withdraw": [who],
                    "pause": ["Why."],
                    "resume": ["Why."],
                    "amend": [draw.choice(protocols), "Why."],
                }
                if action:
                    getattr(trial, action)(*given.get(action, [who, "Why."]))
        audit = one.audit()
        assert (audit.findings, alerts(one, "rollback")) == ((), [])
        assert (len(audit.events) > 5, one.export().unused_answer.notna().any()) == (True, True)


@pytest.mark.slow
def test_one_trial_with_everything(commands, other_commands, protocol, tmp_path):
    """A glitch, a pause, an amendment, an exclusion and an erasure, through HTTP and the command line."""
    db, draw = tmp_path / "trial.db", random.Random(0)
    (new := tmp_path / "new.json").write_text(pooled(0.3, trial={"days": 11}).text())
    client, people = commands.serve(protocol, db), [f"P{number:03d}" for number in range(12)]

    def run(*arguments):
        done = other_commands.run(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout

    actions = {4: ["pause"], 6: ["resume"], 9: ["amend", "--to", new]}
    actions |= {12: ["exclude", "--participant", "P003"], 15: ["erase", "--participant", "P011"]}
    for number in range(22):
        if action := actions.get(number):
            run("manage", action[0], protocol, "--db", db, "--reason", f"Reason {number}.", *action[1:])
        for who in people[: 12 - (number >= 15)]:
            client.put(address := f"/v1/participants/{who}")
            body = {"available": True, "context": {"x": draw.gauss(0, 1)}}
            action = client.put(f"{address}/decisions/{number}", json=body).raise_for_status().json()["action"]
            value = 9999 if (who, number) == ("P001", 2) else draw.gauss(3 + 0.6 * action, 1)
            client.put(f"{address}/decisions/{number}/outcome", json={"value": value}).raise_for_status()
    assert "participant P001, decision 2" in " ".join(client.get("/v1/status").json()["alerts"])
    audit = json.loads(run("audit", new, "--db", db, "--json"))
    assert (audit["mismatches"], audit["decisions"], len(audit["seal_and_draw_only"])) == (0, 242, 11)
    run("export", new, "--db", db, "--out", log := tmp_path / "log.csv", "--events", tmp_path / "events.csv")
    assert len(pd.read_csv(tmp_path / "events.csv").query("kind == 'outcome'")) == 242
    with warnings.catch_warnings(action="ignore"):
        analysis = analyze(log, study=new, replays=99)
    assert [event["kind"] for event in analysis.to_dict()["events"]] == [each[0] for each in actions.values()]
    assert all(f"Reason {number}." in str(analysis) for number in actions)
    assert all(word in " ".join(analysis.warnings) for word in ("implausible", "excluded", "erased"))
    assert not analysis.rerandomization.exact
    assert "erase" in " ".join([analysis.rerandomization.text, *analysis.rerandomization.warnings])
    assert (analysis.participants, analysis.rows_used) == (10, 200)


def test_the_command_names_what_it_lacks(commands, protocol, tmp_path):
    for arguments, message in (
        (["exclude"], "needs --participant"),
        (["pause", "--participant", "a"], "does not take --participant"),
        (["paws"], "Did you mean 'pause'"),
        (["pause"], "no trial database"),
    ):
        done = commands.run(
            "manage", arguments[0], protocol, "--db", tmp_path / "t.db", "--reason", "Why.", *arguments[1:]
        )
        assert (done.returncode, message in done.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == []
