"""The analysis's speed on HeartSteps, and how its time and memory grow, its false alarms, and its distal intervals."""

import sys
import tracemalloc
import warnings
from statistics import median

import numpy as np
import pandas as pd
from _common import ROOT, seconds

import powerbandit

sys.path.append(str(ROOT / "tests"))
from synthetic import DIRECT, INDIRECT, SOUND_MODEL, distal_log, sound_log

HEARTSTEPS = ROOT.parent / "shared" / "reference" / "heartsteps.csv"
MRTANALYSIS_SECONDS = 5


def cost(rows):
    random, decision = np.random.default_rng(0), np.arange(rows) % 200
    log = pd.DataFrame({"participant": np.arange(rows) // 200, "decision": decision, "day": decision // 5})
    log = log.assign(available=random.random(rows) < 0.8, prob=0.6, action=random.random(rows) < 0.6)
    log = log.assign(action=log.action & log.available, x=random.normal(size=rows), outcome=random.normal(size=rows))

    def fit():
        powerbandit.analyze(log, estimator="wcls", moderators="day", controls="day + x")

    time = min(seconds(fit) for _ in range(3))
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time, peak


def false_alarms(logs=1000):
    warned = sum(bool(powerbandit.analyze(sound_log(seed), **SOUND_MODEL).warnings) for seed in range(logs))
    print(f"Sound logs that draw any warning: {warned} of {logs:,}")


def distal_coverage(trials=2000):
    truth, covered = np.array([DIRECT + INDIRECT, DIRECT, INDIRECT]), []
    for log in map(distal_log, range(trials)):
        total = powerbandit.analyze(log, estimator="dcee", controls="x + trait").effects
        parts = powerbandit.analyze(log, estimator="mcee", controls="x + trait", mediator="m").effects
        both = pd.concat([total, parts])
        covered.append(((both.conf_low < truth) & (truth < both.conf_high)).to_numpy())
    rates = "dcee {:.1%}, mcee direct {:.1%} and indirect {:.1%}".format(*np.mean(covered, axis=0))
    print(f"Coverage with 100 participants: {rates} (SE {np.sqrt(0.95 * 0.05 / trials):.1%})")


def main():
    warnings.simplefilter("ignore", UserWarning)
    false_alarms()
    distal_coverage()
    if HEARTSTEPS.exists():
        log = pd.read_csv(HEARTSTEPS)
        options = {"id": "user", "time": "decision.index.nogap", "outcome": "jbsteps30.log", "action": "send"}
        options |= {
            "available": "avail",
            "prob": 0.6,
            "numerator": 0.6,
            "controls": "jbsteps30pre.log",
            "estimator": "wcls",
        }
        time = median(seconds(lambda: powerbandit.analyze(log, **options)) for _ in range(21))
        print(f"HeartSteps: {time * 1e3:.1f} ms, 1/{MRTANALYSIS_SECONDS / time:.0f} of MRTAnalysis's reported time")
    else:
        print(f"HeartSteps is skipped, as {HEARTSTEPS} is absent.")
    (time, peak), (more_time, more_peak) = cost(10**6), cost(10**7)
    print(
        f"1 to 10 million rows: time {more_time / time:.1f} x ({more_time:.1f} s), memory "
        f"{more_peak / peak:.1f} x ({more_peak / 1e9:.1f} GB)"
    )


if __name__ == "__main__":
    main()
