"""Real server processes and a real PostgreSQL, on loopback, for the tests and the benchmark of kills."""

import contextlib
import glob
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
import sqlalchemy as sa
from support import free_port, protocol_for, small_study

from powerbandit import Trial

TOKEN, MONITOR_TOKEN = "a-token-for-these-tests", "the-monitor-in-these-tests"
POOLED = small_study(policy={"name": "pooled_thompson", "temperature": 3})

# It imports once and forks a command for each line that it reads, so that a restart takes a fraction of a second.
FORKER = """
import gc, json, os, sys, tempfile
import powerbandit.cli, powerbandit.service.http.server, powerbandit.rehearsal, psycopg, uvicorn.protocols.http.auto
import sqlalchemy.dialects.postgresql.psycopg
with tempfile.TemporaryDirectory() as folder, powerbandit.Trial(sys.argv[1], folder + "/warm.db") as trial:
    trial.enroll("a")
    trial.record_outcome("a", 0, trial.decide("a", 0, context={"x": 1})["action"])
    powerbandit.service.http.server.build_server(trial, "token").config.load()
gc.freeze()
for line in sys.stdin:
    arguments, output, folder = json.loads(line)
    if (pid := os.fork()) == 0:
        os.chdir(folder)
        for stream in (1, 2):
            os.dup2(os.open(f"{output}.{stream}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), stream)
        sys.argv = ["powerbandit", *arguments]
        try:
            powerbandit.cli.main()
        except SystemExit as stop:
            sys.stdout.flush()
            os._exit(stop.code or 0)
    print(pid, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
"""


def fill(trial, participants=("a", "b", "c"), decisions=range(6), effect=0):
    """Gives the probabilities."""
    probs = []
    for number in decisions:
        for at, who in enumerate(participants):
            trial.enroll(who)
            answer = trial.decide(who, number, context={"x": np.sin(number + at)})
            probs.append(answer["prob"])
            trial.record_outcome(who, number, 3 + np.cos(number * at) + effect * answer["action"])
    return probs


def sql(db, statement):
    engine = sa.create_engine(db.replace("postgresql:", "postgresql+psycopg:") if "://" in db else f"sqlite:///{db}")
    try:
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            result = connection.exec_driver_sql(statement)
            return result.all() if result.returns_rows else None
    finally:
        engine.dispose()


def twin(trial, protocol, path):
    """An empty trial with the same draws."""
    Trial(protocol, path).close()
    sql(str(path), f"UPDATE trial SET secret = '{trial._store._secret.decode()}'")
    return Trial(protocol, path)


def pooled(pi_min=0.2, **tables):
    return protocol_for(small_study(**tables | {"policy": POOLED["policy"] | tables.get("policy", {})}), pi_min)


def alerts(trial, kind):
    return [alert for alert in trial.status()["alert_details"] if alert["kind"] == kind]


def postgres_tool(name):
    found = sorted(glob.glob(f"/usr/lib/postgresql/*/bin/{name}")) or [shutil.which(name)]
    if found[-1] is None:
        pytest.skip("needs a PostgreSQL server's programs")
    return found[-1]


class Postgres:
    """A server of its own. PostgreSQL refuses to run as root."""

    def __init__(self, folder):
        self.folder, self.port, self.made = Path(folder), free_port(), 0
        self.user, self.url = "postgres" if os.geteuid() == 0 else None, f"postgresql://postgres@127.0.0.1:{self.port}"
        if self.user:
            shutil.chown(folder, self.user)
        self._run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
        self.start()

    def _run(self, tool, *arguments):
        command = [postgres_tool(tool), "-D", "data", *arguments]
        subprocess.run(command, user=self.user, check=True, cwd=self.folder, stdout=subprocess.DEVNULL)

    def start(self):
        self._run("pg_ctl", "-l", "log", "-w", "-o", f"-p {self.port} -h 127.0.0.1 -k {self.folder}", "start")

    def stop(self, mode="immediate"):
        self._run("pg_ctl", "-m", mode, "stop")

    def new_database(self, options=""):
        self.made += 1
        sql(f"{self.url}/postgres", f"CREATE DATABASE trial_{self.made} {options}")
        return f"{self.url}/trial_{self.made}"

    def copy(self, db):
        name = db.rpartition("/")[2]
        self.disconnect(db)
        return self.new_database(f"TEMPLATE {name}")

    def disconnect(self, db):
        chosen = f"FROM pg_stat_activity WHERE datname = '{db.rpartition('/')[2]}'"
        sql(f"{self.url}/postgres", f"SELECT pg_terminate_backend(pid, 5000) {chosen}")


class Commands:
    """Runs `powerbandit`, one command at a time. `protocol` is any with a context x, to warm up on."""

    def __init__(self, protocol, folder):
        tokens = {"POWERBANDIT_TOKEN": TOKEN, "POWERBANDIT_MONITOR_TOKEN": MONITOR_TOKEN}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.forker = subprocess.Popen([sys.executable, "-c", FORKER, protocol], env=os.environ | tokens, **pipes)
        self.output, self.pid, self.port = Path(folder) / f"output-{self.forker.pid}", None, free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        self.client = httpx.Client(base_url=self.url, headers=bearer, trust_env=False, timeout=60)

    def begin(self, *arguments, folder="."):
        print(
            json.dumps([list(map(str, arguments)), str(self.output), str(folder)]), file=self.forker.stdin, flush=True
        )
        self.pid = int(self.forker.stdout.readline())

    def end(self, number=None):
        """Send the signal, if any, and wait."""
        if number:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)
        code, self.pid = int(self.forker.stdout.readline()), None
        return subprocess.CompletedProcess([], code, *(Path(f"{self.output}.{n}").read_text() for n in (1, 2)))

    def run(self, *arguments, folder="."):
        self.begin(*arguments, folder=folder)
        return self.end()

    def serve(self, protocol, db, *options, folder="."):
        self.begin("serve", protocol, "--db", db, "--port", self.port, *options, folder=folder)
        for _ in range(3000):
            with contextlib.suppress(httpx.TransportError):
                self.client.get("/health").raise_for_status()
                return self.client
            time.sleep(0.02)
        raise TimeoutError(self.end(signal.SIGKILL).stderr)

    def kill(self):
        if self.pid:
            self.end(signal.SIGKILL)

    def close(self):
        self.kill()
        self.forker.communicate()
        self.client.close()


def kills_under_load(servers, protocol, db, kills, patience=60):
    """Kill and restart the servers in turn, while six clients send decisions and outcomes. Two pairs of them race."""
    stop, answered_one, retries = threading.Event(), threading.Event(), []

    def put(path, body):
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            with contextlib.suppress(httpx.TransportError):
                client = random.choice(servers).client
                return client.put(f"/v1/participants/{path}", json=body).raise_for_status().json()
            retries.append(path)
            time.sleep(0.1)
        raise TimeoutError

    def send(name):
        answers = {}
        while not stop.is_set():
            cohort, number = divmod(len(answers), 20)
            if not number:
                put(who := f"{name}{cohort}", {})
            answer = put(f"{who}/decisions/{number}", {"available": True, "context": {"x": number % 5 - 2}})
            answered_one.set()
            stored = put(f"{who}/decisions/{number}/outcome", {"value": 2 + number % 3 + answer["action"]})
            answers[who, number] = answer["prob"], answer["action"], stored["value"], stored["revision"]
        return answers

    with ThreadPoolExecutor(6) as pool:
        for each in servers:
            each.serve(protocol, db)
        clients = [pool.submit(send, name) for name in "aabbcd"]
        try:
            for kill in range(kills):
                for _ in range(random.randint(2, 6)):  # so that it dies at work, however slow the machine
                    answered_one.clear()
                    answered_one.wait(patience)
                time.sleep(random.uniform(0, 0.02))
                (server := servers[kill % len(servers)]).kill()
                server.serve(protocol, db, "--resume")
        finally:
            stop.set()
        answered = [pair for client in clients for pair in client.result().items()]
    with Trial(protocol, db, read_only=True) as trial:
        log, mismatches = trial.export(), trial.audit().mismatches
    columns = log[["participant", "decision", "prob", "action", "outcome", "revisions"]]
    stored = {row[:2]: row[2:] for row in columns.itertuples(index=False, name=None)}
    return {
        "decisions": len(log),
        "retries": len(retries),
        "lost": sum(key not in stored for key, _ in answered),
        "changed": sum(stored.get(key, value) != value for key, value in answered),
        "doubled": len(log) - len(dict(answered).keys() & stored.keys()) + int((log.revisions > 1).sum()),
        "mismatches": mismatches,
    }
