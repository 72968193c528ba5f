"""How a log is to be analysed: the caller's options, checked, on top of any study's."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from powerbandit.analysis.distal import check_models
from powerbandit.errors import InputError, suggest
from powerbandit.inference.estimator import Estimator
from powerbandit.inference.estimators import estimators_with
from powerbandit.inference.variances import variance_named
from powerbandit.study.formula import Formula, formula_text
from powerbandit.study.hypotheses import BENEFIT, SIDES
from powerbandit.study.model import analysis_tables
from powerbandit.study.spec import Study
from powerbandit.study.tables import SecondaryTable

PRIMARY = "primary"
DEFAULTS = SecondaryTable(moderators="1", controls="1", variance="cluster", alpha=0.05)
_FEATURES = {
    "numerator": "takes_numerator",
    "mediator": "takes_mediator",
    "regressor": "distal",
    "classifier": "takes_mediator",
}
"""The flag that an estimator must have to take each option."""


@dataclass(frozen=True)
class Method:
    """The estimator, with the options that every analysis of one call shares."""

    estimator: Estimator
    numerator: float | str | None
    mediator: str | None
    regressor: Any
    classifier: Any
    cluster: str | None

    def __post_init__(self) -> None:
        for option, feature in _FEATURES.items():
            if getattr(self, option) is not None and not getattr(self.estimator, feature):
                raise InputError(
                    f"The {self.estimator.name} estimator has no {option}. "
                    f"Leave it out, or choose {estimators_with(feature)}."
                )
        if self.estimator.takes_mediator and not (isinstance(self.mediator, str) and "`" not in self.mediator):
            raise InputError(f"{self.estimator.name} needs a mediator. Name its one column with --mediator.")
        check_models(self.regressor, self.classifier)

    @property
    def needed(self) -> list[str]:
        return [self.numerator] if isinstance(self.numerator, str) else []

    @property
    def mediator_formula(self) -> Formula | None:
        return None if self.mediator is None else Formula(f"`{self.mediator}`")

    def check_arms(self, arms: int) -> None:
        if arms > 2 and not self.estimator.several_arms:
            raise InputError(
                f"{self.estimator.name} compares one treatment with none. With several arms, use "
                f"{estimators_with('several_arms')}."
            )
        if arms > 2 and self.numerator is not None:
            raise InputError(f"With {arms} arms the weights lead to 1/{arms} for each. Leave out --numerator.")

    def tables(self, study: Study | None, options: Mapping[str, Any]) -> dict[str, SecondaryTable]:
        """Every analysis, the primary one first. `options` are its keys, each None unless the caller gave it.

        Outcomes are missing from all analyses alike, so a given `missing_model` reaches those that share the primary's.
        """
        given = checked_options(options)
        planned = analysis_tables(study) if study else {PRIMARY: DEFAULTS}
        shared = {key: value for key, value in given.items() if key == "missing_model"}
        tables = {
            name: table.model_copy(update=shared if table.missing_model == planned[PRIMARY].missing_model else {})
            for name, table in planned.items()
        }
        tables[PRIMARY] = planned[PRIMARY].model_copy(update=given)
        if self.estimator.distal:
            self._check_distal(given)
            fixed = {"variance": DEFAULTS.variance, "missing_model": None}
            tables = {name: table.model_copy(update=fixed) for name, table in tables.items()}
        for table in tables.values():
            if self.cluster is not None and variance_named(str(table.variance)).by_decision:
                raise InputError(
                    f"The {table.variance} variance takes each decision to be randomized alone, so it cannot allow "
                    "for --cluster. Give --variance cluster."
                )
        return tables

    def formulas(self, tables: Mapping[str, SecondaryTable]) -> list[Formula]:
        """All that the analyses will evaluate."""
        formulas = formulas_of(tables.values())
        if any(self.mediator in formula.variables for formula in formulas):
            raise InputError(
                f"The mediator '{self.mediator}' follows the decision, so it cannot be a control or a moderator."
            )
        return [*formulas, *filter(None, [self.mediator_formula])]

    def _check_distal(self, given: Mapping[str, Any]) -> None:
        name = self.estimator.name
        if given.get("variance", DEFAULTS.variance) != DEFAULTS.variance:
            raise InputError(f"{name} has one variance, a sandwich over participants. Leave out --variance.")
        if given.get("missing_model"):
            raise InputError(
                f"--missing-model is for an outcome that follows each decision, and {name} is for one at the end of "
                "the trial. Leave it out."
            )


def formulas_of(tables: Iterable[SecondaryTable]) -> list[Formula]:
    texts = [text for table in tables for text in (table.moderators, table.controls, table.missing_model or None)]
    return [Formula(text) for text in texts if text is not None]


def check_alpha(alpha: Any) -> None:
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise InputError(f"alpha must be above 0 and below 1, not {alpha}.")


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that were given, as an analysis's keys."""
    given = {key: value for key, value in options.items() if value is not None}
    if "alpha" in given:
        check_alpha(given["alpha"])
    if "variance" in given:
        given["variance"] = variance_named(given["variance"]).name
    if "alternative" in given and given["alternative"] not in (known := [*SIDES, BENEFIT]):
        name = str(given["alternative"])
        raise InputError(f"There is no alternative '{name}'. {suggest(name, known)}")
    return given | {
        key: formula_text(given[key]) for key in ("moderators", "controls", "missing_model") if key in given
    }
