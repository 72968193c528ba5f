"""Traced programs against the NumPy code that they were traced from."""

import copy
import os
import subprocess
import sys
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from powerbandit.compiler import hashing
from powerbandit.compiler.batch import (
    between,
    count_quantile,
    interpolate,
    lookup,
    normal_cdf,
    per_participant,
    sum_by_trial,
)
from powerbandit.compiler.graph import UntraceableError
from powerbandit.compiler.loop import Loop
from powerbandit.compiler.trees import Constants
from powerbandit.study.expression import Expression


def compiled(step, state, steps=1, participants=1, keys=None, cuts=()):
    size = next(iter(state.values())).shape[-1]
    running = Loop(step, state, participants).start(state, np.arange(size, dtype=np.uint64) if keys is None else keys)
    for first, stop in zip([0, *cuts], [*cuts, steps], strict=True):
        running.advance(first, stop)
    return running.state


def elementwise(function, *arrays):
    def step(state, tracer):
        state["result"] = function(*state["inputs"])

    return compiled(step, {"inputs": np.array(arrays, dtype=float), "result": np.zeros(len(arrays[0]))})["result"]


MOVES = [
    lambda a, b, c: a + b,
    lambda a, b, c: a + b * c,
    lambda a, b, c: a - b * c,
    lambda a, b, c: a,
    lambda a, b, c: np.where(a < b, b, c),
    lambda a, b, c: np.clip(a * b, -2, 2),
    lambda a, b, c: a - per_participant(sum_by_trial(b, len(b) // 5 or 1), len(b)) / 8,
    lambda a, b, c: 0 * a + 1.5,
    lambda a, b, c: (a + b * c) * (a - b * c),
    lambda a, b, c: per_participant(sum_by_trial(a * b, len(b) // 5 or 1), len(b)) / 8,
    lambda a, b, c: np.where((a < b) * (b < c), np.where(a < b, c, 0.0), 0.0),
    lambda a, b, c: np.where(a < b, np.where((a < b) * (b < c), c, 0.0), 0.0),
    lambda a, b, c: (
        np.where(1.0 * (a < b) == 0, b, c) + (1.0 * (a < c) == 1) + (1.0 * (b < c) > 0) + (1.0 * (a < b) < 0)
    ),
    lambda a, b, c: (1.0 - (a < b)) * (b < c) * (1.0 - (a < b)) * between(c, -0.5, 0.3),
]
ROW = st.integers(0, 3)


@given(st.lists(st.tuples(ROW, st.sampled_from(MOVES), ROW, ROW, ROW), min_size=1, max_size=20), st.integers(1, 150))
def test_any_program_gives_numpys_numbers(moves, trials):
    """Rows are overwritten, swapped and shared, which is where a mistake in reusing them would show."""

    def step(state, tracer):
        for target, move, *sources in moves:
            state[target] = move(*(state[source] for source in sources)) + np.zeros_like(state[target])

    expected = dict(enumerate(np.random.default_rng(trials).uniform(-1, 1, (4, 5 * trials))))
    found = compiled(step, copy.deepcopy(expected), steps=2, participants=5)
    for _ in range(2):
        step(expected, None)
    np.testing.assert_allclose(list(found.values()), list(expected.values()), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sign", "sin", "cos")),
        *(f"{name}(x)" for name in ("tanh", "floor", "ceiling", "round", "plogis", "is.na")),
        *(f"x {symbol} y" for symbol in ("/", "^", "%%", "%/%", "<", "<=", ">", ">=", "==", "!=", "&", "|")),
        *("!x", "-x^2", "pmin(x, y)", "pmax(x, y)", "ifelse(x > 0, y, 2)", "x %in% c(1, 2)"),
    ],
)
def test_every_function_of_a_formula(text):
    special_values = [0, 1, -1, 2, 2.5, -0.5, 1e-12, 1e-310, 1e300, -800, 800, np.inf, -np.inf, np.nan]
    x, y = (each.ravel() for each in np.meshgrid([*special_values, *np.linspace(-30, 30, 401)], [0, 2, -1.5, np.nan]))
    with np.errstate(all="ignore"):
        expected = Expression(text)({"x": x, "y": y})
    np.testing.assert_allclose(elementwise(lambda x, y: Expression(text)({"x": x, "y": y}), x, y), expected, rtol=2e-15)


def test_the_normal_distribution_function():
    x = np.append(np.linspace(-10, 10, 100_001), np.nan)
    for values in (elementwise(normal_cdf, x), normal_cdf(x)):
        np.testing.assert_allclose(values, special.ndtr(x), rtol=0, atol=1e-14)


def test_a_count_quantile_is_scipys():
    uniform, mean = np.random.default_rng(0).uniform([[0], [0.01]], [[1], [300]], (2, 5000))
    inputs = uniform, np.exp(-mean), 0 * mean, mean
    np.testing.assert_array_equal(count_quantile(*inputs), stats.poisson.ppf(uniform, mean))
    np.testing.assert_array_equal(elementwise(count_quantile, *inputs), stats.poisson.ppf(uniform, mean))


def test_tables():
    x, table = np.linspace(-2, 12, 99), np.arange(11.0) ** 2
    np.testing.assert_allclose(elementwise(lambda x: interpolate(x, 0, 10, table), x), np.interp(x, range(11), table))
    np.testing.assert_allclose(elementwise(lambda i: np.sqrt(lookup(table, i)) + lookup(-table, i), [0, 3]), [0, -6])


def test_the_kernel_draws_numpys_numbers():
    def step(state, tracer):
        state["draws"] = np.stack([tracer.draw(kind, np.uint64(2**63 + 5)) for kind in ("uniform", "normal")])

    keys = hashing.mix(np.arange(300_000, dtype=np.uint64))
    uniform, normal = compiled(step, {"draws": np.zeros((2, len(keys)))}, steps=2, keys=keys)["draws"]
    moved = keys + np.uint64(2**63 + 5) + hashing.GOLDEN
    np.testing.assert_array_equal(uniform, hashing.uniforms(moved))
    np.testing.assert_allclose(normal, hashing.normals(moved), rtol=1e-15)
    assert (abs(normal) > hashing.TAIL).any()


@pytest.mark.parametrize("cuts", [(), (1, 4, 5)])
def test_held_and_delayed_values(cuts):
    def step(state, tracer):
        state["held"] = tracer.held(tracer.step % 3 == 0, state["count"], state["held"])
        state["total"] = state["total"] + (2 * state["held"] + 1) * state["held"] + state["count"]
        state["late"], state["count"] = tracer.delayed(state["count"], 2), state["count"] + 1

    start = np.arange(700.0)
    state = compiled(step, {"count": start, **dict.fromkeys(("held", "total", "late"), 0 * start)}, 8, cuts=cuts)
    held = start + np.arange(8)[:, None] // 3 * 3
    np.testing.assert_array_equal(state["total"], ((2 * held + 1) * held).sum(axis=0) + 8 * start + 28)
    np.testing.assert_array_equal(state["late"], start + 5)


@pytest.mark.parametrize(("participants", "trials"), [(21, 37), (70, 1), (3, 5)])
def test_a_window_skips_only_those_who_take_no_part(participants, trials):
    entry = np.linspace(0, 9, participants).round()
    windows = np.array([[np.sum(entry + 4 <= step), np.sum(entry <= step)] for step in range(13)])
    keys, late = np.arange(participants * trials, dtype=np.uint64), np.tile(entry, trials)

    def step(state, tracer):
        taking_part = (state["entry"] <= tracer.step) * (tracer.step < state["entry"] + 4)
        shared = per_participant(sum_by_trial(state["total"], trials), len(keys))
        added = taking_part * (tracer.draw("uniform", np.uint64(0)) + shared / 100)
        tracer.store(tracer.reserve(13) + tracer.step, added[None])
        state["total"] = state["total"] + added

    state = {"entry": late, "total": np.zeros(len(keys))}
    running = Loop(step, state, participants, windows).start(state, keys)
    running.advance(0, 5), running.advance(5, 13)
    total = np.zeros((trials, participants))
    for now in range(13):
        draws = hashing.uniforms(keys + np.uint64(now * int(hashing.GOLDEN) % 2**64)).reshape(total.shape)
        added = ((entry <= now) & (now < entry + 4)) * (draws + total.sum(axis=1, keepdims=True) / 100)
        np.testing.assert_allclose(running.tape[now], added.ravel(), rtol=1e-12)
        total += added
    np.testing.assert_allclose(running.state["total"], total.ravel(), rtol=1e-12)


@pytest.mark.parametrize("cuts", [(), (4, 11, 12)])
@pytest.mark.parametrize(("participants", "trials", "every"), [(90, 7, 3), (200, 1, 7), (33, 12, 1)])
def test_held_values_are_right_for_those_who_have_left_and_those_to_come(participants, trials, every, cuts):
    """Pooled twice over, so that the second sum reads values that change for everyone."""
    entry, steps = np.linspace(0, 25, participants).round(), 30
    windows = np.array([[np.sum(entry + 5 <= step), np.sum(entry <= step)] for step in range(steps)])
    start = np.random.default_rng(0).random((trials, participants))

    def gain(held, pooled):
        first = pooled(np.sqrt(held) + 1)
        return np.sqrt(held + 2) * first / pooled(np.sqrt(first * held))

    def step(state, tracer):
        state["held"] = tracer.held(tracer.step % every == 0, state["total"], state["held"])
        taking_part = (state["entry"] <= tracer.step) * (tracer.step < state["entry"] + 5)
        state["total"] = state["total"] + taking_part * gain(state["held"], lambda x: sum_by_trial(x, trials))

    state = {"entry": np.tile(entry, trials), "total": start.ravel(), "held": 0 * start.ravel()}
    running = Loop(step, state, participants, windows, every).start(state, np.zeros(start.size, dtype=np.uint64))
    for first, stop in pairwise([0, *cuts, steps]):
        running.advance(first, stop)
    total = start
    for now in range(steps):
        if now % every == 0:
            held = total
        total = total + ((entry <= now) & (now < entry + 5)) * gain(held, lambda x: x.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(running.state["total"], total.ravel(), rtol=1e-12)
    np.testing.assert_allclose(running.state["held"], held.ravel(), rtol=1e-12)


def test_a_step_can_pause_for_python():
    def step(state, tracer):
        low, high = tracer.call(np.stack([state["x"], 2 * state["x"]]), 2)
        state["x"] = state["x"] + high - low
        tracer.call(state["x"][None], 0)

    seen, state = [], {"x": np.arange(333.0)}
    calls = [lambda now, rows: rows * [[1], [now]], lambda now, rows: seen.append(rows[0])]
    running = Loop(step, state, 1).start(state, np.arange(333, dtype=np.uint64), calls=calls)
    running.advance(2, 4)
    np.testing.assert_array_equal(seen, [4 * np.arange(333), 24 * np.arange(333)])
    np.testing.assert_array_equal(running.state["x"], seen[-1])


def written_into(x):
    x[0] = 1.0


RULE_BREAKERS = [lambda x: x if x > 0 else -x, np.asarray, np.arctan, np.sort, float, written_into]
RULE_BREAKERS += [
    lambda x: x.mean(),
    lambda x: x[0],
    lambda x: x.sum(axis=0),
    lambda x: [1, 2][x],
    lambda x: x.astype(int),
]


@pytest.mark.parametrize("function", RULE_BREAKERS)
def test_what_cannot_be_traced_says_so(function):
    with pytest.raises(UntraceableError):
        elementwise(function, [1.0])


@dataclass(frozen=True)
class Shared(Constants):
    table: np.ndarray


@pytest.mark.parametrize(
    ("extra", "change"),
    [
        (0, lambda state: state.update(extra=state["extra"] + 1)),
        (0.0, lambda state: state.update(extra=state["x"])),
        (None, lambda state: state.update(extra=state["x"])),
        (None, lambda state: state.update(more=state["x"])),
        ([], lambda state: state["extra"].append(1.0)),
        (Shared(np.zeros(2)), lambda state: state["extra"].table.__iadd__(1)),
        (np.zeros(3), lambda state: None),
        (np.random.default_rng(0), lambda state: None),
    ],
)
def test_a_state_that_would_be_frozen_is_refused(extra, change):
    with pytest.raises(UntraceableError):
        compiled(lambda state, tracer: change(state), {"x": np.zeros(5), "extra": extra})


SMALL_KERNEL = """
def run(code, f, tables, state, keys, tape, source, windows, first, stop, stride, group, participants):
    f[0] = first + stop
"""
USE_OF_IT = """
import kernel, numpy as np, powerbandit.compiler.kernel
from powerbandit.compiler.loading import compiled_kernel

powerbandit.compiler.kernel.run, f, reals, wholes = kernel.run, np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1), int)
compiled_kernel()(wholes, f, f, reals, np.zeros(1, np.uint64), reals, reals, wholes, 2, 3, 0, 0, 0)
print(f[0])
"""


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_a_damaged_cache_is_renewed(tmp_path):
    """The real kernel would take most of a minute to compile twice."""

    def use():
        command, environment = [sys.executable, "-c", USE_OF_IT], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert (done.returncode, done.stdout) == (0, "5.0\n"), done.stderr
        return done.stderr

    (tmp_path / "kernel.py").write_text(SMALL_KERNEL)
    assert "Compiling the simulator, which happens once" in use()
    assert use() == ""
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:-5000] + bytes(5000))
    assert "damaged" in use()
