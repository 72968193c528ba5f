"""The simulator's speed, scaling and memory, with the test included. Name the parts to run, or none for all."""

import subprocess
import sys
import tempfile
from statistics import median

import numpy as np
from _common import MOBILE, ROOT, STUDIES, peak_megabytes, seconds

import powerbandit

TRIALS, DECISIONS = 20_000, 20 * 90
POLICIES = ("fixed", "oracle", "acts", "bose", "linucb", "oful", "thompson", "pooled_thompson", "ucbvi")
POLICIES += ("hierarchical_thompson",)


def baseline(trials=TRIALS):
    """Single-threaded NumPy drawing one normal and one uniform number for each decision, into arrays that
    fit its cache.
    """
    random, out = np.random.default_rng(0), np.empty(10 * DECISIONS)

    def draw():
        for _ in range(500):
            random.standard_normal(out=out)
            random.random(out=out)

    return seconds(draw) * trials / 5_000


def simulated(changes=None, trials=TRIALS, jobs=2, **options):
    study = powerbandit.load_study(MOBILE, changes)
    return powerbandit.simulate(study, pi_min=0.18, trials=trials, jobs=jobs, **options).seconds


def studies():
    """Each cell is the best of three spaced runs, as other work on a shared machine only ever adds time."""
    paths = [STUDIES / "lagged.toml", *sorted((ROOT / "examples").glob("*.toml"))]
    rounds = []
    for _ in range(3):
        rounds.append({})
        for path in paths:
            for test in ("wald", "rerandomization"):
                study = powerbandit.load_study(path, {"analysis.test": test})
                decisions = study.trial.participants * study.trial.days * study.trial.decisions_per_day
                trials = 20_000_000 // decisions
                own = powerbandit.simulate(study, trials=trials, jobs=2).seconds
                rounds[-1][path.stem, test] = own, baseline(trials * decisions / DECISIONS)
    for path in paths:
        best = [np.min([times[path.stem, test] for times in rounds], axis=0) for test in ("wald", "rerandomization")]
        print(f"{path.stem:14} Wald, then re-randomization:", *(f"{own / base:.1f} x" for own, base in best))


def policies():
    print(f"Baseline: {baseline() / TRIALS / DECISIONS * 1e9:.1f} ns a decision")
    pairs = [(simulated(jobs=1), simulated(), baseline()) for _ in range(5)]
    print(f"ACTS with clip: {median(two / base for _, two, base in pairs):.2f} x the baseline")
    print(f"Two threads: {median(one / two for one, two, _ in pairs):.2f} x as fast as one")
    wrappers = ("clip", "drop", "flip", "none")
    rounds = [  # other work on a shared machine only ever adds time, so each cell is the best of three spaced runs
        {
            (name, each): (simulated(policy=name, wrapper=each, trials=8_000), baseline(8_000))
            for name in POLICIES
            for each in wrappers
        }
        for _ in range(3)
    ]
    for name in POLICIES:
        best = {each: np.min([times[name, each] for times in rounds], axis=0) for each in wrappers}
        print(f"{name:16}", *(f"{each} {own / base:.2f} " for each, (own, base) in best.items()))


def scaling():
    usual = median(simulated(trials=10_000) for _ in range(3))
    larger = {"trials": simulated(trials=100_000)}
    larger |= {key: simulated({f"trial.{key}": size}, 10_000) for key, size in (("participants", 200), ("days", 900))}
    print("Time at ten times the size:", *(f"{key} {time / usual:.1f} x " for key, time in larger.items()))
    small, large = (
        peak_megabytes(f"import powerbandit; powerbandit.simulate({str(MOBILE)!r}, trials={n})") for n in (10**5, 10**6)
    )
    print(f"Peak memory: {large:.0f} MB for 1,000,000 trials, {large / small:.2f} x that for 100,000")

    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "powerbandit", "plan", MOBILE, "--out", folder]
        time = [seconds(lambda: subprocess.run(command, check=True, capture_output=True)) for _ in range(2)][-1]
    print(f"plan, from start to report: the baseline for {time / baseline(1):,.0f} trials")


def adapters():
    for adapter in (powerbandit.MabwiserPolicy, powerbandit.VowpalWabbitPolicy):
        print(f"{adapter.__name__}: {simulated(policy=adapter(), trials=4, jobs=1) / baseline(4):,.0f} x the baseline")


if __name__ == "__main__":
    for part in (policies, studies, scaling, adapters):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
