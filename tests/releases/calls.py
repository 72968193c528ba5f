"""The kinds of call that are stored for each release. Each returns JSON's own types."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

import powerbandit

FIXTURES = Path(__file__).parent.parent / "fixtures"
ADAPTIVE = FIXTURES / "adaptive.csv"
PLAN_TRIALS = 400
FREE_TO_CHANGE = {"seconds", "warnings", "scope", "description", "reason", "fallback_reason", "explanation"}
"""Timings and prose. Only the key is held."""
CLOCK_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.+]*")

SMALL = {
    "trial": {"participants": 16, "days": 10, "decisions_per_day": 2, "availability": 0.8},
    "context": {"x": {"distribution": "normal"}},
    "effect": {"moderators": "1 + x", "coefficients": [0.6, -0.5]},
    "outcome": {"baseline": "3 + 0.5 * x", "sd": 1, "autocorrelation": 0.4},
    "analysis": {"controls": "1 + x + lag(outcome)"},
    "policy": {"name": "acts"},
}
ARMS = SMALL | {
    "trial": SMALL["trial"] | {"participants": 24},
    "effect": {"moderators": "1 + x"},
    "arm": {"a": {"coefficients": [0.9, 0.5]}, "b": {"coefficients": [0.7, -0.8]}},
}
BINARY = SMALL | {
    "trial": SMALL["trial"] | {"participants": 40},
    "effect": {"moderators": "1", "coefficients": [0.2]},
    "outcome": {"type": "binary", "baseline": "plogis(0.3 * x - 1)", "autocorrelation": 0.4},
}


class SignFollower:
    """A user's policy."""

    def start(self, setting, size):
        return {"score": np.zeros(size), "mean": setting.outcome_mean}

    def probability(self, state, decision):
        return 0.5 + 0.5 * np.tanh(state["score"] + 0.3 * decision.context["x"] + 0.01 * decision.index)

    def update(self, state, decision, feedback):
        surprise = np.where(feedback.seen, feedback.outcome - state["mean"], 0.0)
        state["score"] += (feedback.action - feedback.prob) * surprise


def plain(value):
    """`value` in JSON's own types."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):  # an export's cell may hold JSON
        return plain(json.loads(value)) if value.startswith('[{"') else CLOCK_TIME.sub("a time", value)
    if isinstance(value, Mapping):
        return {str(key): "" if key in FREE_TO_CHANGE else plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def digest(frame):
    """For each column, a sum that any changed, lost or moved row would alter."""
    weights = 1.5 + np.sin(np.arange(len(frame)))
    sums = {}
    for name, column in frame.items():
        numeric = pd.api.types.is_numeric_dtype(column)
        values = column.to_numpy(float, na_value=np.nan) if numeric else pd.factorize(column, sort=True)[0]
        sums[name] = np.nan_to_num(values, nan=-7.0) @ weights / len(frame)
    return {"rows": len(frame)} | sums


def simulated(source, changes=None, *, trials=4, **options):
    """The result with and without logs, which need not take the same path, and the logs' digest."""
    loaded = powerbandit.load_study(source, changes)
    options = {"trials": trials, "seed": 11, "jobs": 1} | ({} if "protocol" in options else {"pi_min": 0.2}) | options
    logs = powerbandit.simulate(loaded, collect=lambda logs: logs, **options).collected
    return plain(
        {
            "result": powerbandit.simulate(loaded, **options).to_dict(),
            "p_values": np.concatenate([batch.p_value for batch in logs]),
            "first_trial": digest(logs[0].frame()),
            "last_trial": digest(logs[-1].frame(len(logs[-1].p_value) - 1)),
        }
    )


def answer(function, source, changes=None, *arguments, **options):
    return plain(
        getattr(powerbandit, function)(powerbandit.load_study(source, changes), *arguments, **options).to_dict()
    )


def read(function, *arguments, **options):
    """`analyze` or `evaluate` on a stored log."""
    result = getattr(powerbandit, function)(ADAPTIVE, *arguments, id="id", time="day", **options)
    return plain(result.to_dict())


def analysed(source, changes=None, **options):
    """`analyze --study` on one of the study's own simulated trials."""
    loaded = powerbandit.load_study(source, changes)
    bounds = {"protocol": source} if isinstance(source, Path) and source.suffix == ".json" else {"pi_min": 0.2}
    (logs,) = powerbandit.simulate(loaded, **bounds, trials=1, seed=5, collect=lambda logs: logs).collected
    return plain(powerbandit.analyze(logs.frame(), study=loaded, **options).to_dict())


def under_protocol(protocol):
    return simulated(protocol, protocol=protocol, trials=8)


def planned(tables, options, seed):
    return powerbandit.plan(tables, seed=seed, jobs=1, **{"trials": PLAN_TRIALS} | options)


def plan_figures(tables, options, seed):
    result = planned(tables, options, seed)
    keys = ("pi_min", "pi_max", "power", "worst_case_power", "type1_error", "benefit_share")
    return {key: getattr(result, key) for key in keys}
