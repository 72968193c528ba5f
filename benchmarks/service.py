"""The server's rate and latency on loopback with SQLite, and what a decision and the status cost as the log grows."""

import argparse
import http.client
import json
import os
import secrets
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from _common import seconds

import powerbandit
from powerbandit.service.monitoring.metrics import metrics_text

CLIENTS, LENGTH, TURNS = 8, 200, 10
STUDY = {
    "trial": {"participants": 30, "days": LENGTH},
    "context": {"x": {"distribution": "normal"}},
    "effect": {"moderators": "1 + x", "coefficients": [0.2, -0.1]},
    "outcome": {"sd": 1},
    "analysis": {"controls": "1 + day + lag(outcome)"},
}


def load(port, token, who, with_outcomes, turn):
    connection, latencies = http.client.HTTPConnection("127.0.0.1", port, timeout=120), []

    def put(path, body):
        connection.request(
            "PUT", f"/v1/participants/{who}{path}", json.dumps(body).encode(), {"Authorization": f"Bearer {token}"}
        )
        if b"participant" not in (answer := connection.getresponse().read()) or b"detail" in answer:
            raise RuntimeError(answer)

    put("", {})
    for number in range(turn * LENGTH // TURNS, (turn + 1) * LENGTH // TURNS):
        latencies.append(
            seconds(lambda n=number: put(f"/decisions/{n}", {"available": True, "context": {"x": n % 3 - 1}}))
        )
        if with_outcomes:
            put(f"/decisions/{number}/outcome", {"value": number % 5 - 2})
    return latencies


@contextmanager
def serving(python, folder, token):
    """A server that `python`'s own powerbandit has planned for. It gives the port and the process."""
    folder.mkdir()
    own = {key: value for key, value in os.environ.items() if key != "PYTHONPATH" or python == sys.executable}
    planning = f"import powerbandit; print(powerbandit.plan({STUDY!r}, trials=200).protocol.text())"
    (folder / "protocol.json").write_bytes(subprocess.check_output([python, "-c", planning], cwd=folder, env=own))
    command = [python, "-m", "powerbandit", "serve", "protocol.json", "--port", "0"]
    options = {"cwd": folder, "env": own | {"POWERBANDIT_TOKEN": token}, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(command, **options) as server:
        try:
            port = int(server.stderr.readline().split(":")[2].split(".")[0])
            time.sleep(2)
            yield port, server.pid
        finally:
            server.terminate()


def processor_seconds(pid):
    """NaN where there is no /proc."""
    if not (path := Path(f"/proc/{pid}/stat")).exists():
        return np.nan
    return sum(map(int, path.read_text().rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")


def over_http(pythons, folder):
    """The servers take turns, so that both meet the same load on the machine."""
    token, spent = secrets.token_hex(16), defaultdict(lambda: ([], [], []))
    with ExitStack() as stack, ThreadPoolExecutor(CLIENTS) as pool:
        servers = {name: stack.enter_context(serving(each, folder / name, token)) for name, each in pythons.items()}
        for outcomes, turn, (name, (port, pid)) in product((False, True), range(TURNS), servers.items()):
            latencies, elapsed, processor = spent[outcomes, name]
            start, before = time.perf_counter(), processor_seconds(pid)
            runs = [pool.submit(load, port, token, f"{outcomes}{at}", outcomes, turn) for at in range(CLIENTS)]
            latencies += [each for run in runs for each in run.result()]
            elapsed.append(time.perf_counter() - start)
            processor.append(processor_seconds(pid) - before)
    for (outcomes, name), (latencies, elapsed, processor) in spent.items():
        print(
            f"{name}: {len(latencies) / sum(elapsed):.0f} decisions a second{', each with its outcome' * outcomes}; "
            f"99th percentile {np.quantile(latencies, 0.99) * 1e3:.0f} ms; "
            f"{sum(processor) / len(latencies) * 1e3:.2f} ms of the server's processor time each"
        )


def filled(protocol, path, decisions):
    """One real participant's rows, copied under other ids. The copies' seals are wrong, which no decision reads."""
    with powerbandit.Trial(protocol, path) as trial:
        trial.enroll("0")
        for number in range(LENGTH):
            trial.decide("0", number, context={"x": number % 3 - 1})
            trial.record_outcome("0", number, number % 5 - 2)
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
        db.execute("UPDATE trial SET sequence = (SELECT max(sequence) FROM outcomes), last_seal = NULL")
    (trial := powerbandit.Trial(protocol, path)).enroll("last", entry_day=LENGTH)
    for number in range(3):  # a move of the calendar reads the last two days' rows, which must not be all the copies
        trial.decide("last", number, context={"x": 1})
    return trial


def processor_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def as_the_log_grows(protocol, folder):
    """Each status follows a new decision and its outcome, so it always has something to count."""

    def restarted(trial):
        with powerbandit.Trial(protocol, trial._store.backend.place) as again:
            again.status()

    with filled(protocol, folder / "small.db", 10**4) as small, filled(protocol, folder / "large.db", 10**6) as large:
        first = [processor_time(trial.status) for trial in (small, large)][1]
        costs = defaultdict(list)
        for number, who, trial in product(range(LENGTH // 2), ("1a", "25b", "4999c"), (small, large)):
            trial.enroll(who)
            work = {"A decision": partial(trial.decide, who, number, context={"x": 1})}
            work["An outcome"] = partial(trial.record_outcome, who, number, number % 5 - 2)
            if who == "1a":
                work["The status"] = trial.status
            elif who == "25b":
                work["The metrics"] = lambda trial=trial: metrics_text({"": trial.status()})
            elif number % 10 == 0:
                work["Opening the trial, with its first status"] = partial(restarted, trial)
            for name, each in work.items():
                costs[name, trial].append(processor_time(each))
    for name in dict.fromkeys(name for name, _ in costs):
        few, many = (np.mean(costs[name, trial][3:]) for trial in (small, large))
        print(f"{name}: {many * 1e3:.1f} ms at 1,000,000 logged decisions, which is {many / few:.2f} x that at 10,000")
    print(f"Counting all 1,000,000 afresh, as once after an upgrade or an erasure, takes {first:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="PYTHON", help="The interpreter of another install, to compare with.")
    parser.add_argument("--growth", action="store_true", help="Measure the costs as the log grows, and not the rate.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.growth:
            as_the_log_grows(powerbandit.plan(STUDY, trials=200).protocol, Path(scratch))
        else:
            over_http({"this": sys.executable} | ({"other": options.against} if options.against else {}), Path(scratch))
