"""The figures in docs/learner.md. Name the parts to run, or none for all of them."""

import argparse
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from _common import MOBILE, ROOT, STUDIES

import powerbandit
from powerbandit import InputError, load_study, plan, simulate
from powerbandit.rehearsal import rehearse

NEW, POOLED = "hierarchical_thompson", "pooled_thompson"
WORLDS = ROOT / "benchmarks" / "worlds"
DESIGNS = [STUDIES / f"{name}.toml" for name in ("mobile", "ascb", "contextual")]
DESIGNS += [
    ROOT / "examples" / f"{name}.toml" for name in ("brushing", "engagement", "notifications", "smoking", "walking")
]


def read(path, policy=NEW, test="wald"):
    return load_study(path, {"policy.name": policy, "analysis.test": test})


def processor_time(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def compare(paths, trials, seeds):
    """Each learner's gain in return over even odds, as a share of the oracle's within the same bounds."""
    for path in paths:
        study, figures = read(path), []
        for seed in seeds:
            options = {"pi_min": 0.15, "trials": trials, "seed": seed, "jobs": 1}
            options["scenario"] = "truth" if "truth" in study.scenario else None
            even, oracle, pooled, new = (
                simulate(study, policy=name, **options).average_return for name in ("fixed", "oracle", POOLED, NEW)
            )
            shares = (f"{(each - even) / (oracle - even):6.3f}" for each in (pooled, new))
            figures.append(f"seed {seed}: {' '.join(shares)} of {oracle - even:<8.3g}")
        print(f"{path.stem:20} pooled, hierarchical;", *figures, flush=True)


def worlds(seed):
    compare(sorted(WORLDS.glob("*.toml")), 2000, (seed, seed + 1))


def further(seed):
    compare(sorted(WORLDS.glob("further/*.toml")), 500, (seed,))


def held_out(seed):
    """Worlds that were written after the defaults were fixed. Do not tune on them."""
    compare(sorted(WORLDS.glob("held_out/*.toml")), 500, (seed,))


def designs(seed):
    """Benefit shares at the closed form's bounds."""
    for path in DESIGNS:
        runs = [simulate(read(path, name), trials=1000, seed=seed, jobs=1) for name in (POOLED, NEW)]
        shares = (f"{run.benefit_share:.3f} ± {run.benefit_share_se:.3f}" for run in runs)
        print(f"{path.stem:14} pi_min {runs[0].pi_min:.3f}; pooled, hierarchical:", *shares, flush=True)


def speed(seed):
    """The least processor time of `simulate` in two turns, for about ten million decisions."""
    for path in [*DESIGNS, *sorted(WORLDS.glob("*.toml"))]:
        studies = [read(path, name) for name in (POOLED, NEW)]
        trial = studies[0].trial
        options = {"trials": 10**7 // (trial.participants * trial.days * trial.decisions_per_day), "jobs": 1}

        def run(study, options=options):
            return processor_time(lambda: simulate(study, pi_min=0.15, seed=seed, **options))

        pooled, new = np.min([[run(study) for study in studies] for _ in range(2)], axis=0)
        print(f"{path.stem:20} {new / pooled:.2f} x the time of {POOLED}", flush=True)


def live(seed):
    """Each participant has made a decision, and has its outcome. The two trials then take turns."""
    study = read(WORLDS / "one_a_day.toml")
    protocol, random = plan(study, trials=200, seed=seed, jobs=1).protocol, np.random.default_rng(seed)

    def decide(trial, who, number):
        spent = processor_time(lambda: trial.decide(str(who), number, context={"x": int(random.random() < 0.3)}))
        return spent, processor_time(lambda: trial.record_outcome(str(who), number, random.normal()))

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        few, many = (stack.enter_context(powerbandit.Trial(protocol, Path(folder, name))) for name in ("a.db", "b.db"))
        for trial, count in ((few, 50), (many, 5000)):
            for who in range(count):
                trial.enroll(str(who))
                decide(trial, who, 0)
        turns = [(who, 6 * day) for day in range(1, 7) for who in range(50)]
        costs = np.mean([[decide(trial, *turn) for trial in (few, many)] for turn in turns], axis=0)
    for name, (with_few, with_many) in zip(("A decision", "An outcome"), costs.T, strict=True):
        print(f"{name}: {with_many * 1e3:.2f} ms with 5,000 participants, {with_many / with_few:.2f} x that with 50")


def plans(seed, test="wald"):
    """Plan each world, and then simulate other trials at its bounds."""
    for path in sorted(WORLDS.glob("*.toml")):
        study = read(path, test=test)
        try:
            made = plan(study, seed=seed, jobs=1)
        except InputError as refusal:
            print(f"{path.stem:20} {test}: {refusal}", flush=True)
            continue
        options = {"protocol": made.protocol, "trials": 4000, "jobs": 1}
        run, null = (simulate(study, effect_scale=scale, seed=seed + 77 + scale, **options) for scale in (1, 0))
        print(
            f"{path.stem:20} {test}: pi_min {made.pi_min}, valid {made.valid}; power {run.rejection_rate:.3f}, "
            f"Type 1 error {null.rejection_rate:.3f}, coverage {run.coverage:.3f}, share {run.benefit_share:.2f}",
            flush=True,
        )


def level(seed):
    """Type 1 error by the Wald test, and with each trial tested alone against 19 replays."""
    cases = {
        "personal effects, sd 15": (MOBILE, 0.14, {"between_sd": 15}),
        "skew 6": (MOBILE, 0.14, {"set": {"outcome.skew": 6}}),
        "a rare event": (STUDIES / "rare_event.toml", 0.03, {}),
        "the next outcome falls by 10": (MOBILE, 0.14, {"extra_baseline": "-10 * lag(action)"}),
        "the baseline falls by 30 x dose(0.9)": (MOBILE, 0.14, {"extra_baseline": "-30 * dose(0.9)"}),
    }
    for label, (path, pi_min, scenario) in cases.items():
        options = {"pi_min": pi_min, "effect_scale": 0, "scenario": scenario, "seed": seed, "jobs": 1}
        runs = [simulate(read(path, name), trials=4000, **options) for name in (POOLED, NEW)]
        runs.append(simulate(read(path), trials=1500, replays=19, **options))
        rates = (f"{run.rejection_rate:.3f} ± {run.rejection_rate_se:.3f}" for run in runs)
        print(f"{label:38} Wald pooled, Wald hierarchical, exact hierarchical:", *rates, flush=True)


def rehearsals(seed):
    for path in (ROOT / "examples" / "brushing.toml", WORLDS / "further" / "two_a_day.toml"):
        protocol = plan(read(path), trials=200, seed=seed, jobs=1).protocol
        print(path.stem, rehearse(protocol, seed=seed).headline(), flush=True)


def exact_plans(seed):
    plans(seed, "rerandomization")


if __name__ == "__main__":
    everything = worlds, further, held_out, designs, speed, live, rehearsals, level, plans, exact_plans
    parts = {part.__name__: part for part in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.seed)
