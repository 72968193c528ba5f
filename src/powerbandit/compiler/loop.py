"""A step function over a batch, traced once and then run for many steps by the kernel."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler.graph import Graph, Level, Node, UntraceableError
from powerbandit.compiler.instructions import padded
from powerbandit.compiler.loading import compiled_kernel
from powerbandit.compiler.program import Program, assemble
from powerbandit.compiler.symbols import Symbol
from powerbandit.compiler.trees import leaves, mapped, tracing

GROUP = 512
"""Participants who go through the steps together: enough to pay for an instruction, few enough for the cache."""
WINDOW_STEP = 2
"""A window begins and ends at a multiple of this many participants, so that its loops have little remainder."""
Callback = Callable[[int, Floats], Floats]
"""From the step and the rows that a `Tracer.call` gives, to the rows that it returns."""
_NO_SOURCE, _NO_WINDOWS = np.empty((0, 0)), np.empty((0, 4), dtype=np.int64)


class Tracer:
    """What a traced step can use beside its state: its number, random draws, and memory.

    The tape is an array with a column for each participant, which the step can write and read. The source is one that
    it can only read, at any column. An `address` is a row of either, and may depend on the step but not on the batch.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.step = Symbol.source(self.graph, "step", Level.STEP)
        self.tape_rows = 0
        self.calls = 0

    def draw(self, kind: str, key: np.uint64) -> Symbol:
        """`hashing.uniforms` or `hashing.normals`, by `kind`, of each participant's key + `key` + step × GOLDEN."""
        return Symbol.source(self.graph, kind, Level.PARTICIPANT, int(key.astype(np.int64)))

    def reserve(self, rows: int) -> int:
        """The first of this many new rows of the tape."""
        self.tape_rows += rows
        return self.tape_rows - rows

    def delayed(self, tree: Any, steps: int) -> Any:
        """The tree as it was that many steps ago. Until then its values are 0, unless they are constant."""
        held: dict[int, int] = {}

        def earlier(number: int) -> int:
            if self.graph.value(number) is None and number not in held:
                held[number] = self._memory("delay", (number,), self.reserve(steps), steps)
            return held.get(number, number)

        return mapped(lambda leaf: Symbol.of(self.graph, leaf).each(earlier), tree)

    def held(self, due: Any, new: Any, old: Any) -> Any:
        """`np.where(due, new, old)` for two trees, where `old` is state that the result replaces.

        `due` depends on the step alone. Whatever follows from the result alone is worked out only when it changes.
        """

        def hold(*pair: int) -> int:
            return self.graph.add(Node("hold", (self._number(due), *pair), Level.PARTICIPANT))

        return mapped(lambda one, other: Symbol.of(self.graph, one).each(hold, other), new, old)

    def when(self, condition: Any) -> AbstractContextManager[None]:
        """A block that runs only at the steps where `condition` holds. What it works out can leave only by the tape."""
        return self.graph.block(self._number(condition))

    def store(self, address: Any, rows: Any, *, add: bool = False) -> None:
        """Write rows, of shape (rows, 1), to the tape, or add them to what is there."""
        for at, number in enumerate(Symbol.of(self.graph, rows).numbers.ravel().tolist()):
            self._memory("accumulate" if add else "store", (number, self._number(address)), at)

    def load(self, address: Any, rows: int) -> Symbol:
        numbers = [self._memory("load", (self._number(address),), at) for at in range(rows)]
        return Symbol(self.graph, np.reshape(numbers, (rows, 1)))

    def gather(self, address: Any, rows: int, column: Any) -> Symbol:
        """Rows of the source, at each participant's own column."""
        inputs = self._number(column), self._number(address)
        return Symbol(self.graph, np.reshape([self._memory("gather", inputs, at) for at in range(rows)], (rows, 1)))

    def call(self, given: Any, rows: int) -> Symbol:
        """Pause for a function of `Loop.start`'s, which gets the rows `given` and returns this many."""
        inputs, self.calls = tuple(Symbol.of(self.graph, given).numbers.ravel().tolist()), self.calls + 1
        self._memory("call", inputs, self.calls - 1)
        return Symbol(self.graph, np.reshape([self._memory("returned", (), at) for at in range(rows)], (rows, 1)))

    def _number(self, value: Any) -> int:
        return int(Symbol.of(self.graph, value).numbers.item())

    def _memory(self, operation: str, inputs: tuple[int, ...], *fixed: int) -> int:
        return self.graph.add(Node(operation, inputs, Level.PARTICIPANT, fixed), shared=False)


class Loop:
    """`step(state, tracer)` rebinds the leaves of `state`, a tree whose arrays have the batch as their last axis.

    `example` is such a state, for a batch of any size. `participants` is the size of one trial. `windows` gives, for
    each step, the first participant of a trial who takes part and the one after the last. The step may be skipped for
    the others, so it must change nothing of theirs that matters. Their rows of the tape stay 0. Neither end of
    the window may move back, and `Tracer.held` must be due at least once in each `held_for` steps.
    """

    def __init__(
        self,
        step: Callable[[Any, Tracer], None],
        example: Any,
        participants: int,
        windows: Ints | None = None,
        held_for: int = 0,
    ) -> None:
        tracer, rows = Tracer(), itertools.count()
        graph = tracer.graph

        def symbol(leaf: Any) -> Symbol:
            count = leaf.size // leaf.shape[-1]
            numbers = [graph.add(Node("state", (), Level.PARTICIPANT, (next(rows),))) for _ in range(count)]
            return Symbol(graph, np.reshape(numbers, (*leaf.shape[:-1], 1)))

        def result(leaf: Any, value: Any) -> None:
            results.extend(np.broadcast_to(Symbol.of(graph, value).numbers, (*leaf.shape[:-1], 1)).ravel().tolist())

        if len({leaf.shape[-1:] for leaf in leaves(example)}) > 1:
            raise UntraceableError("an array of its state does not have the batch as its last axis")
        state, results = mapped(symbol, example), list[int]()
        with tracing(state):
            step(state, tracer)
        with tracing(state):
            mapped(result, example, state)
        self._graph, self._results, self.tape_rows, self.windows = graph, results, tracer.tape_rows, _NO_WINDOWS
        self._calls_python, self._whole_batch = bool(tracer.calls), dict[int, Program]()
        if windows is not None and not tracer.calls:
            low, high, steps = windows[:, 0] // WINDOW_STEP, -(-windows[:, 1] // WINDOW_STEP), np.arange(len(windows))
            ends = low, high, low.take(steps - held_for, mode="clip"), high.take(steps + held_for, mode="clip")
            self.windows = np.minimum(WINDOW_STEP * np.column_stack(ends), participants).astype(np.int64)
        elif not any(node.level == Level.TRIAL for node in graph.nodes):
            participants = 0
        self.program = assemble(graph, results, _whole_trials(participants) if participants else GROUP, participants)

    def start(self, state: Any, keys: Any, source: Floats = _NO_SOURCE, calls: Sequence[Callback] = ()) -> "Running":
        """`calls` has a function for each `Tracer.call`, in their order."""
        if not self._calls_python:
            return Running(self, self.program, state, keys, source)
        if (group := -(-len(keys) // GROUP) * GROUP) not in self._whole_batch:
            self._whole_batch[group] = assemble(self._graph, self._results, group, 0)
        return Pausing(self, self._whole_batch[group], state, keys, source, calls)


class Running:
    """A batch on its way. The leaves of `state` are views: they follow the steps, and may be written between them."""

    def __init__(self, loop: Loop, program: Program, state: Any, keys: Any, source: Floats) -> None:
        self._program, self._keys, self._source, size = program, keys, source, len(keys)
        room = np.empty(len(program.frame) + 8)
        self._frame = room[-room.ctypes.data % 64 // 8 :][: len(room) - 8]  # rows begin on a line of the cache
        self._frame[:] = program.frame
        arrays = [leaf.reshape(-1, size) for leaf in leaves(state)]
        self._numbers = self._room_for_state(sum(map(len, arrays)))
        np.concatenate([np.empty((0, size)), *arrays], out=self._numbers)
        parts = iter(np.split(self._numbers, np.cumsum([len(each) for each in arrays])))
        self.state = mapped(lambda leaf: next(parts).reshape(leaf.shape), state)
        self.tape = np.zeros((loop.tape_rows, size))
        self._windows, self._kernel = loop.windows, compiled_kernel()

    def _room_for_state(self, rows: int) -> Floats:
        return np.empty((rows, len(self._keys)))

    def advance(self, first: int, stop: int) -> None:
        """Run the steps from `first` up to `stop`, without the GIL."""
        self._run(self._program.code, self._numbers, first, stop)

    def _run(self, code: Ints, state: Floats, first: int, stop: int) -> None:
        program = self._program
        arrays = code, self._frame, program.tables, state, self._keys, self.tape, self._source, self._windows
        self._kernel(*arrays, first, stop, program.stride, program.group, program.participants)


class Pausing(Running):
    """A program that calls Python within each step. The whole batch is one group, whose state stays in the frame."""

    def __init__(
        self, loop: Loop, program: Program, state: Any, keys: Any, source: Floats, calls: Sequence[Callback]
    ) -> None:
        super().__init__(loop, program, state, keys, source)
        self._functions, self._parts = calls, np.split(program.code, [call.before for call in program.calls])

    def _room_for_state(self, rows: int) -> Floats:
        stride = self._program.stride
        return self._frame[: rows * stride].reshape(rows, stride)[:, : len(self._keys)]

    def advance(self, first: int, stop: int) -> None:
        frame, size = self._frame, len(self._keys)
        for step in range(first, stop):
            for code, call in zip(self._parts, self._program.calls, strict=False):
                self._run(code, _NO_SOURCE, step, step + 1)
                given = np.array([frame[place : place + size] for place in call.given])
                returned = self._functions[call.function](step, given)
                for number, place in call.returned.items():
                    frame[place : place + size] = returned[number]
            self._run(self._parts[-1], _NO_SOURCE, step, step + 1)


def _whole_trials(participants: int) -> int:
    """A group of about the usual size, with the least padding."""
    sizes = range(max(1, GROUP // participants) * participants, max(participants, 3 * GROUP // 2) + 1, participants)
    return min(sizes, key=lambda size: padded(size) / size)
