"""One variable of a formula's term, and the columns that it makes: itself, its levels, or a basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from powerbandit.data.categorical import FLAGS, Categorical, as_in_r, is_missing, level_name
from powerbandit.errors import InputError, suggest
from powerbandit.study.bases import BASES, Basis
from powerbandit.study.expression import Expression, Values, literals
from powerbandit.study.syntax import Syntax, match_arguments, spaced_as_in_r

Level = str | float
Part = Level | Callable[[Any], Any] | None
"""What a column takes from a factor: a level's indicator, a basis function, or (None) the number itself."""


@dataclass(frozen=True)
class Coding:
    """A factor's parts, each with the end of its column's name."""

    label: str
    parts: tuple[tuple[str, Part], ...]
    has_levels: bool = False
    logical: bool = False
    named_as_r: bool = False
    """Otherwise the label stays as typed, and a logical factor's one column has no TRUE in its name."""

    def columns(self, reduced: bool, as_r: bool) -> list[tuple[str, Part]]:
        """Names and parts. `reduced` leaves out the reference level."""
        as_r = as_r or self.named_as_r
        if self.logical and not as_r:
            return [(self.label, None)]
        label = spaced_as_in_r(self.label) if as_r and self.label.endswith(")") and _parses(self.label) else self.label
        return [(label + suffix, part) for suffix, part in self.parts[reduced:]]


def _parses(label: str) -> bool:
    """A column's own name, from between backticks, need not."""
    try:
        spaced_as_in_r(label)
    except InputError:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Factor:
    """One variable of a term. `categorical` is set by factor() or relevel(); text is categorical without it."""

    label: str
    expression: Expression
    categorical: bool = False
    levels: tuple[Level, ...] | None = None
    """The levels to keep, in order. Any other value is missing."""
    labels: tuple[str, ...] | None = None
    reference: Level | None = None
    """The first level, by name or, as in R, by its place from 1."""
    basis: Basis | None = None

    def fixed(self, values: Values) -> "Factor":
        expression = self.expression.fixed(values)
        return replace(self, expression=expression, basis=self.basis and self.basis.fixed(expression(values)))

    def evaluate(self, part: Part, values: Values) -> Any:
        if part is None:
            return self.expression(values)
        if callable(part):
            return part(self.expression(values))
        if isinstance(value := self.expression.value(values), Categorical):
            return 1.0 * (value.codes == value.find(part))
        return np.where(np.isnan(value), np.nan, 1.0 * (value == part))

    def unlisted(self, values: Values) -> Any:
        """Where it has a value that `levels` leaves out."""
        if self.levels is None:
            return np.False_
        value = self.expression.value(values)
        kept: list[Any] = [level for level in self._listed(value) if level is not None]
        if isinstance(value, Categorical):
            return ~is_missing(value) & ~np.isin(value.codes, [value.levels.index(level) for level in kept])
        return ~is_missing(value) & ~np.isin(value, kept)

    def coding(self, sample: Values, logical_levels: bool) -> Coding:
        value, expression = self.expression.value(sample), self.expression
        compares_yes_no = any(getattr(sample.get(name), "logical", False) for name in expression.uses()[1])
        as_r = bool(expression.operations & {"%in%", "is.na", "scale"}) or compares_yes_no
        if self.basis is not None:
            functions = self.basis.functions()
            parts = tuple((str(at) * (len(functions) > 1), each) for at, each in enumerate(functions, start=1))
            return Coding(self.label, parts, named_as_r=True)
        if not self.categorical and expression.is_logical(sample):
            if not logical_levels:
                return Coding(self.label, (("", None),))
            no, yes = value.levels if isinstance(value, Categorical) else ("FALSE", "TRUE")
            return Coding(self.label, ((no, 0.0), (yes, 1.0)), has_levels=True, logical=True, named_as_r=as_r)
        if not (self.categorical or isinstance(value, Categorical)):
            expression(sample)  # refuses bare text
            return Coding(self.label, (("", None),), named_as_r=as_r)
        as_r = as_r or (self.levels, self.labels, self.reference) != (None, None, None)
        return Coding(self.label, self._levels(sample, as_r), has_levels=True, named_as_r=as_r)

    def _listed(self, value: Any) -> list[Level | None]:
        """`levels` as the column holds them, with None for one that it cannot hold."""
        if isinstance(value, Categorical):
            return [None if (code := value.find(level)) is None else value.levels[code] for level in self.levels or ()]
        return [_as_number(level) for level in self.levels or ()]

    def _levels(self, sample: Values, as_r: bool) -> tuple[tuple[str, Level], ...]:
        """The names and values of the levels that occur, with the reference first."""
        value = self.expression.value(sample)
        seen: list[Any]
        if isinstance(value, Categorical):
            seen = [value.levels[code] for code in np.flatnonzero(np.bincount(np.ravel(value.codes) + 1)[1:])]
            names = [str(value.find(level)) for level in seen] if value.logical and not as_r else seen
        else:
            numbers = np.ravel(self.expression(sample))
            seen = np.unique(numbers[~np.isnan(numbers)]).tolist()
            logical = as_r and self.expression.is_logical(sample)
            names = [str(bool(level)).upper() if logical else level_name(level) for level in seen]
        order = seen
        if self.levels is not None:
            order = self._listed(value)
            if left_out := [name for name, level in zip(names, seen, strict=True) if level not in order]:
                raise InputError(f"'{self.label}' leaves out the level '{left_out[0]}', which can occur. List it.")
            if len(known := [level for level in order if level is not None]) > len(set(known)):
                raise InputError(f"'{self.label}' lists a level twice.")
            names = list(map(_written, self.levels))
        if self.labels is not None:
            if not len(self.labels) == len(set(self.labels)) == len(order):
                raise InputError(f"'{self.label}' needs {len(order)} different labels, one for each level.")
            names = list(self.labels)
        pairs = list(zip(names, order, strict=True))
        if self.reference is not None:
            pairs.insert(0, pairs.pop(self._reference(names, order, value)))
        if self.reference is not None and pairs[0][1] not in seen:
            raise InputError(f"In '{self.label}', no usable row has the reference level '{pairs[0][0]}'.")
        if len(seen) < 2:
            raise InputError(f"'{self.label}' has only one level, so it cannot be a term. Remove it from the formula.")
        present = set(seen)
        return tuple(pair for pair in pairs if pair[1] in present)

    def _reference(self, names: list[str], order: list[Any], value: Any) -> int:
        if not isinstance(reference := self.reference, str):
            if reference not in range(1, len(names) + 1):
                raise InputError(
                    f"In '{self.label}', a number for ref is a place among the {len(names)} levels, from 1. "
                    "To name a level, put it in quotes."
                )
            return int(reference or 0) - 1
        if reference in names:
            return names.index(reference)
        if isinstance(value, Categorical) and (code := value.find(reference)) is not None:
            reference = value.levels[code]
        elif not isinstance(value, Categorical) and _as_number(reference) in order:
            return order.index(_as_number(reference))
        if reference not in order:
            raise InputError(f"In '{self.label}', '{reference}' is not a level. {suggest(reference, names)}")
        return order.index(reference)


def _written(literal: Level) -> str:
    """A value that a formula spells out, as R names its level."""
    return (
        literal if isinstance(literal, str) else str(literal).upper() if isinstance(literal, bool) else as_in_r(literal)
    )


def _as_number(level: Level) -> float | None:
    try:
        return float(level)
    except ValueError:
        return FLAGS.get(str(level).lower())


def read_factor(label: str, node: Syntax) -> Factor:
    """The factor that a name or a call in a formula stands for."""
    call = node.value if node.kind == "call" else None
    if call == "relevel":
        given = match_arguments(node, ("x", "ref"), label)
        inner = read_factor(label, given["x"])
        if "ref" not in given or len(reference := literals(given["ref"], label)) != 1:
            raise InputError(f"In '{label}', relevel() needs one level, as in relevel(place, ref = \"work\").")
        if inner.basis or inner.reference is not None:
            raise InputError(f"In '{label}', relevel() takes a column of text or a factor().")
        return replace(inner, categorical=True, reference=reference[0])
    if call in ("factor", "as.factor", "C"):
        given = match_arguments(node, ("x", "levels", "labels") if call == "factor" else ("x",), label)
        levels = literals(given["levels"], label) if "levels" in given else None
        labels = tuple(map(_written, literals(given["labels"], label))) if "labels" in given else None
        return Factor(label, Expression(label, given["x"]), True, levels, labels)
    if call in BASES:
        given = match_arguments(node, ("x", *BASES[call].parameters), label)
        expression = Expression(label, given.pop("x"))
        options = {name: literals(argument, label) for name, argument in given.items()}
        return Factor(label, expression, basis=BASES[call].read(label, options))
    return Factor(label, Expression(label, node))
