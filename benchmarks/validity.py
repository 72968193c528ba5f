"""The statistical figures in docs/benchmarks.md. Name the parts to run, or none for all of them."""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import MOBILE, STUDIES

import powerbandit
from powerbandit import load_study, simulate

NAMES = ("mobile", "ascb", "contextual")


def benefit():
    for name in NAMES:
        study = load_study(STUDIES / f"{name}.toml", {"policy.name": "pooled_thompson"})
        constant, scheduled = powerbandit.plan(study), powerbandit.plan(study, schedule=True)
        options = {"protocol": constant.protocol, "seed": 1}
        oracles = [
            simulate(study, protocol=each.protocol, policy="oracle", trials=20_000, seed=1)
            for each in (constant, scheduled)
        ]
        larger = {"outcome.sd": 1000 * study.outcome.sd, "outcome.baseline": f"1000 * ({study.outcome.baseline})"}
        larger["effect.coefficients"] = [1000 * value for value in study.effect.coefficients]
        runs = {
            "pooled": simulate(study, **options),
            "harmful": simulate(study, effect_scale=-1, **options),
            "rescaled": simulate(load_study(study, larger), **options),
            "thompson": simulate(study, policy="thompson", **options),
            "acts": simulate(study, policy="acts", **options),
        }
        print(
            name, f"pi_min {constant.pi_min}", *(f"{key} {run.benefit_share:.3f}" for key, run in runs.items()), end=" "
        )
        print(
            f"power {runs['pooled'].rejection_rate} type 1 {simulate(study, effect_scale=0, **options).rejection_rate}"
        )
        print(
            "  clipped oracle, constant then schedule:",
            *(f"regret {run.regret:.4g} power {run.rejection_rate};" for run in oracles),
        )
    study = load_study(MOBILE, {"effect.between_sd": 15, "trial.participants": 60, "policy.name": "pooled_thompson"})
    plan = powerbandit.plan(study)
    alone = simulate(study, protocol=plan.protocol, policy="thompson")
    print(
        f"personal effects: pi_min {plan.pi_min} pooled {plan.benefit_share:.3f} thompson {alone.benefit_share:.3f}",
        end=" ",
    )
    print(f"power {plan.power} type 1 {plan.type1_error}")


def pooling():
    """Type 1 error on the mobile study. Each true effect is zero once projected on the moderators."""
    trend = np.polyfit(np.arange(90), (-1.0) ** np.arange(90), 1)
    cases = {
        "no effect": ({}, {}),
        "staggered, late and missing": ({"trial.entry_days": 60, "outcome.delay": 2, "outcome.missing": 0.2}, {}),
        "wrong baseline": ({}, {"extra_baseline": "30 * sin(day / 5)"}),
        "effect alternates by day": ({}, {"extra_effect": f"10 * ((-1)^day - ({trend[0]} * day + {trend[1]}))"}),
        "unrecorded moderator": ({}, {"extra_effect": "10 * hidden"}),
        "personal effects, sd 5": ({}, {"between_sd": 5}),
        "personal effects, sd 15, planned": ({"effect.between_sd": 15}, {}),
    }
    for label, (changes, truth) in cases.items():
        study = load_study(MOBILE, changes | {"secondary.martingale.variance": "martingale"})
        runs = [
            simulate(study, pi_min=0.18, policy=name, scenario=truth | {"effect_scale": 0})
            for name in ("hierarchical_thompson", "pooled_thompson", "thompson")
        ]
        print(
            f"{label:34} hierarchical, pooled, alone (cluster, martingale):",
            *(list(run.rejection_rates.values()) for run in runs),
        )


def regret():
    study = load_study(
        STUDIES / "contextual.toml", {"outcome.baseline": 0, "analysis.controls": "1", "analysis.variance": "cluster"}
    )
    for name in ("oful", "acts", "bose"):
        runs = [
            simulate(load_study(study, {"trial.days": days}), pi_min=0.2, policy=name, trials=50)
            for days in (1_000, 4_000, 16_000)
        ]
        values = np.array([run.clipped_regret for run in runs])
        print(
            name,
            "regret at T = 1,000, 4,000, 16,000:",
            values.round(2),
            "exponents:",
            (np.diff(np.log(values)) / np.log(4)).round(2),
        )


def coverage(trials=3_000):
    warnings.simplefilter("ignore", UserWarning)  # the check on probabilities flags about 1 sound log in 1,000
    study = load_study(STUDIES / "contextual.toml", {"policy.name": "pooled_thompson", "effect.between_sd": 0.1})
    truth = 44.5 / 900 - 0.05 + 0.8 * 0.382 * 0.231 / np.sqrt(2 * np.pi)
    batches = simulate(study, pi_min=0.2, trials=trials, collect=lambda logs: logs).collected
    frames = (logs.frame(at) for logs in batches for at in range(len(logs.prob)))
    tables = pd.concat(powerbandit.evaluate(frame, "ifelse(z1 > 0, 0.9, 0.1)", study=study).tidy() for frame in frames)
    covered = ((tables.conf_low < truth) & (truth < tables.conf_high)).groupby(tables.estimator).mean()
    print("coverage:", covered[["self_normalized", "doubly_robust"]].round(4).to_dict())


def adapters(trials=300):
    study = {"trial": {"participants": 15, "days": 20}, "effect": {"coefficients": [0.45]}, "outcome": {"sd": 1}}
    protocol = powerbandit.plan(study).protocol
    for adapter in (powerbandit.MabwiserPolicy, powerbandit.VowpalWabbitPolicy):
        run = simulate(study, protocol=protocol, policy=adapter(), trials=trials, jobs=1)
        print(
            f"{adapter.__name__}: power {run.rejection_rate:.3f} (SE {run.rejection_rate_se:.3f}), "
            f"share {run.benefit_share:.2f}"
        )


if __name__ == "__main__":
    for part in (benefit, pooling, regret, coverage, adapters):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
