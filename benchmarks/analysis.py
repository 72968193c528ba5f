"""The analysis's false alarms and intervals, and how its time and memory grow. Name parts to run only those."""

import os
import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from _common import ROOT, seconds

import powerbandit
from powerbandit.planning.prepared import prepare
from powerbandit.planning.uncertainty import effect_size

sys.path.append(str(ROOT / "tests"))
from synthetic import DIRECT, INDIRECT, SOUND_MODEL, distal_log, sound_log

HEARTSTEPS = ROOT.parent / "shared" / "reference" / "heartsteps.csv"
MRTANALYSIS_SECONDS = 5


def large_log(rows, stamped=False):
    """With `stamped`, its only time is an ISO timestamp in UTC, and no two are the same."""
    random, (person, decision) = np.random.default_rng(0), np.divmod(np.arange(rows), 200)
    log = pd.DataFrame({"participant": person, "decision": decision, "day": decision // 5})
    log = log.assign(available=random.random(rows) < 0.8, prob=0.6, action=random.random(rows) < 0.6)
    log = log.assign(action=log.action & log.available, x=random.normal(size=rows), outcome=random.normal(size=rows))
    if not stamped:
        return log
    sent = np.datetime64("2026-01-01T00:00:00.000") + 17_280_000 * decision + 1001 * person
    return log.drop(columns=["decision", "day"]).assign(sent=np.char.add(sent.astype(str), "Z"))


def fit(log, **options):
    powerbandit.analyze(log, estimator="wcls", moderators="day", controls="day + x", **options)


def cost(log, repeats, **options):
    """The least processor time, and the least of it outside the system, which mostly hands out fresh memory."""
    times = []
    for _ in range(repeats):
        before = os.times()
        fit(log, **options)
        times.append(np.subtract(os.times()[:2], before[:2]))
    return np.sum(times, axis=1).min(), np.min(times, axis=0)[0]


def peak_bytes(log):
    tracemalloc.start()
    fit(log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed():
    log, larger = large_log(10**6), large_log(10**7)
    (time, own_time), (more_time, more_own_time) = cost(log, 5), cost(larger, 5)
    peak = peak_bytes(log)
    print(f"A million rows: {time:.2f} s, {peak / 1e6:.0f} MB")
    print(
        f"Ten million: time {more_time / time:.1f} x ({more_own_time / own_time:.1f} x outside the system), memory "
        f"{peak_bytes(larger) / peak:.1f} x"
    )
    stamped = cost(large_log(10**6, stamped=True), 3, time="sent", timezone="America/New_York")[0]
    print(f"A million distinct ISO timestamps, moved to a zone: time {stamped / time:.1f} x")


def false_alarms(logs=1000):
    warned = [each for seed in range(logs) if (each := powerbandit.analyze(sound_log(seed), **SOUND_MODEL).warnings)]
    print(
        f"Sound logs that draw any warning: {len(warned)} of {logs:,}", *(each[0][:70] for each in warned), sep="\n  "
    )


def null_pilots(pilots=1000):
    """Pilots of 10 to 40 participants, with three effect terms and no effect."""
    study = {"format": 2, "trial": {"participants": 60, "days": 20}, "effect": {"moderators": "1 + day + x"}}
    clear = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(pilots):
            random = np.random.default_rng(seed)
            person, day = np.indices((random.choice([10, 20, 40]), 20)).reshape(2, -1)
            log = pd.DataFrame({"participant": person, "decision": day, "available": 1, "prob": 0.5})
            log = log.assign(action=random.integers(0, 2, len(log)), x=random.normal(size=len(log)))
            log.assign(outcome=random.normal(size=len(log))).to_csv(path := Path(folder, "pilot.csv"), index=False)
            clear += effect_size(prepare(study | {"pilot": {"file": str(path)}})).low > 0
    print(f"Null pilots whose interval for the effect's size leaves out 0: {clear} of {pilots:,}")


def distal_coverage(trials=2000):
    truth, covered = np.array([DIRECT + INDIRECT, DIRECT, INDIRECT]), []
    for log in map(distal_log, range(trials)):
        total = powerbandit.analyze(log, estimator="dcee", controls="x + trait").effects
        parts = powerbandit.analyze(log, estimator="mcee", controls="x + trait", mediator="m").effects
        both = pd.concat([total, parts])
        covered.append(((both.conf_low < truth) & (truth < both.conf_high)).to_numpy())
    rates = "dcee {:.1%}, mcee direct {:.1%} and indirect {:.1%}".format(*np.mean(covered, axis=0))
    print(f"Coverage with 100 participants: {rates} (SE {np.sqrt(0.95 * 0.05 / trials):.1%})")


def heartsteps():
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


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    for part in (false_alarms, null_pilots, distal_coverage, heartsteps, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
