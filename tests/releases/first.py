"""What is stored of release d1fcb6c, which wrote format 1."""

import tempfile
import tomllib
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import powerbandit
from releases import live
from releases.calls import (
    ARMS,
    BINARY,
    FIXTURES,
    SMALL,
    SignFollower,
    analysed,
    answer,
    plan_figures,
    read,
    simulated,
    under_protocol,
)

FOLDER = FIXTURES / "release_1"
HEARTSTEPS = FOLDER.parents[3] / "shared" / "reference" / "heartsteps.csv"
"""It may not be copied into the project, so no row of it is stored: see `digest`."""
_SCRATCH = tempfile.TemporaryDirectory()
STUDIES = sorted(path.stem for path in (FOLDER / "studies").glob("*.toml"))
POLICIES = ("fixed", "oracle", "acts", "bose", "linucb", "oful", "thompson", "pooled_thompson", "ucbvi")
SEVERAL_ARMS = ("fixed", "oracle", "acts", "thompson", "pooled_thompson")
WRAPPERS = ("clip", "drop", "flip", "none")
SCENARIOS = (
    *("smaller_effect", "larger_effect", "harmful_effect", "wrong_baseline", "missing_moderator", "nonlinear_effect"),
    *("personal_effects", "more_noise", "less_noise", "weekend_noise"),
)
FEATURES = {
    "dropout": {"trial.dropout": 0.3},
    "entry": {"trial.entry_days": 4},
    "delay": {"outcome.delay": 2},
    "missing": {"outcome.missing": "0.1 + 0.01 * day"},
    "messy": {"trial.dropout": 0.3, "trial.entry_days": 3, "outcome.missing": 0.15, "outcome.delay": 2},
    "personal": {"effect.between_sd": 0.3, "context.x.per": "participant"},
    "lagged truth": {"outcome.baseline": "3 + 0.2 * lag(outcome) - 0.3 * lag(action)"},
    "lagged moderator": {"effect.moderators": "1 + lag(action)", "outcome.delay": 1, "outcome.missing": 0.1},
    "lagged availability": {"trial.availability": "0.9 - 0.4 * lag(action)"},
    "habituation": {"habituation.levels": 4, "effect.moderators": "1 + habituation", "trial.entry_days": 2},
    "martingale": {"analysis.variance": "martingale"},
    "asymptotic": {"analysis.variance": "asymptotic"},
}
PLANS = {
    "small": (SMALL, {}),
    "schedule": (SMALL | {"effect": {"moderators": "1 + day", "coefficients": [1.0, -0.12]}}, {"schedule": True}),
    "arms": (ARMS, {}),
    "binary": (BINARY | {"policy": {"name": "pooled_thompson"}}, {}),
}
TWO_ARMS = {
    "trial": {"participants": 40, "days": 8, "decisions_per_day": 2, "availability": 0.8},
    "context": {"x": {"distribution": "normal"}, "place": {"distribution": "categorical", "levels": ["away", "home"]}},
    "effect": {"moderators": "1 + x + lag(action)", "coefficients": [0.4, -0.4, -0.2]},
    "outcome": {"baseline": "3 + 0.5 * x", "sd": 1, "autocorrelation": 0.4, "delay": 1},
    "analysis": {"controls": "1 + x + place + lag(action) + lag(outcome)"},
    "policy": {"name": "pooled_thompson", "temperature": 1.0},
}
THREE_ARMS = TWO_ARMS | {
    "effect": {"moderators": "1 + x"},
    "arm": {"a": {"coefficients": [0.6, 0.4]}, "b": {"coefficients": [0.5, -0.5]}},
    "analysis": {"controls": "1 + x + place + lag(outcome)"},
    "policy": {"name": "pooled_thompson", "wrapper": "flip"},
}
TRIALS = {"two_arms": TWO_ARMS, "three_arms": THREE_ARMS}
"""A pooled learner with lags, and outcomes that are late, missing, out of order and corrected."""


class PooledFollower(SignFollower):
    """A user's policy that learns across participants."""

    def contribution(self, state):
        return state["score"][:, None].copy()

    def probability(self, state, decision):
        pooled = np.repeat(decision.pooled[:, 0], len(decision.index) // len(decision.pooled))
        return 0.5 + 0.5 * np.tanh(0.1 * pooled + 0.1 * decision.controls[:, 1])


class Fatigue:
    """A user's environment."""

    def start(self, draws):
        return {"sent": np.zeros(draws.size)}

    def observe(self, state, known, draws):
        x = draws.normal("weather")
        effect = (0.5 - 0.2 * x) * 0.9 ** state["sent"]
        return powerbandit.Situation(baseline=3 - 0.1 * known["day"], effect=effect, context={"x": x})

    def respond(self, state, situation, action, draws):
        state["sent"] += action
        return situation.baseline + action * situation.effect + draws.normal("noise")


def shrink(proposal, pi_min, pi_max, uniform):
    """A user's wrapper."""
    prob = pi_min + (pi_max - pi_min) * proposal
    action = (uniform < prob).astype(float)
    return powerbandit.Assignment(action, prob, action, prob)


def study(name):
    path = FOLDER / "studies" / f"{name}.toml"
    if name != "heartsteps":
        return path
    tables = tomllib.loads(path.read_text(encoding="utf-8"))
    return tables | {"pilot": tables["pilot"] | {"file": str(_without_gaps())}}


@cache
def _without_gaps():
    """The release read the pilot's rows as consecutive. Today the 12 absent decisions would count as unavailable."""
    if not HEARTSTEPS.exists():
        return HEARTSTEPS
    log = pd.read_csv(HEARTSTEPS, dtype=str, keep_default_na=False)
    log["decision.index.nogap"] = log.groupby("user").cumcount()
    log.to_csv(path := Path(_SCRATCH.name) / HEARTSTEPS.name, index=False)
    return path


def exact_cases():
    """The calls whose draws are fixed by their seed."""
    cases = {}
    for name in STUDIES:
        cases[f"closed_form {name}"] = partial(answer, "closed_form", study(name))
        cases[f"closed_form {name} at 0.3"] = partial(answer, "closed_form", study(name), prob=0.3)
        cases[f"simulate {name}"] = partial(simulated, study(name), trials=2)
    for wrapper in WRAPPERS:
        for policy in POLICIES:
            cases[f"simulate {policy} {wrapper}"] = partial(simulated, SMALL, policy=policy, wrapper=wrapper)
        for policy in SEVERAL_ARMS:
            cases[f"simulate arms {policy} {wrapper}"] = partial(simulated, ARMS, policy=policy, wrapper=wrapper)
        cases[f"simulate own policy {wrapper}"] = partial(simulated, SMALL, policy=SignFollower(), wrapper=wrapper)
    for name, changes in FEATURES.items():
        cases[f"simulate {name}"] = partial(simulated, SMALL, changes, policy="pooled_thompson")
    for name in ("messy", "lagged moderator", "lagged truth"):
        cases[f"simulate arms {name}"] = partial(simulated, ARMS, FEATURES[name], policy="pooled_thompson")
        cases[f"analyze {name}"] = partial(analysed, SMALL, FEATURES[name])
    for name in SCENARIOS:
        cases[f"simulate scenario {name}"] = partial(simulated, SMALL, scenario=name)
    for name in PLANS:
        cases[f"simulate protocol {name}"] = partial(under_protocol, FOLDER / "protocols" / f"{name}.json")
    for name in ("three_arms", "secondary", "realistic", "lagged", "habituation"):
        cases[f"analyze {name}"] = partial(analysed, study(name))
    model = {"moderators": "1 + place", "controls": "1 + day + stress + lag(outcome)"}
    for variance in ("cluster", "martingale", "asymptotic"):
        cases[f"analyze {variance}"] = partial(read, "analyze", variance=variance, **model)
    for rule in (0.3, "stress > 0"):
        cases[f"evaluate {rule}"] = partial(read, "evaluate", rule, **model)
    prior = {"policy.name": "thompson", "policy.prior_mean": [0.3, 0.0], "policy.prior_sd": [0.2, 0.4]}
    hidden = {"extra_effect": "0.3 * hidden", "extra_baseline": "hidden", "noise_scale": "1 + day / 10"}
    grid = {"trial.participants": [14, 20], "effect_scale": [0, 1], "policy.name": ["acts", "thompson"]}
    run = {"trials": 20, "seed": 3, "jobs": 1}
    return cases | {
        "simulate binary": partial(simulated, BINARY, policy="thompson"),
        "simulate binary messy": partial(simulated, BINARY, FEATURES["messy"], policy="pooled_thompson"),
        "simulate schedule": partial(simulated, SMALL, FEATURES["entry"], pi_min=np.linspace(0.4, 0.1, 20).tolist()),
        "simulate closed form's bounds": partial(simulated, SMALL, pi_min=None),
        "simulate null": partial(simulated, SMALL, effect_scale=0.0, trials=300),
        "simulate prior": partial(simulated, SMALL, prior),
        "simulate scenario novelty": partial(simulated, study("realistic"), scenario="novelty", trials=2),
        "simulate scenario hidden": partial(simulated, SMALL, scenario=hidden),
        "simulate heartsteps cautious": partial(simulated, study("heartsteps"), scenario="cautious_effect", trials=2),
        "simulate own pooled policy": partial(simulated, SMALL, FEATURES["messy"], policy=PooledFollower()),
        "simulate own wrapper": partial(simulated, SMALL, wrapper=shrink),
        "tune acts": partial(answer, "tune", SMALL, **run),
        "tune prior_scale": partial(
            answer, "tune", SMALL, {"policy.name": "thompson"}, parameter="prior_scale", values=[0.2, 1], **run
        ),
        "sweep": partial(answer, "sweep", SMALL, None, grid, **run),
        "analyze wcls": partial(
            read, "analyze", estimator="wcls", numerator=0.4, contrasts={"sum": [0, 1, 1]}, **model
        ),
        "analyze emee": partial(read, "analyze", estimator="emee", outcome="opened", controls="1 + stress"),
    }


def environment_figures(seed):
    result = powerbandit.simulate(SMALL, environment=Fatigue(), pi_min=0.2, trials=1_000, seed=seed, jobs=1)
    keys = ("rejection_rate", "average_return", "regret", "clipped_regret", "benefit_share")
    return {key: getattr(result, key) for key in keys}


def random_cases():
    """Functions of a seed, whose draws a release may change. Their figures are held within Monte Carlo error."""
    return {f"plan {name}": partial(plan_figures, *PLANS[name]) for name in PLANS} | {
        "own environment": environment_figures
    }


def requests(name):
    """(step, method, arguments, options), in order. Some outcomes of the first half arrive only in the second."""
    random, calls = np.random.RandomState(1), []  # this generator's stream is frozen
    for position, who in enumerate(live.PEOPLE):
        entry = position // 3 * 2
        calls.append((entry, "enroll", (who,), {}))
        leaves = {"d": 5, "e": 9}.get(who, live.END)
        for number, step in enumerate(range(entry, leaves)):
            x, noise = np.round(random.normal(size=2), 3).tolist()
            available, absent, fate = random.uniform(size=3).tolist()
            context = {"x": None if absent < 0.05 else x, "place": ("away", "home")[random.randint(2)], "battery": 0.5}
            calls.append((step, "decide", (who, number), {"available": available < 0.8, "context": context}))
            value, late = 3 + 0.5 * x + noise, int(random.choice([0, 0, 1, 3]))
            if fate > 0.05:
                calls.append((step + late, "record_outcome", (who, number, None if fate < 0.12 else value), {}))
            if fate > 0.8:
                calls.append((step + late + 2, "record_outcome", (who, number, value - 1.5), {"revision": 2}))
        if leaves < live.END:
            calls.append((leaves, "withdraw", (who,), {}))
    return sorted(calls, key=lambda call: call[0])


def carry_on(name, trial):
    return live.carry_on(trial, requests(name), FOLDER / "trials" / f"{name}.json")
