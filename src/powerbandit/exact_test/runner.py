"""Takes a batch of replays through a history: compiled for the built-in policies, and from Python for a user's own."""

import copy
import threading
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import lookup
from powerbandit.compiler.graph import UntraceableError, warn_of_plain_engine
from powerbandit.compiler.hashing import GOLDEN, uniforms
from powerbandit.compiler.loading import can_compile
from powerbandit.compiler.loop import Loop, Tracer
from powerbandit.compiler.trees import leaves, mapped, tracing
from powerbandit.exact_test.agenda import FRESH, Task, agenda_of
from powerbandit.exact_test.history import History
from powerbandit.exact_test.step import Performer, Records
from powerbandit.policies.base import Decision, Feedback
from powerbandit.trial.scheme import Scheme
from powerbandit.world.draws import stream_key

LONGEST_RUN = 20_000
"""Tasks in one call of the kernel. An interruption takes effect between calls."""
ACTIONS = stream_key("action")


def draws_of(keys: Any, row: int) -> Floats:
    """The uniform number that settles a row of the log, in the replays with these keys."""
    return uniforms(keys + np.uint64((int(ACTIONS) + row * int(GOLDEN)) % 2**64))


@dataclass(eq=False)
class _Learner:
    state: Any
    """None once a later version has taken it over."""
    lessons: Any
    """The last lesson, and then the earlier ones in the same form."""
    contribution: Any = 0.0


class _Plain:
    """The `Storage` of a run from Python. A user's state may be any object."""

    def __init__(self, scheme: Scheme, tape: Floats) -> None:
        self._setting, self._randomizer, self._tape, self.size = scheme.setting, scheme.randomizer, tape, tape.shape[1]
        self._learners = {FRESH: _Learner(None, None)}

    def load(self, address: Any, rows: int) -> Any:
        return self._tape[address : address + rows].copy()

    def store(self, address: Any, rows: Any, *, add: bool = False) -> None:
        stored = self._tape[address : address + len(rows)]
        stored[:] = stored + rows if add else rows

    def state(self, slot: int) -> Any:
        """A state that could not be copied is taught again from the start, as the server does."""
        if (learner := self._learners[slot]).state is None:
            policy, lessons, earlier = self._randomizer.policy, [], learner.lessons
            while earlier is not None:
                lesson, earlier = earlier
                lessons.append(lesson)
            learner.state = policy.start(self._setting, self.size)
            for lesson in reversed(lessons):
                policy.update(learner.state, *lesson)
        return learner.state

    def contribution(self, slot: int) -> Any:
        return self._learners[slot].contribution

    def teach(self, task: Task, decision: Decision, feedback: Feedback) -> None:
        state, old = self.state(task.learner), self._learners[task.learner]
        old.state = None
        if task.keep and task.learner != FRESH:
            with suppress(Exception):  # another library's learner may refuse in any way
                old.state = copy.deepcopy(state)
        self._randomizer.policy.update(state, decision, feedback)
        new = self._learners[task.target] = _Learner(state, ((decision, feedback), old.lessons))
        if self._randomizer.pools:
            new.contribution = self._randomizer.contribution(state).T.copy()


class _Traced:
    """The `Storage` while one kind of task is traced. The learners' states are on the tape, from row `first`."""

    size = 1

    def __init__(self, scheme: Scheme, tracer: Tracer, first: int) -> None:
        self._randomizer, self._first, self.load, self.store = scheme.randomizer, first, tracer.load, tracer.store
        self._example, self._states = scheme.randomizer.policy.start(scheme.setting, 1), dict[int, Any]()
        self._rows = sum(leaf.size for leaf in leaves(self._example))

    def state(self, slot: Any) -> Any:
        if id(slot) not in self._states:
            rows = self.load(self._first + slot * self._rows, self._rows)
            edges = pairwise(accumulate((leaf.size for leaf in leaves(self._example)), initial=0))
            self._states[id(slot)] = mapped(
                lambda leaf: np.reshape(rows[slice(*next(edges))], leaf.shape), self._example
            )
        return self._states[id(slot)]

    def contribution(self, slot: Any) -> Any:
        return self._randomizer.contribution(self.state(slot)).T

    def teach(self, task: Task, decision: Decision, feedback: Feedback) -> None:
        state = self._states[id(task.target)] = mapped(lambda leaf: leaf, self.state(task.learner))
        with tracing(state):
            self._randomizer.policy.update(state, decision, feedback)
        self.store(self._first + task.target * self._rows, _rows_of(state))


def _rows_of(state: Any) -> Any:
    """A batch of one's state, as one column."""
    return np.concatenate([np.zeros((0, 1)), *(np.reshape(leaf, (-1, 1)) for leaf in leaves(state))])


class _PhaseRun:
    def __init__(self, history: History, phase: int, records: Records) -> None:
        self.scheme, self.agenda = history.phases[phase].scheme, agenda_of(history, phase)
        randomizer = self.scheme.randomizer
        example = randomizer.policy.start(self.scheme.setting, 1)
        pool_rows = randomizer.contribution(example).shape[1] if randomizer.pools else 0
        self.performer = Performer(history, phase, self.agenda, records, pool_rows)
        self.loop, self.height = None, self.performer.height
        if randomizer.built_in and self.agenda.tasks and can_compile():
            try:
                self.loop, self._fresh = Loop(self._trace, {}, 1), _rows_of(example)
            except UntraceableError as error:
                warn_of_plain_engine("re-randomization test", error)
            else:
                self.height += self.agenda.learners * len(self._fresh)
        self.starts = [*range(0, len(self.agenda.tasks), LONGEST_RUN), len(self.agenda.tasks)]

    def _trace(self, state: Any, tracer: Tracer) -> None:
        columns = np.array(self.agenda.tasks, dtype=float).T.copy()
        for kind in sorted(self.performer.kinds):
            with tracer.when(lookup(columns[0] == kind, tracer.step)):
                task = Task(*(lookup(column, tracer.step) for column in columns))
                self.performer.handler(kind)(task, _Traced(self.scheme, tracer, self.performer.height))

    def begin(self, tape: Floats) -> Any:
        """A function that carries out the tasks from one number up to another."""
        self.performer.start(tape)
        if self.loop is not None:
            tape[self.performer.height :][: len(self._fresh)] = self._fresh
            return _on_tape(self.loop, tape, np.zeros(tape.shape[1], dtype=np.uint64))
        storage = _Plain(self.scheme, tape)

        def advance(first: int, stop: int) -> None:
            with np.errstate(all="ignore"):
                for task in self.agenda.tasks[first:stop]:
                    self.performer.handler(task.kind)(task, storage)

        return advance


def _on_tape(loop: Loop, tape: Floats, keys: Any) -> Any:
    running: Any = loop.start({}, keys)
    running.tape = tape
    return running.advance


class Replayer:
    """Threads may share one, each with a tape of its own: `height` rows, and a column for each replay."""

    def __init__(self, history: History) -> None:
        self.history, self.records = history, Records(history)
        self._phases = [_PhaseRun(history, at, self.records) for at in range(len(history.phases))]
        self.height = max(phase.height for phase in self._phases)
        self.compiled = any(phase.loop is not None for phase in self._phases)
        self._drawing = Loop(self._trace_draws, {}, 1) if self.compiled else None

    def _trace_draws(self, state: Any, tracer: Tracer) -> None:
        tracer.store(self.records.address(tracer.step, "action"), tracer.draw("uniform", ACTIONS))

    def with_draws(self, draws: Floats) -> Floats:
        """The tape after replays with these uniform draws, (decisions, replays)."""
        tape: Floats = np.zeros((self.height, draws.shape[1]))
        self.records.with_unused(tape, "action")[:] = draws
        self._run(tape, None)
        return tape

    def with_keys(self, keys: Any, tape: Floats, stop: threading.Event | None = None) -> None:
        """Fill the tape with the replays that have these keys."""
        if self._drawing is not None:
            _on_tape(self._drawing, tape, keys)(0, self.records.rows)
        else:
            for row, draws in enumerate(self.records.with_unused(tape, "action")):
                draws[:] = draws_of(keys, row)
        self._run(tape, stop)

    def _run(self, tape: Floats, stop: threading.Event | None) -> None:
        decisions, idle = self.history.decisions, ~self.history.decisions.offered
        self.records.with_unused(tape, "action")[idle] = decisions.action[idle, None]
        self.records.with_unused(tape, "prob")[..., idle, :] = 0.0
        for phase in self._phases:
            advance = phase.begin(tape)
            for first, following in zip(phase.starts, phase.starts[1:], strict=False):
                if stop is not None and stop.is_set():
                    raise InterruptedError
                advance(first, following)
