"""A study with its formulas coded and its gaps filled: what the simulator and the live trial evaluate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError, suggest
from powerbandit.study import shapes
from powerbandit.study.expression import Expression, Values
from powerbandit.study.formula import Column, Formula
from powerbandit.study.spec import SecondaryTable, Study, VarianceName
from powerbandit.study.terms import INDEX, LAG_ACTION, LAG_OUTCOME, Terms

MAX_TERMS = 50

Support = Sequence[str] | Sequence[float] | None
"""The values that a context can take: its levels if it is text, a few numbers, or None for any number."""


@dataclass(frozen=True)
class PlannedAnalysis:
    """One regression, and what is tested in it."""

    name: str
    moderator_formula: str
    control_formula: str
    moderators: Terms
    controls: Terms
    variance: VarianceName
    alpha: float
    power: float
    treatments: tuple[str, ...]
    terms: tuple[int, ...]
    """The moderators whose effects are tested, for each treatment."""

    @property
    def k(self) -> int:
        return len(self.controls.names) + len(self.treatments) * len(self.moderators.names)

    def tests(self) -> dict[str, list[int]]:
        return tested_positions(self.name, self.treatments, len(self.moderators.names), self.terms)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """An expression of time alone, worked out once for every decision."""

    variables: frozenset[str]
    table: NDArray[np.float64]

    def __call__(self, values: Values) -> Any:
        return self.table[values[INDEX]]


def declared_supports(study: Study) -> dict[str, Support]:
    supports: dict[str, Support] = {
        name: [0.0, 1.0] if table.distribution == "bernoulli" else table.levels for name, table in study.context.items()
    }
    if study.habituation:
        supports["habituation"] = [float(level) for level in range(study.habituation.levels)]
    return supports


def text_levels(support: Support) -> tuple[str, ...] | None:
    return tuple(map(str, support)) if support and isinstance(support[0], str) else None


def moderator_formula(study: Study) -> str:
    return shapes.MODERATORS[study.effect.shape] if study.effect.shape else study.effect.moderators or "1"


def analysis_tables(study: Study) -> dict[str, SecondaryTable]:
    """Every analysis with its defaults filled in, the primary one first."""
    primary = {"moderators": moderator_formula(study), **study.analysis.model_dump()}
    return {
        name: SecondaryTable(**primary | table.model_dump(exclude_none=True))
        for name, table in {"primary": SecondaryTable(), **study.secondary}.items()
    }


def tested_positions(name: str, treatments: Sequence[str], p: int, terms: Sequence[int]) -> dict[str, list[int]]:
    """An analysis's tests by name, with the positions of their effects. With several arms, the test of all is first."""
    if len(treatments) == 1:
        return {name: list(terms)}
    each = {f"{name}: {arm}": [at * p + term for term in terms] for at, arm in enumerate(treatments)}
    return {f"{name}: all arms": [position for positions in each.values() for position in positions], **each}


def tested_terms(name: str, table: SecondaryTable, moderators: Sequence[str]) -> tuple[int, ...]:
    for term in table.terms or ():
        if term not in moderators:
            raise InputError(f"secondary.{name}.terms has '{term}', not a moderator. {suggest(term, moderators)}")
    return tuple(at for at, term in enumerate(moderators) if table.terms is None or term in table.terms)


class Model:
    """`supports` lists the contexts. `coefficients` stands in where the study leaves them to its pilot."""

    def __init__(
        self, study: Study, supports: Mapping[str, Support], coefficients: Sequence[float] | None = None
    ) -> None:
        self.study, self.supports = study, dict(supports)
        self.levels = {name: levels for name, support in supports.items() if (levels := text_levels(support))}
        self.participants = study.trial.participants
        self.decisions = study.trial.days * study.trial.decisions_per_day
        self.arm_names = ("control", *(study.arm or ["treatment"]))
        self.arms = len(self.arm_names)
        self.analyses = tuple(self._analysis(name, table) for name, table in analysis_tables(study).items())
        self.moderators, self.controls = self.analyses[0].moderators, self.analyses[0].controls
        self.coefficients = self._coefficients(coefficients)
        self.warnings = shapes.shape_warnings(study.effect, study.trial.days)

    def clock(self, index: Any) -> dict[str, Any]:
        """The variables of time at a decision, or at an array of decisions."""
        return {INDEX: index, "decision": index * 1.0, "day": index // self.study.trial.decisions_per_day * 1.0}

    def typed(self, context: Mapping[str, Any]) -> dict[str, Any]:
        """Contexts as formulas see them. A text context comes in as positions in its levels."""
        return {
            name: Categorical(np.asarray(value, dtype=np.int64), self.levels[name]) if name in self.levels else value
            for name, value in context.items()
        }

    def quantity(self, source: float | str, key: str, extra: Sequence[str] = ()) -> Expression | Tabulated:
        """The number or expression that the study gives for `key`."""
        expression = Expression(source)
        self._check_names(expression.variables, f"{key} = '{source}'", extra)
        return self._tabulate(expression, key) or expression

    def _check_names(self, variables: frozenset[str], where: str, extra: Sequence[str] = ()) -> None:
        known = {"day", "decision", LAG_OUTCOME, LAG_ACTION, *self.supports, *extra}
        for name in sorted(variables - known):
            raise InputError(
                f"{where} uses '{name}', which is unknown. {suggest(name, known)} "
                "A new variable needs a [context.NAME] table, or a column in the pilot."
            )

    def _tabulate(self, source: Expression | Column, name: str) -> Tabulated | None:
        if not source.variables <= {"day", "decision"}:
            return None
        table = np.broadcast_to(source(self.clock(np.arange(self.decisions))), self.decisions).astype(float)
        if not np.isfinite(table).all():
            raise InputError(
                f"'{name}' is not a finite number at decision {np.argmin(np.isfinite(table))}. "
                "Days and decisions count from 0, so write log(day + 1), for example."
            )
        return Tabulated(source.variables, table)

    def _grid(self, variables: frozenset[str], continuous_ok: bool) -> Values:
        """Every combination of the values that these variables can take."""
        axes: dict[str, Any] = {INDEX: np.arange(self.decisions if variables & {"day", "decision"} else 1)}
        for name in sorted(variables - {"day", "decision"}):
            support = list(range(self.arms)) if name == LAG_ACTION else self.supports.get(name)
            if name == LAG_OUTCOME and self.study.outcome.type == "binary":
                support = [0.0, 1.0]
            if support is None and not continuous_ok:
                raise InputError(f"factor() needs a variable with few values, and '{name}' is continuous. Remove it.")
            axes[name] = np.arange(len(support or ())) if name in self.levels else np.array(support or [0.0], float)
        if math.prod(map(len, axes.values())) > 2_000_000:
            raise InputError(f"A term combines too many variables ({', '.join(sorted(variables))}). Split it up.")
        grid = dict(zip(axes, (axis.ravel() for axis in np.meshgrid(*axes.values())), strict=True))
        return self.typed(grid) | self.clock(grid[INDEX])

    def _terms(self, text: str, *, controls: bool) -> Terms:
        formula = Formula(text)
        self._check_names(formula.variables, f"The formula '{text}'")
        columns = formula.columns(lambda factor: self._grid(factor.expression.variables, not factor.categorical))
        if not columns and not controls:
            raise InputError(f"The moderators '{text}' have no terms. Write 1 for an effect that is constant.")
        tables = {
            row: found.table for row, column in enumerate(columns) if (found := self._tabulate(column, column.name))
        }
        return Terms(columns, controls=controls, tables=tables)

    def _analysis(self, name: str, table: Any) -> PlannedAnalysis:
        moderators, controls = self._terms(table.moderators, controls=False), self._terms(table.controls, controls=True)
        analysis = PlannedAnalysis(
            name, table.moderators, table.controls, moderators, controls, table.variance, table.alpha, table.power,
            self.arm_names[1:], tested_terms(name, table, moderators.names),
        )  # fmt: skip
        if analysis.k > MAX_TERMS:
            raise InputError(f"The {name} analysis has {analysis.k} terms; the limit is {MAX_TERMS}. Use fewer.")
        return analysis

    def _coefficients(self, estimated: Sequence[float] | None) -> NDArray[np.float64]:
        effect, names = self.study.effect, self.moderators.names
        lists: dict[str, Sequence[float]] = {f"arm.{name}": arm.coefficients for name, arm in self.study.arm.items()}
        if effect.shape:
            lists = {"effect": shapes.shape_coefficients(effect, self.study.trial.days)}
        elif not lists:
            lists = {"effect": (estimated or ()) if effect.coefficients is None else effect.coefficients}
        for table, values in lists.items():
            if len(values) != len(names):
                raise InputError(
                    f"{table}.coefficients has {len(values)} values, but the moderators make {len(names)} columns: "
                    f"{', '.join(names)}. Give one value for each."
                )
        return np.array(list(lists.values()), dtype=float)
