"""A log opened for a set of formulas, and the variables that they name."""

import re
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from powerbandit.data import cells
from powerbandit.data.categorical import Categorical
from powerbandit.data.log import DEFAULT_COLUMNS, LogOptions, probability_sources, read_log
from powerbandit.data.read import read_table
from powerbandit.data.table import Request
from powerbandit.errors import InputError, suggest
from powerbandit.study.formula import Formula
from powerbandit.study.spec import Study, probability_columns
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, latest_outcome

LATE_START = 1_000


def _unlagged(name: str) -> str | None:
    match = re.fullmatch(r"lag\((.*)\)", name)
    return match[1] if match else None


def pilot_options(study: Study) -> LogOptions:
    return cast(LogOptions, study.pilot.model_dump(exclude={"file"}) if study.pilot else {})


class Source:
    """With a study, the columns are the product's own, or else the pilot's, and the study sets levels and delay."""

    def __init__(
        self,
        data: Any,
        options: LogOptions,
        formulas: Iterable[Formula],
        extra: Iterable[str] = (),
        study: Study | None = None,
    ) -> None:
        for key in options.keys() - LogOptions.__annotations__.keys():
            raise InputError(f"There is no option '{key}'. {suggest(key, LogOptions.__annotations__)}")
        factors = [factor for formula in formulas for term in formula.terms for factor in term]
        variables = {*extra, *(name for factor in factors for name in factor.expression.variables)}
        self._as_factor = {name for factor in factors if factor.categorical for name in factor.expression.variables}
        self._levels = {name: table.levels for name, table in study.context.items() if table.levels} if study else {}
        self._study, self._known = study, dict[str, Any]()
        given = {key: value for key, value in options.items() if value is not None}
        own: Any = {"prob": probability_columns(len(study.arm) + 1)} if study and study.arm else {}
        own, pilot = own | given, cast(Any, (pilot_options(study) if study else {})) | given
        named = [each.get(role) for each in (own, pilot) for role in DEFAULT_COLUMNS]
        named += [
            *probability_sources(own),
            *DEFAULT_COLUMNS.values(),
            *(_unlagged(name) or name for name in variables),
        ]
        ids = [each.get("id") or DEFAULT_COLUMNS["id"] for each in (own, pilot)]
        columns = [name for name in named if isinstance(name, str)]
        reading = [own.get(key) for key in ("encoding", "decimal", "sheet")]
        table = read_table(data, Request(columns, [*ids, *self._levels], *reading))
        own_columns = all(
            table.find(own.get(role, DEFAULT_COLUMNS[role])) is not None for role in ("id", "outcome", "action")
        )
        self.log = read_log(table, own if own_columns else pilot)
        self.alias = f"lag({self.log.names['outcome']})"

    @property
    def warnings(self) -> list[str]:
        return [*self.log.table.notes, *self.log.warnings]

    def variable(self, name: str) -> Any:
        """Numbers, NaN where missing, or a `Categorical`; in the log's order."""
        if name not in self._known:
            self._known[name] = self._lag(name, inner) if (inner := _unlagged(name)) else self._current(name)
        return self._known[name]

    def replace(self, name: str, values: Any) -> None:
        self._known[name] = values

    def clock(self) -> tuple[str, Any]:
        """The best measure of time in the study that the log has, and its name."""
        log = self.log
        if "day" in log.names and cells.is_numeric(log.table, log.names["day"]):
            return "day", log.numbers("day")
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
        if name == "day" and "day" in log.names and log.table.find(log.names["day"]) != position:
            return log.numbers("day")
        if position is None and name == "day" and log.elapsed_days is not None:
            return log.elapsed_days
        if position is None and name == "day" and self._study and log.time is not None:
            return np.floor((log.time - (log.time.min() == 1)) / self._study.trial.decisions_per_day)
        if position is None and name == "decision" and log.time is not None:
            return log.time
        if name in self._levels:
            column: Any = cells.text(log.table, name, self._levels[name])
            if unplanned := column.levels[len(self._levels[name]) :]:
                log.warnings.append(f"'{name}' has levels that the study does not list: {', '.join(unplanned[:5])}.")
            return column[log.order]
        column = cells.covariate(log.table, name, name in self._as_factor)[log.order]
        if isinstance(column, Categorical):
            if len({level.casefold() for level in column.levels}) < len(column.levels):
                log.warnings.append(
                    f"Some levels of '{name}' differ only in upper and lower case. They count as different."
                )
        elif role in ("time", "day") and (start := np.nanmin(column, initial=np.inf)) > LATE_START:
            log.warnings.append(
                f"'{name}' starts at {start:g}, like a spreadsheet's dates, and was used as that "
                "number. For time in the "
                "study, format it as dates, or count it from each participant's entry."
            )
        return column

    def _lag(self, name: str, inner: str) -> Any:
        log = self.log
        if log.time is None:
            raise InputError(f"{name} needs the order of the decisions. Name the time column with --time.")
        if name in (LAG_OUTCOME, self.alias):
            return latest_outcome(log.first, log.time, log.outcome, self._study.outcome.delay if self._study else 0)
        starts = log.first == np.arange(len(log.first))
        if name == LAG_ACTION or inner == log.names["action"]:
            return np.where(starts, 0.0, np.roll(log.action, 1))
        column = self.variable(inner)
        if isinstance(column, Categorical):
            return Categorical(np.where(starts, -1, np.roll(column.codes, 1)), column.levels)
        return np.where(starts, np.nan, np.roll(column, 1))
