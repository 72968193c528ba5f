"""Stand-ins for arrays, which record what NumPy is asked to do with them.

A symbol has the shape that the real array would have in a batch of one. It supports operators, elementwise functions,
indexing by constants, sums over axes other than the batch's, and the functions listed at the end of this file.
True and false are 1 and 0.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from powerbandit.compiler.graph import Graph, Level, Node, UntraceableError

if TYPE_CHECKING:  # a symbol goes wherever an `arrays.Array` does
    _Base = Any
else:
    _Base = NDArrayOperatorsMixin


class Symbol(_Base):  # type: ignore[misc]
    def __init__(self, graph: Graph, numbers: Any) -> None:
        self.graph, self.numbers = graph, np.asarray(numbers, dtype=np.int64)

    @classmethod
    def of(cls, graph: Graph, value: Any) -> "Symbol":
        """A symbol as it is, or else constants."""
        return value if isinstance(value, Symbol) else cls(graph, np.frompyfunc(graph.constant, 1, 1)(value))

    @classmethod
    def source(cls, graph: Graph, operation: str, level: Level, *fixed: Any) -> "Symbol":
        """A value that the kernel supplies, such as the step's number or a random draw."""
        return cls(graph, [graph.add(Node(operation, (), level, fixed))])

    def each(self, function: Callable[..., int], *others: Any) -> "Symbol":
        """Apply a function of node numbers, element by element."""
        numbers = [Symbol.of(self.graph, operand).numbers for operand in (self, *others)]
        return Symbol(self.graph, np.frompyfunc(function, len(numbers), 1)(*numbers))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    @property
    def ndim(self) -> int:
        return self.numbers.ndim

    @property
    def T(self) -> "Symbol":
        return Symbol(self.graph, self.numbers.T)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, key: Any) -> "Symbol":
        return self._keeping_the_batch(Symbol(self.graph, self.numbers[key]))

    def __iter__(self) -> Iterator["Symbol"]:
        return (self[at] for at in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a program cannot branch on a value")

    def __array__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise UntraceableError("a symbol has no values")

    def sum(self, axis: int) -> Any:
        parts = np.moveaxis(self.numbers, axis, 0)
        zeros = Symbol.of(self.graph, np.zeros(parts.shape[1:]))
        return self._keeping_the_batch(reduce(np.add, (Symbol(self.graph, part) for part in parts), zeros))

    def _keeping_the_batch(self, result: "Symbol") -> "Symbol":
        """The batch's axis has length 1 here, so to index it or sum over it would seem to work, and be wrong."""
        if 1 in self.shape and 1 not in result.shape:
            raise UntraceableError("a program cannot index the batch, or sum over it")
        return result

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            raise UntraceableError(f"{ufunc.__name__} can only be called plainly, and not in place")
        if ufunc in _REWRITTEN:
            return _REWRITTEN[ufunc](*operands)
        return operation(ufunc.__name__, ufunc, *operands)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.stack, np.concatenate):
            parts = [Symbol.of(self.graph, part).numbers for part in arguments[0]]
            return Symbol(self.graph, function(parts, *arguments[1:], **options))
        if function in (np.broadcast_to, np.transpose, np.reshape):
            return Symbol(self.graph, function(self.numbers, *arguments[1:], **options))
        if function in (np.ndim, np.shape, np.zeros_like, np.ones_like):
            return function(np.empty(self.shape))
        if function in _REWRITTEN:
            return _REWRITTEN[function](*arguments, **options)
        raise UntraceableError(f"a program has no {function.__name__}")


def operation(name: str, function: Callable[..., Any], *operands: Any) -> Any:
    """`function` of the operands, or, if any is a symbol, the kernel's operation of that name."""
    graph = next((each.graph for each in operands if isinstance(each, Symbol)), None)
    if graph is None:
        return function(*operands)
    return Symbol.of(graph, operands[0]).each(lambda *inputs: graph.apply(name, function, *inputs), *operands[1:])


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.positive: lambda x: x,
    np.negative: lambda x: -1.0 * x,
    np.square: lambda x: x * x,
    np.power: lambda x, y: x * x if np.isscalar(y) and y == 2 else operation("power", np.power, x, y),
    np.greater: lambda x, y: np.less(y, x),
    np.greater_equal: lambda x, y: np.less_equal(y, x),
    np.isnan: lambda x: x != x,
    np.isfinite: lambda x: abs(x) < np.inf,
    np.isinf: lambda x: abs(x) == np.inf,
    np.bitwise_and: np.multiply,
    np.bitwise_or: np.maximum,
    np.invert: lambda x: 1.0 - x,
    np.logical_not: lambda x: x == 0,
    np.logical_and: lambda x, y: (x != 0) & (y != 0),
    np.logical_or: lambda x, y: (x != 0) | (y != 0),
    np.trunc: lambda x: np.sign(x) * np.floor(abs(x)),
    np.round: np.rint,
    np.where: lambda condition, yes, no: operation("where", np.where, condition, yes, no),
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.isin: lambda x, values: reduce(np.maximum, (x == value for value in values), 0.0),
}
