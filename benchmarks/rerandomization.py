"""The re-randomization test: its speed on a trial of HeartSteps' size, and where it is only approximate.

Name parts to run only those: speeds, approximate, nulls, teams.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

from _common import ROOT, seconds
from engine import DECISIONS, TRIALS, baseline

import powerbandit

sys.path.insert(0, str(ROOT / "tests"))
from exact_test.scripted import script, serve
from support import logs_of, protocol_for
from synthetic import teams_log

REPLAYS = 9_999
STUDY = {
    "format": 2,
    "trial": {"participants": 37, "days": 41, "decisions_per_day": 5, "availability": 0.8, "entry_days": 10},
    "context": {"x": {"distribution": "normal"}},
    "effect": {"moderators": "1 + day", "coefficients": [0.3, -0.01]},
    "outcome": {"baseline": "3 + 0.5 * x", "sd": 1.2},
    "analysis": {"controls": "1 + day + x + lag(outcome)", "test": "rerandomization"},
    "policy": {"name": "pooled_thompson"},
}
HARDER = {
    "trial": STUDY["trial"] | {"cooldown": 1, "max_per_day": 2},
    "effect": STUDY["effect"] | {"between_sd": 0.1},
    "analysis": STUDY["analysis"] | {"controls": "1 + day + x + lag(outcome) + dose(0.9)"},
    "bounds": {"replan_days": 7},
}
STUDIES = {
    "acts": STUDY | {"policy": {"name": "acts"}},
    "pooled": STUDY,
    "pooled, rules, dose, reviews": STUDY | HARDER,
}


def speed(name, log, protocol):
    """The best of three runs of all of `analyze`, as other work on a shared machine only ever adds time."""

    def once():
        start = time.process_time()
        wall = seconds(lambda: powerbandit.analyze(log, study=protocol, replays=REPLAYS, jobs=2))
        cpu, start = time.process_time() - start, time.process_time()
        base = baseline(TRIALS) / (TRIALS * DECISIONS)
        return wall, cpu, base, (time.process_time() - start) / (5_000 * DECISIONS)

    assert powerbandit.analyze(log, study=protocol, replays=19).rerandomization.exact
    wall, cpu, base, base_cpu = map(min, zip(*(once() for _ in range(3)), strict=True))
    count = REPLAYS * len(log)
    print(
        f"{name:44}{len(log):,} decisions: {wall:.1f} s, {wall / count / base:.1f} x the baseline; "
        f"{cpu / count * 1e9:.0f} ns of CPU each, or on two idle cores {cpu / 2 / count / base_cpu:.1f} x"
    )


def speeds():
    for name, study in STUDIES.items():
        protocol = protocol_for(study)
        speed(f"Plain log, {name}", logs_of(study)[0].frame(), protocol)
        with tempfile.TemporaryDirectory() as folder:
            export = serve(protocol, Path(folder) / "trial.db", script(study, 0, late=0.2, corrected=0.1))
        speed(f"Live export, {name}", export, protocol)


def approximate(trials=4_000, seed=0):
    """Each trial is tested alone. The tested effect is 0, and another is not."""
    shared = {"format": 2, "trial": {"participants": 20, "days": 40}}
    shared |= {"context": STUDY["context"], "outcome": {"baseline": "3 + 0.5 * x", "sd": 1}}
    shared |= {"analysis": {"controls": "1 + x"}, "policy": STUDY["policy"]}
    slope = shared | {"effect": {"moderators": "1 + x", "coefficients": [0.3, 0.3]}}
    arms = shared | {"effect": {"moderators": "1"}, "arm": {"a": {"coefficients": [0.3]}, "b": {"coefficients": [0.3]}}}
    cases = {
        "slope": (slope | {"secondary": {"slope": {"terms": ["x"]}}}, "effect.coefficients", lambda size: [size, 0]),
        "primary: b": (arms, "arm.a.coefficients", lambda size: [size]),
    }
    for test, (study, key, values) in cases.items():
        for size in (0.2, 0.5):
            truth = {key: values(size)} | ({"arm.b.coefficients": [0]} if study is arms else {})
            options = {"pi_min": 0.1, "truth": truth, "trials": trials, "seed": seed}
            exact, wald = (powerbandit.simulate(study, replays=replays, **options) for replays in (39, None))
            print(f"Test '{test}', other effect {size} sd: {exact.rejection_rates[test]:.3f} by replays, ", end="")
            print(f"{wald.rejection_rates[test]:.3f} by Wald; coverage {exact.coverage:.3f}")


SKIPPED = {
    "format": 3,
    "trial": {"participants": 50, "days": 30, "decisions_per_day": 2},
    "context": {"mood": {"distribution": "normal"}},
    "effect": {"coefficients": [0.2]},
    "outcome": {"baseline": "0.6 * mood", "sd": 0.8, "missing": "plogis(-1.7 + action * (0.7 + 0.8 * mood))"},
    "analysis": {"missing_model": "action * mood"},
}
PROMPTS, MESSAGES = (ROOT / "examples" / name for name in ("prompts.toml", "messages.toml"))
NULLS = {
    "Outcomes missing by arm": (SKIPPED, {}, {"effect.coefficients": [0]}),
    "Equal differences": (
        MESSAGES,
        {"analysis.contrast": "benefit - opportunity"},
        {"arm.opportunity.coefficients": [0.16]},
    ),
    "Equal ratios": (
        PROMPTS,
        {"analysis.contrast": "brief - effortful", "analysis.alternative": "benefit"},
        {"arm.effortful.coefficients": [0.36, 0.2]},
    ),
    "Opposite log ratios": (PROMPTS, {}, {"arm.brief.coefficients": [0.5, 0], "arm.effortful.coefficients": [-0.5, 0]}),
}
"""Each study, the changes to its plan, and a truth in which its null holds while treatment does something."""


def nulls(trials=4_000, seed=0):
    for name, (source, changes, truth) in NULLS.items():
        rates = []
        for test in ("rerandomization", "wald"):
            study = powerbandit.load_study(source, changes | {"analysis.test": test})
            result = powerbandit.simulate(study, pi_min=0.15, truth=truth, trials=trials, seed=seed, jobs=1)
            rates.append(f"{result.rejection_rate:.4f} by {test}")
        print(f"{name}: {', '.join(rates)}", flush=True)


def teams(trials=2_000):
    """The Wald test, where whole teams were randomized and treatment has no effect."""
    for count in (6, 20):
        logs = (teams_log(seed, teams=count) for seed in range(trials))
        results = [powerbandit.analyze(log, cluster="team") for log in logs]
        rejected, warned = (
            sum(each.joint["p_value"] <= 0.05 for each in results),
            sum(bool(each.warnings) for each in results),
        )
        print(f"{count} teams of 4: {rejected / trials:.4f} rejected, {warned} of {trials} with a warning", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    parts = {part.__name__: part for part in (speeds, approximate, nulls, teams)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
