"""The server's rate and latency on loopback with SQLite, and a decision's cost as the log grows."""

import http.client
import json
import os
import secrets
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
from _common import seconds

import powerbandit

CLIENTS, LENGTH = 8, 200
STUDY = {
    "trial": {"participants": 30, "days": LENGTH},
    "context": {"x": {"distribution": "normal"}},
    "effect": {"moderators": "1 + x", "coefficients": [0.2, -0.1]},
    "outcome": {"sd": 1},
    "analysis": {"controls": "1 + day + lag(outcome)"},
}


def load(port, token, who, with_outcomes):
    connection, latencies = http.client.HTTPConnection("127.0.0.1", port, timeout=30), []

    def put(path, body):
        connection.request(
            "PUT", f"/v1/participants/{who}{path}", json.dumps(body).encode(), {"Authorization": f"Bearer {token}"}
        )
        if b"participant" not in (answer := connection.getresponse().read()) or b"detail" in answer:
            raise RuntimeError(answer)

    put("", {})
    for number in range(LENGTH):
        latencies.append(
            seconds(lambda n=number: put(f"/decisions/{n}", {"available": True, "context": {"x": n % 3 - 1}}))
        )
        if with_outcomes:
            put(f"/decisions/{number}/outcome", {"value": number % 5})
    return latencies


def over_http(protocol):
    token = secrets.token_hex(16)
    command = [sys.executable, "-m", "powerbandit", "serve", protocol, "--port", "0"]
    with subprocess.Popen(
        command, env=os.environ | {"POWERBANDIT_TOKEN": token}, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            port = int(server.stderr.readline().split(":")[2].split(".")[0])
            time.sleep(1)
            for outcomes in (False, True):
                start = time.perf_counter()
                with ThreadPoolExecutor(CLIENTS) as pool:
                    runs = [pool.submit(load, port, token, f"{outcomes}{at}", outcomes) for at in range(CLIENTS)]
                latencies = np.concatenate([run.result() for run in runs])
                rate, slow = len(latencies) / (time.perf_counter() - start), np.quantile(latencies, 0.99) * 1e3
                print(
                    f"{rate:.0f} decisions a second{', each with its outcome' * outcomes}; 99th "
                    f"percentile {slow:.0f} ms"
                )
        finally:
            server.terminate()


def filled(protocol, path, decisions):
    """One real participant's rows, copied under other ids. The copies' seals are wrong, which no decision reads."""
    with powerbandit.Trial(protocol, path) as trial:
        trial.enroll("0")
        for number in range(LENGTH):
            trial.decide("0", number, context={"x": number % 3 - 1})
            trial.record_outcome("0", number, number % 5)
    with closing(sqlite3.connect(path)) as db, db:
        for table in ("enrolments", "decisions", "outcomes"):
            changed = {"participant": "CAST(n AS TEXT)", "sequence": "sequence + 1000 * n"}
            columns = ", ".join(changed.get(row[1], row[1]) for row in db.execute(f"PRAGMA table_info({table})"))
            copies = (
                f"WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c WHERE n < {decisions // LENGTH - 1})"
            )
            db.execute(
                f"{copies} INSERT INTO {table} SELECT {columns} FROM c CROSS JOIN {table} WHERE participant = '0'"
            )
        db.execute("UPDATE trial SET sequence = (SELECT max(sequence) FROM outcomes)")
    return powerbandit.Trial(protocol, path)


def as_the_log_grows(protocol, folder):
    with filled(protocol, folder / "small.db", 10**4) as small, filled(protocol, folder / "large.db", 10**6) as large:
        costs = {small: [], large: []}
        for number in range(LENGTH):
            for who in ("1a", "25b", "4999c"):
                for trial, times in costs.items():
                    trial.enroll(who)
                    times.append(seconds(lambda t=trial, w=who, n=number: t.decide(w, n, context={"x": 1})))
                    trial.record_outcome(who, number, number % 5)
        print(
            "A decision at 1,000,000 logged decisions costs "
            f"{np.mean(costs[large][3:]) / np.mean(costs[small][3:]):.2f} x one at 10,000"
        )
        print(f"The status at 1,000,000 takes {seconds(large.status):.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        written = powerbandit.save(powerbandit.plan(STUDY, trials=200), scratch)[1]
        over_http(written)
        as_the_log_grows(written, Path(scratch))
