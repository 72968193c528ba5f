"""Arithmetic on columns of data. Only the functions listed here can be called, so no expression runs code."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError, suggest
from powerbandit.study.syntax import Node, Parser

Values = Mapping[str, Any]
"""Variables by name: each a number, a float array or a `Categorical`. A lag is named like `lag(outcome)`."""


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    """A comparison that gives 0 or 1, and stays missing where an operand is."""
    return lambda *operands: np.where(np.isnan(sum(operands)), np.nan, 1.0 * function(*operands))


_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sign")},
    **{name: (1, getattr(np, name)) for name in ("sin", "cos", "tanh", "floor", "round")},
    "ceiling": (1, np.ceil),
    "plogis": (1, lambda x: 1 / (1 + np.exp(-x))),
    **dict.fromkeys(("I", "as.numeric"), (1, np.positive)),
    **dict.fromkeys(("minimum", "pmin"), (2, np.minimum)),
    **dict.fromkeys(("maximum", "pmax"), (2, np.maximum)),
    **dict.fromkeys(("where", "ifelse"), (3, _where)),
}
_PREFIX: dict[str, Callable[..., Any]] = {"-": np.negative, "+": np.positive, "!": _logical(np.logical_not)}
_INFIX: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
}
_CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
_HINTS = {
    "poly": "Write the powers out, as in day + I(day^2).",
    "scale": "Write the centre and scale out, as in I((x - 10) / 2).",
    "min": "Use pmin(a, b).",
    "max": "Use pmax(a, b).",
}


class Expression:
    """One arithmetic expression, checked when it is made."""

    def __init__(self, source: str | float, node: Node | None = None) -> None:
        self.text = str(source)
        if node is None:
            parser = Parser(self.text)
            node = parser.expression()
            if parser.peek().kind != "end":
                parser.unexpected()
        self._names: set[str] = set()
        self._node = self._checked(node)
        self.variables = frozenset(self._names)

    def _checked(self, node: Node) -> Node:
        """Note the variables, refuse unknown functions, and turn each lag and dose into a variable of its own."""
        if node.kind == "call" and node.value == "lag":
            if [argument.kind for argument in node.arguments] != ["name"]:
                raise InputError(f"In '{self.text}', lag() takes one name, as in lag(outcome).")
            node = Node("name", f"lag({node.arguments[0].value})")
        elif node.kind == "call" and node.value == "dose":
            if [argument.kind for argument in node.arguments] != ["number"] or float(node.arguments[0].value) >= 1:
                raise InputError(f"In '{self.text}', dose() takes one number, from 0 to below 1, as in dose(0.9).")
            node = Node("name", f"dose({float(node.arguments[0].value)!r})")
        elif node.kind == "call":
            if node.value not in _FUNCTIONS:
                hint = _HINTS.get(node.value) or suggest(node.value, [*_FUNCTIONS, "lag", "dose"])
                raise InputError(f"In '{self.text}', the function '{node.value}' is not allowed. {hint}")
            if len(node.arguments) != (needed := _FUNCTIONS[node.value][0]):
                raise InputError(f"In '{self.text}', {node.value}() takes {needed} argument{'s' * (needed > 1)}.")
        if node.kind == "name" and node.value not in _CONSTANTS:
            self._names.add(node.value)
        return Node(node.kind, node.value, tuple(self._checked(argument) for argument in node.arguments))

    def value(self, values: Values) -> Any:
        """A number, an array or a `Categorical`.

        Undefined arithmetic gives NaN or infinity, for the caller to judge.
        """
        if not self._node.arguments:
            return self._evaluate(self._node, values)
        with np.errstate(all="ignore"):
            return self._evaluate(self._node, values)

    def __call__(self, values: Values) -> Any:
        """The value, which must be numeric."""
        return self._numeric(self.value(values))

    def _numeric(self, value: Any) -> Any:
        if isinstance(value, Categorical | str):
            raise InputError(f"'{self.text}' does arithmetic on text. Compare text instead, as in place == \"home\".")
        return value

    def _evaluate(self, node: Node, values: Values) -> Any:
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "text":
            return node.value
        if node.kind == "name":
            if node.value in values:
                return values[node.value]
            if node.value in _CONSTANTS:
                return _CONSTANTS[node.value]
            raise InputError(f"'{self.text}' uses '{node.value}', which is unknown. {suggest(node.value, values)}")
        operands = [self._evaluate(argument, values) for argument in node.arguments]
        if node.value in ("==", "!=") and any(isinstance(operand, Categorical) for operand in operands):
            equal = 1.0 * self._matches(*operands)
            return equal if node.value == "==" else 1.0 - equal
        if node.kind == "call":
            function = _FUNCTIONS[node.value][1]
        else:
            function = (_PREFIX if len(operands) == 1 else _INFIX)[node.value]
        return function(*map(self._numeric, operands))

    def _matches(self, left: Any, right: Any) -> Any:
        column, label = (left, right) if isinstance(left, Categorical) else (right, left)
        label = f"{label:g}" if isinstance(label, float) else label
        if not isinstance(label, str):
            raise InputError(f"In '{self.text}', compare a text column with a quoted level.")
        if label not in column.levels:
            raise InputError(f"In '{self.text}', '{label}' is not a level. {suggest(label, column.levels)}")
        return column.codes == column.levels.index(label)
