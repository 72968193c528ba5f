"""Blocks that the kernel runs only at some steps."""

import numpy as np
import pytest

from powerbandit.compiler.batch import lookup
from powerbandit.compiler.graph import UntraceableError
from powerbandit.compiler.loop import Loop


def test_blocks_run_just_where_their_conditions_hold():
    random = np.random.default_rng(0)
    outer, inner, weights = random.integers(2, size=40) * 1.0, random.integers(2, size=40) * 1.0, random.random(40)
    x = random.random(700)

    def step(state, tracer):
        first, weight = tracer.reserve(3), lookup(weights, tracer.step)
        with tracer.when(lookup(outer, tracer.step)):
            tracer.store(first, weight * state["x"], add=True)
            with tracer.when(lookup(inner, tracer.step)):
                tracer.store(first + 1, tracer.load(first + 1, 1) + 2.0 * np.sqrt(state["x"]))
        with tracer.when(0.0):
            tracer.store(first + 2, state["x"])
        state["total"] = state["total"] + weight * state["x"] + 2.0 * np.sqrt(state["x"])  # both again, outside

    state = {"x": x, "total": np.zeros(len(x))}
    running = Loop(step, state, 1).start(state, np.zeros(len(x), dtype=np.uint64))
    running.advance(0, 40)
    np.testing.assert_allclose(running.tape, [outer @ weights * x, outer @ inner * 2 * np.sqrt(x), 0 * x], rtol=1e-12)
    np.testing.assert_allclose(running.state["total"], weights.sum() * x + 80 * np.sqrt(x), rtol=1e-12)


def test_a_value_cannot_leave_its_block():
    def step(state, tracer):
        with tracer.when(tracer.step > 2):
            state["x"] = state["x"] + 1.0

    with pytest.raises(UntraceableError, match="after the block"):
        Loop(step, {"x": np.zeros(3)}, 1)


@pytest.mark.slow
def test_a_condition_cannot_differ_within_the_batch():
    def step(state, tracer):
        with tracer.when(state["x"] > 0):
            tracer.store(tracer.reserve(1), state["x"])

    with pytest.raises(UntraceableError, match="not on the batch"):
        Loop(step, {"x": np.zeros(3)}, 1)
