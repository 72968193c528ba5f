"""The real server process, over loopback."""

import json
import os
import re
import shutil
import signal
import socket
import sys
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import quote

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families
from service.harness import MONITOR_TOKEN, TOKEN, fill, sql
from service.servers import kills_under_load
from support import protocol_for, refusal, run, small_study

from powerbandit import InputError, Trial
from powerbandit.service.http import server

DECISION = "/v1/participants/0071/decisions/0"
MONITOR = {"Authorization": f"Bearer {MONITOR_TOKEN}"}


@pytest.fixture
def client(commands, protocol, tmp_path):
    return commands.serve(protocol, tmp_path / "trial.db")


@pytest.mark.slow
@pytest.mark.parametrize("kills", [10, pytest.param(50, marks=pytest.mark.long)])
def test_kills_lose_nothing(commands, other_commands, protocol, db, kills):
    counts = kills_under_load([commands, other_commands] if "://" in db else [commands], protocol, db, kills)
    assert min(counts.pop("decisions"), counts.pop("retries")) >= kills
    assert min(counts.pop("schedules"), counts.pop("offline")) >= kills // 10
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


@pytest.mark.slow
def test_it_says_whether_the_trial_is_new(commands, protocol, db):
    refused = commands.run("serve", protocol, "--db", db, "--port", 0, "--resume")
    assert (refused.returncode, "--db" in refused.stderr, os.path.exists(db)) == (2, True, False)
    commands.serve(protocol, db).put("/v1/participants/a")
    assert "new trial" in commands.end(signal.SIGTERM).stderr
    commands.serve(protocol, db, "--resume")
    assert re.search("resuming .* with 1 enrolled", commands.end(signal.SIGTERM).stderr)


def test_it_does_not_start_without_a_token(protocol, monkeypatch):
    monkeypatch.setenv("POWERBANDIT_TOKEN", "")
    assert "POWERBANDIT_TOKEN" in refusal("serve", protocol)
    monkeypatch.setenv("POWERBANDIT_MONITOR_TOKEN", TOKEN)
    for name in ("POWERBANDIT_TOKEN", "POWERBANDIT_PREVIOUS_TOKEN"):
        monkeypatch.setenv("POWERBANDIT_TOKEN", TOKEN[::-1])
        monkeypatch.setenv(name, TOKEN)
        assert f"must differ from {name}" in refusal("serve", protocol)


@pytest.mark.parametrize("previous", ["the-token-before-the-change", " "])
def test_the_previous_token_is_accepted_too(commands, protocol, tmp_path, previous):
    client = commands.serve(
        protocol, tmp_path / "t.db", prelude=f"os.environ['POWERBANDIT_PREVIOUS_TOKEN'] = {previous!r}"
    )
    offers = (f"Bearer {TOKEN}", "Bearer the-token-before-the-change", "Bearer another", "Bearer", "")
    codes = [client.put("/v1/participants/a", headers={"Authorization": each}).status_code for each in offers]
    assert codes == [200, 200 if previous.strip() else 401, 401, 401, 401]


def test_with_its_port_held_a_restart_refuses_no_request(commands, protocol, tmp_path):
    with commands.port_held() as handover:
        commands.serve(protocol, tmp_path / "trial.db", prelude=handover)
        assert commands.end(signal.SIGTERM).returncode == 0
        with closing(HTTPConnection("127.0.0.1", commands.port)) as waiting:
            waiting.request("PUT", "/v1/participants/a", "{}", {"Authorization": f"Bearer {TOKEN}"})
            commands.serve(protocol, tmp_path / "trial.db", "--resume", prelude=handover)
            assert waiting.getresponse().status == 200


def test_two_servers_cannot_share_a_port():
    with server.listen("127.0.0.1", 0) as first:
        server.start_listening(first)
        with pytest.raises(InputError, match="Choose another --port"):
            server.listen("127.0.0.1", first.getsockname()[1])


def test_on_windows_the_port_is_claimed_outright(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_KEEPALIVE, raising=False)  # one that can be read back
    with server.listen("127.0.0.1", 0) as bound:
        options = [bound.getsockopt(socket.SOL_SOCKET, each) for each in (socket.SO_KEEPALIVE, socket.SO_REUSEADDR)]
    assert list(map(bool, options)) == [True, False]


def test_routes(client):
    for path in ("/v1/status", "/status", "/metrics", "/docs", "/openapi.json"):
        assert client.get(path, headers={"Authorization": "Bearer no"}).status_code == 401
        assert client.get(path).status_code == 200
    for method, path in ((method, path) for method in ("GET", "HEAD") for path in ("/health", "/ready", "/status")):
        answer = client.request(method, path, headers={"Authorization": ""})
        assert (answer.status_code, bool(answer.content)) == (401 if path == "/status" else 200, method == "GET")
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
        "Enrolment": client.put("/v1/participants/0071", json={"start": "2027-03-01"}),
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
    entries = client.put("/v1/participants/0071/schedule", json={"first": 2, "count": 2}).json()
    assert [entry.keys() for entry in entries] == [set(schemas["ScheduleEntry"]["required"])] * 2
    offline = client.put("/v1/participants/0071/decisions/2", json={"available": True, "offline": True}).json()
    assert (offline["offline"], offline["action"]) == (True, entries[0]["action"])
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


@pytest.mark.slow
def test_the_pages_in_a_browser_and_text_stays_text(client, commands, protocol, tmp_path, page):
    ids, db = ["=1+1", "'=1+1", "<img src=x onerror=alert(1)>'; DROP TABLE trial;--"], str(tmp_path / "trial.db")
    for who in ids:
        client.put(f"/v1/participants/{quote(who)}", json={})
        client.put(f"/v1/participants/{quote(who)}/decisions/0", json={"available": True})
    run("manage", "pause", protocol, "--db", db, "--reason", ids[2])
    run("export", protocol, "--db", db, "--out", out := tmp_path / "log.csv")
    assert set(pd.read_csv(out).participant) == {"'=1+1", "''=1+1", ids[2]}
    for table in ("enrolments", "decisions"):
        sql(db, f"UPDATE {table} SET recorded_at = '2020-01-01T00:00'")
    assert run("audit", protocol, "--db", db).returncode == 1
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


@pytest.mark.slow
def test_a_users_policy_from_the_command_line(commands, tmp_path, db):
    (tmp_path / "mine.py").write_text(OWN_POLICY, "utf-8")
    exec(OWN_POLICY, own := {"__name__": "mine"})
    study = small_study(trial={"days": 2})
    (protocol := tmp_path / "protocol.json").write_text(protocol_for(study, policy=own["Follower"]()).text(), "utf-8")

    def command(words, *options):
        return commands.run(*words.split(), protocol, "--db", db, *options, folder=tmp_path)

    assert "your own Follower" in command("serve").stderr
    assert "has no attribute" in command("serve", "--policy", "mine:absent").stderr
    client = commands.serve(protocol, db, "--policy", "mine:Follower", folder=tmp_path)
    client.put("/v1/participants/a")
    for number in range(3):
        answer = client.put(f"/v1/participants/a/decisions/{number}", json={"available": True, "context": {"x": 0}})
        client.put(f"/v1/participants/a/decisions/{number}/outcome", json={"value": 3})
    assert answer.json()["prob"] != 0.5
    commands.kill()
    assert json.loads(command("audit", "--policy", "mine:Follower", "--json").stdout)["mismatches"] == 0
    assert command("audit", "--policy", "mine:timid").returncode == 1
    assert command("export", "--policy", "mine:Follower", "--out", "log.csv").returncode == 0
    assert command("backup", "--policy", "mine:Follower", "--out", "backup.db").returncode == 0
    assert command("manage pause", "--reason", "It needs no policy.").returncode == 0
    with pytest.raises(InputError, match="does not give back decision 1"):
        Trial(protocol, db, policy=own["timid"])
    if "://" not in db:
        assert commands.run("rehearse", protocol, "--policy", "mine.py:Follower", folder=tmp_path).returncode == 0


def test_a_databases_encoding(protocol, postgres):
    ascii_db, latin_db = (
        postgres.new_database(f"ENCODING '{name}' LOCALE 'C' TEMPLATE template0") for name in ("SQL_ASCII", "LATIN1")
    )
    with Trial(protocol, ascii_db) as trial:
        fill(trial, ["Zoë", "李"])
        assert (set(trial.export().participant), trial.audit().mismatches) == ({"Zoë", "李"}, 0)
    with pytest.raises(InputError, match="encoding LATIN1"):
        Trial(protocol, latin_db)
