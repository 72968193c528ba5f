"""What a name in a formula means: a column or a constant, and numbers or levels.

In a log alone a name means what it does in R. In a study's formulas it means what it did when the study was planned.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from powerbandit.data.categorical import Categorical
from powerbandit.data.covariates import covariate
from powerbandit.data.log import Log
from powerbandit.errors import InputError
from powerbandit.study.expression import Expression
from powerbandit.study.factors import Factor
from powerbandit.study.formula import Formula
from powerbandit.study.model import analysis_tables, learner_formulas, moderator_formula
from powerbandit.study.spec import Study


def unlagged(name: str) -> str | None:
    match = re.fullmatch(r"lag\((.*)\)", name)
    return match[1] if match else None


def _columns(names: Iterable[str]) -> set[str]:
    return {unlagged(name) or name for name in names}


def _formula_texts(study: Study) -> list[str]:
    texts = [str(text) for table in analysis_tables(study).values() for text in (table.moderators, table.controls)]
    return [*texts, moderator_formula(study), *learner_formulas(study)]


class Meanings:
    """`factors` and `expressions` are all that will be evaluated. `contexts` are further variables of the study."""

    def __init__(
        self,
        log: Log,
        factors: Sequence[Factor],
        expressions: Sequence[Expression],
        study: Study | None,
        contexts: Iterable[str],
    ) -> None:
        self._log, self._study = log, study
        self._constants = {name for each in expressions for name in each.constants}
        self._as_factor = _columns(name for each in factors if each.categorical for name in each.expression.variables)
        self._as_number = _columns(name for each in expressions for name in each.uses()[0])
        self._as_text = _columns(name for each in expressions for name in each.uses()[1])
        self._planned = {text: Formula(text) for text in _formula_texts(study)} if study else {}
        self._declared = set(study.context if study else ())
        self._of_study = self._declared.copy()
        if study and (study.pilot or study.format < 2):
            self._of_study |= {*contexts, *_columns(name for each in self._planned.values() for name in each.variables)}

    def is_format_1(self, formula: Formula) -> bool:
        return self._study is not None and self._study.format < 2 and formula.text in self._planned

    def is_compared_with_text(self, column: str) -> bool:
        return column in self._as_text

    def shadowing(self) -> set[str]:
        """The constants, such as pi, that give way to a column. No context of a study can have such a name."""
        both = self._constants & set(self._log.table.names)
        planned = {name for each in self._planned.values() for x in each.factors for name in x.expression.constants}
        self._log.warnings += [
            f"In the study, '{name}' is the constant, not the column of that name. To use the column, rename it."
            if name in planned
            else f"'{name}' is the column of that name. For the constant, write out its digits."
            for name in sorted(both)
        ]
        return both - planned

    def covariate(self, name: str, is_time: bool) -> Any:
        """A column that is both levels and numbers stays both, unless it is a time or a study's, which has one type."""
        of_study = name in self._of_study
        format_1 = of_study and self._study is not None and self._study.format < 2
        column = covariate(self._log.table, name, name in self._as_factor, format_1)[self._log.order]
        if not isinstance(column, Categorical):
            return column
        if column.numbers is not None and (is_time or name in self._declared):
            return column.decoded()
        if column.numbers is not None and of_study:
            if (column.logical or name in self._as_number) and name not in self._as_text:
                if column.logical and not format_1:
                    self._refuse_two_columns(name)
                return column.decoded()
            column = Categorical(column.codes, column.levels)
        self._check_levels(name, column)
        return column

    def _refuse_two_columns(self, name: str) -> None:
        """A pilot's true-or-false column is 0 or 1 in the trial's log, so a term must not depend on which it is."""
        for formula in self._planned.values():
            if any(factor.label == name and formula.keeps_all_levels(factor) for factor in formula.factors):
                raise InputError(
                    f"In '{formula.text}', R would give the true-or-false '{name}' a column for each value, but a "
                    f"trial logs it as 0 or 1. Write factor({name}) for R's columns, or as.numeric({name}) for one."
                )

    def _check_levels(self, name: str, column: Categorical) -> None:
        log, spellings = self._log, dict[str, str]()
        for level in column.levels:
            if (other := spellings.setdefault(level.casefold(), level)) != level:
                log.warnings.append(
                    f"Some levels of '{name}' differ only in upper and lower case, such as '{other}' and '{level}'. "
                    "They count as different."
                )
                break
        digits = all(level.lstrip("-").isdecimal() for level in column.levels)
        if name in self._as_number:
            if column.numbers is not None:
                log.check_values(name, column.decoded())
            elif digits and column.ranks not in (None, tuple(map(float, column.levels))):
                log.warnings.append(
                    f"'{name}' is a factor, so as in R as.numeric({name}) counts its levels from 1, and is not the "
                    "numbers that they show."
                )
        elif digits and column.ranks is None and not column.logical and name not in self._as_factor | self._as_text:
            log.warnings.append(
                f"'{name}' holds numbers as text, so as in R they are levels. For a slope, write as.numeric({name})."
            )
