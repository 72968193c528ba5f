"""Wilkinson formulas, coded into columns as R codes them.

formulaic expands the terms. It would evaluate them as Python, so it sees only placeholders, and `Expression`
evaluates what they stand for.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np

from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.study.expression import Expression, Values
from powerbandit.study.syntax import Parser

MAX_COLUMNS = 200
INTERCEPT = "(Intercept)"


@dataclass(frozen=True)
class Factor:
    """One variable of a term. `categorical` is set by factor() or C(); text is categorical without it."""

    label: str
    expression: Expression
    categorical: bool


@dataclass(frozen=True)
class Column:
    """One column of a model matrix: a product of factors, each either a number or the indicator of a level."""

    name: str
    parts: tuple[tuple[Factor, str | float | None], ...] = ()

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(factor.expression.variables for factor, _ in self.parts))

    def __call__(self, values: Values) -> Any:
        product: Any = None
        for factor, level in self.parts:
            if level is None:
                part = factor.expression(values)
            elif isinstance(value := factor.expression.value(values), Categorical):
                part = 1.0 * (value.codes == value.levels.index(str(level)))
            else:
                part = np.where(np.isnan(value), np.nan, 1.0 * (value == level))
            product = part if product is None else product * part
        return 1.0 if product is None else product


class Formula:
    """The right-hand side of a model formula."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.terms = _terms(text)
        self.variables = frozenset().union(*(factor.expression.variables for term in self.terms for factor in term))

    def without(self, variables: Iterable[str]) -> "Formula":
        """The terms that use none of these variables."""
        unwanted = set(variables)
        kept = [term for term in self.terms if not any(factor.expression.variables & unwanted for factor in term)]
        smaller = copy.copy(self)
        smaller.terms = tuple(kept) or ((),)
        smaller.variables = frozenset().union(*(factor.expression.variables for term in kept for factor in term))
        return smaller

    def columns(self, sample: Values | Callable[[Factor], Values]) -> tuple[Column, ...]:
        """Code the terms. Levels come from `sample`: data, or a function that gives data for one factor."""
        factors = {factor.label: factor for term in self.terms for factor in term}
        levels = {
            label: _levels(factor, sample(factor) if callable(sample) else sample) for label, factor in factors.items()
        }
        spanned: set[frozenset[str]] = set()
        columns: list[Column] = []
        for term in self.terms:
            labels = frozenset(factor.label for factor in term)
            choices: list[Sequence[str | float | None]] = []
            for factor in term:
                found, margin = levels[factor.label], labels - {factor.label}
                # R leaves out the reference level where earlier terms already span the rest of this one.
                reduced = any(margin <= earlier for earlier in spanned) if margin else frozenset() in spanned
                if found is not None and not margin:
                    spanned.add(frozenset())
                choices.append([None] if found is None else found[reduced:])
            spanned.add(labels)
            if len(columns) + math.prod(map(len, choices)) > MAX_COLUMNS:
                raise InputError(
                    f"'{self.text}' makes more than {MAX_COLUMNS} columns, which is the limit. "
                    "Use fewer terms, or factors with fewer levels."
                )
            for choice in itertools.product(*reversed(choices)):
                parts = tuple(zip(term, reversed(choice), strict=True))
                columns.append(Column(":".join(_name(*part) for part in parts) or INTERCEPT, parts))
        return tuple(columns)


def _name(factor: Factor, level: str | float | None) -> str:
    return factor.label + ("" if level is None else level if isinstance(level, str) else f"{level:.15g}")


def _levels(factor: Factor, sample: Values) -> list[Any] | None:
    value = factor.expression.value(sample)
    if isinstance(value, Categorical):
        levels = [value.levels[code] for code in np.flatnonzero(np.bincount(np.ravel(value.codes)))]
    elif factor.categorical:
        numbers = np.ravel(factor.expression(sample))
        levels = np.unique(numbers[~np.isnan(numbers)]).tolist()
    else:
        return None
    if len(levels) < 2:
        raise InputError(f"'{factor.label}' has only one level, so it cannot be a term. Remove it from the formula.")
    return levels


@lru_cache(maxsize=256)
def _terms(text: str) -> tuple[tuple[Factor, ...], ...]:
    parser = Parser(text)
    parser.accept("~")
    factors: dict[Any, Factor] = {}
    masked: list[str] = []
    while (token := parser.peek()).kind != "end":
        if token.kind in ("name", "quoted"):
            node = parser.operand()
            label = parser.text[token.start : parser.tokens[parser.position - 1].stop]
            label = node.value if node.kind == "name" else label
            categorical = node.kind == "call" and node.value in ("factor", "as.factor", "C")
            if categorical and len(node.arguments) != 1:
                parser.fail(f"{node.value}() takes one argument")
            expression = Expression(label, node.arguments[0] if categorical else node)
            factors.setdefault(node, Factor(label, expression, categorical))
            masked.append(f"v{list(factors).index(node)}")
            continue
        if token.value == "~":
            parser.fail("give the right-hand side alone, without the outcome")
        if token.value == "^" and masked[-1:] != [")"]:
            parser.fail("in a formula ^ crosses terms; for a power write I(x^2)")
        if token.value == "/":
            parser.fail("in a formula / nests terms; for a ratio write I(x / 2), and for nesting a + a:b")
        if token.value not in ("+", "-", "*", ":", "^", "(", ")", "0", "1", "2", "3") or token.kind == "text":
            parser.fail(f"'{token.value}' cannot stand between terms; put arithmetic inside I()")
        if token.kind == "number" and masked[-1:] != ["^"]:
            neighbours = {*masked[-1:], parser.tokens[parser.position + 1].value}
            if token.value not in "01" or neighbours & {"*", ":"}:
                parser.fail(f"the number {token.value} cannot be a term; put arithmetic inside I()")
        masked.append(token.value)
        parser.position += 1
    if not masked:
        parser.fail("it is empty; write 1 for an intercept alone")
    if _most_terms(masked) > 10 * MAX_COLUMNS:
        parser.fail(f"it crosses too many terms; the limit is {MAX_COLUMNS} columns")
    try:
        expanded: Any = formulaic.Formula(" ".join(masked))
    except (formulaic.errors.FormulaicError, ValueError, IndexError):
        parser.fail("its operators or brackets do not pair up; write it like 1 + day + a*b")
    known = list(factors.values())
    positions = [sorted(int(part.expr[1:]) for part in term.factors if part.expr != "1") for term in expanded]
    return tuple(tuple(known[position] for position in term) for term in positions)


def _most_terms(masked: list[str]) -> int:
    """An upper bound on the number of terms, found without expanding them."""
    stack = [[0, 1]]  # for each open bracket: terms in finished summands, and the product (of counts + 1) in progress
    for token, following in zip(masked, [*masked[2:], "", ""], strict=False):
        if token == "(":
            stack.append([0, 1])
        elif token == ")" and len(stack) > 1:
            count = min(sum(stack.pop()), 10**6)
            stack[-1][1] *= count ** (int(following) if following in ("2", "3") else 1)
        elif token in "+-":
            stack[-1] = [sum(stack[-1]) - 1, 1]
        elif token.startswith("v"):
            stack[-1][1] *= 2
    return sum(map(sum, stack))
