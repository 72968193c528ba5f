"""Whether a rule that depends on the context can do worse than the worst case, on random binary and count studies.

Each study is tried under rules that threshold a context or the day, and under the search's own policies. `design`
compares their least power with the closed form's, at its bounds. `plan` compares it with the plan's worst case.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np

from powerbandit import InputError, closed_form, load_study
from powerbandit.planning.plan import CONSTANT_FLOOR
from powerbandit.planning.prepared import prepare
from powerbandit.planning.search import Search
from powerbandit.policies.fixed import Always, Oracle
from powerbandit.simulation.runner import run_chunk
from powerbandit.simulation.workers import workers

CUTS = (("x", 0.5), ("z", 0.0), ("day", 9.5))


def random_study(random):
    """Twenty days of two decisions, with 1.35 to 5 times the participants that even odds need, and at most 120."""
    binary, ratio, arms = random.random() < 0.6, random.random() < 0.5, 3 if random.random() < 0.25 else 2
    level, by_x, by_z, by_day = random.uniform([-2, -1, -0.4, -0.04], [0, 4, 0.4, 0.04]).round(2)
    if binary:
        top = 0.58 if ratio else 0.84
        outcome = {
            "type": "binary",
            "baseline": f"0.04 + {top} * plogis({level} + {by_x} * x + {by_z} * z + {by_day} * day)",
        }
    else:
        outcome = {
            "type": "count",
            "baseline": f"0.2 + exp({level / 2} + {by_x / 2} * x + {by_z} * z + {by_day} * day)",
        }
        outcome["dispersion"] = round(random.uniform(0, 0.6), 2)
    size = 0.3 if ratio else 0.075 if binary else 0.3
    effects = (size * random.uniform([0.8, -0.5], [1.1, 0.3], (arms - 1, 2))).round(3).tolist()
    study = {
        "format": 2,
        "trial": {"participants": 50, "days": 20, "decisions_per_day": 2, "availability": 0.85},
        "context": {
            "x": {"distribution": "bernoulli", "p": round(random.uniform(0.3, 0.7), 2)},
            "z": {"distribution": "normal"},
        },
        "effect": {"moderators": "1 + x", "scale": "log_ratio" if ratio else "difference"},
        "outcome": outcome,
        "analysis": {
            "estimator": "emee" if ratio else "centered",
            "controls": str(random.choice(["1", "x", "x + z + day"])),
        },
        "policy": {"name": "fixed"},
    }
    if random.random() < 0.7:
        study["analysis"]["moderators"] = "1"
    if arms == 2:
        study["effect"]["coefficients"] = effects[0]
    else:
        study["arm"] = {name: {"coefficients": values} for name, values in zip("ab", effects, strict=True)}
        study["analysis"]["contrast"] = str(random.choice(["each", "joint", "(a + b) / 2"]))
    extra = random.choice(5)
    changes = [{}, {}, {"trial.cooldown": 1}, {"bounds.highest": 0.7}, {"effect.between_sd": size / 2}][extra]
    needed = closed_form(study := load_study(study, changes)).participants_needed
    participants = max(25, round(needed * np.exp(random.uniform(0.3, 1.6))))
    return load_study(study, {"trial.participants": participants}) if participants <= 120 else random_study(random)


@dataclass(frozen=True)
class Threshold:
    """Favour one arm above a cut in a variable, and another below it."""

    variable: str
    cut: float
    above: int
    below: int

    def __call__(self, values, situation, floors):
        favoured = np.where(values[self.variable] > self.cut, float(self.above), float(self.below)) + 0.0 * floors[0]
        return [1.0 * (favoured == arm) - 0.5 for arm in range(1, len(floors))]


def least_power(prepared, bounds, rules, seed, trials):
    """The least power of any test under these rules, and the rule. It is found on some draws and measured on others."""

    def power(name, seed, count):
        policy, preference = rules[name]
        job = replace(
            prepared.job(bounds, prepared.randomizer(policy, "clip"), seed, priced=False), preference=preference
        )
        tallies = [run_chunk(job, first, 100) for first in range(0, count, 100)]
        return min(np.mean([tally.rejections[test] / 100 for tally in tallies]) for test in prepared.targets)

    worst = min(rules, key=lambda name: power(name, seed, trials // 5))
    return power(worst, seed + 1, trials), worst


def rules_for(prepared, bounds):
    arms = range(prepared.model.arms)
    rules = {f"always {arm}": (Always(arm), None) for arm in arms} | {"oracle": (Oracle(), None)}
    rules |= {name: (Oracle(), preference) for name, preference in prepared.hard_policies(bounds).items()}
    for variable, cut in CUTS:
        for above, below in ((0, 1), (1, 0)) if len(arms) == 2 else ((0, 1), (1, 2), (2, 0)):
            rules[f"{above} if {variable} > {cut} else {below}"] = Oracle(), Threshold(variable, cut, above, below)
    return rules


def check_design(study, seed, trials):
    prepared, design = prepare(study), closed_form(study)
    bounds = prepared.closed_form_bounds()
    power, rule = least_power(prepared, bounds, rules_for(prepared, bounds), seed, trials)
    promised, warned = design.tests.power_at_bounds.min(), any("Use plan" in warning for warning in design.warnings)
    words = f"floors {bounds.floors[0].round(3)}, formula {promised:.3f}, simulated {power:.3f} ({rule})"
    return warned or abs(promised - power) <= 0.1, f"{words}, warns" if warned else words


def check_plan(study, seed, trials):
    """It runs the plan's search, without the further simulations that only the report needs."""
    prepared = prepare(study)
    with workers(jobs=1) as pool:
        try:
            confirmed = Search(prepared, pool, trials, seed, CONSTANT_FLOOR, stops_early=False).run(
                prepared.randomizer()
            )
        except InputError as error:
            return False, f"refused: {error}"
    planned = min(run.rejection_rates[test] for run in confirmed.extremes.values() for test in prepared.targets)
    power, rule = least_power(prepared, confirmed.bounds, rules_for(prepared, confirmed.bounds), seed + 77, trials)
    errors = (power - planned) / np.sqrt((planned * (1 - planned) + power * (1 - power)) / trials)
    return errors > -2.5, f"planned {planned:.3f}, least {power:.3f} ({rule}), {errors:+.1f} standard errors"


if __name__ == "__main__":
    checks = {"design": check_design, "plan": check_plan}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=checks)
    parser.add_argument("--studies", type=int, default=30)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    passed = 0
    for number in range(arguments.studies):
        study = random_study(np.random.default_rng([arguments.seed, number]))
        holds, words = checks[arguments.part](study, arguments.seed, arguments.trials)
        kind = f"{study.outcome.type}, {study.analysis.estimator}, {max(2, len(study.arm) + 1)} arms"
        print(f"{number}. {kind}, N = {study.trial.participants}: {words}{'' if holds else '  MISSED'}", flush=True)
        passed += holds
    print(f"{passed} of {arguments.studies} hold")
