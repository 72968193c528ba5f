"""Polynomial and spline bases, with the columns of R's poly(), ns() and bs().

A basis that depends on the data is first `fixed` to them. One that a study may contain is fixed by its own arguments,
and is evaluated with operators and `np.where` alone, so that the simulator can compile it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from powerbandit.errors import InputError
from powerbandit.study.expression import not_fixed

MAX_DEGREE = 20
MAX_KNOTS = 100

Options = Mapping[str, tuple[Any, ...]]
Function = Callable[[Any], Any]


class Basis(ABC):
    parameters: ClassVar[tuple[str, ...]]
    """R's arguments after x, in R's order."""

    @classmethod
    @abstractmethod
    def read(cls, label: str, options: Options) -> "Basis":
        """The basis that a call's arguments describe."""

    @abstractmethod
    def fixed(self, x: Any) -> "Basis":
        """This basis with whatever its arguments leave open worked out from the finite values of `x`."""

    @abstractmethod
    def functions(self) -> list[Function]:
        """One for each column."""


def _whole(label: str, options: Options, name: str, default: int, least: int, most: int) -> int:
    value, *more = options.get(name, (default,))
    if more or value not in range(least, most + 1):
        raise InputError(f"In '{label}', {name} must be a whole number from {least} to {most}.")
    return int(value)


def _switch(label: str, options: Options, name: str) -> bool:
    if (value := options.get(name, (False,))) not in ((True,), (False,)):
        raise InputError(f"In '{label}', {name} must be TRUE or FALSE.")
    return bool(value[0])


def _finite(x: Any) -> Any:
    return np.ravel(x)[np.isfinite(np.ravel(x))]


@dataclass(frozen=True, eq=False)
class Polynomial(Basis):
    """poly(): powers of x, or polynomials that are orthonormal over the data (Kennedy and Gentle 1980, page 343)."""

    parameters = ("degree", "raw")
    label: str
    degree: int
    raw: bool
    recurrence: tuple[tuple[float, float], ...] | None = None
    """(aₖ, bₖ) for each degree from 0, where q₀ = 1 / b₀ and bₖ₊₁ qₖ₊₁ = (x − aₖ) qₖ − bₖ qₖ₋₁."""

    @classmethod
    def read(cls, label: str, options: Options) -> Basis:
        return cls(label, _whole(label, options, "degree", 1, 1, MAX_DEGREE), _switch(label, options, "raw"))

    def fixed(self, x: Any) -> Basis:
        if self.raw:
            return self
        if len(np.unique(x := _finite(x))) <= self.degree:
            raise InputError(f"'{self.label}' needs more than {self.degree} different values. Lower the degree.")
        recurrence, before, scaled = [], np.zeros(len(x)), np.ones(len(x))
        for _ in range(self.degree + 1):
            norm = float(np.linalg.norm(scaled))
            column = scaled / norm
            recurrence.append((centre := float(x @ column**2), norm))
            before, scaled = column, (x - centre) * column - norm * before
        return replace(self, recurrence=tuple(recurrence))

    def functions(self) -> list[Function]:
        if not self.raw and self.recurrence is None:
            raise not_fixed(self.label, f"poly(x, {self.degree}, raw = TRUE)")
        return [partial(self._column, degree) for degree in range(1, self.degree + 1)]

    def _column(self, degree: int, x: Any) -> Any:
        if self.raw:
            return x**degree
        column, scaled = 0.0, 1.0
        with np.errstate(all="ignore"):
            for centre, norm in (self.recurrence or ())[: degree + 1]:
                before, column = column, scaled / norm
                scaled = (x - centre) * column - norm * before
        return column


@dataclass(frozen=True, eq=False)
class BSpline(Basis):
    """bs(): B-splines (de Boor 1978). `df` puts the inner knots at quantiles, and the boundary is the data's range."""

    parameters: ClassVar[tuple[str, ...]] = ("df", "knots", "degree", "intercept", "Boundary.knots")
    constraints: ClassVar[int] = 0
    label: str
    degree: int
    intercept: bool
    inner: int
    """How many knots lie inside the boundary."""
    knots: tuple[float, ...] | None
    boundary: tuple[float, ...] | None

    @classmethod
    def read(cls, label: str, options: Options) -> Basis:
        degree, intercept = _whole(label, options, "degree", 3, 1, MAX_DEGREE), _switch(label, options, "intercept")
        knots, boundary = options.get("knots"), options.get("Boundary.knots")
        if any(isinstance(knot, str) for knot in (*(knots or ()), *(boundary or ()))) or len(knots or ()) > MAX_KNOTS:
            raise InputError(f"In '{label}', the knots must be numbers, and at most {MAX_KNOTS}.")
        if boundary is not None and (len(boundary) != 2 or boundary[0] == boundary[1]):
            raise InputError(f"In '{label}', Boundary.knots must be two different numbers.")
        least = degree + intercept - cls.constraints
        inner = len(knots) if knots else _whole(label, options, "df", least, least, MAX_KNOTS) - least
        knots = tuple(sorted(knots)) if knots else None if inner else ()
        return cls(label, degree, intercept, inner, knots, boundary and tuple(sorted(boundary)))

    def fixed(self, x: Any) -> Basis:
        x = _finite(x)
        if self.boundary is not None:
            x = x[(x >= self.boundary[0]) & (x <= self.boundary[1])]
        if len(x) < 2 or np.ptp(x) == 0:
            raise InputError(f"'{self.label}' needs values that vary, within any Boundary.knots.")
        knots = self.knots or tuple(np.quantile(x, np.linspace(0, 1, self.inner + 2)[1:-1]).tolist())
        return replace(self, knots=knots, boundary=self.boundary or (float(x.min()), float(x.max())))

    def functions(self) -> list[Function]:
        from scipy import interpolate

        if self.knots is None or self.boundary is None:
            name = "ns" if self.constraints else "bs"
            raise not_fixed(self.label, f"{name}(x, knots = c(10, 20), Boundary.knots = c(0, 29))")
        low, high = self.boundary
        if not all(low < knot < high for knot in self.knots):
            raise InputError(
                f"In '{self.label}', a knot is not strictly between the boundary's {low:g} and {high:g}, as happens "
                "where many values are equal. Lower df, or give other knots."
            )
        knots = [low] * (self.degree + 1) + list(self.knots) + [high] * (self.degree + 1)
        size = len(knots) - self.degree - 1
        splines = interpolate.BSpline(knots, np.eye(size)[:, 1 - self.intercept :], self.degree)
        starts = np.array([low, low, *sorted(set(self.knots)), high])
        taylor = np.array([splines(starts, nu=power) / math.factorial(power) for power in range(self.degree + 1)])
        pieces = self._constrained(taylor).transpose(2, 1, 0).tolist()
        return [partial(_piecewise, starts.tolist(), column) for column in pieces]

    def _constrained(self, taylor: Any) -> Any:
        """`taylor` is (powers, pieces, columns). The first piece lies below the boundary, and the last above it."""
        return taylor


class NaturalSpline(BSpline):
    """ns(): cubic B-splines combined so as to be straight at the boundary and beyond (Hastie 1992)."""

    parameters = ("df", "knots", "intercept", "Boundary.knots")
    constraints = 2

    def _constrained(self, taylor: Any) -> Any:
        curvature = taylor[2, [0, -1]]
        straight = taylor @ np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        straight[2:, [0, -1]] = 0.0
        return straight


def _piecewise(starts: list[float], polynomials: list[list[float]], x: Any) -> Any:
    """Each polynomial, in x − start, holds from its start on. The first holds below its start."""
    result: Any = None
    for start, coefficients in zip(starts, polynomials, strict=True):
        value: Any = 0.0
        if result is None or any(coefficients):
            offset = x - start
            for coefficient in reversed(coefficients):
                value = value * offset + coefficient
        result = value if result is None else np.where(x >= start, value, result)
    return result


BASES: dict[str, type[Basis]] = {"poly": Polynomial, "bs": BSpline, "ns": NaturalSpline}
