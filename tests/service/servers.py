"""Real `powerbandit` processes on loopback, for the tests and the benchmark of kills."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
from service.harness import MONITOR_TOKEN, TOKEN, sql
from support import free_port

from powerbandit import Trial

FORKER = """
import gc, itertools, json, os, socket, sys, tempfile, traceback
import powerbandit.cli, powerbandit.service.http.server, powerbandit.rehearsal, psycopg, uvicorn.protocols.http.auto
import sqlalchemy.dialects.postgresql.psycopg, anyio._backends._asyncio
with tempfile.TemporaryDirectory() as folder, powerbandit.Trial(sys.argv[1], folder + "/warm.db") as trial:
    trial.enroll("a")
    trial.record_outcome("a", 0, trial.decide("a", 0, context={"x": 1})["action"])
    powerbandit.service.http.server.build_server(trial, "token").config.load()
secrets = itertools.count()
powerbandit.service.storage.store.new_secret = lambda: f"forked {next(secrets)}"
gc.freeze()
for line in sys.stdin:
    if isinstance(order := json.loads(line), int):
        print(os.waitstatus_to_exitcode(os.waitpid(order, 0)[1]), flush=True)
    elif isinstance(order, dict):
        held = socket.create_server(("127.0.0.1", order["hold"])) if order["hold"] else held.close()
        print(0, flush=True)
    elif pid := os.fork():
        print(pid, flush=True)
    else:
        arguments, output, folder, prelude = order
        os.chdir(folder)
        for stream in (1, 2):
            os.dup2(os.open(f"{output}.{stream}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), stream)
        sys.argv, code = ["powerbandit", *arguments], 0
        try:
            exec(prelude)
            powerbandit.cli.main()
        except SystemExit as stop:
            code = stop.code or 0
        except BaseException:
            traceback.print_exc()
            code = 1
        sys.stdout.flush()
        os._exit(code)
"""


class Forker:
    """It imports once and forks each command, so that a restart takes a fraction of a second.

    `protocol` is any with a context x, to warm up on.
    """

    def __init__(self, protocol):
        tokens = {"POWERBANDIT_TOKEN": TOKEN, "POWERBANDIT_MONITOR_TOKEN": MONITOR_TOKEN}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        self.process = subprocess.Popen([sys.executable, "-c", FORKER, protocol], env=os.environ | tokens, **pipes)

    def ask(self, order):
        print(json.dumps(order), file=self.process.stdin, flush=True)
        return int(self.process.stdout.readline())

    def close(self):
        self.process.communicate()


class Commands:
    """Runs `powerbandit`, one command at a time. A `prelude` is Python that its process runs first."""

    def __init__(self, forker, folder):
        self.forker, self.pid, self.port = forker, None, free_port()
        self.output, self.url = Path(folder) / f"output-{self.port}", f"http://127.0.0.1:{self.port}"
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        self.client = httpx.Client(base_url=self.url, headers=bearer, trust_env=False, timeout=60)

    def begin(self, *arguments, folder=".", prelude=""):
        self.pid = self.forker.ask([list(map(str, arguments)), str(self.output), str(folder), prelude])

    def end(self, number=None):
        """Send the signal, if any, and wait."""
        if number:
            os.kill(self.pid, number)
        code, self.pid = self.forker.ask(self.pid), None
        return subprocess.CompletedProcess([], code, *(Path(f"{self.output}.{n}").read_text("utf-8") for n in (1, 2)))

    def run(self, *arguments, folder="."):
        self.begin(*arguments, folder=folder)
        return self.end()

    def serve(self, protocol, db, *options, **how):
        return self.serve_with(protocol, "--db", db, *options, **how)

    def serve_with(self, *arguments, **how):
        self.begin("serve", *arguments, "--port", self.port, **how)
        for _ in range(1500):
            with contextlib.suppress(httpx.TransportError):
                self.client.get("/health").raise_for_status()
                return self.client
            time.sleep(0.04)
        raise TimeoutError(self.end(signal.SIGKILL).stderr)

    @contextlib.contextmanager
    def port_held(self):
        """As systemd holds it. It gives the prelude that hands it to a server."""
        self.forker.ask({"hold": self.port})
        try:
            yield "os.dup2(held.detach(), 3); os.environ['LISTEN_PID'] = str(os.getpid())\n"
        finally:
            self.forker.ask({"hold": None})

    def kill(self):
        if self.pid:
            self.end(signal.SIGKILL)

    def close(self):
        self.kill()
        self.client.close()


def kills_under_load(servers, protocol, db, kills, patience=60):
    """Kill and restart the servers in turn, while six clients send all kinds of request. Two pairs of them race.

    Of each five decisions, one is made offline. Another is answered, and then reported as made offline.
    """
    stop, answered_one, restarted, retries = threading.Event(), threading.Event(), threading.Event(), []
    scheduled = set()

    def put(path, body):
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            with contextlib.suppress(httpx.TransportError):
                client = random.choice(servers).client
                return client.put(f"/v1/participants/{path}", json=body).raise_for_status().json()
            retries.append(path)
            restarted.wait(patience if len(servers) == 1 else 0.1)
        raise TimeoutError

    def send(name):
        answers = {}
        while not stop.is_set():
            cohort, number = divmod(len(answers), 20)
            if not number:
                put(who := f"{name}{cohort}", {})
            if not number % 5:
                entries = put(f"{who}/schedule", {"first": number, "count": 5})
                scheduled.add((who, number))
            path, request = f"{who}/decisions/{number}", {"available": True, "context": {"x": number % 5 - 2}}
            given = None if number % 5 == 4 else put(path, request)
            if number % 5 in (2, 4):
                given = entries[number % 5]
                put(path, request | {"offline": True})
            answered_one.set()
            stored = put(f"{path}/outcome", {"value": 2 + number % 3 + given["action"]})
            answers[who, number] = given["prob"], given["action"], stored["value"], stored["revision"]
        return answers

    with ThreadPoolExecutor(6) as pool:
        for each in servers:
            each.serve(protocol, db)
        restarted.set()
        clients = [pool.submit(send, name) for name in "aabbcd"]
        try:
            for kill in range(kills):
                for _ in range(random.randint(2, 6)):  # so that it dies at work, however slow the machine
                    answered_one.clear()
                    answered_one.wait(patience)
                time.sleep(random.uniform(0, 0.02))
                restarted.clear()
                (server := servers[kill % len(servers)]).kill()
                server.serve(protocol, db, "--resume")
                restarted.set()
        finally:
            stop.set()
        answered = [pair for client in clients for pair in client.result().items()]
    with Trial(protocol, db, read_only=True) as trial:
        log, mismatches = trial.export(), trial.audit().mismatches
    columns = log[["participant", "decision", "prob", "action", "outcome", "revisions"]]
    stored = {row[:2]: row[2:] for row in columns.itertuples(index=False, name=None)}
    schedules = Counter(map(tuple, sql(db, "SELECT participant, first FROM schedules")))
    doubled = len(log) - len(dict(answered).keys() & stored.keys()) + int((log.revisions > 1).sum())
    return {
        "decisions": len(log),
        "offline": int(log.offline.sum()),
        "schedules": schedules.total(),
        "retries": len(retries),
        "lost": sum(key not in stored for key, _ in answered) + len(scheduled - schedules.keys()),
        "changed": sum(stored.get(key, value) != value for key, value in answered),
        "doubled": doubled + schedules.total() - len(scheduled & schedules.keys()),
        "mismatches": mismatches,
    }
