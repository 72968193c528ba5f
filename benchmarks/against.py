"""`simulate`'s processor time beside another checkout's, on its examples: `against.py CHECKOUT [STUDY…]`.

The two take turns, and each cell is the least of three runs on one thread. `own` is mobile with a user's own policy.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from _common import ROOT

DECISIONS = 10_000_000


class Greedy:
    def start(self, setting, size):
        return np.zeros(size)

    def probability(self, state, decision):
        return np.where(state > 0, 0.8, 0.3)

    def update(self, state, decision, feedback):
        state += feedback.seen * (feedback.action - feedback.prob) * feedback.outcome


def time_each_line(checkout):
    import powerbandit

    for name in map(str.strip, sys.stdin):
        study = powerbandit.load_study(checkout / "examples" / f"{'mobile' if name == 'own' else name}.toml")
        trials = DECISIONS // (study.trial.participants * study.trial.days * study.trial.decisions_per_day)
        start = time.process_time()
        powerbandit.simulate(study, pi_min=0.2, trials=trials, jobs=1, policy=Greedy() if name == "own" else None)
        print(time.process_time() - start, flush=True)


def compare(checkout, names):
    def timer(source):
        environment = os.environ | {"PYTHONPATH": str(source / "src"), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, __file__, "--timer", checkout]
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)

    def seconds(process, name):
        print(name, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with timer(ROOT) as ours, timer(checkout) as theirs:
        for name in names or ["own", *sorted(path.stem for path in (checkout / "examples").glob("*.toml"))]:
            new, old = np.min([[seconds(each, name) for each in (ours, theirs)] for _ in range(3)], axis=0)
            print(f"{name:14} {new:5.2f} s against {old:5.2f} s: {new / old:.2f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--timer"]:
        time_each_line(Path(sys.argv[2]))
    else:
        compare(Path(sys.argv[1]) if sys.argv[1:] else ROOT, sys.argv[2:])
