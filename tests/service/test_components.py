"""Several components in one server."""

import shutil
import signal
from contextlib import contextmanager

import httpx
import numpy as np
import pytest
from fastapi.testclient import TestClient
from prometheus_client.parser import text_string_to_metric_families
from service.harness import MONITOR_TOKEN, TOKEN, pooled, sql
from support import refusal, run, run_json

from powerbandit import InputError, Trial
from powerbandit.service.components.serving import open_components
from powerbandit.service.errors import UnavailableError
from powerbandit.service.http.app import create_app

PER_DAY = {"walk": 3, "evening": 1}
REQUEST = {"available": True, "context": {"x": 0.5}}
DIES_IN_THE_SECOND_WITHDRAWAL = """
from powerbandit import Trial
calls, withdraw = itertools.count(), Trial.withdraw
Trial.withdraw = lambda *arguments: os.kill(os.getpid(), 9) if next(calls) else withdraw(*arguments)
"""


@pytest.fixture(scope="module")
def texts():
    study = {"analysis": {"test": "rerandomization", "replays": 99}}
    return {name: pooled(trial={"decisions_per_day": n, "days": 4}, **study).text() for name, n in PER_DAY.items()}


@pytest.fixture
def protocols(texts, tmp_path):
    for name, text in texts.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "protocol.json").write_text(text, "utf-8")
    return {name: tmp_path / name / "protocol.json" for name in texts}


@contextmanager
def serving(protocols, db=None):
    with open_components(protocols, db, lambda name: None) as components:
        client = TestClient(create_app(components, TOKEN, MONITOR_TOKEN), headers={"Authorization": f"Bearer {TOKEN}"})
        yield client, components.trials


def half_done(client):
    details = client.get("/v1/status").json()["alert_details"]
    return [(alert["component"], alert["message"]) for alert in details if alert["kind"] == "components"]


def counts(client, state):
    return [each["participants"][state] for each in client.get("/v1/status").json()["components"].values()]


@pytest.mark.slow
@pytest.mark.parametrize("on_postgres", [False, True])
def test_a_withdrawal_that_is_killed_halfway_is_seen_and_completed(commands, protocols, request, on_postgres):
    template = ""
    if on_postgres:
        postgres = request.getfixturevalue("postgres")
        for name in protocols:
            sql(f"{postgres.url}/postgres", f"CREATE DATABASE killed_{name}")
        template = f"{postgres.url}/killed_{{component}}"

    def db(name="{component}"):
        return ["--db", template.replace("{component}", name)] if template else []

    options = [word for name, path in protocols.items() for word in ("--component", f"{name}={path}")] + db()
    client, noise = commands.serve_with(*options, prelude=DIES_IN_THE_SECOND_WITHDRAWAL), np.random.default_rng(1)
    people, given = [f"p{number}" for number in range(8)], {name: {} for name in protocols}

    def run_day(day, people):
        for who, (name, per_day) in ((who, pair) for who in people for pair in PER_DAY.items()):
            for number in range(day * per_day, (day + 1) * per_day):
                path = f"/v1/components/{name}/participants/{who}/decisions/{number}"
                answer = client.put(path, json={"available": True, "context": {"x": noise.normal()}}).json()
                given[name][who, number] = answer["action"]
                client.put(f"{path}/outcome", json={"value": 3 + noise.normal()}).raise_for_status()

    for who in people:
        client.put(f"/v1/participants/{who}", json={}).raise_for_status()
    for day in range(2):
        run_day(day, people)
    with pytest.raises(httpx.TransportError):
        client.put("/v1/participants/p0/withdrawal")
    assert commands.end().returncode == -signal.SIGKILL
    commands.serve_with(*options, "--resume")
    [(lagging, message)] = half_done(client)
    assert (counts(client, "withdrawn"), lagging, "(p0). Repeat the withdrawal" in message) == ([1, 0], "evening", True)
    assert client.put("/v1/participants/p0/withdrawal").json()["withdrawn_at"]
    assert (counts(client, "withdrawn"), half_done(client)) == ([1, 1], [])
    for name, per_day in PER_DAY.items():
        path = f"/v1/components/{name}/participants/p0/decisions/{2 * per_day}"
        assert client.put(path, json=REQUEST).status_code == 409
    for day in range(2, 4):
        run_day(day, people[1:])
    assert run("manage", "pause", protocols["evening"], *db("evening"), "--reason", "The end.").returncode == 0
    assert client.get("/v1/status").json()["paused"]
    draws = {}
    for name, protocol in protocols.items():
        log, backup = protocol.with_name("log.csv"), protocol.with_name("backup.db")
        assert run_json("audit", protocol, *db(name))["mismatches"] == 0
        assert run_json("backup", protocol, *db(name), "--out", backup)["decisions"] == 30 * PER_DAY[name]
        run_json("export", protocol, *db(name), "--out", log)
        result = run_json("analyze", log, "--study", protocol, "--jobs", 1)
        assert (result["rerandomization"]["exact"], result["participants"]) == (True, 8)
        with Trial(protocol, backup, read_only=True) as trial:
            rows = trial.export().set_index(["participant", "decision"])
        assert rows.action.to_dict() == given[name]
        draws[name] = set(rows.draw)
    assert not draws["walk"] & draws["evening"]


def test_each_action_reaches_them_all_and_is_safe_to_repeat(protocols):
    def manage(action, *options, through="evening"):
        return run("manage", action, protocols[through], *options, "--reason", "A reason.")

    with serving(protocols) as (client, trials):
        for who in ("annika", "bob", "cyril"):
            client.put(f"/v1/participants/{who}")
        client.put("/v1/participants/bob/withdrawal")
        for action, who, state, expected in (
            ("exclude", "annika", "excluded", 1),
            ("reinstate", "annika", "excluded", 0),
            ("reinstate", "bob", "withdrawn", 0),
        ):
            for start in ("Recorded: ", "Already done: "):
                lines = manage(action, "--participant", who).stdout.splitlines()
                assert [line.partition(": ")[0] + ": " for line in lines] == [start] * 2
                assert (counts(client, state), half_done(client)) == ([expected] * 2, [])
        assert "not paused" in manage("resume").stderr
        for action, who in (("erase", "annika"), ("anonymize", "cyril")):
            assert manage(action, "--participant", who, through="walk").returncode == 0
            assert [client.get(f"/v1/components/{name}/participants/{who}").status_code for name in trials] == [404] * 2
        assert (counts(client, "enrolled"), half_done(client)) == ([2, 2], [])
    stored = b"".join(path.with_name("trial.db").read_bytes() for path in protocols.values())
    assert [who in stored for who in (b"annika", b"bob", b"cyril")] == [False, True, False]


@pytest.mark.parametrize(
    ("before", "action", "lagging"),
    [
        (None, "pause", "evening"),
        ("pause", "resume", "walk"),
        (None, "exclude", "evening"),
        ("exclude", "reinstate", "walk"),
        (None, "erase", "walk"),
        (None, "anonymize", "walk"),
    ],
)
def test_an_action_that_fails_halfway_says_so_and_is_completed(protocols, monkeypatch, before, action, lagging):
    def manage(action):
        whom = [] if action in ("pause", "resume") else ["--participant", "ann"]
        return run("manage", action, protocols["walk"], *whom, "--reason", "A reason.")

    def fail_in_the_evening(trial, *arguments, **options):
        if trial._store.backend.place.parent.name == "evening":
            raise UnavailableError("it is down")
        return method(trial, *arguments, **options)

    with serving(protocols) as (client, _):
        client.put("/v1/participants/ann")
        if before:
            manage(before)
        method = getattr(Trial, action)
        with monkeypatch.context() as patch:
            patch.setattr(Trial, action, fail_in_the_evening)
            failed = manage(action)
        assert (failed.returncode, failed.stdout) == (2, "")
        assert "It is done in walk. In evening: it is down." in failed.stderr
        assert [name for name, _ in half_done(client)] == [lagging]
        assert (manage(action).returncode, half_done(client)) == (0, [])


def test_a_database_that_is_down_fails_the_request_and_holds_up_no_other(protocols, monkeypatch):
    def down(*arguments):
        raise UnavailableError("it is down")

    with serving(protocols) as (client, trials):
        with monkeypatch.context() as patch:
            patch.setattr(trials["walk"]._store, "retrying", down)
            for path in ("ann", "ann/withdrawal"):
                assert (
                    client.put(
                        f"/v1/participants/{path}", json={"start": "2027-03-01"} if path == "ann" else {}
                    ).status_code
                    == 503
                )
            assert client.get("/ready").status_code == 503
            families = {each.name: each.samples for each in text_string_to_metric_families(client.get("/metrics").text)}
        assert {each.labels["component"]: each.value for each in families["powerbandit_database_up"]} == {
            "walk": 0,
            "evening": 1,
        }
        assert (counts(client, "withdrawn"), len(half_done(client))) == ([0, 1], 1)
        assert client.put("/v1/participants/ann/withdrawal").status_code == 200
        assert client.put("/v1/participants/ann", json={"start": "2027-03-01"}).status_code == 200
        assert (counts(client, "withdrawn"), half_done(client)) == ([1, 1], [])
        assert client.put("/v1/participants/nobody/withdrawal").status_code == 404


def test_one_token_one_page_and_each_ones_routes(protocols):
    monitor = {"Authorization": f"Bearer {MONITOR_TOKEN}"}
    with serving(protocols) as (client, _):
        client.put("/v1/participants/ann")
        assert (
            len(client.put("/v1/components/evening/participants/ann/schedule", json={"first": 0, "count": 9}).json())
            == 4
        )
        for path in ("/v1/participants/ann/decisions/0", "/v1/components/other/participants/ann/decisions/0"):
            assert client.put(path, json=REQUEST).status_code == 404
        assert (
            client.put("/v1/components/evening/participants/ann/decisions/0", json=REQUEST, headers=monitor).status_code
            == 401
        )
        assert client.get("/v1/components/evening/participants/ann", headers=monitor).status_code == 401
        [refused] = client.get("/v1/components/evening/status", headers=monitor).json()["refusals"]
        assert refused["cause"] == "the token is wrong or absent"
        page = client.get("/status", headers=monitor).text
        assert all(f'id="{name}-enrolled">1 of 12<' in page for name in protocols)
        assert "/v1/components/walk/participants/{id}/schedule" in client.get("/docs").text


def test_a_copy_does_not_reach_the_running_components(protocols, tmp_path):
    with serving(protocols) as (client, _):
        run("backup", protocols["walk"], "--out", copy := tmp_path / "walk" / "copy.db")
        assert "may be a copy" in refusal("manage", "pause", protocols["walk"], "--db", copy, "--reason", "A drill.")
        assert [each["paused"] for each in client.get("/v1/status").json()["components"].values()] == [False] * 2
    moved = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved"))
    assert len(run_json("manage", "pause", moved / "walk" / "protocol.json", "--reason", "Moved.")["events"]) == 2


def test_protocols_in_one_folder_have_a_database_each(protocols, tmp_path):
    together = {name: path.rename(tmp_path / f"{name}.json") for name, path in protocols.items()}
    (tmp_path / "trial.db").touch()
    with pytest.raises(InputError, match="rename it for its component"), serving(together):
        pass
    (tmp_path / "trial.db").unlink()
    with serving(together):
        assert sorted(path.name for path in tmp_path.glob("*.db")) == ["evening.db", "walk.db"]


def test_what_would_split_the_trial_or_tie_its_draws_is_refused(protocols, tmp_path, monkeypatch):
    monkeypatch.setenv("POWERBANDIT_TOKEN", TOKEN)
    walk, evening = (f"--component={name}={path}" for name, path in protocols.items())
    Trial(protocols["walk"]).close()
    twin = shutil.copytree(tmp_path / "walk", tmp_path / "twin") / "protocol.json"
    assert "same secret" in refusal("serve", walk, f"--component=twin={twin}", "--port", 0)
    with serving(protocols):
        pass
    for words, arguments in {
        "Give either": [protocols["walk"], walk],
        "NAME=PROTOCOL, such as": ["--component", protocols["walk"]],
        "Two components are named": [walk, walk],
        "letters, digits": [walk.replace("=walk=", "=a/b=")],
        "Put {component}": [walk, evening, "--db", tmp_path / "one.db"],
        "Only serve --component": [protocols["walk"], "--db", tmp_path / "{component}.db"],
        "holds the component 'walk'": [protocols["walk"]],
        "--component evening=PROTOCOL": [walk],
        "under the same names": [walk.replace("=walk=", "=stroll="), evening],
    }.items():
        assert words in refusal("serve", *arguments, "--port", 0)


@pytest.mark.parametrize("action", ["exclude", "erase"])
def test_an_action_on_a_pseudonym_says_that_it_reaches_one_component(protocols, action):
    with serving(protocols) as (client, trials):
        client.put("/v1/participants/0071", json={})
        names = {name: trial.anonymize("0071", "They asked.")["participant"] for name, trial in trials.items()}
        done = run("manage", action, protocols["walk"], "--participant", names["walk"], "--reason", "A duplicate.")
        assert ("No other component has this" in done.stdout, "evening" in done.stdout) == (True, False)
        assert trials["evening"].export_events().participant.unique().tolist() == [names["evening"]]
        assert half_done(client) == []


def test_a_component_that_is_added_later_does_not_treat_someone_who_withdrew(protocols):
    with serving({"evening": protocols["evening"]}) as (client, _):
        client.put("/v1/participants/0071", json={})
        client.put("/v1/participants/0071/withdrawal", json={})
    with serving(protocols) as (client, _):
        assert client.put("/v1/participants/0071", json={}).json()["withdrawn_at"]
        assert client.put("/v1/components/walk/participants/0071/decisions/0", json=REQUEST).status_code == 409
