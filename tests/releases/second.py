"""What is stored of release 1fae82f, which wrote format 2."""

from functools import partial

import numpy as np

import powerbandit
from releases import live
from releases.calls import (
    ARMS,
    BINARY,
    FIXTURES,
    SignFollower,
    analysed,
    answer,
    plain,
    plan_figures,
    read,
    simulated,
    under_protocol,
)
from releases.calls import SMALL as FORMAT_1

FOLDER = FIXTURES / "release_2"
STUDIES = sorted(path.stem for path in (FOLDER / "studies").glob("*.toml"))
SMALL = FORMAT_1 | {"format": 2, "policy": {"name": "pooled_thompson"}}
EXACT = {"analysis.test": "rerandomization"}
COUNT = {"outcome.type": "count", "outcome.sd": None, "outcome.baseline": "exp(1.2 + 0.1 * tanh(x))"}
FEATURES = {
    "defaults": {"policy.name": None},
    "cooldown": {"trial.cooldown": 1},
    "ration": {"trial.decisions_per_day": 4, "trial.max_per_day": 1},
    "limits": {"bounds.lowest": 0.25, "bounds.highest": 0.6},
    "cost": {"effect.cost": "0.2 + 0.01 * day"},
    "dose": {"effect.moderators": "1 + dose(0.8)", "outcome.delay": 1},
    "carry-over": {"outcome.baseline": "3 - 0.4 * lag(action)"},
    "lower": {"outcome.better": "lower"},
    "nightly": {"policy.update_days": 2, "policy.warm_up_days": 2, "trial.entry_days": 3, "outcome.delay": 1},
    "skew": {"outcome.skew": 2, "outcome.baseline_sd": 0.5, "context.x.autocorrelation": 0.5},
    "plausible outcome": {"outcome.min": 1.5, "outcome.max": 5},
    "logical": {"effect.moderators": "0 + I(x > 0)"},
    "count": COUNT | {"outcome.zeros": 0.2, "outcome.dispersion": 0.3},
    "ratio": COUNT | {"effect.scale": "log_ratio", "effect.coefficients": [0.3, -0.1], "analysis.estimator": "emee"},
    "secondary": {"analysis.moderators": "1", "secondary.slope": {"moderators": "1 + x", "terms": ["x"]}},
}
REVIEWED = SMALL | {"bounds": {"replan_days": 3}}
PLANS = {
    "exact": (SMALL | {"analysis": SMALL["analysis"] | {"test": "rerandomization"}}, {}),
    "reviewed": (REVIEWED, {}),
    "engagement": (FOLDER / "studies" / "engagement.toml", {"trials": 20}),
}

TWO_ARMS = {
    "format": 2,
    "trial": {"participants": 12, "days": 6, "decisions_per_day": 2, "availability": 0.8, "entry_days": 3},
    "bounds": {"replan_days": 2},
    "context": {"x": {"distribution": "normal"}},
    "effect": {"moderators": "1 + x + dose(0.7)", "coefficients": [1.3, -0.4, -0.3], "cost": 0.6},
    "outcome": {"baseline": "3 + 0.5 * x", "sd": 1, "delay": 1},
    "analysis": {"moderators": "1", "controls": "1 + x + lag(outcome)", "test": "rerandomization", "replays": 199},
    "policy": {"temperature": 1.0, "update_days": 1, "warm_up_days": 1},
}
THREE_ARMS = TWO_ARMS | {
    "trial": TWO_ARMS["trial"] | {"participants": 24, "cooldown": 1},
    "effect": {"moderators": "1 + x"},
    "arm": {"a": {"coefficients": [1.4, 0.4]}, "b": {"coefficients": [1.3, -0.5]}},
    "policy": {"temperature": 1.0},
}
TRIALS = {"two_arms": TWO_ARMS, "three_arms": THREE_ARMS}
"""Each is reviewed and paused in both halves. Outcomes are late, missing, wild and corrected, and contexts too."""


def protocol_of(name):
    return FOLDER / "trials" / f"{name}.json"


def exported(name, **options):
    """The analysis of the files that the release exported halfway through a trial."""
    result = powerbandit.analyze(protocol_of(name).with_suffix(".csv"), study=protocol_of(name), jobs=1, **options)
    return plain(result.to_dict())


def distal(**options):
    result = powerbandit.analyze(FIXTURES / "distal.csv", outcome="final", controls="stress + home", **options)
    return plain(result.to_dict())


def exact_cases():
    """The calls whose draws are fixed by their seed."""
    cases = {}
    for name in STUDIES:
        study, few = FOLDER / "studies" / f"{name}.toml", {"trial.participants": 24}
        cases[f"closed_form {name}"] = partial(answer, "closed_form", study)
        cases[f"simulate {name}"] = partial(simulated, study, few, trials=2)
        cases[f"analyze {name}"] = partial(analysed, study, few, test="wald")
    reviewed = FOLDER / "protocols" / "engagement.json"  # its study file alone would get today's rule for reviews
    cases["simulate engagement"] = partial(simulated, reviewed, protocol=reviewed, trials=2)
    cases["analyze engagement"] = partial(analysed, reviewed, test="wald")
    for name, changes in FEATURES.items():
        cases[f"closed_form {name}"] = partial(answer, "closed_form", SMALL, changes)
        cases[f"simulate {name}"] = partial(simulated, SMALL, changes)
    for name in ("defaults", "cooldown", "dose", "nightly", "ratio", "secondary"):
        cases[f"simulate exact {name}"] = partial(simulated, SMALL, FEATURES[name] | EXACT, trials=3, replays=39)
        cases[f"analyze exact {name}"] = partial(analysed, SMALL, FEATURES[name] | EXACT, replays=99, jobs=1)
    for name in ("exact", "reviewed"):
        cases[f"simulate protocol {name}"] = partial(under_protocol, FOLDER / "protocols" / f"{name}.json")
    for name in TRIALS:
        cases[f"analyze export {name}"] = partial(exported, name)
        cases[f"analyze export {name} wald"] = partial(exported, name, test="wald")
    for name in ("less_available", "more_dropout", "wrong_autocorrelation", "skewed_noise"):
        cases[f"simulate scenario {name}"] = partial(simulated, SMALL, scenario=name)
    arms, binary = ARMS | {"format": 2}, BINARY | {"format": 2}
    return cases | {
        "simulate truth": partial(simulated, SMALL, truth={"outcome.sd": 2, "trial.dropout": 0.2}),
        "simulate exact together": partial(simulated, SMALL, EXACT, trials=60),
        "simulate exact arms": partial(simulated, arms, EXACT, trials=3, replays=39),
        "simulate exact binary": partial(simulated, binary, EXACT, trials=3, replays=39),
        "simulate own policy nightly": partial(simulated, SMALL, FEATURES["nightly"], policy=SignFollower()),
        "analyze exact arms": partial(analysed, arms, EXACT, replays=99, jobs=1),
        "analyze emee2": partial(read, "analyze", estimator="emee2", outcome="opened", controls="1 + stress"),
        "analyze splines": partial(read, "analyze", moderators="poly(day, 2)", controls="ns(stress, df = 3) + place"),
        "analyze dcee": partial(distal, estimator="dcee"),
        "analyze mcee": partial(distal, estimator="mcee", mediator="craving"),
    }


def random_cases():
    """Functions of a seed, whose draws a release may change. Their figures are held within Monte Carlo error."""
    return {"plan exact": partial(plan_figures, *PLANS["exact"])}


def requests(name):
    """(step, method, arguments, options), in order. Only those who enter in the first half leave their day unsaid."""
    random, signed = np.random.RandomState(2), {"operator": "tester"}  # this generator's stream is frozen
    calls = [(step, method, ("A test.",), signed) for step, method in ((3, "pause"), (4, "resume"))]
    calls += [(step, method, ("A test.",), signed) for step, method in ((13, "pause"), (14, "resume"))]
    for position, who in enumerate(live.PEOPLE):
        entry, leaves = {"j": 2, "k": 4, "l": 6}.get(who, position // 6 * 2), {"d": 3, "e": 7}.get(who, live.END)
        calls.append((entry, "enroll", (who,), {} if position < 5 else {"entry_day": entry // 2}))
        for number in range(leaves):
            x, noise = np.round(random.normal(size=2), 3).tolist()
            available, glitch, fate = random.uniform(size=3).tolist()
            context = {"x": None if glitch < 0.04 else 99.0 if glitch > 0.96 else x, "battery": 0.5}
            step, value = entry + number, 3 + 0.5 * x + 1.3 * noise
            calls.append((step, "decide", (who, number), {"available": available < 0.8, "context": context}))
            late, first = int(random.choice([0, 0, 1, 3])), None if fate < 0.12 else 900.0 if fate > 0.95 else value
            if fate > 0.05:
                calls.append((step + late, "record_outcome", (who, number, first), {}))
            if fate > 0.8:
                calls.append((step + late + 2, "record_outcome", (who, number, value - 1.5), {"revision": 2}))
            if number == 1:
                calls.append((step, "record_delivery", (who, number, glitch < 0.7), {}))
        if leaves < live.END:
            calls.append((entry + leaves, "withdraw", (who,), {}))
    if name == "three_arms":
        calls.append((5, "exclude", ("71", "A test."), signed))
    return sorted(calls, key=lambda call: call[0])


def carry_on(name, trial):
    answers = live.carry_on(trial, requests(name), protocol_of(name))
    status = trial.status()
    return answers | {
        "events": live.timeless(trial.export_events()).drop(columns=["details", "text", "seal"], errors="ignore"),
        "status": {key: status[key] for key in ("day", "bounds", "review", "participants")},
    }
