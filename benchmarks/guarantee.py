"""Whether plans keep their promise on skewed outcomes and wrong guesses. Name the parts to run, or none for all.

`--seed N` changes every draw, and `--out DIR` keeps each plan's report. The raw step counts need ../shared, and are
skipped without it.
"""

import argparse
import re
from pathlib import Path

from _common import MOBILE, ROOT, STUDIES, seconds

from powerbandit import load_study, plan, save, simulate

POOLED = {"policy.name": "pooled_thompson"}
EXACT = {"analysis.test": "rerandomization"}
SKEWED = [path for path in (STUDIES / "rare_event.toml", ROOT.parent / "shared/cases/raw_steps.toml") if path.exists()]


def rate(run):
    return f"{run.rejection_rate:.4f} ± {run.rejection_rate_se:.4f}"


def rates(run):
    return " / ".join(f"{rate:.4f}" for rate in run.rejection_rates.values())


def checked(label, study, seed):
    """Plan the study, and then simulate other trials at its bounds. Several tests' rates are in the plan's order."""
    made, runs = [], []
    planning = seconds(lambda: made.append(plan(study, seed=seed, jobs=arguments.jobs)))
    (result,) = made
    if arguments.out:
        save(result, arguments.out / re.sub(r"\W+", "_", label))
    options = {"protocol": result.protocol, "jobs": arguments.jobs}
    simulating = seconds(lambda: runs.append(simulate(study, seed=seed + 77, **options)))
    (run,), null = runs, simulate(study, effect_scale=0, seed=seed + 78, **options)
    print(
        f"{label}: {result.pi_min} to {result.pi_max}, set by {list(result.set_by.values())}, valid {result.valid}; "
        f"power {rates(run)}, Type 1 error {rates(null)}, coverage {run.coverage:.3f}, share "
        f"{run.benefit_share:.3f}, best constant {result.best_constant_share:.3f}; plan {planning / simulating:.1f} x",
        flush=True,
    )
    return result


def joint(seed):
    checked("messages", ROOT / "examples" / "messages.toml", seed)


def contrasts(seed):
    """Also where both prompts work equally well, so that the test of their difference has nothing to find."""
    study = load_study(ROOT / "examples" / "prompts.toml")
    result = checked("prompts", study, seed)
    truth = {"arm.effortful.coefficients": study.arm["brief"].coefficients}
    run = simulate(study, protocol=result.protocol, truth=truth, seed=seed + 79, jobs=arguments.jobs)
    print(f"  with equal prompts, the tests reject {rates(run)}", flush=True)


def missing(seed):
    for test in ("wald", "rerandomization"):
        checked(f"missing_by_arm, {test}", load_study(STUDIES / "missing_by_arm.toml", {"analysis.test": test}), seed)


def real_trials(seed):
    for name in ("brushing", "walking", "notifications", "smoking", "engagement"):
        test = "rerandomization" if name == "brushing" else "wald"
        checked(f"{name}, {test}", load_study(ROOT / "examples" / f"{name}.toml", {"analysis.test": test}), seed)


def skewed(seed):
    for path in SKEWED:
        for test in ("wald", "rerandomization"):
            checked(f"{path.stem}, {test}", load_study(path, {"analysis.test": test}), seed)


def level(seed):
    """Type 1 error, with each trial tested alone against 99 replays."""
    mobile = load_study(MOBILE, POOLED)
    cases = {path.stem: (path, 0.03, {}) for path in SKEWED}
    cases["personal effects, sd 15"] = mobile, 0.14, {"between_sd": 15}
    cases["carry-over: a treatment lowers the next outcome by 10"] = (
        mobile,
        0.14,
        {"extra_baseline": "-10 * lag(action)"},
    )
    cases["carry-over: the baseline falls by 30 x dose(0.9)"] = mobile, 0.14, {"extra_baseline": "-30 * dose(0.9)"}
    for label, (study, pi_min, scenario) in cases.items():
        options = {"pi_min": pi_min, "effect_scale": 0, "scenario": scenario, "seed": seed}
        wald, exact = simulate(study, **options), simulate(study, replays=99, trials=4000, **options)
        print(
            f"{label}: Wald {wald.rejection_rate:.4f},",
            f"exact {rate(exact)}",
            flush=True,
        )


def benefit(seed):
    for moderators in (None, "1"):
        study = load_study(MOBILE, POOLED | EXACT | {"analysis.moderators": moderators})
        result = checked(f"mobile, exact test of {moderators or 'three terms'}", study, seed)
        alone = simulate(study, protocol=result.protocol, replays=199, trials=4000, seed=seed + 79)
        print(f"  the plan's power {result.power:.3f}; tested alone {rate(alone)}")


def replanning(seed):
    study = load_study(MOBILE, POOLED | {"bounds.replan_days": 7})
    fixed, options = load_study(MOBILE, POOLED), {"protocol": plan(study, seed=seed).protocol, "seed": seed + 77}
    truths = [{}, {"outcome.sd": 24}, {"outcome.sd": 36}, {"outcome.autocorrelation": 0.55}]
    for truth in (*truths, {"trial.availability": 0.8}, {"trial.dropout": 0.4}):
        runs = [simulate(each, truth=truth, **options) for each in (fixed, study)]
        null = simulate(study, truth=truth, effect_scale=0, **options)
        figures = (f"{run.rejection_rate:.3f} / {run.benefit_share:.3f}" for run in runs)
        print(
            truth,
            "power / share, fixed and then solved again:",
            *figures,
            f"Type 1 error {null.rejection_rate:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (real_trials, joint, contrasts, missing, skewed, level, benefit, replanning)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments.seed)
