"""A log opened for a set of formulas, and the variables that they name."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from powerbandit.analysis import events
from powerbandit.analysis.decisions import decision_numbers
from powerbandit.analysis.meanings import Meanings, unlagged
from powerbandit.data import cells
from powerbandit.data.categorical import Categorical
from powerbandit.data.dates import dates, holds_dates
from powerbandit.data.log import DEFAULT_COLUMNS, LogOptions, check_options, probability_sources, read_log
from powerbandit.data.read import read_table
from powerbandit.data.table import Request
from powerbandit.errors import InputError
from powerbandit.study.expression import Expression, Values
from powerbandit.study.formula import Column, Formula
from powerbandit.study.past import LAG_ACTION, LAG_OUTCOME, Past, remembered
from powerbandit.study.spec import Study, probability_columns

LATE_START = 1_000


def pilot_options(study: Study) -> LogOptions:
    return cast(LogOptions, study.pilot.model_dump(exclude={"file"}) if study.pilot else {})


class Source:
    """With a study, the columns are the product's own, or else the pilot's, and the study sets levels and delay.

    `extra` are variables and expressions that will be needed besides the formulas.
    """

    def __init__(
        self,
        data: Any,
        options: LogOptions,
        formulas: Iterable[Formula],
        extra: Iterable[str | Expression] = (),
        study: Study | None = None,
    ) -> None:
        check_options(options)
        factors = [factor for formula in formulas for factor in formula.factors]
        expressions = [factor.expression for factor in factors] + [x for x in extra if isinstance(x, Expression)]
        variables = {x for x in extra if isinstance(x, str)}.union(*(x.variables | x.constants for x in expressions))
        self._levels = {name: table.levels for name, table in study.context.items() if table.levels} if study else {}
        self._study, self._known = study, dict[str, Any]()
        given = {key: value for key, value in options.items() if value is not None}
        own: Any = {"prob": probability_columns(len(study.arm) + 1)} if study and study.arm else {}
        own, pilot = own | given, cast(Any, (pilot_options(study) if study else {})) | given
        named = [each.get(role) for each in (own, pilot) for role in DEFAULT_COLUMNS]
        named += [
            *probability_sources(own),
            *DEFAULT_COLUMNS.values(),
            *(unlagged(name) or name for name in variables),
        ]
        ids = [each.get("id") or DEFAULT_COLUMNS["id"] for each in (own, pilot)]
        columns = [name for name in named if isinstance(name, str)]
        reading = [own.get(key) for key in ("encoding", "decimal", "sheet")]
        table = read_table(
            data, Request([*columns, *events.COLUMNS], [*ids, *self._levels, *events.TEXT_COLUMNS], *reading)
        )
        self.record = events.read_record(table, ids[0])
        table = self.record.kept
        own_columns = all(
            table.find(own.get(role, DEFAULT_COLUMNS[role])) is not None for role in ("id", "outcome", "action")
        )
        self.log = read_log(table, own if own_columns else pilot)
        self.better = study.outcome.better if study else None
        self.alias = f"lag({self.log.names['outcome']})"
        self._meanings = Meanings(self.log, factors, expressions, study, [x for x in extra if isinstance(x, str)])
        self.shadowing = self._meanings.shadowing()
        """The constants, such as pi, that give way to a column."""

    def bind(self, formula: Formula) -> Formula:
        """The formula with its names resolved, and its bases fixed on all of the log's rows, as R fixes them."""
        formula = formula.among(self.shadowing)
        return formula.fixed({name: self.variable(name) for name in sorted(formula.variables)})

    def columns(self, formula: Formula, values: Values) -> tuple[Column, ...]:
        """R's columns, except that the formulas of a study of format 1 keep their meaning."""
        return formula.columns(values, logical_levels=not self._meanings.is_format_1(formula))

    @property
    def warnings(self) -> list[str]:
        return [*self.log.table.notes, *self.log.warnings]

    def variable(self, name: str) -> Any:
        """Numbers, NaN where missing, or a `Categorical`; in the log's order."""
        if name not in self._known:
            past = unlagged(name) or remembered([name])
            self._known[name] = self._from_past(name) if past else self._current(name)
        return self._known[name]

    @cached_property
    def decisions(self) -> Any:
        """Each row's decision number, with gaps where decisions are absent from the log. It needs a time column."""
        trial = self._study.trial if self._study else None
        numbers, assumption = decision_numbers(self.log, trial.days * trial.decisions_per_day if trial else None)
        if assumption:
            self.log.warnings.append(f"{assumption} If that is wrong, number them in a column named decision.")
        return numbers

    def replace(self, name: str, values: Any) -> None:
        self._known[name] = values

    def clock(self) -> tuple[str, Any]:
        """The best measure of time in the study that the log has, and its name."""
        log = self.log
        if "day" in log.names and cells.is_numeric(log.table, log.names["day"]):
            return "day", log.numbers("day")
        if (
            "day" in log.names
            and log.names["day"] != log.names.get("time")
            and holds_dates(log.table, log.names["day"])
        ):
            with suppress(InputError):  # only the report's time axis may need it
                return "day", self._days(log.names["day"])
        if log.elapsed_days is not None:
            return "day", log.elapsed_days
        return (log.names["time"], log.time) if log.time is not None else ("row", np.arange(len(log.first)) - log.first)

    def _current(self, name: str) -> Any:
        log = self.log
        position = log.table.find(name)
        role = next((role for role, column in log.names.items() if log.table.find(column) == position), None)
        if position is not None and role in ("outcome", "action"):
            raise InputError(
                f"'{name}' is the {role}, which is not known before the decision. Use lag({role}) or remove it."
            )
        if role == "time" and log.elapsed_days is not None:
            return log.elapsed_days
        if (name == "day" or role == "day") and "day" in log.names and holds_dates(log.table, log.names["day"]):
            return self._days(log.names["day"])
        if name == "day" and "day" in log.names and log.table.find(log.names["day"]) != position:
            return self._checked_time(log.names["day"], log.numbers("day"))
        if position is None and name == "day" and log.elapsed_days is not None:
            return log.elapsed_days
        if position is None and name == "day" and self._study and log.time is not None:
            return np.floor((self.decisions - (self.decisions.min() == 1)) / self._study.trial.decisions_per_day)
        if position is None and name == "decision" and log.time is not None:
            return self.decisions if self._study else log.time
        if name in self._levels:
            column: Any = cells.text(log.table, name, self._levels[name])
            if unplanned := column.levels[len(self._levels[name]) :]:
                log.warnings.append(f"'{name}' has levels that the study does not list: {', '.join(unplanned[:5])}.")
            return column[log.order]
        column = self._meanings.covariate(name, is_time=role in ("time", "day"))
        if isinstance(column, Categorical):
            return column
        if role in ("time", "day"):
            return self._checked_time(name, column)
        if role != "id":
            log.check_values(name, column)
        return column

    def _checked_time(self, name: str, column: Any) -> Any:
        if (start := np.nanmin(column, initial=np.inf)) > LATE_START:
            self.log.warnings.append(
                f"'{name}' starts at {start:g}, like a spreadsheet's dates, and was used as that number. For time in "
                "the study, format it as dates, or count it from each participant's entry."
            )
        return column

    def _days(self, name: str) -> Any:
        """Calendar days since each participant's first date."""
        days = dates(self.log.table, name)[1][self.log.order]
        return days - np.fmin.reduceat(days, np.unique(self.log.first))[self.log.participant]

    def _from_past(self, name: str) -> Any:
        log, inner = self.log, unlagged(name) or ""
        if log.time is None:
            raise InputError(f"{name} needs the order of the decisions. Name the time column with --time.")
        if name in (LAG_OUTCOME, LAG_ACTION) and log.table.find(inner) not in (None, log.table.find(log.names[inner])):
            log.warnings.append(
                f"{name} is the lag of '{log.names[inner]}', which is the {inner} of this analysis, and not of the "
                f"column named '{inner}'. To lag that column, rename it."
            )
        name = {self.alias: LAG_OUTCOME, f"lag({log.names['action']})": LAG_ACTION}.get(name, name)
        rows = np.arange(len(log.first))
        if remembered([name]):
            delay = self._study.outcome.delay if self._study and name == LAG_OUTCOME else 0
            index = self.decisions if delay or not inner else rows  # a plain lag is the same across a gap
            return Past([name]).along(log.first, index, log.action, log.outcome, delay)[name]
        column, starts = self.variable(inner), log.first == rows
        if isinstance(column, Categorical):
            return replace(column, codes=np.where(starts, -1, np.roll(column.codes, 1)))
        return np.where(starts, np.nan, np.roll(column, 1))
