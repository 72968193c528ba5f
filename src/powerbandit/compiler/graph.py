"""The record of a function's arithmetic: one node for each distinct value, in the order in which they arose."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Floats

LARGEST_FOLDED_TABLE = 50_000


class UntraceableError(TypeError):
    """The function does something that a program cannot, such as to branch on a value."""


def warn_of_plain_engine(work: str, error: UntraceableError) -> str:
    """Warn that this work falls back to the plain engine, and give the warning's text."""
    text = f"The {work} cannot be compiled, as {error}. It runs in plain Python, several times slower."
    warnings.warn(text, RuntimeWarning, stacklevel=2)
    return text


class Level(IntEnum):
    """What a value varies with. A row holds one number for a step, or one for each trial or participant."""

    CONSTANT = 0
    STEP = 1
    TRIAL = 2
    PARTICIPANT = 3


class Node(NamedTuple):
    operation: str
    inputs: tuple[int, ...]
    level: Level
    fixed: tuple[Any, ...] = ()
    """What is known when the graph is made: a constant's value, a table's number, a stream's key."""


_COMPARISONS = ("less", "less_equal", "equal", "not_equal", "between")
_COMMUTATIVE = ("add", "multiply", "minimum", "maximum", "equal", "not_equal")


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.tables: list[Floats] = []
        self._known: dict[Node, int] = {}
        self._table_numbers: dict[Any, int] = {}
        self._flags: dict[int, frozenset[int]] = {}
        """For each node that is 1 or 0, the comparisons that it is the product of."""

    def add(self, node: Node, *, shared: bool = True) -> int:
        """The node's number. An equal node is reused, unless this one reads or writes memory."""
        if not shared or node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    @contextmanager
    def block(self, condition: int) -> Iterator[None]:
        """Nodes that are skipped at a step whose condition is 0, and so are not reused after the block."""
        if self.nodes[condition].level > Level.STEP:
            raise UntraceableError("a block's condition may depend on the step, but not on the batch")
        first = self.add(Node("skip", (condition,), Level.STEP), shared=False)
        yield
        self.add(Node("resume", (), Level.STEP), shared=False)
        self._known = {node: at for node, at in self._known.items() if at < first or node.level == Level.CONSTANT}

    def constant(self, value: Any) -> int:
        return self.add(Node("constant", (), Level.CONSTANT, (float(value),)))

    def value(self, number: int) -> float | None:
        """The node's value, if it is a constant."""
        node = self.nodes[number]
        return node.fixed[0] if node.operation == "constant" else None

    def lookup(self, table: Floats, index: int) -> int:
        if (position := self.value(index)) is not None:
            return self.constant(table[int(position)])
        if (table == table[0]).all():
            return self.constant(table[0])
        key = table.tobytes() if len(table) <= LARGEST_FOLDED_TABLE else len(self.tables)
        if (number := self._table_numbers.setdefault(key, len(self.tables))) == len(self.tables):
            self.tables.append(table)
        return self.add(Node("lookup", (index,), self.nodes[index].level, (number,)))

    def apply(self, operation: str, function: Callable[..., Any], *inputs: int) -> int:
        """`function` is the operation in NumPy. It works out ahead what depends on no more than one table's index."""
        if (simpler := self._identity(operation, inputs)) is not None:
            return simpler
        if (simpler := self._implied(operation, function, inputs)) is not None:
            return simpler
        nodes = [self.nodes[each] for each in inputs]
        indices = {node.inputs for node in nodes if node.operation == "lookup"}
        if len(indices) <= 1 and all(node.operation in ("constant", "lookup") for node in nodes):
            values = [self.tables[node.fixed[0]] if node.inputs else np.float64(node.fixed[0]) for node in nodes]
            if len(sizes := {each.size for each in values} - {1}) <= 1 and sum(sizes) <= LARGEST_FOLDED_TABLE:
                with np.errstate(all="ignore"):
                    result = np.asarray(function(*values), dtype=float)
                return self.lookup(result, indices.pop()[0]) if indices else self.constant(result)
        ordered = tuple(sorted(inputs)) if operation in _COMMUTATIVE else inputs
        number = self.add(Node(operation, ordered, max(node.level for node in nodes)))
        if operation in _COMPARISONS or (
            operation == "subtract" and self.value(inputs[0]) == 1 and inputs[1] in self._flags
        ):
            self._flags[number] = frozenset([number])
        elif operation == "multiply" and self._flags.keys() >= set(inputs):
            self._flags[number] = self._flags[inputs[0]] | self._flags[inputs[1]]
        return number

    def _implied(self, operation: str, function: Callable[..., Any], inputs: tuple[int, ...]) -> int | None:
        """What follows from a value being a flag, so that code may guard against 0 twice and pay once."""
        first, values = self.nodes[inputs[0]], [self.value(each) for each in inputs]
        if operation == "where" and first.operation == "equal" and 0 in map(self.value, first.inputs):
            tested = next(each for each in first.inputs if self.value(each) is None)
            return self.apply("where", function, tested, inputs[2], inputs[1])
        if operation == "where" and values[2] == 0 and (mask := self._mask(inputs[1])) is not None:
            if self._entails(inputs[0], mask[0]):
                return self.apply("where", function, inputs[0], mask[1], inputs[2])
            return None
        for flag, other in (inputs, inputs[::-1]) if len(inputs) == 2 else ():
            if flag not in self._flags:
                continue
            if (operation, self.value(other)) in (("equal", 1), ("not_equal", 0)):
                return flag
            if operation == "less" and values[0] == 0:
                return flag
            if operation == "multiply" and self._entails(other, flag):
                return other
        return None

    def _entails(self, flag: int, other: int) -> bool:
        """Whether both are flags, and the second is 1 wherever the first is."""
        return flag in self._flags and other in self._flags and self._flags[other] <= self._flags[flag]

    def _mask(self, number: int) -> tuple[int, int] | None:
        """The condition and the value, if the node is that value where the condition holds and otherwise 0."""
        node = self.nodes[number]
        masks = node.operation == "where" and self.value(node.inputs[2]) == 0
        return (node.inputs[0], node.inputs[1]) if masks else None

    def _identity(self, operation: str, inputs: tuple[int, ...]) -> int | None:
        """An existing node that equals the result, as x does x + 0. A product with a constant 0 is taken to be 0."""
        values = [self.value(each) for each in inputs]
        if operation == "where" and (values[0] is not None or inputs[1] == inputs[2]):
            return inputs[2 if values[0] == 0 else 1]
        if operation == "multiply" and 0 in values:
            return self.constant(0.0)
        if operation == "less" and self.nodes[inputs[0]].operation == "uniform" and (values[1] or 0) >= 1:
            return self.constant(1.0)
        neutral = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}.get(operation)
        if neutral is not None and values[1] == neutral:
            return inputs[0]
        if neutral is not None and values[0] == neutral and operation in _COMMUTATIVE:
            return inputs[1]
        return None
