"""A study's formulas and arithmetic in words, for a reader who does not read R.

What has no short and exact wording is called "a function of" its variables, which is always true.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from powerbandit.data.categorical import level_name
from powerbandit.report.prose import counted, listed, quoted, significant, stated_percent
from powerbandit.study.expression import Expression
from powerbandit.study.factors import Factor, Part
from powerbandit.study.formula import Column
from powerbandit.study.model import Model
from powerbandit.study.past import ACTION, HABITUATION, LAG_ACTION, LAG_OUTCOME
from powerbandit.study.syntax import Syntax
from powerbandit.study.terms import TIME

_ONE = Syntax("number", "1")
_RELATIONS = {"<": "is below", "<=": "is at most", ">": "is above", ">=": "is at least", "==": "is", "!=": "is not"}
_FUNCTIONS = {"log": "log", "log2": "base-2 log", "log10": "base-10 log", "sqrt": "square root", "abs": "magnitude"}
_POWERS = {2.0: "square", 3.0: "cube", 0.5: "square root"}
_LINKS = {"exp": "a quantity whose log is", "plogis": "a probability whose log odds are"}


class Piece(NamedTuple):
    """What a coefficient is multiplied by: a number's name, or a phrase such as "when …" for what is 0 or 1."""

    words: str
    is_condition: bool = False


def _tree(expression: Expression) -> Syntax:
    node = expression._node
    while node.kind == "call" and node.value in ("I", "as.numeric"):
        node = node.arguments[0]
    return node


def _variables(node: Syntax) -> set[str]:
    named = {node.value} - {"pi", "TRUE", "FALSE"} if node.kind == "name" else set()
    return named.union(*map(_variables, node.arguments))


def _constant(node: Syntax) -> float | None:
    if _variables(node) or node.kind == "text":
        return None
    return float(Expression("", node)({}))


def _linear(node: Syntax) -> dict[Syntax, float]:
    """The expression as a sum of multiples of what cannot be split further. `_ONE` stands for its constant."""
    if (value := _constant(node)) is not None:
        return {_ONE: value}

    def times(multiple: float, inner: Syntax) -> dict[Syntax, float]:
        return {atom: multiple * weight for atom, weight in _linear(inner).items()}

    first, last = (node.arguments or (node,))[0], (node.arguments or (node,))[-1]
    if node.kind == "call" and node.value == "I":
        return _linear(first)
    if node.kind == "operator" and node.value in ("+", "-"):
        total = _linear(first) if len(node.arguments) == 2 else {}
        for atom, weight in times(1.0 if node.value == "+" else -1.0, last).items():
            total[atom] = total.get(atom, 0.0) + weight
        return total
    if node.kind == "operator" and node.value in ("*", "/") and (by := _constant(last)):
        return times(by if node.value == "*" else 1 / by, first)
    if node.kind == "operator" and node.value == "*" and (by := _constant(first)) is not None:
        return times(by, last)
    return {node: 1.0}


def _dose_rate(name: str) -> float | None:
    dose = re.fullmatch(r"dose\((.+)\)", name)
    return float(dose[1]) if dose else None


class TermWords:
    """The words for one study. `mentioned` are all the variables that its formulas and expressions use."""

    def __init__(self, model: Model, mentioned: Iterable[str]) -> None:
        self.model, self.per_day = model, model.study.trial.decisions_per_day
        self._doses = {name: rate for name in sorted(mentioned) if (rate := _dose_rate(name)) is not None}

    def variable(self, name: str) -> str:
        if name in self._doses:
            return f"the recent dose with memory {self._doses[name]:g}" if len(self._doses) > 1 else "the recent dose"
        known = {
            "day": "the day in the trial",
            "decision": "the decision's number",
            LAG_OUTCOME: "the latest recorded outcome",
            LAG_ACTION: "treatment at the previous decision" if self.model.arms == 2 else "the previous arm's number",
            HABITUATION: "the level of habituation",
            ACTION: "the treatment" if self.model.arms == 2 else "the arm's number",
        }
        return known.get(name) or quoted(name)

    def definitions(self) -> list[str]:
        """Sentences for the words that a reader cannot be expected to know."""
        return [
            f"{self.variable(name).capitalize()} is a running average of a participant's treatments, from 0 to 1, that "
            f"keeps {stated_percent(rate)} of its value at each decision."
            for name, rate in self._doses.items()
        ]

    def terms(self, columns: Sequence[Column]) -> str:
        """What a formula holds besides its constant, with a factor's levels or a basis named once. It may be empty."""
        names = [self._product([self._factor(factor) for factor, _ in each.parts]) for each in columns if each.parts]
        return listed(dict.fromkeys(names)) if names else ""

    def coefficient(self, column: Column) -> str:
        """The name of one column's coefficient. It completes "the effect has no …"."""
        if not column.parts:
            return "constant term"
        pieces = [self._piece(factor, part) for factor, part in column.parts]
        numbers = [piece.words for piece in pieces if not piece.is_condition]
        conditions = " and ".join(piece.words for piece in pieces if piece.is_condition)
        return f"{f'slope in {self._product(numbers)}' if numbers else 'change'} {conditions}".strip()

    def quantity(self, source: float | str) -> str:
        """A number or an expression. It completes "… is"."""
        expression = Expression(source)
        node, link = _tree(expression), ""
        if node.kind == "call" and node.value in ("where", "ifelse") and (when := self._condition(node.arguments[0])):
            yes, no = map(_constant, node.arguments[1:])
            if yes is not None and no is not None:
                return f"{significant(yes)} {when}, and otherwise {significant(no)}"
        if node.kind == "call" and node.value in _LINKS and expression.variables - TIME:
            node, link = node.arguments[0], _LINKS[node.value] + " "
        addends = [(weight, self._atom(atom)) for atom, weight in _linear(node).items()]
        if all(pieces is not None for _, pieces in addends):
            return link + self._sum([(weight, pieces or []) for weight, pieces in addends])
        if expression.variables <= TIME:
            return self._curve(expression(self._clock))
        return self._function_of(expression.variables)

    def combination(self, coefficients: Sequence[float], columns: Sequence[Column]) -> str:
        """The sum of the columns times their coefficients. Terms of time that are hard to name make one curve."""
        pairs = list(zip(coefficients, columns, strict=True))
        timed = [(weight, column) for weight, column in pairs if column.variables <= TIME]
        curve = ""
        if len(timed) > 4 or any(self._addends(*pair) is None for pair in timed):
            curve = self._curve(sum(weight * column(self._clock) for weight, column in timed))
            pairs = [(weight, column) for weight, column in pairs if column.variables - TIME]
        totals: dict[tuple[Piece, ...], float] = {}
        for weight, column in pairs:
            whole = [(weight, [self._piece(*part) for part in column.parts])]
            for multiple, pieces in self._addends(weight, column) or whole:
                totals[tuple(pieces)] = totals.get(tuple(pieces), 0.0) + multiple
        return self._sum([(weight, list(pieces)) for pieces, weight in totals.items()], curve)

    @property
    def _clock(self) -> dict[str, Any]:
        return self.model.clock(np.arange(self.model.decisions))

    def _function_of(self, variables: Iterable[str]) -> str:
        return f"a function of {listed(map(self.variable, sorted(variables)))}"

    def _product(self, names: Sequence[str]) -> str:
        return names[0] if len(names) == 1 else f"the interaction of {' with '.join(names)}"

    def _number(self, node: Syntax) -> str | None:
        """The name of a variable, or of one simple function of one."""
        if node.kind == "name":
            return self.variable(node.value)
        if not node.arguments or node.arguments[0].kind != "name":
            return None
        name, by = node.arguments[0].value, _constant(node.arguments[-1])
        if node.kind == "call":
            return f"the {_FUNCTIONS[node.value]} of {self.variable(name)}" if node.value in _FUNCTIONS else None
        if node.value == "^" and by in _POWERS:
            return f"the {_POWERS[by]} of {self.variable(name)}"
        if node.value == "%%" and name in TIME and by and by == int(by):
            if (name, by) == ("decision", self.per_day):
                return "the time of day" if by == 2 else "the number of earlier decisions that day"
            return f"the place, from 0, in a cycle of {counted(int(by), name)}"
        return None

    def _condition(self, node: Syntax) -> str | None:
        """Where something that is 0 or 1 is 1."""
        if node.kind == "name":
            if node.value == LAG_ACTION and self.model.arms == 2:
                return "after treatment at the previous decision"
            if node.value == ACTION and self.model.arms == 2:
                return "when treated"
            flag = self.model.supports.get(node.value) == [0.0, 1.0] and node.value != HABITUATION
            return f"when {self.variable(node.value)} holds" if flag else None
        if node.kind != "operator" or len(node.arguments) != 2:
            return None
        left, right = node.arguments
        if node.value == "%%" and left == Syntax("name", "decision") and _constant(right) == 2:
            return "at the second decision of the day" if self.per_day == 2 else "at every second decision"
        value = right.value if right.kind == "text" else _constant(right)
        if node.value not in _RELATIONS or value is None:
            return None
        return self._compared(left, _RELATIONS[node.value], value)

    def _compared(self, node: Syntax, relation: str, value: float | str) -> str | None:
        if (name := self._number(node)) is None:
            return None
        if node == Syntax("name", ACTION) and value == 0 and relation in ("is above", "is not"):
            return "when treated"
        counting = ", counted from 0," if node.kind == "name" and node.value in TIME else ""
        if (name, relation) == ("the time of day", "is") and value in (0, 1):
            return f"at the {'second' if value else 'first'} decision of the day"
        return f"when {name}{counting} {relation} {level_name(value).replace('-', '−')}"

    def _atom(self, node: Syntax) -> list[Piece] | None:
        if node == _ONE:
            return []
        if (condition := self._condition(node)) is not None:
            return [Piece(condition, is_condition=True)]
        if (name := self._number(node)) is not None and (node.kind == "name" or _variables(node) - TIME):
            return [Piece(name)]
        if node.kind == "operator" and node.value == "*":
            left, right = map(self._atom, node.arguments)
            return None if left is None or right is None else left + right
        return None

    def _factor(self, factor: Factor) -> str:
        """A factor's name in a list of terms, where a change of origin or scale hardly matters."""
        node = _tree(factor.expression)
        name = self._number(node) or self._rescaled(node)
        if name is None and (condition := self._condition(node)):
            name = re.sub("^when", "whether", condition) if condition.startswith("when") else None
        if name is None and node.kind == "operator" and node.value == "^":
            base, power = self._rescaled(node.arguments[0]), _constant(node.arguments[1])
            name = f"the {_POWERS[power]} of {base}" if base and power in _POWERS else None
        name = name or self._function_of(factor.expression.variables)
        return f"a smooth curve in {name}" if factor.basis else name

    def _rescaled(self, node: Syntax) -> str | None:
        inner = node.arguments[0] if (node.kind, node.value) == ("call", "scale") else node
        atoms = [atom for atom in _linear(inner) if atom != _ONE]
        return f"{self.variable(atoms[0].value)} (rescaled)" if len(atoms) == 1 and atoms[0].kind == "name" else None

    def _piece(self, factor: Factor, part: Part) -> Piece:
        node = _tree(factor.expression)
        if callable(part):
            return Piece(f"one term of {self._factor(factor)}")
        if part is None or (part == 1 and self._condition(node)):
            condition = self._condition(node)
            return Piece(condition, is_condition=True) if condition else Piece(self._factor(factor))
        vague = f"at one level of {self._function_of(factor.expression.variables)}"
        return Piece(self._compared(node, "is", part) or vague, is_condition=True)

    def _addends(self, coefficient: float, column: Column) -> list[tuple[float, list[Piece]]] | None:
        """A column times its coefficient as multiples of things that have exact names, if it can be put so."""
        addends: list[tuple[float, list[Piece]]] = [(coefficient, [])]
        for factor, part in column.parts:
            node = _tree(factor.expression)
            if callable(part):
                return None
            parts = [(multiple, self._atom(atom)) for atom, multiple in _linear(node).items()]
            if part is not None:
                named = self._number(node) or (part == 1 and self._condition(node))
                parts = [(1.0, [self._piece(factor, part)] if named else None)]
            if any(pieces is None for _, pieces in parts):
                return None
            addends = [(a * b, left + (right or [])) for a, left in addends for b, right in parts]
        return addends

    def _sum(self, addends: Sequence[tuple[float, list[Piece]]], start: str = "") -> str:
        parts = [start] * bool(start)
        for multiple, pieces in sorted(addends, key=lambda addend: bool(addend[1])):
            if not multiple:
                continue
            size = significant(abs(multiple) if parts else multiple)
            numbers = " ".join(self._times(piece.words) for piece in sorted(pieces, key=self._is_time) if not piece[1])
            conditions = " and ".join(piece.words for piece in pieces if piece.is_condition)
            sign = ("plus" if multiple > 0 else "minus") * bool(parts)
            parts.append(" ".join(filter(None, (sign, size, numbers, conditions))))
        return ", ".join(parts) or "0"

    def _is_time(self, piece: Piece) -> bool:
        return piece.words in map(self.variable, TIME)

    def _times(self, name: str) -> str:
        elapsed = {
            self.variable("day"): "for each day since entry",
            self.variable("decision"): "for each earlier decision",
        }
        return elapsed.get(name, f"times {name}")

    def _curve(self, values: Any) -> str:
        values = np.broadcast_to(values, self.model.decisions)
        values = np.where(abs(values) < 1e-5 * abs(values).max(), 0.0, values)
        first, last, low, high = map(significant, (values[0], values[-1], values.min(), values.max()))
        steps = np.diff(values)
        moves = np.sign(steps[abs(steps) > 1e-12 * abs(values).max()])
        turns = np.count_nonzero(np.diff(moves))
        if not len(moves):
            return first
        if turns == 0:
            return f"a curve that {'rises' if moves[0] > 0 else 'falls'} from {first} at entry to {last} at the end"
        if turns > 1:
            return f"a pattern over time that ranges from {low} to {high} and averages {significant(values.mean())}"
        turn, at = (f"peaks at {high}", values.argmax()) if moves[0] > 0 else (f"dips to {low}", values.argmin())
        day = int(at) // self.per_day
        when = f"after {counted(day, 'day')}" if day else "on the first day"
        return f"a curve that starts at {first}, {turn} {when} and ends at {last}"
