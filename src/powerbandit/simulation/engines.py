"""The two ways to run a step function: compiled, or called from Python. They give the same numbers."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from powerbandit.arrays import ArrayTree, Floats
from powerbandit.compiler.hashing import uniforms
from powerbandit.compiler.loop import Loop, Tracer
from powerbandit.compiler.trees import Constants
from powerbandit.policies.base import Decision, Feedback, Policy
from powerbandit.trial.scheme import Scheme
from powerbandit.trial.timetable import Timetable
from powerbandit.world.draws import Draws, KeyedDraws, TracedDraws


@dataclass(frozen=True)
class Teaching(Constants):
    policy: Policy
    timetable: Timetable


@dataclass(eq=False)
class Learning:
    teaching: Teaching
    state: ArrayTree
    acting: ArrayTree
    """In a compiled loop, the state as it was at the last update."""

    @classmethod
    def start(cls, scheme: Scheme, size: int) -> "Learning":
        policy, timetable = scheme.randomizer.policy, scheme.timetable
        state = policy.start(scheme.setting, size)
        return cls(Teaching(policy, timetable), state, None if timetable.learns_at_once else state)


class Engine(Protocol):
    """What a step needs beyond its state."""

    size: int
    trials: int
    step: Any
    draws: Draws
    seeds: Any

    def acting(self, learning: Learning) -> Any:
        """The policy's state for this step's decision."""

    def teach(self, learning: Learning, decision: Decision, feedback: Feedback) -> None: ...

    def delayed(self, arrival: Any, steps: int) -> tuple[Any, Any]:
        """What was given that many steps ago, and whether that much time has passed."""

    def record(self, name: str, rows: Any) -> None:
        """Keep these rows of each step."""

    def replayed(self, rows: int, column: Any) -> Any:
        """This step's rows of the log that is replayed."""


StepFunction = Callable[[Any, Engine], None]


class PlainRun:
    """One step at a time, in NumPy: for a user's own code, and as the reference. It is its own `Engine`."""

    longest = 1
    """The most steps to take at a time."""

    def __init__(self, function: StepFunction, state: Any, draws: KeyedDraws, steps: int, source: Floats) -> None:
        self._function, self.state, self._keyed, self._steps, self._source = function, state, draws, steps, source
        self.size, self.trials = draws.size, draws.trials
        self.draws: Draws = draws
        self.step: Any = 0
        self.seeds: Any = (uniforms(draws.once("learner seed")) * 2**31).astype(np.int64)
        self.recorded: dict[str, Floats] = {}
        self._waiting: deque[Any] = deque()
        self._lessons: list[tuple[Decision, Feedback]] = []

    def advance(self, first: int, stop: int) -> None:
        for step in range(first, stop):
            self.step = self._keyed.step = step
            self._function(self.state, self)

    def acting(self, learning: Learning) -> Any:
        if learning.teaching.timetable.last_update(self.step) == self.step:
            self._take_in(learning)
        return learning.state

    def teach(self, learning: Learning, decision: Decision, feedback: Feedback) -> None:
        self._lessons.append((decision, feedback))
        if learning.teaching.timetable.learns_at_once:
            self._take_in(learning)

    def _take_in(self, learning: Learning) -> None:
        for lesson in self._lessons:
            learning.teaching.policy.update(learning.state, *lesson)
        self._lessons.clear()

    def delayed(self, arrival: Any, steps: int) -> tuple[Any, Any]:
        self._waiting.append(arrival)
        return (self._waiting.popleft(), True) if len(self._waiting) > steps else (None, False)

    def record(self, name: str, rows: Any) -> None:
        if name not in self.recorded:
            self.recorded[name] = np.empty((self._steps, *rows.shape))
        self.recorded[name][self.step] = rows

    def replayed(self, rows: int, column: Any) -> Any:
        return self._source[self.step * rows : (self.step + 1) * rows, column.astype(np.intp)]


class _Tracing:
    """The `Engine` while a step is traced."""

    size = trials = 1
    seeds = None

    def __init__(self, tracer: Tracer, steps: int, places: dict[str, tuple[int, int]]) -> None:
        self._tracer, self._steps, self._places, self._held = tracer, steps, places, False
        self.step: Any = tracer.step
        self.draws: Draws = TracedDraws(tracer)

    def acting(self, learning: Learning) -> Any:
        if learning.teaching.timetable.learns_at_once:
            return learning.state
        if not self._held:
            due = learning.teaching.timetable.last_update(self.step) == self.step
            learning.acting, self._held = self._tracer.held(due, learning.state, learning.acting), True
        return learning.acting

    def teach(self, learning: Learning, decision: Decision, feedback: Feedback) -> None:
        learning.teaching.policy.update(learning.state, decision, feedback)

    def delayed(self, arrival: Any, steps: int) -> tuple[Any, Any]:
        return (self._tracer.delayed(arrival, steps), self.step >= steps) if steps else (arrival, True)

    def record(self, name: str, rows: Any) -> None:
        self._places[name] = self._tracer.reserve(self._steps * len(rows)), len(rows)
        self._tracer.store(self._places[name][0] + self.step * len(rows), rows)

    def replayed(self, rows: int, column: Any) -> Any:
        return self._tracer.gather(self.step * rows, rows, column)


class CompiledStep:
    """A step function traced on an example of its state. It raises `UntraceableError` if that cannot be done."""

    def __init__(self, function: StepFunction, example: Any, steps: int, participants: int) -> None:
        self.steps, self.places = steps, dict[str, tuple[int, int]]()
        self.loop = Loop(
            lambda state, tracer: function(state, _Tracing(tracer, steps, self.places)), example, participants
        )


class CompiledRun:
    def __init__(self, step: CompiledStep, state: Any, draws: KeyedDraws, source: Floats) -> None:
        running = step.loop.start(state, draws.keys, source)
        self.state, self.advance = running.state, running.advance
        self.longest = max(1, 4_000_000 // draws.size)  # an interruption takes effect between calls
        self.recorded = {
            name: running.tape[first : first + step.steps * rows].reshape(step.steps, rows, draws.size)
            for name, (first, rows) in step.places.items()
        }
