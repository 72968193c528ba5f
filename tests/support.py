"""Helpers that the tests share."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import powerbandit
from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import prepare
from powerbandit.planning.protocol import write_protocol

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
DATA = ROOT / "tests" / "fixtures"


def shared(name):
    """A file that may not be copied into the project. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/{name}, which may not be copied into the project")
    return path


def run(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "powerbandit", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **options)


def run_json(*arguments, **options):
    done = run(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments, **options):
    """The message with which the command refuses its input."""
    done = run(*arguments, **options)
    assert done.returncode != 0
    assert done.stdout == ""
    assert "Traceback" not in done.stderr
    return done.stderr


def small_study(**tables):
    """A short study with a context, a lag and unavailability. Each keyword updates one table."""
    study = {
        "trial": {"participants": 12, "days": 10, "decisions_per_day": 2, "availability": 0.8},
        "context": {"x": {"distribution": "normal"}},
        "effect": {"moderators": "1 + x", "coefficients": [0.6, -0.5]},
        "outcome": {"baseline": "3 + 0.5 * x", "sd": 1, "autocorrelation": 0.4},
        "analysis": {"controls": "1 + x + lag(outcome)"},
        "policy": {"name": "acts"},
    }
    for name, keys in tables.items():
        study[name] = {key: value for key, value in (study.get(name, {}) | keys).items() if value is not None}
    return study


ARMS = {
    "effect": {"coefficients": None},
    "arm": {"a": {"coefficients": [0.9, 0.5]}, "b": {"coefficients": [0.7, -0.8]}},
}
MESSY = {"trial": {"dropout": 0.3, "entry_days": 3}, "outcome": {"missing": 0.15, "delay": 2}}


def logs_of(study, trials=1, **options):
    options = {"pi_min": 0.2} | options
    return powerbandit.simulate(study, trials=trials, collect=lambda logs: logs, **options).collected


def protocol_for(study, pi_min=0.2, policy=None):
    """A protocol with given bounds, without the search."""
    prepared = prepare(study)
    return write_protocol(prepared, Bounds.of(pi_min, prepared.model.arms), policy, {})


def within(rate, expected, trials, errors=4):
    return abs(rate - expected) <= errors * (expected * (1 - expected) / trials) ** 0.5


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
