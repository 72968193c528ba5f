"""A step function over a batch, traced once and then run for many steps by the kernel."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.graph import Graph, Level, Node, UntraceableError
from powerbandit.compiler.instructions import padded
from powerbandit.compiler.loading import compiled_kernel
from powerbandit.compiler.program import assemble
from powerbandit.compiler.symbols import Symbol
from powerbandit.compiler.trees import leaves, mapped, tracing

GROUP = 320
"""Participants who go through the steps together: enough to pay for an instruction, few enough for the cache."""
_NO_SOURCE = np.empty((0, 0))


class Tracer:
    """What a traced step can use beside its state: its number, random draws, and memory.

    The tape is an array with a column for each participant, which the step can write and read. The source is one that
    it can only read, at any column. An `address` is a row of either, and may depend on the step but not on the batch.
    """

    def __init__(self) -> None:
        self.graph = Graph()
        self.step = Symbol.source(self.graph, "step", Level.STEP)
        self.tape_rows = 0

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

    def _number(self, value: Any) -> int:
        return int(Symbol.of(self.graph, value).numbers.item())

    def _memory(self, operation: str, inputs: tuple[int, ...], *fixed: int) -> int:
        return self.graph.add(Node(operation, inputs, Level.PARTICIPANT, fixed), shared=False)


class Loop:
    """`step(state, tracer)` rebinds the leaves of `state`, a tree whose arrays have the batch as their last axis.

    `example` is such a state, for a batch of any size. `participants` is the size of one trial.
    """

    def __init__(self, step: Callable[[Any, Tracer], None], example: Any, participants: int) -> None:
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
        participants *= any(node.level == Level.TRIAL for node in graph.nodes)
        self.program = assemble(graph, results, _whole_trials(participants) if participants else GROUP, participants)
        self.tape_rows = tracer.tape_rows

    def start(self, state: Any, keys: Any, source: Floats = _NO_SOURCE) -> "Running":
        return Running(self, state, keys, source)


class Running:
    """A batch on its way. The leaves of `state` are views: they follow the steps, and may be written between them."""

    def __init__(self, loop: Loop, state: Any, keys: Any, source: Floats) -> None:
        self._program, self._keys, self._source, size = loop.program, keys, source, len(keys)
        arrays = [leaf.reshape(-1, size) for leaf in leaves(state)]
        self._numbers = np.concatenate([np.empty((0, size)), *arrays])
        parts = iter(np.split(self._numbers, np.cumsum([len(each) for each in arrays])))
        self.state = mapped(lambda leaf: next(parts).reshape(leaf.shape), state)
        self.tape = np.zeros((loop.tape_rows, size))
        room = np.empty(len(loop.program.frame) + 8)
        self._frame = room[-room.ctypes.data % 64 // 8 :][: len(room) - 8]  # rows begin on a line of the cache
        self._frame[:] = loop.program.frame

    def advance(self, first: int, stop: int) -> None:
        """Run the steps from `first` up to `stop`, without the GIL."""
        program = self._program
        arrays = program.code, self._frame, program.tables, self._numbers, self._keys, self.tape, self._source
        compiled_kernel()(*arrays, first, stop, program.stride, program.group, program.participants)


def _whole_trials(participants: int) -> int:
    """A group of about the usual size, with the least padding."""
    sizes = range(max(1, GROUP // participants) * participants, max(participants, 2 * GROUP) + 1, participants)
    return min(sizes, key=lambda size: padded(size) / size)
