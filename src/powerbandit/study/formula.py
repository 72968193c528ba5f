"""Wilkinson formulas, coded into columns as R codes them."""

import copy
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from powerbandit.errors import InputError
from powerbandit.study.expansion import Expansion
from powerbandit.study.expression import Values
from powerbandit.study.factors import Factor, Part

MAX_COLUMNS = 200
INTERCEPT = "(Intercept)"

Term = tuple[Factor, ...]


@dataclass(frozen=True)
class Column:
    """One column of a model matrix: a product of factors, each a number, a level's indicator or a basis function."""

    name: str
    parts: tuple[tuple[Factor, Part], ...] = ()

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(factor.expression.variables for factor, _ in self.parts))

    def __call__(self, values: Values) -> Any:
        product: Any = None
        for factor, part in self.parts:
            value = factor.evaluate(part, values)
            product = value if product is None else product * value
        return 1.0 if product is None else product


def formula_text(formula: Any) -> str:
    """A formula given as text, or as a list of its terms."""
    if isinstance(formula, list | tuple) and all(isinstance(term, str) for term in formula):
        return " + ".join(formula) or "1"
    if not isinstance(formula, str):
        raise InputError(
            f'Give a formula as text, such as "day + place", or as a list of terms, not as a {type(formula).__name__}.'
        )
    return formula


class Formula:
    """The right-hand side of a model formula."""

    def __init__(self, text: str | Sequence[str]) -> None:
        self.text = formula_text(text)
        self.terms = _terms(self.text)

    @property
    def factors(self) -> Term:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(factor.expression.variables for factor in self.factors))

    def without(self, variables: Iterable[str]) -> "Formula":
        """The terms that use none of these variables."""
        unwanted, smaller = set(variables), copy.copy(self)
        kept = [term for term in self.terms if not any(factor.expression.variables & unwanted for factor in term)]
        smaller.terms = tuple(kept) or ((),)
        return smaller

    def among(self, names: Collection[str]) -> "Formula":
        """This formula where these variables exist. A variable wins over a constant of its name."""
        return self._changed(lambda factor: replace(factor, expression=factor.expression.among(names)))

    def keeps_all_levels(self, factor: Factor) -> bool:
        """Whether some term would have no reference level for this factor, if it alone had levels."""
        return any(not term.get(factor, True) for term in _reduced(self.terms, {factor}))

    def fixed(self, values: Values) -> "Formula":
        """This formula with its centres, knots and polynomials worked out from `values`."""
        return self._changed(lambda factor: factor.fixed(values))

    def _changed(self, change: Callable[[Factor], Factor]) -> "Formula":
        twin, changed = copy.copy(self), {factor: change(factor) for factor in self.factors}
        twin.terms = tuple(tuple(changed[factor] for factor in term) for term in self.terms)
        return twin

    def columns(
        self, sample: Values | Callable[[Factor], Values], *, logical_levels: bool = False
    ) -> tuple[Column, ...]:
        """Code the terms. Levels come from `sample`: data, or a function that gives data for one factor.

        With `logical_levels`, a true-or-false variable has two levels, as in R. Without, it is a number, as in a study
        of format 1. Where both give the same columns, they have the same names.
        """
        codings = {
            factor: factor.coding(sample(factor) if callable(sample) else sample, logical_levels)
            for factor in self.factors
        }
        reduced = _reduced(self.terms, {factor for factor, coding in codings.items() if coding.has_levels})
        as_r = any(codings[factor].logical and not drops for term in reduced for factor, drops in term.items())
        columns: list[Column] = []
        for term in reduced:
            choices = [codings[factor].columns(drops, as_r) for factor, drops in term.items()]
            if len(columns) + math.prod(map(len, choices)) > MAX_COLUMNS:
                raise InputError(
                    f"'{self.text}' makes more than {MAX_COLUMNS} columns, which is the limit. "
                    "Use fewer terms, or factors with fewer levels."
                )
            for backwards in itertools.product(*reversed(choices)):
                chosen = backwards[::-1]
                parts = tuple(zip(term, (part for _, part in chosen), strict=True))
                columns.append(Column(":".join(name for name, _ in chosen) or INTERCEPT, parts))
        return tuple(columns)


def _reduced(terms: Sequence[Term], with_levels: Collection[Factor]) -> list[dict[Factor, bool]]:
    """For each term's factors, whether the reference level is left out: R does so where earlier terms span the rest."""
    spanned: set[frozenset[Factor]] = set()
    result: list[dict[Factor, bool]] = []
    for term in terms:
        result.append({})
        for factor in term:
            margin = frozenset(term) - {factor}
            spans = any(margin <= earlier for earlier in spanned) if margin else frozenset() in spanned
            result[-1][factor] = spans and factor in with_levels
            if factor in with_levels and not margin:
                spanned.add(frozenset())
        spanned.add(frozenset(term))
    return result


@lru_cache(maxsize=256)
def _terms(text: str) -> tuple[Term, ...]:
    return Expansion(text).terms
