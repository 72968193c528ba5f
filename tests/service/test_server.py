"""The real server process, over loopback."""

import contextlib
import glob
import os
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import httpx
import pandas as pd
import pytest
from support import free_port, protocol_for, refusal, run, run_json, small_study

from powerbandit import Trial

TOKEN = "a-token-for-these-tests"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
STUDY = small_study(trial={"days": 500}, policy={"name": "pooled_thompson"})

# Imports once and forks a server for each line that it reads, so that fifty restarts take seconds.
FORKER = """
import os, sys
import powerbandit.cli, powerbandit.service.server
with powerbandit.Trial(sys.argv[1], sys.argv[2]) as trial:
    trial._warm_up()
for line in sys.stdin:
    if (pid := os.fork()) == 0:
        sys.argv = ["powerbandit", "serve", sys.argv[1], "--db", sys.argv[2], "--port", line.strip()]
        powerbandit.cli.main()
        os._exit(0)
    print(pid, flush=True)
    os.waitpid(pid, 0)
"""


def postgres_tool(name):
    found = sorted(glob.glob(f"/usr/lib/postgresql/*/bin/{name}")) or [shutil.which(name)]
    if found[-1] is None:
        pytest.skip("needs a PostgreSQL server's programs")
    return found[-1]


@pytest.fixture(scope="module")
def postgres():
    """A real server of its own, on loopback. PostgreSQL refuses to run as root."""
    user, port = "postgres" if os.geteuid() == 0 else None, free_port()
    initdb, control = postgres_tool("initdb"), postgres_tool("pg_ctl")
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        options = {"user": user, "check": True, "cwd": folder, "stdout": subprocess.DEVNULL}
        subprocess.run([initdb, "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"], **options)
        subprocess.run(
            [control, "-D", "data", "-l", "log", "-w", "-o", f"-p {port} -h 127.0.0.1 -k {folder}", "start"], **options
        )
        try:
            yield f"postgresql://postgres@127.0.0.1:{port}"
        finally:
            subprocess.run([control, "-D", "data", "-m", "immediate", "stop"], **options)


@pytest.fixture
def protocol(tmp_path):
    (path := tmp_path / "protocol.json").write_text(protocol_for(STUDY).text())
    return path


class Server:
    def __init__(self, protocol, db):
        self.port, self.pid = free_port(), None
        self.url = f"http://127.0.0.1:{self.port}"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.forker = subprocess.Popen(
            [sys.executable, "-c", FORKER, protocol, db], env=os.environ | {"POWERBANDIT_TOKEN": TOKEN}, **pipes
        )
        self.client = httpx.Client(base_url=self.url, headers=BEARER, trust_env=False, timeout=60)

    def start(self):
        print(self.port, file=self.forker.stdin, flush=True)
        self.pid = int(self.forker.stdout.readline())
        for _ in range(3000):
            with contextlib.suppress(httpx.TransportError):
                return self.client.get("/health").raise_for_status()
            time.sleep(0.02)
        raise TimeoutError

    def kill(self):
        if self.pid:
            os.kill(self.pid, 9)
        self.pid = None

    def close(self):
        self.kill()
        self.forker.communicate()
        self.client.close()


@pytest.fixture
def server(protocol):
    with contextlib.closing(Server(protocol, protocol.with_name("trial.db"))) as running:
        running.start()
        yield running


@pytest.mark.parametrize("backend", ["sqlite", "postgres"])
def test_fifty_kills_lose_nothing(protocol, request, backend):
    db = (
        str(protocol.with_name("trial.db"))
        if backend == "sqlite"
        else request.getfixturevalue("postgres") + "/postgres"
    )
    servers = [Server(protocol, db) for _ in range(1 if backend == "sqlite" else 2)]
    stop, retries, deadline = threading.Event(), [], time.monotonic() + 280

    def put(path, body):
        while time.monotonic() < deadline:
            with contextlib.suppress(httpx.TransportError):
                return (
                    random.choice(servers).client.put(f"/v1/participants/{path}", json=body).raise_for_status().json()
                )
            retries.append(path)
            time.sleep(0.03)
        raise TimeoutError

    def participant(who):
        put(who, {})
        answers = {}
        for number in range(1000):
            if stop.is_set():
                break
            answer = put(f"{who}/decisions/{number}", {"available": True, "context": {"x": number % 5 - 2}})
            stored = put(f"{who}/decisions/{number}/outcome", {"value": number % 3 + answer["action"]})
            answers[who, number] = answer["prob"], answer["action"], stored["value"], stored["revision"]
        return answers

    with contextlib.ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        for each in servers:
            stack.callback(each.close)
            each.start()
        clients = [pool.submit(participant, who) for who in "aabbcd"]  # two pairs race on the same decisions
        try:
            for kill in range(50):
                time.sleep(random.uniform(0.03, 0.15))
                servers[kill % len(servers)].kill()
                servers[kill % len(servers)].start()
        finally:
            stop.set()
        results = [client.result() for client in clients]
    with Trial(protocol, db, read_only=True) as trial:
        log = trial.export().set_index(["participant", "decision"])[["prob", "action", "outcome", "revisions"]]
    assert len(retries) >= 50
    assert len(log) == len({key for answers in results for key in answers}) > 50
    assert all(tuple(log.loc[key]) == value for answers in results for key, value in answers.items())
    assert run_json("audit", protocol, "--db", db)["mismatches"] == 0


def test_postgres_backup_and_restore(protocol, postgres, tmp_path):
    for name in ("original", "restored"):
        subprocess.run([postgres_tool("psql"), f"{postgres}/postgres", "-qc", f"CREATE DATABASE {name}"], check=True)
    with Trial(protocol, f"{postgres}/original") as trial:
        trial.enroll("a")
        trial.record_outcome("a", 0, 0.1 + trial.decide("a", 0, context={"x": 1})["action"])
        subprocess.run([postgres_tool("pg_dump"), "-Fc", "-f", tmp_path / "dump", f"{postgres}/original"], check=True)
        subprocess.run([postgres_tool("pg_restore"), "-d", f"{postgres}/restored", tmp_path / "dump"], check=True)
        with Trial(protocol, f"{postgres}/restored") as restored:
            pd.testing.assert_frame_equal(restored.export(), trial.export())
            assert restored.audit().mismatches == 0
            assert restored.status()["information"] == trial.status()["information"]
            assert len({each.decide("a", 1, context={"x": 1})["prob"] for each in (trial, restored)}) == 1


def test_it_does_not_start_without_a_token(protocol):
    assert "POWERBANDIT_TOKEN" in refusal("serve", protocol, env=os.environ | {"POWERBANDIT_TOKEN": ""})
    assert "no trial database" in refusal("audit", protocol)


def test_routes(server):
    client, decision = server.client, "/v1/participants/0071/decisions/0"
    for path in ("/v1/status", "/status", "/docs", "/openapi.json"):
        assert (client.get(path, headers={"Authorization": "Bearer no"}).status_code, client.get(path).status_code) == (
            401,
            200,
        )
    assert client.put("/v1/participants/a", json={}, auth=("", TOKEN)).status_code == 401
    assert client.put(decision, json={"available": False}).status_code == 404
    assert client.put("/v1/participants/0071", json={}).json()["participant"] == "0071"
    for body in (
        '{"available": true, "context": {"x": NaN}}',
        '{"available": 1}',
        '{"available": true, "x": 1}',
        "{",
        "[]",
    ):
        assert client.put(decision, content=body).status_code == 422
    assert client.put(decision, content=iter([b" " * 70_000])).status_code == 413
    assert client.get("/v1/status").json()["decisions"]["made"] == 0
    assert client.put(decision, json={"available": True, "context": {"x": 1}}).json()["prob"] == 0.5
    assert client.put(decision, json={"available": False}).status_code == 409


def test_the_status_page_in_a_browser_and_text_stays_text(server, protocol, page):
    ids = ["=1+1", "'=1+1", "<img src=x onerror=alert(1)>'; DROP TABLE trial;--"]
    for who in ids:
        server.client.put(f"/v1/participants/{quote(who)}", json={})
        server.client.put(f"/v1/participants/{quote(who)}/decisions/0", json={"available": True})
    run("export", protocol, "--out", out := protocol.with_name("log.csv"))
    assert set(pd.read_csv(out).participant) == {"'=1+1", "''=1+1", ids[2]}
    with Trial(protocol) as trial, trial._store.writing() as writer:
        writer.connection.exec_driver_sql("UPDATE decisions SET recorded_at = '2020-01-01T00:00'")
    assert run("audit", protocol).returncode == 1
    browser = page.context.browser.new_context(http_credentials={"username": "team", "password": TOKEN}).new_page()
    browser.goto(f"{server.url}/status")
    assert (browser.inner_text("#enrolled"), browser.inner_text("#fallbacks")) == ("3 of 12", "3")
    assert ids[2] in browser.inner_text("#silent")
    assert browser.locator("img").count() == 0
