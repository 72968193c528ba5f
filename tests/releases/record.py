"""Store what an install of powerbandit answers, for tests/test_release.py.

    cd tests && /path/to/that/install/bin/python -m releases.record second

Run it only with the release that the module names, to add a case. Stored protocols, databases and exports are kept,
as a database's secret is new each time.
"""

import importlib
import json
import sqlite3
import subprocess
import sys
import tempfile
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np

import powerbandit
from releases import calls, live, surface

SEEDS = range(100, 120)


def write(path, answers):
    """One line for each entry, so that a difference shows which entry changed."""
    lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in answers.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def keep_protocol(path, plan):
    path.parent.mkdir(exist_ok=True)
    path.write_text(plan.protocol.text(), encoding="utf-8")


def start_trial(protocol, tables, requests, folder):
    """Keep the protocol, and the database and the export halfway through the trial."""
    keep_protocol(protocol, powerbandit.plan(tables, trials=200, jobs=1))
    with powerbandit.Trial(protocol, db := folder / "first.db") as trial:
        live.send(trial, requests, range(live.HALF))
    with closing(sqlite3.connect(db)) as connection:
        protocol.with_suffix(".sql").write_text("\n".join(connection.iterdump()) + "\n", encoding="utf-8")
    export = ["export", protocol, "--db", db, "--out", protocol.with_suffix(".csv")]
    subprocess.run([sys.executable, "-m", "powerbandit", *export], check=True)


def spread(case):
    """Each figure's mean and standard deviation over the seeds."""
    runs = [case(seed) for seed in SEEDS]
    columns = {key: [run[key] for run in runs] for key in runs[0]}
    return {key: {"mean": np.mean(runs), "sd": np.std(runs, ddof=1)} for key, runs in columns.items()}


def main(release, scratch):
    def folder():
        return Path(tempfile.mkdtemp(dir=scratch))

    for name, (tables, options) in release.PLANS.items():
        if not (path := release.FOLDER / "protocols" / f"{name}.json").exists():
            keep_protocol(path, calls.planned(tables, options, 0))
    carried = {}
    for name, tables in release.TRIALS.items():
        if not (protocol := release.FOLDER / "trials" / f"{name}.json").with_suffix(".sql").exists():
            start_trial(protocol, tables, release.requests(name), folder())
        with live.restore(protocol, folder()) as trial:
            carried[name] = calls.plain(release.carry_on(name, trial))
    write(release.FOLDER / "live.json", carried)
    write(release.FOLDER / "exact.json", {name: case() for name, case in release.exact_cases().items()})
    with live.restore(release.FOLDER / "trials" / "two_arms.json", folder()) as trial:
        names = surface.python_api() | {"commands": surface.commands(), "service": surface.routes(trial)}
        names["results"] = surface.results(folder()) | surface.trial_results(trial)
    write(release.FOLDER / "surface.json", names)
    write(release.FOLDER / "random.json", {name: spread(case) for name, case in release.random_cases().items()})


if __name__ == "__main__":
    print(f"Recording {Path(powerbandit.__file__).parent}")
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(importlib.import_module(f"releases.{sys.argv[1]}"), scratch)
