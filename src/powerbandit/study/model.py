"""A study with its formulas coded and its gaps filled: what the simulator and the live trial evaluate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerbandit.arrays import Array, ArrayLike
from powerbandit.compiler.batch import lookup, stack
from powerbandit.compiler.symbols import Symbol
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError, suggest
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.inference.variances import VARIANCES, Variance
from powerbandit.study import shapes
from powerbandit.study.expression import Expression, Values
from powerbandit.study.formula import Column, Formula
from powerbandit.study.hypotheses import Hypothesis, hypotheses_of
from powerbandit.study.past import ACTION, HABITUATION, LAG_ACTION, LAG_OUTCOME, Past, remembered
from powerbandit.study.spec import Study
from powerbandit.study.tables import SecondaryTable
from powerbandit.study.terms import INDEX, TIME, Terms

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
    variance: Variance
    alpha: float
    power: float
    treatments: tuple[str, ...]
    terms: tuple[int, ...]
    """The moderators whose effects are tested, for each treatment."""
    hypotheses: dict[str, Hypothesis]
    missing_model: Terms | None
    """The terms of the chance that an outcome is recorded. They may read `action`."""

    @property
    def variables(self) -> frozenset[str]:
        """All that its formulas read, apart from the action."""
        of_missing = self.missing_model.variables - {ACTION} if self.missing_model else frozenset()
        return self.moderators.variables | self.controls.variables | of_missing

    @property
    def k(self) -> int:
        return len(self.controls.names) + len(self.treatments) * len(self.moderators.names)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """An expression of time alone, worked out once for every decision."""

    variables: frozenset[str]
    table: NDArray[np.float64]

    def __call__(self, values: Values) -> Any:
        return lookup(self.table, values[INDEX])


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


def learner_formulas(study: Study) -> tuple[str, str]:
    """The moderators and the controls that the policy sees."""
    return study.policy.moderators or moderator_formula(study), study.policy.controls or study.analysis.controls


def analysis_tables(study: Study) -> dict[str, SecondaryTable]:
    """Every analysis with its defaults filled in, the primary one first."""
    primary = study.analysis.model_dump(include=set(SecondaryTable.model_fields))
    primary["moderators"] = study.analysis.moderators or moderator_formula(study)
    return {
        name: SecondaryTable(**primary | table.model_dump(exclude_none=True))
        for name, table in {"primary": SecondaryTable(), **study.secondary}.items()
    }


def tested_terms(name: str, table: SecondaryTable, moderators: Sequence[str]) -> tuple[int, ...]:
    for term in table.terms or ():
        if term not in moderators:
            raise InputError(f"secondary.{name}.terms has '{term}', not a moderator. {suggest(term, moderators)}")
    return tuple(at for at, term in enumerate(moderators) if table.terms is None or term in table.terms)


def _codes(positions: Any) -> Any:
    return positions if isinstance(positions, Symbol) else np.asarray(positions, dtype=np.int64)


class Model:
    """`supports` lists the contexts. `coefficients` stands in where the study leaves them to its pilot.

    There are three sets of terms: `effect` are those of the planned effect, `moderators` and `controls` are what the
    learner sees, and each of `analyses` has its own.
    """

    def __init__(
        self, study: Study, supports: Mapping[str, Support], coefficients: Sequence[float] | None = None
    ) -> None:
        self.study, self.supports = study, dict(supports)
        self.levels = {name: levels for name, support in supports.items() if (levels := text_levels(support))}
        self.participants = study.trial.participants
        self.decisions = study.trial.days * study.trial.decisions_per_day
        self.arm_names = ("control", *(study.arm or ["treatment"]))
        self.arms = len(self.arm_names)
        self.outcome, self.estimator = study.outcome.distribution(), ESTIMATORS[study.analysis.estimator]
        self.sign = 1.0 if study.outcome.better == "higher" else -1.0
        self.ratio = study.effect.scale == "log_ratio"
        """Whether the effect multiplies the baseline by exp(Z'δ), and does not add Z'δ to it."""
        self._numbers = np.arange(self.decisions, dtype=float)
        self._days = self._numbers // study.trial.decisions_per_day
        self.effect = self._terms(moderator_formula(study), controls=False)
        self.analyses = tuple(self._analysis(name, table) for name, table in analysis_tables(study).items())
        moderators, controls = learner_formulas(study)
        self.moderators, self.controls = self._terms(moderators, controls=False), self._terms(controls, controls=True)
        if (seen := len(self.moderators.names) + len(self.controls.names)) > MAX_TERMS:
            raise InputError(f"The policy sees {seen} terms; the limit is {MAX_TERMS}. Use fewer.")
        primary = self.analyses[0].controls
        acted = remembered(primary.variables) - {LAG_OUTCOME} | {HABITUATION}
        self._blind = [not column.variables & acted for column in primary.columns] + [True] * primary.marked
        self.blind_width = 1 + sum(self._blind)
        tested = frozenset().union(*(analysis.moderators.variables for analysis in self.analyses))
        self.tests_the_past = bool(remembered(tested)) or (HABITUATION in tested and study.habituation is not None)
        self.analysed_variables = frozenset().union(*(analysis.variables for analysis in self.analyses))
        self.cost = self.quantity(study.effect.cost, "effect.cost")
        self.learner_variables = self.moderators.variables | self.controls.variables | self.cost.variables
        self.past = Past(self.learner_variables, study.trial)
        """What a live decision needs to remember: the learner's lags and doses, and the trial's rules."""
        self.coefficients = self._coefficients(coefficients)
        self.warnings = shapes.shape_warnings(study.effect, study.trial.days)

    def clock(self, index: ArrayLike) -> dict[str, Any]:
        """The variables of time at a decision, or at an array of decisions."""
        return {INDEX: index, "decision": lookup(self._numbers, index), "day": lookup(self._days, index)}

    def reward(self, outcome: ArrayLike, action: ArrayLike, values: Values) -> ArrayLike:
        """What a learner is given for the action that was really taken. `values` are the decision's variables."""
        cost: ArrayLike = self.cost(values)
        return self.sign * outcome - cost * (action > 0)

    def blind_controls(self, values: Values, size: int) -> Array:
        """A constant and the primary test's controls, without those that follow from actions. For re-planning."""
        return stack([1.0, *compress(self.analyses[0].controls.rows(values), self._blind)], size)

    def typed(self, context: Mapping[str, ArrayLike]) -> dict[str, Any]:
        """Contexts as formulas see them. A text context comes in as positions in its levels."""
        return {
            name: Categorical(_codes(value), self.levels[name]) if name in self.levels else value
            for name, value in context.items()
        }

    def quantity(self, source: float | str, key: str, extra: Sequence[str] = ()) -> Expression | Tabulated:
        """The number or expression that the study gives for `key`."""
        expression = Expression(source)
        expression.check_for_study()
        self._check_names(expression.variables, f"{key} = '{source}'", extra)
        return self._tabulate(expression, key) or expression

    def _check_names(self, variables: frozenset[str], where: str, extra: Sequence[str] = ()) -> None:
        known = {*TIME, LAG_OUTCOME, LAG_ACTION, *self.supports, *extra}
        for name in sorted(variables - known - remembered(variables)):
            raise InputError(
                f"{where} uses '{name}', which is unknown. {suggest(name, known)} "
                "A new variable needs a [context.NAME] table, or a column in the pilot."
            )

    def _tabulate(self, source: Expression | Column, name: str) -> Tabulated | None:
        if not source.variables <= TIME:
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
        axes: dict[str, Any] = {INDEX: np.arange(self.decisions if variables & TIME else 1)}
        for name in sorted(variables - TIME):
            support = list(range(self.arms)) if name in (ACTION, LAG_ACTION) else self.supports.get(name)
            if name == LAG_OUTCOME:
                support = self.outcome.support
            if support is None and not continuous_ok:
                raise InputError(f"factor() needs a variable with few values, and '{name}' is continuous. Remove it.")
            axes[name] = np.arange(len(support or ())) if name in self.levels else np.array(support or [0.0], float)
        if math.prod(map(len, axes.values())) > 2_000_000:
            raise InputError(f"A term combines too many variables ({', '.join(sorted(variables))}). Split it up.")
        grid = dict(zip(axes, (axis.ravel() for axis in np.meshgrid(*axes.values())), strict=True))
        return self.typed(grid) | self.clock(grid[INDEX])

    def _terms(self, text: str, *, controls: bool, extra: Sequence[str] = ()) -> Terms:
        formula = Formula(text)
        for factor in formula.factors:
            factor.expression.check_for_study()
        self._check_names(formula.variables, f"The formula '{text}'", extra)
        columns = formula.columns(
            lambda factor: self._grid(factor.expression.variables, not factor.categorical),
            logical_levels=self.study.format >= 2,
        )
        if not columns and not controls:
            raise InputError(f"The moderators '{text}' have no terms. Write 1 for an effect that is constant.")
        tables = {
            row: timed.table for row, column in enumerate(columns) if (timed := self._tabulate(column, column.name))
        }
        return Terms(columns, controls=controls, tables=tables)

    def _analysis(self, name: str, table: Any) -> PlannedAnalysis:
        moderators, controls = self._terms(table.moderators, controls=False), self._terms(table.controls, controls=True)
        terms, treatments = tested_terms(name, table, moderators.names), self.arm_names[1:]
        analysis = PlannedAnalysis(
            name=name,
            moderator_formula=table.moderators,
            control_formula=table.controls,
            moderators=moderators,
            controls=controls,
            variance=VARIANCES[table.variance],
            alpha=table.alpha,
            power=table.power,
            treatments=treatments,
            terms=terms,
            hypotheses=hypotheses_of(name, table, treatments, len(moderators.names), terms, self.sign),
            missing_model=self._terms(table.missing_model, controls=True, extra=[ACTION])
            if table.missing_model
            else None,
        )
        if analysis.k > MAX_TERMS:
            raise InputError(f"The {name} analysis has {analysis.k} terms; the limit is {MAX_TERMS}. Use fewer.")
        return analysis

    def _coefficients(self, estimated: Sequence[float] | None) -> NDArray[np.float64]:
        effect, names = self.study.effect, self.effect.names
        lists: dict[str, Sequence[float]] = {
            f"arm.{name}": arm.coefficients or () for name, arm in self.study.arm.items()
        }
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
