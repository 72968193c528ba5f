"""Whether weekly reviews keep the power when attendance fades or noise rises, beside bounds that stay fixed."""

import argparse

from _common import STUDIES

from powerbandit import load_study, plan, simulate

OTHER_SHAPES = {
    "fades fast, then stays": {"set": {"trial.availability": "0.55 + 0.45 * exp(-day / 18)"}},
    "noise rises late": {"noise_scale": "sqrt(0.7 + 0.9 * (day / 55)^2)"},
    "noise falls": {"noise_scale": "sqrt(1.5 - day / 55)"},
}
"""Drifts that are not the straight lines of the study's own scenarios, nor the rule's exponentials."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    fixed = load_study(STUDIES / "drift.toml")
    reviewed = load_study(fixed, {"bounds.replan_days": 7})
    options = {"protocol": plan(reviewed, seed=seed, jobs=1).protocol, "seed": seed + 77, "trials": 10_000, "jobs": 1}
    for label, scenario in ({"as planned": None} | {name: name for name in fixed.scenario} | OTHER_SHAPES).items():
        runs = (simulate(study, scenario=scenario, **options) for study in (fixed, reviewed))
        figures = (f"{run.rejection_rate:.3f} / {run.benefit_share:.3f}" for run in runs)
        print(f"{label}: power / share, fixed and then reviewed:", *figures, flush=True)
