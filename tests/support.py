"""Helpers that the tests share."""

import functools
import hashlib
import importlib
import io
import json
import os
import pickle
import socket
import subprocess
import sys
import warnings
from contextlib import chdir, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import cloudpickle
import pytest

import powerbandit
from powerbandit import cli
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


def run_process(*arguments, **options):
    """Run the command in a process of its own, which costs a second or two."""
    command = [sys.executable, "-m", "powerbandit", *map(str, arguments)]
    options = {"encoding": "utf-8", "timeout": 300} | options
    return subprocess.run(command, capture_output=True, check=False, **options)


@contextmanager
def _own_modules_forgotten(folder):
    """A command may import a user's policy from its folder. The next test's may have the same name."""
    path, modules = list(sys.path), set(sys.modules)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:] = path
        for name in set(sys.modules) - modules:
            if Path(getattr(sys.modules[name], "__file__", None) or "/").parent == folder:
                del sys.modules[name]


def _print_warning(message, category, filename, lineno, file=None, line=None):
    sys.stderr.write(warnings.formatwarning(message, category, filename, lineno, line))


def run(*arguments, cwd=".", **options):
    """Run the command in this process, and give what a user would see. A crash is raised here.

    Other options, such as `env`, are those of `subprocess.run`, and so need a process.
    """
    if options:
        return run_process(*arguments, cwd=cwd, **options)
    arguments, out, err, status = [str(each) for each in arguments], io.StringIO(), io.StringIO(), 0
    with chdir(cwd), _own_modules_forgotten(Path.cwd()), redirect_stdout(out), redirect_stderr(err):  # noqa: SIM117
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            warnings.showwarning = _print_warning
            try:
                cli.run(arguments)
            except SystemExit as stop:
                status = stop.code or 0
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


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


def once(function):
    """Work out each answer once in a run of the tests, for all files and workers. Callers must not change it.

    The arguments are told apart by their `repr`, and the answer must be one that can be pickled.
    """
    answers = {}

    @functools.wraps(function)
    def remembered(*arguments, **options):
        call = repr((function.__code__.co_filename, function.__qualname__, arguments, sorted(options.items())))
        path = Path(os.environ["POWERBANDIT_TEST_ANSWERS"], hashlib.sha256(call.encode()).hexdigest())
        if call not in answers and path.exists():
            answers[call] = pickle.loads(path.read_bytes())
        elif call not in answers:
            answers[call] = function(*arguments, **options)
            unfinished = path.with_suffix(f".{os.getpid()}")
            unfinished.write_bytes(cloudpickle.dumps(answers[call]))
            unfinished.replace(path)
        return answers[call]

    return remembered


@once
def shared_plan(study, changes=None, **options):
    """`powerbandit.plan`, made once for each study (a path or tables), changes and options."""
    return powerbandit.plan(powerbandit.load_study(study, changes), **{"jobs": 1} | options)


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
