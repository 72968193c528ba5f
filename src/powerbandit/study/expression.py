"""Arithmetic on columns of data. Only the functions listed here can be called, so no expression runs code.

The simulator compiles a study by evaluating its expressions on symbolic arrays. So whatever a study may contain uses
only operators, elementwise ufuncs, `np.where` and `np.isin`, and never branches on a value.
"""

import copy
import difflib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from powerbandit.data.categorical import Categorical, is_missing, level_name
from powerbandit.data.table import counted
from powerbandit.errors import InputError, suggest
from powerbandit.study.syntax import Parser, Syntax, match_arguments

Values = Mapping[str, Any]
"""Variables by name: each a number, a float array or a `Categorical`. A lag is named like `lag(outcome)`."""


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


def _logical(function: Callable[..., Any]) -> Callable[..., Any]:
    """A comparison that gives 0 or 1, and stays missing where an operand is."""
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, 1.0 * function(left, right))


def _not(value: Any) -> Any:
    return np.where(np.isnan(value), np.nan, 1.0 * (value == 0))


def _and(left: Any, right: Any) -> Any:
    """As in R, false and missing is false."""
    return np.where((left == 0) | (right == 0), 0.0, np.where(np.isnan(left) | np.isnan(right), np.nan, 1.0))


def _or(left: Any, right: Any) -> Any:
    """As in R, true or missing is true."""
    return np.where((np.abs(left) > 0) | (np.abs(right) > 0), 1.0, np.where(np.isnan(left + right), np.nan, 0.0))


_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sign")},
    **{name: (1, getattr(np, name)) for name in ("sin", "cos", "tanh", "floor", "round")},
    "ceiling": (1, np.ceil),
    "plogis": (1, lambda x: 1 / (1 + np.exp(-x))),
    **dict.fromkeys(("I", "as.numeric"), (1, np.positive)),
    "as.integer": (1, np.trunc),
    "is.na": (1, lambda x: 1.0 * is_missing(x)),
    "scale": (3, lambda x, centre, spread: (x - centre) / spread),
    **dict.fromkeys(("minimum", "pmin"), (2, np.minimum)),
    **dict.fromkeys(("maximum", "pmax"), (2, np.maximum)),
    **dict.fromkeys(("where", "ifelse"), (3, _where)),
}
_PREFIX: dict[str, Callable[..., Any]] = {"-": np.negative, "+": np.positive, "!": _not}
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
    "&": _and,
    "|": _or,
}
_TRUTH_VALUED = {"<", "<=", ">", ">=", "==", "!=", "&", "|", "!", "%in%", "is.na"}
_CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
_SWITCHES = {"TRUE": True, "T": True, "FALSE": False, "F": False}
_WHOLE_TERMS = ("poly", "ns", "bs", "factor", "as.factor", "relevel")
_HINTS = {
    **{name: f"{name}() can only be a whole term of a formula." for name in _WHOLE_TERMS},
    **dict.fromkeys(("mean", "sd"), "Use scale(x), or scale(x, scale = FALSE) to centre alone."),
    "lead": "It reads a later decision, so only a log's outcome can use it.",
    "c": "A list of values goes after %in%.",
    "min": "Use pmin(a, b).",
    "max": "Use pmax(a, b).",
}
_FROM_DATA = Syntax("from data", "")
MAX_LISTED = 1_000


def not_fixed(text: str, example: str) -> InputError:
    """The refusal of a basis that a study leaves to the data."""
    return InputError(
        f"'{text}' depends on the data that it is given, so it would mean one thing in the plan and another in the "
        f"trial. A study must fix it beforehand, as in {example}."
    )


def literals(node: Syntax, text: str) -> tuple[Any, ...]:
    """The numbers, texts or switches that an argument spells out, such as 3, TRUE, 0:6 or c("home", "work")."""
    found: tuple[Any, ...]
    if node.kind == "call" and node.value == "c":
        found = tuple(value for argument in node.arguments for value in literals(argument, text))
    elif node.kind == "operator" and node.value == ":":
        start, stop = (literals(end, text)[0] for end in node.arguments)
        if isinstance(start, str) or isinstance(stop, str):
            raise InputError(f"In '{text}', a range runs between numbers, as in 0:6.")
        steps = np.arange(min(abs(stop - start) // 1, MAX_LISTED) + 1)
        found = tuple((start + np.sign(stop - start) * steps).tolist())
    elif node.kind == "text":
        found = (node.value,)
    elif node.kind == "name" and node.value in _SWITCHES:
        found = (_SWITCHES[node.value],)
    else:
        expression = Expression(text, node)
        if expression.variables or not np.isfinite(value := float(expression({}))):
            raise InputError(f'In \'{text}\', spell the values out, as in 3, 0:6 or c("home", "work").')
        found = (value,)
    if len(found) > MAX_LISTED:
        raise InputError(f"'{text}' lists more than {MAX_LISTED:,} values, which is the limit.")
    return found


def led(variable: str) -> tuple[str, int] | None:
    """The column that a variable made by lead() reads, and how many decisions ahead."""
    match = re.fullmatch(r"lead\((.*), (\d+)\)", variable)
    return (match[1], int(match[2])) if match else None


def _walk(node: Syntax) -> Iterator[Syntax]:
    yield node
    for argument in node.arguments:
        yield from _walk(argument)


def _literal_node(value: Any) -> Syntax:
    return Syntax("text", value) if isinstance(value, str) else Syntax("number", repr(float(value)))


class Expression:
    """One arithmetic expression, checked when it is made. Only an outcome, which `looks_ahead`, may use lead()."""

    def __init__(self, source: str | float, node: Syntax | None = None, *, looks_ahead: bool = False) -> None:
        if not isinstance(source, str | float | int | np.number):
            raise InputError(f"Give an expression as text or as a number, not as a {type(source).__name__}.")
        self.text, self._looks_ahead = str(source), looks_ahead
        if node is None:
            parser = Parser(self.text)
            node = parser.expression()
            if parser.peek().kind != "end":
                parser.unexpected()
        self._node = self._checked(node)
        names = frozenset(each.value for each in _walk(self._node) if each.kind == "name")
        self.variables = names - frozenset(_CONSTANTS)
        self.says_na = self._looks_ahead and "NA" in names
        """Whether it makes some values missing on purpose, as only an outcome may."""
        if self.says_na:
            self.variables -= {"NA"}
        self.constants = names & {"pi"}
        """The constants that a variable of the same name would replace. See `among`."""
        self.operations = frozenset(each.value for each in _walk(self._node) if each.arguments)

    def _checked(self, node: Syntax) -> Syntax:
        """Refuse unknown functions, spell out their options, and turn each lag and dose into a variable of its own."""
        if node.kind == "named":
            raise InputError(f"In '{self.text}', the argument '{node.value} =' is not allowed. To compare, write ==.")
        if node.kind == "operator" and node.value == ":":
            raise InputError(f"In '{self.text}', a range such as 0:6 can only follow %in%.")
        if node.kind == "operator" and node.value == "%in%":
            listed = map(_literal_node, literals(node.arguments[1], self.text))
            return Syntax(node.kind, node.value, (self._checked(node.arguments[0]), *listed))
        if node.kind == "call" and node.value == "lag":
            if [argument.kind for argument in node.arguments] != ["name"]:
                raise InputError(f"In '{self.text}', lag() takes one name, as in lag(outcome).")
            return Syntax("name", f"lag({node.arguments[0].value})")
        if node.kind == "call" and node.value == "lead" and self._looks_ahead:
            return self._lead(match_arguments(node, ("x", "n"), self.text))
        if node.kind == "call" and node.value == "dose":
            if [argument.kind for argument in node.arguments] != ["number"] or float(node.arguments[0].value) >= 1:
                raise InputError(f"In '{self.text}', dose() takes one number, from 0 to below 1, as in dose(0.9).")
            return Syntax("name", f"dose({float(node.arguments[0].value)!r})")
        if node.kind == "call" and node.value == "scale":
            given = match_arguments(node, ("x", "center", "scale"), self.text)
            options = self._scale_option(given.get("center"), 0.0), self._scale_option(given.get("scale"), 1.0)
            return Syntax(node.kind, node.value, (self._checked(given["x"]), *options))
        if node.kind == "call":
            if node.value not in _FUNCTIONS:
                hint = _HINTS.get(node.value) or suggest(node.value, [*_FUNCTIONS, *_WHOLE_TERMS, "lag", "dose"])
                raise InputError(f"In '{self.text}', the function '{node.value}' is not allowed. {hint}")
            if len(node.arguments) != (needed := _FUNCTIONS[node.value][0]):
                raise InputError(f"In '{self.text}', {node.value}() takes {counted(needed, 'argument')}.")
        return Syntax(node.kind, node.value, tuple(self._checked(argument) for argument in node.arguments))

    def _lead(self, given: Mapping[str, Syntax]) -> Syntax:
        """The argument, with each of its variables as one named like `lead(x, 1)`."""
        steps, *more = literals(given["n"], self.text) if "n" in given else (1,)
        if more or isinstance(steps, str | bool) or steps < 1 or steps % 1:
            raise InputError(f"In '{self.text}', lead() counts a whole number of decisions, as in lead(mood, 2).")

        def ahead(node: Syntax) -> Syntax:
            if node.kind != "name" or node.value in (*_CONSTANTS, "NA"):
                return Syntax(node.kind, node.value, tuple(map(ahead, node.arguments)))
            if node.value.startswith(("lag(", "lead(", "dose(")):
                raise InputError(f"In '{self.text}', lead() takes columns, and not {node.value}.")
            return Syntax("name", f"lead({node.value}, {steps:.0f})")

        return ahead(self._checked(given["x"]))

    def _scale_option(self, node: Syntax | None, neutral: float) -> Syntax:
        value, *more = (True,) if node is None else literals(node, self.text)
        if more or isinstance(value, str):
            raise InputError(f"In '{self.text}', center and scale are each TRUE, FALSE or one number.")
        return _FROM_DATA if value is True else _literal_node(neutral if value is False else value)

    def among(self, names: Collection[str]) -> "Expression":
        """This expression where these variables exist. A variable wins over a constant of its name."""
        twin = copy.copy(self)
        twin.variables = self.variables | {name for name in self.constants if name in names}
        return twin

    def check_for_study(self) -> None:
        """Refuse what only a log can give a meaning to."""
        if "is.na" in self.operations:
            raise InputError(
                f"A study cannot use '{self.text}', as no context is ever missing, and a missing lag(outcome) has its "
                "own rule. To plan for a reading that can be absent, declare a context that says whether it is."
            )

    def fixed(self, values: Values) -> "Expression":
        """This expression with each scale() given its centre and spread in `values`, as R finds them."""

        def fix(node: Syntax) -> Syntax:
            arguments = [fix(argument) for argument in node.arguments]
            if _FROM_DATA in arguments:
                x = np.ravel(self._numeric(self._evaluate(arguments[0], values)))
                x = x[np.isfinite(x)]
                if len(x) < 2 or np.ptp(x) == 0:
                    raise InputError(f"In '{self.text}', what scale() is given never varies. Remove the term.")
                if arguments[1] == _FROM_DATA:
                    arguments[1] = _literal_node(x.mean())
                if arguments[2] == _FROM_DATA:
                    arguments[2] = _literal_node(np.linalg.norm(x - float(arguments[1].value)) / np.sqrt(len(x) - 1))
            return Syntax(node.kind, node.value, tuple(arguments))

        twin = copy.copy(self)
        with np.errstate(all="ignore"):
            twin._node = fix(self._node)
        return twin

    @property
    def reads_missing(self) -> bool:
        """Whether it can have a value where one of its variables has none."""
        return bool(self.operations & {"is.na", "%in%"})

    def lacks_a_value(self, values: Values) -> Any:
        """Where it is missing because a variable is, or because it says NA, and not through undefined arithmetic."""
        absent = [is_missing(values[name]) for name in self.variables]
        return np.logical_or.reduce(absent) | self.says_na

    def uses(self) -> tuple[set[str], set[str]]:
        """The variables that it uses as numbers, and those that it compares with text."""
        numbers, texts = set[str](), set[str]()
        for node in _walk(self._node):
            if node.value not in ("I", "is.na"):
                compared = any(argument.kind == "text" for argument in node.arguments)
                (texts if compared else numbers).update(each.value for each in node.arguments if each.kind == "name")
        return numbers, texts

    def is_logical(self, values: Values) -> bool:
        """Whether R would take its value as true or false, and not as a number."""

        def logical(node: Syntax) -> bool:
            if node.kind == "name":
                return node.value in ("TRUE", "FALSE") or getattr(values.get(node.value), "logical", False)
            if node.kind == "call" and node.value in ("I", "ifelse", "where"):
                return all(map(logical, node.arguments[-2:]))
            return bool(node.arguments) and node.value in _TRUTH_VALUED

        return logical(self._node)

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
        if isinstance(value, Categorical) and value.numbers is not None:
            return value.decoded()
        if isinstance(value, Categorical | str):
            raise InputError(f"'{self.text}' does arithmetic on text. Compare text instead, as in place == \"home\".")
        return value

    def _evaluate(self, node: Syntax, values: Values) -> Any:
        if node.kind == "number":
            return np.float64(node.value)
        if node.kind == "text":
            return node.value
        if node.kind == "name":
            if node.value in values:
                return values[node.value]
            if node.value in _CONSTANTS:
                return _CONSTANTS[node.value]
            if node.value == "NA" and self.says_na:
                return np.float64(np.nan)
            raise InputError(f"'{self.text}' uses '{node.value}', which is unknown. {suggest(node.value, values)}")
        if node.kind == _FROM_DATA.kind:
            raise not_fixed(self.text, "scale(x, center = 10, scale = 2)")
        operands = [self._evaluate(argument, values) for argument in node.arguments]
        if node.value == "%in%":
            return self._member(*operands)
        if node.value in ("==", "!=") and (equal := self._same_level(*operands)) is not None:
            return equal if node.value == "==" else 1.0 - equal
        if node.kind == "operator":
            return (_PREFIX if len(operands) == 1 else _INFIX)[node.value](*map(self._numeric, operands))
        if isinstance(column := operands[0], Categorical):
            if node.value == "I":
                return column
            if node.value == "is.na":
                return 1.0 * is_missing(column)
            if node.value in ("as.numeric", "as.integer") and column.ranks is not None:
                return column.decoded(column.ranks)
        return _FUNCTIONS[node.value][1](*map(self._numeric, operands))

    def _same_level(self, left: Any, right: Any) -> Any:
        """1 where a column has a level, or the level of another column. None if this compares numbers."""
        column, other = (left, right) if isinstance(left, Categorical) else (right, left)
        if not isinstance(column, Categorical) or (column.numbers is not None and not isinstance(other, str)):
            return None
        if isinstance(other, Categorical) and other.levels == column.levels:
            return np.where((column.codes < 0) | (other.codes < 0), np.nan, 1.0 * (column.codes == other.codes))
        if not isinstance(other, str | float):
            raise InputError(f"In '{self.text}', compare a text column with a quoted level.")
        if (code := column.find(other)) is None:
            raise self._no_level(level_name(other), column)
        return np.where(column.codes < 0, np.nan, 1.0 * (column.codes == code))

    def _member(self, column: Any, *listed: Any) -> Any:
        """As in R, a missing value is in no list. A level that the column lacks is refused if it looks like a slip."""
        if not isinstance(column, Categorical):
            try:
                numbers = [float(value) for value in listed]
            except ValueError:
                raise InputError(f"In '{self.text}', %in% looks for text among numbers. List numbers.") from None
            return 1.0 * np.isin(self._numeric(column), numbers)
        codes = [column.find(value) for value in listed]
        unlisted = [level.lower() for code, level in enumerate(column.levels) if code not in codes]
        for value, code in zip(listed, codes, strict=True):
            slip = isinstance(value, str) and difflib.get_close_matches(value.lower(), unlisted, cutoff=0.75)
            if code is None and (slip or set(codes) == {None}):
                raise self._no_level(level_name(value), column)
        return 1.0 * np.isin(column.codes, [code for code in codes if code is not None])

    def _no_level(self, label: str, column: Categorical) -> InputError:
        return InputError(f"In '{self.text}', '{label}' is not a level. {suggest(label, column.levels)}")
