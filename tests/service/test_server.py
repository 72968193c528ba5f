"""The real server process, over loopback."""

import json
import os
import re
import shutil
import signal
import subprocess
from urllib.parse import quote

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from service.harness import MONITOR_TOKEN, TOKEN, fill, kills_under_load, postgres_tool, sql
from support import ROOT, protocol_for, refusal, small_study

from powerbandit import InputError, Trial

DECISION = "/v1/participants/0071/decisions/0"
MONITOR = {"Authorization": f"Bearer {MONITOR_TOKEN}"}


@pytest.fixture
def client(commands, protocol, tmp_path):
    return commands.serve(protocol, tmp_path / "trial.db")


def test_fifty_kills_lose_nothing(commands, other_commands, protocol, db):
    counts = kills_under_load([commands, other_commands] if "://" in db else [commands], protocol, db, 50)
    assert min(counts.pop("decisions"), counts.pop("retries")) >= 50
    assert counts == {"lost": 0, "changed": 0, "doubled": 0, "mismatches": 0}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_an_orderly_stop_leaves_one_whole_file(commands, client, protocol, tmp_path, number):
    client.put("/v1/participants/a")
    for decision in range(20):
        client.put(f"/v1/participants/a/decisions/{decision}", json={"available": True, "context": {"x": 0}})
    assert commands.end(number).returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["trial.db"]
    with Trial(protocol, shutil.copy(tmp_path / "trial.db", tmp_path / "copy.db"), read_only=True) as copy:
        assert (copy.audit().decisions, copy.audit().mismatches) == (20, 0)


def test_the_file_is_whole_though_another_process_has_it_open(trial, protocol, tmp_path):
    with Trial(protocol, tmp_path / "trial.db", read_only=True):
        trial.close()
        assert sql(str(shutil.copy(tmp_path / "trial.db", tmp_path / "copy.db")), "SELECT count(*) FROM outcomes") == [
            (18,)
        ]


def test_it_says_whether_the_trial_is_new(commands, protocol, db):
    refused = commands.run("serve", protocol, "--db", db, "--port", 0, "--resume")
    assert (refused.returncode, "--db" in refused.stderr, os.path.exists(db)) == (2, True, False)
    commands.serve(protocol, db).put("/v1/participants/a")
    assert "new trial" in commands.end(signal.SIGTERM).stderr
    commands.serve(protocol, db, "--resume")
    assert re.search("resuming .* with 1 enrolled", commands.end(signal.SIGTERM).stderr)


def test_it_does_not_start_without_a_token(protocol):
    assert "POWERBANDIT_TOKEN" in refusal("serve", protocol, env=os.environ | {"POWERBANDIT_TOKEN": ""})
    same = dict.fromkeys(("POWERBANDIT_TOKEN", "POWERBANDIT_MONITOR_TOKEN"), TOKEN)
    assert "must differ" in refusal("serve", protocol, env=os.environ | same)


def test_routes(client):
    for path in ("/v1/status", "/status", "/metrics", "/docs", "/openapi.json"):
        assert client.get(path, headers={"Authorization": "Bearer no"}).status_code == 401
        assert client.get(path).status_code == 200
    assert client.get("/ready", headers={"Authorization": ""}).status_code == 200
    assert client.put("/v1/participants/a", json={}, auth=("", TOKEN)).status_code == 401
    assert client.put(DECISION, json={"available": False}).status_code == 404
    assert client.put("/v1/participants/0071", json={}).json()["participant"] == "0071"
    bad_contexts = ('{"x": NaN}', '{"other": [Infinity]}', '{"other": %s}' % ("[" * 5000 + "]" * 5000), "9" * 5000)
    bad = ['{"available": 1}', '{"available": true, "x": 1}', "{", "[]"]
    for body in [*bad, *(f'{{"available": true, "context": {each}}}' for each in bad_contexts)]:
        assert client.put(DECISION, content=body).status_code == 422
    assert client.put(DECISION, content=iter([b" " * 70_000])).status_code == 413
    status = client.get("/v1/status").json()
    assert status["decisions"]["made"] == 0
    assert sorted(each["requests"] for each in status["refusals"]) == [1, 1, 1, 1, 7]
    assert client.put(DECISION, json={"available": True, "context": {"x": 1}}).json()["prob"] == 0.5
    assert client.put(DECISION, json={"available": False}).status_code == 409


def test_what_is_stored_can_be_read_back_as_the_document_says(client):
    exact = '{"a": [null, {"b": true}], "id": 1234567890123456789, "no": null, "ratio": 0.12345678901234567890123}'
    body = f'{{"available": true, "context": {exact[:-1]}, "x": 1}}}}'
    assert client.get("/v1/participants/0071").status_code == 404
    answers = {
        "Enrolment": client.put("/v1/participants/0071"),
        "DecisionAnswer": client.put(DECISION, content=body),
        "Revision": client.put(f"{DECISION}/outcome", json={"value": 2}),
        "Delivery": client.put(f"{DECISION}/delivery", json={"delivered": False}),
        "StoredDecision": client.get(DECISION),
        "Participant": client.get("/v1/participants/0071"),
    }
    schemas = client.get("/openapi.json").json()["components"]["schemas"]
    assert all(answer.json().keys() == set(schemas[name]["required"]) for name, answer in answers.items())
    stored = answers["StoredDecision"]
    assert exact[:-1] in stored.text
    assert stored.json().items() >= (answers["DecisionAnswer"].json() | {"outcome": 2, "delivered": False}).items()
    assert client.put(DECISION, content=body).json() == answers["DecisionAnswer"].json()
    assert client.put(DECISION, content=body.replace("6789,", "6788,")).status_code == 409
    assert client.get("/v1/participants/0071/decisions/1").status_code == 404


def test_an_encoded_slash_reaches_no_other_route(client):
    client.put("/v1/participants/0071")
    for id in ("0071%2Fwithdrawal", "0071%2fdecisions%2f0"):
        assert client.put(f"/v1/participants/{id}", json={}).status_code == 422
    assert client.get("/v1/participants/0071").json()["withdrawn_at"] is None


def test_the_monitor_sees_only_the_status_and_the_metrics(client):
    client.put("/v1/participants/0071")
    client.put(DECISION, json={"available": True})
    for path in ("/v1/participants/0071", DECISION, "/docs", "/openapi.json"):
        assert client.get(path, headers=MONITOR).status_code == 401
    assert client.put("/v1/participants/0071/withdrawal", headers=MONITOR).status_code == 401
    assert client.get("/status", auth=("team", MONITOR_TOKEN)).status_code == 200
    assert client.get("/v1/status", headers=MONITOR).json()["participants"]["withdrawn"] == 0
    text = client.get("/metrics", headers=MONITOR).text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    raised = [each.labels for each in samples if each.name == "powerbandit_alerts" and each.value]
    assert raised == [{"kind": kind, "severity": "warning"} for kind in ("fallback", "refusal")]
    assert "0071" not in {label for each in samples for label in each.labels.values()}


def test_the_pages_in_a_browser_and_text_stays_text(client, commands, other_commands, protocol, tmp_path, page):
    ids, db = ["=1+1", "'=1+1", "<img src=x onerror=alert(1)>'; DROP TABLE trial;--"], str(tmp_path / "trial.db")
    for who in ids:
        client.put(f"/v1/participants/{quote(who)}", json={})
        client.put(f"/v1/participants/{quote(who)}/decisions/0", json={"available": True})
    other_commands.run("manage", "pause", protocol, "--db", db, "--reason", ids[2])
    other_commands.run("export", protocol, "--db", db, "--out", out := tmp_path / "log.csv")
    assert set(pd.read_csv(out).participant) == {"'=1+1", "''=1+1", ids[2]}
    sql(db, "UPDATE decisions SET recorded_at = '2020-01-01T00:00'")
    assert other_commands.run("audit", protocol, "--db", db).returncode == 1
    browser = page.context.browser.new_context(http_credentials={"username": "team", "password": TOKEN}).new_page()
    requested = []
    browser.on("request", lambda request: requested.append(request.url))
    browser.goto(f"{commands.url}/status")
    assert (browser.inner_text("#enrolled"), browser.inner_text("#fallbacks")) == ("3 of 12", "3")
    assert all(ids[2] in browser.inner_text(part) for part in ("#silent", "#events"))
    assert browser.locator("img").count() == 0
    browser.goto(f"{commands.url}/docs")
    assert "PUT /v1/participants/{id}/decisions/{n}/delivery" in browser.inner_text("main")
    assert all(url.startswith(commands.url) for url in requested)


OWN_POLICY = """
import numpy as np

class Follower:
    def __init__(self, gain=1.0):
        self.gain = gain
    def start(self, setting, size):
        return np.zeros(size)
    def probability(self, state, decision):
        return 0.5 + 0.5 * np.tanh(self.gain * state)
    def update(self, state, decision, feedback):
        state += feedback.seen * (feedback.action - feedback.prob) * feedback.outcome

timid = Follower(0.9)
"""


def test_a_users_policy_from_the_command_line(commands, tmp_path, db):
    (tmp_path / "mine.py").write_text(OWN_POLICY)
    exec(OWN_POLICY, own := {"__name__": "mine"})
    study = small_study(trial={"days": 2})
    (protocol := tmp_path / "protocol.json").write_text(protocol_for(study, policy=own["Follower"]()).text())

    def run(command, *options):
        return commands.run(*command.split(), protocol, "--db", db, *options, folder=tmp_path)

    assert "your own Follower" in run("serve").stderr
    assert "has no attribute" in run("serve", "--policy", "mine:absent").stderr
    client = commands.serve(protocol, db, "--policy", "mine:Follower", folder=tmp_path)
    client.put("/v1/participants/a")
    for number in range(3):
        answer = client.put(f"/v1/participants/a/decisions/{number}", json={"available": True, "context": {"x": 0}})
        client.put(f"/v1/participants/a/decisions/{number}/outcome", json={"value": 3})
    assert answer.json()["prob"] != 0.5
    commands.kill()
    assert json.loads(run("audit", "--policy", "mine:Follower", "--json").stdout)["mismatches"] == 0
    assert run("audit", "--policy", "mine:timid").returncode == 1
    assert run("export", "--policy", "mine:Follower", "--out", "log.csv").returncode == 0
    assert run("manage pause", "--reason", "It needs no policy.").returncode == 0
    with pytest.raises(InputError, match="does not give back decision 1"):
        Trial(protocol, db, policy=own["timid"])
    if "://" not in db:
        assert commands.run("rehearse", protocol, "--policy", "mine.py:Follower", folder=tmp_path).returncode == 0


def documented_backup(program):
    return re.search(rf"^\$ (.*\b{program} .*)$", (ROOT / "docs" / "operations.md").read_text(), re.M)[1]


def test_the_documented_sqlite_backup_is_private(trial, protocol, tmp_path):
    if not shutil.which("sqlite3"):
        pytest.skip("needs the sqlite3 program")
    subprocess.run(documented_backup("sqlite3"), shell=True, check=True, cwd=tmp_path, umask=0o022)
    assert [(tmp_path / name).stat().st_mode & 0o077 for name in ("backup.db", "trial.db", "trial.db-wal")] == [0] * 3
    (tmp_path / "backup.db").chmod(0o644)
    with Trial(protocol, tmp_path / "backup.db") as restored:
        assert (restored.audit().decisions, len(restored._store.backend.warnings())) == (18, 1)


def test_the_documented_postgres_backup_and_restore(protocol, postgres, tmp_path):
    original, copy = postgres.new_database(), postgres.new_database()
    path = f"{os.path.dirname(postgres_tool('pg_dump'))}{os.pathsep}{os.environ['PATH']}"
    with Trial(protocol, original) as trial:
        fill(trial)
        for program, db in (("pg_dump", original), ("pg_restore", copy)):
            options = {"cwd": tmp_path, "umask": 0o022, "env": os.environ | {"POWERBANDIT_DB": db, "PATH": path}}
            subprocess.run(documented_backup(program), shell=True, check=True, **options)
        assert (tmp_path / "backup.dump").stat().st_mode & 0o077 == 0
        with Trial(protocol, copy) as restored:
            pd.testing.assert_frame_equal(restored.export(), trial.export())
            assert restored.audit().mismatches == 0
            assert len({each.decide("a", 6, context={"x": 1})["prob"] for each in (trial, restored)}) == 1


def test_a_databases_encoding(protocol, postgres):
    ascii_db, latin_db = (
        postgres.new_database(f"ENCODING '{name}' LOCALE 'C' TEMPLATE template0") for name in ("SQL_ASCII", "LATIN1")
    )
    with Trial(protocol, ascii_db) as trial:
        fill(trial, ["Zoë", "李"])
        assert (set(trial.export().participant), trial.audit().mismatches) == ({"Zoë", "李"}, 0)
    with pytest.raises(InputError, match="encoding LATIN1"):
        Trial(protocol, latin_db)
