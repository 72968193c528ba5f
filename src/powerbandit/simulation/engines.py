"""The two ways to run a step function: compiled, or called from Python. They give the same numbers.

The compiled loop holds a built-in policy. For a user's own, it pauses twice in each step: to ask it, and to teach it.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from powerbandit.arrays import Array, ArrayLike, ArrayTree, Floats, Ints
from powerbandit.compiler.batch import stack
from powerbandit.compiler.hashing import uniforms
from powerbandit.compiler.loop import Loop, Tracer
from powerbandit.compiler.trees import mapped
from powerbandit.policies.base import Decision, Feedback
from powerbandit.simulation.learners import Learning, PythonLearners, with_pool
from powerbandit.simulation.records import BatchState
from powerbandit.trial.scheme import Scheme
from powerbandit.world.draws import Draws, KeyedDraws, TracedDraws

T = TypeVar("T")


class Engine(Protocol):
    """What a step needs beyond its state."""

    size: int
    step: ArrayLike
    draws: Draws

    def propose(self, state: BatchState, decision: Decision) -> tuple[Decision, Array]:
        """The decision with its pool, and the learners' proposal."""

    def teach(self, state: BatchState, decision: Decision, feedback: Feedback) -> None: ...

    def delayed(self, tree: T, steps: int) -> tuple[T | None, ArrayLike]:
        """What was given that many steps ago, and whether that much time has passed."""

    def record(self, name: str, rows: Array) -> None:
        """Keep these rows of each step."""

    def replayed(self, rows: int, column: Array) -> Array:
        """This step's rows of the log that is replayed."""


StepFunction = Callable[[BatchState, Engine], None]


def learner_seeds(draws: KeyedDraws) -> Ints:
    return (uniforms(draws.once("learner seed")) * 2**31).astype(np.int64)


class PlainRun:
    """One step at a time, in NumPy: for a user's own world or wrapper, and as the reference. It is its own `Engine`."""

    longest = 1
    """The most steps to take at a time."""

    def __init__(
        self, function: StepFunction, scheme: Scheme, state: BatchState, draws: KeyedDraws, steps: int, source: Floats
    ) -> None:
        self._function, self.state, self._keyed, self._steps, self._source = function, state, draws, steps, source
        self._learners, self._seeds = PythonLearners(scheme, draws.size, draws.trials), learner_seeds(draws)
        self.size, self._now = draws.size, 0
        self.draws: Draws = draws
        self.step: ArrayLike = 0
        self.recorded: dict[str, Floats] = {}
        self._waiting: deque[ArrayTree] = deque()

    def advance(self, first: int, stop: int) -> None:
        for step in range(first, stop):
            self.step = self._now = self._keyed.step = step
            self._function(self.state, self)

    def propose(self, state: BatchState, decision: Decision) -> tuple[Decision, Array]:
        return self._learners.propose(self._now, replace(decision, seed=self._seeds))

    def teach(self, state: BatchState, decision: Decision, feedback: Feedback) -> None:
        self._learners.teach(decision, feedback)

    def delayed(self, tree: T, steps: int) -> tuple[T | None, ArrayLike]:
        self._waiting.append(tree)
        return (self._waiting.popleft(), True) if len(self._waiting) > steps else (None, False)

    def record(self, name: str, rows: Array) -> None:
        if name not in self.recorded:
            self.recorded[name] = np.empty((self._steps, *rows.shape))
        self.recorded[name][self._now] = rows

    def replayed(self, rows: int, column: Array) -> Array:
        return self._source[self._now * rows : (self._now + 1) * rows, column.astype(np.intp)]


class _Tracing:
    """The `Engine` while a step with a built-in policy is traced."""

    size = 1

    def __init__(self, tracer: Tracer, scheme: Scheme, steps: int) -> None:
        self._tracer, self._scheme, self._steps = tracer, scheme, steps
        self.step: ArrayLike = tracer.step
        self.draws: Draws = TracedDraws(tracer)
        self.places: dict[str, tuple[int, int]] = {}
        """Each record's first row on the tape, and its rows for each step."""

    def propose(self, state: BatchState, decision: Decision) -> tuple[Decision, Array]:
        learning, timetable, randomizer = _learning(state), self._scheme.timetable, self._scheme.randomizer
        acting = learning.state
        if not timetable.learns_at_once:
            due = timetable.last_update(self.step) == self.step
            acting = learning.acting = self._tracer.held(due, learning.state, learning.acting)
        decision = with_pool(randomizer, acting, decision, 1)
        return decision, randomizer.propose(acting, decision)

    def teach(self, state: BatchState, decision: Decision, feedback: Feedback) -> None:
        self._scheme.randomizer.policy.update(_learning(state).state, decision, feedback)

    def delayed(self, tree: T, steps: int) -> tuple[T | None, ArrayLike]:
        return (self._tracer.delayed(tree, steps), self.step >= steps) if steps else (tree, True)

    def record(self, name: str, rows: Array) -> None:
        self.places[name] = self._tracer.reserve(self._steps * len(rows)), len(rows)
        self._tracer.store(self.places[name][0] + self.step * len(rows), rows)

    def replayed(self, rows: int, column: Array) -> Array:
        return self._tracer.gather(self.step * rows, rows, column)


def _learning(state: BatchState) -> Learning:
    assert state.learning is not None
    return state.learning


class _Calling(_Tracing):
    """The same for a user's own policy. It keeps where each of the policy's arrays is, among the rows of a call."""

    decision: dict[str, int | slice]
    feedback: dict[str, int | slice]

    def propose(self, state: BatchState, decision: Decision) -> tuple[Decision, Array]:
        arrays = {name: getattr(decision, name) for name in _DECISION_ARRAYS}
        self.decision, rows = _laid_out(arrays | {f"context {name}": each for name, each in decision.context.items()})
        odds = self._scheme.randomizer.even_odds(1).T
        return decision, np.reshape(self._tracer.call(rows, odds.size), odds.shape).T

    def teach(self, state: BatchState, decision: Decision, feedback: Feedback) -> None:
        self.feedback, rows = _laid_out({each.name: getattr(feedback, each.name) for each in fields(feedback)})
        self._tracer.call(rows, 0)


_DECISION_ARRAYS = ("index", "moderators", "controls", "pi_min", "pi_max", "advantage")


def _laid_out(arrays: dict[str, Array]) -> tuple[dict[str, int | slice], Array]:
    """Each array's place among the rows of all. They have the batch as their first axis."""
    places, rows = dict[str, int | slice](), list[Array]()
    for name, array in arrays.items():
        places[name] = len(rows) if array.ndim == 1 else slice(len(rows), len(rows) + array.shape[1])
        rows += [array] if array.ndim == 1 else list(array.T)
    return places, stack(rows, 1)


class _OwnPolicy:
    """Python's side of the two pauses."""

    def __init__(self, traced: _Calling, scheme: Scheme, draws: KeyedDraws) -> None:
        self._traced, self._model = traced, scheme.model
        self._learners, self._seeds = PythonLearners(scheme, draws.size, draws.trials), learner_seeds(draws)
        self._awaiting_outcomes: deque[Decision] = deque()

    def propose(self, step: int, rows: Floats) -> Floats:
        arrays: dict[str, Any] = {name: rows[place].T for name, place in self._traced.decision.items()}
        context = {name: arrays.pop(f"context {name}") for name in self._model.supports}
        arrays["index"] = arrays["index"].astype(np.int64)
        decision, proposal = self._learners.propose(step, Decision(**arrays, context=context, seed=self._seeds))
        self._awaiting_outcomes.append(decision)
        return np.atleast_2d(proposal.T)

    def teach(self, step: int, rows: Floats) -> Floats:
        if step >= self._model.study.outcome.delay:
            arrays: dict[str, Any] = {name: rows[place].T for name, place in self._traced.feedback.items()}
            arrays["seen"] = arrays["seen"] > 0
            self._learners.teach(self._awaiting_outcomes.popleft(), Feedback(**arrays))
        return rows[:0]


class CompiledStep:
    """A step function traced on an example of its state. It raises `UntraceableError` if that cannot be done."""

    def __init__(self, function: StepFunction, scheme: Scheme, example: BatchState, size: int, entry: Ints) -> None:
        steps = scheme.model.decisions + int(entry.max())

        def trace(state: BatchState, tracer: Tracer) -> None:
            self.traced = (_Tracing if scheme.randomizer.built_in else _Calling)(tracer, scheme, steps)
            function(state, self.traced)

        self.steps, self._learning = steps, None
        if scheme.randomizer.built_in:
            example = replace(example, learning=Learning.start(scheme, size))
            self._learning = mapped(lambda leaf: leaf[..., :1].copy(), example.learning)
        windows = _windows(scheme, entry, steps) if entry.any() else None
        self.loop = Loop(trace, example, len(entry), windows, scheme.timetable.steps_between_updates)

    def with_learners(self, state: BatchState, size: int) -> BatchState:
        """A built-in policy starts every participant alike."""
        learning = mapped(lambda leaf: np.broadcast_to(leaf, (*leaf.shape[:-1], size)), self._learning)
        return replace(state, learning=learning)


def _windows(scheme: Scheme, entry: Ints, steps: int) -> Ints:
    """At each step, those who have entered and whose last outcome has yet to arrive. They enter in order."""
    finished = entry + scheme.model.decisions + scheme.model.study.outcome.delay
    return np.column_stack([np.searchsorted(each, np.arange(steps), side="right") for each in (finished, entry)])


class CompiledRun:
    def __init__(
        self, step: CompiledStep, scheme: Scheme, state: BatchState, draws: KeyedDraws, source: Floats
    ) -> None:
        self.longest = max(1, 4_000_000 // draws.size)  # an interruption takes effect between calls
        calls = []
        if isinstance(step.traced, _Calling):
            policy = _OwnPolicy(step.traced, scheme, draws)
            calls, self.longest = [policy.propose, policy.teach], 1
        running = step.loop.start(step.with_learners(state, draws.size), draws.keys, source, calls)
        self.state: BatchState = running.state
        self.advance = running.advance
        self.recorded = {
            name: running.tape[first : first + step.steps * rows].reshape(step.steps, rows, draws.size)
            for name, (first, rows) in step.traced.places.items()
        }
