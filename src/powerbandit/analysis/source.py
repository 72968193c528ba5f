"""A log opened for a set of formulas, and the variables that they name."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from powerbandit.analysis import events, lags
from powerbandit.analysis.calendar import Calendar
from powerbandit.analysis.decisions import Numbering, decision_numbers
from powerbandit.analysis.meanings import Meanings, unlagged
from powerbandit.analysis.roles import FROM_TIMES, ROLES, column_behind, columns_in_roles, role_expression, role_values
from powerbandit.arrays import Floats
from powerbandit.data import cells
from powerbandit.data.arms import default_probabilities, given_probabilities, probability_columns
from powerbandit.data.categorical import Categorical, is_missing
from powerbandit.data.covariates import covariate
from powerbandit.data.log import DEFAULT_COLUMNS, LogOptions, check_options, time_columns
from powerbandit.data.ordering import ordered_rows
from powerbandit.data.randomization import read_roles
from powerbandit.data.read import read_table
from powerbandit.data.table import Request, Table
from powerbandit.errors import InputError
from powerbandit.study.expression import Expression, Values, led
from powerbandit.study.formula import Column, Formula
from powerbandit.study.past import LAG_ACTION, LAG_OUTCOME, Past, remembered
from powerbandit.study.spec import Study


def pilot_options(study: Study | None) -> LogOptions:
    if study is None or study.pilot is None:
        return {}
    unsaid = {"prob"} - study.pilot.given()
    return cast(LogOptions, study.pilot.model_dump(exclude={"file", *unsaid}, exclude_none=True))


def _columns_named(options: LogOptions) -> set[str]:
    prob = options.get("prob")
    names = [options.get(key) for key in (*DEFAULT_COLUMNS, "timezone")] + time_columns(options)
    names += [*given_probabilities(prob)[1], *(prob if isinstance(prob, list | tuple) else ())]
    return {str(name) for name in names if isinstance(name, str | int)} | columns_in_roles(options)


class Source:
    """With a study, the columns are the product's own, or else the pilot's, and the study sets levels and delay.

    `extra` are variables and expressions that will be needed besides the formulas. `cluster` is a column of the groups
    that were randomized together.
    """

    def __init__(
        self,
        data: Any,
        options: LogOptions,
        formulas: Iterable[Formula],
        extra: Iterable[str | Expression] = (),
        study: Study | None = None,
        cluster: str | None = None,
    ) -> None:
        check_options(options)
        if not isinstance(cluster, str | None):
            raise InputError(f"Give cluster as one column's name, not as a {type(cluster).__name__}.")
        factors = [factor for formula in formulas for factor in formula.factors]
        expressions = [factor.expression for factor in factors] + [x for x in extra if isinstance(x, Expression)]
        variables = {x for x in extra if isinstance(x, str)}.union(*(x.variables | x.constants for x in expressions))
        self._levels = {name: table.levels for name, table in study.context.items() if table.levels} if study else {}
        self._study, self._known = study, dict[str, Any]()
        self._treatments = list(study.arm) if study else []
        options = self._open(data, options, variables, cluster)
        self.log = log = ordered_rows(self.record.kept, options, cluster)
        self.calendar = Calendar(log, options.get("timezone"))
        roles = {role: role_expression(log.table, role, log.names[role]) for role in ROLES if role in log.names}
        self._expressions = {role: each for role, each in roles.items() if each is not None}
        read_roles(log, options, self._computed, self._treatments)
        self._check_roles()
        self.better = study.outcome.better if study else None
        self.alias = f"lag({log.names['outcome']})"
        self._meanings = Meanings(log, factors, expressions, study, [x for x in extra if isinstance(x, str)])
        self.shadowing = self._meanings.shadowing()
        """The constants, such as pi, that give way to a column."""

    def _open(self, data: Any, options: LogOptions, variables: set[str], cluster: str | None) -> LogOptions:
        """Read the columns that may be needed. Gives the options that fit the table."""
        given = cast(LogOptions, {key: value for key, value in options.items() if value is not None})
        pilot = pilot_options(self._study) | given
        is_pilot = self._is_pilot(data)
        columns = {*DEFAULT_COLUMNS.values(), *_columns_named(given), *_columns_named(pilot)}
        columns |= {*probability_columns(len(self._treatments) + 1), *(f"prob_{name}" for name in self._treatments)}
        columns |= set(map(column_behind, variables))
        ids = [str(each.get("id") or DEFAULT_COLUMNS["id"]) for each in (given, pilot)]
        texts = [*ids, *filter(None, [cluster, pilot.get("timezone")]), *self._levels, *events.TEXT_COLUMNS]
        reading = pilot if is_pilot else given
        encoding, decimal, sheet = reading.get("encoding"), reading.get("decimal"), reading.get("sheet")
        table = read_table(data, Request([*columns, *texts, *events.COLUMNS], texts, encoding, decimal, sheet))
        self.record = events.read_record(table, ids[0])
        if is_pilot or not self._has_columns(table, given):
            if any(table.find(str(name)) is None for name in default_probabilities(table, self._treatments)):
                self._treatments = self._treatments if self._has_several_arms(pilot) else []
            return pilot
        return given

    def _is_pilot(self, data: Any) -> bool:
        pilot = self._study.pilot if self._study else None
        return pilot is not None and isinstance(data, str | os.PathLike) and Path(data).absolute() == Path(pilot.file)

    def _has_columns(self, table: Table, options: LogOptions) -> bool:
        """Whether the table needs no names but these options and the defaults."""
        missing = [role for role in ("id", "outcome", "action") if role not in options]
        return not (self._study and self._study.pilot) or all(
            table.find(DEFAULT_COLUMNS[x]) is not None for x in missing
        )

    @staticmethod
    def _has_several_arms(options: LogOptions) -> bool:
        """A pilot of one treatment can still give the noise and the contexts of a study of several."""
        return len(given_probabilities(options.get("prob"))[1]) > 1

    def _computed(self, role: str) -> Any:
        expression = self._expressions.get(role)
        return expression and role_values(self.log, role, expression, self._in_a_role)

    def _in_a_role(self, name: str) -> Any:
        """A variable of an outcome, action or availability. Here a name is a column, whatever its role."""
        log = self.log
        if (ahead := led(name)) or unlagged(name) or remembered([name]):
            self._need_order(name)
        if ahead:
            return lags.taken_from(self._in_a_role(ahead[0]), lags.rows_ahead(log, self.decisions, ahead[1]))
        if remembered([name]) and name != LAG_OUTCOME:
            action = self._computed("action") if name not in self._variables_of("action") else None
            action = np.nan_to_num(action if isinstance(action, np.ndarray) else log.numbers("action"))
            return Past([name]).along(log.first, self.decisions, action, action, 0)[name]
        if inner := unlagged(name):
            return lags.taken_from(self._in_a_role(inner), lags.previous_rows(log))
        derived = self._from_times(name)
        return covariate(log.table, name, False)[log.order] if derived is None else derived

    def _variables_of(self, role: str) -> frozenset[str]:
        expression = self._expressions.get(role)
        return frozenset([self.log.names[role]]) if expression is None else expression.variables

    def _role_of(self, name: str) -> str | None:
        """Whether the column is the outcome or the action, or is all that one of them is made from."""
        table = self.log.table
        for role in ("outcome", "action"):
            if table.find(name) is not None and set(map(table.find, self._variables_of(role))) == {table.find(name)}:
                return role
        return None

    def _check_roles(self) -> None:
        """An expression can hide a code for missing in its columns, or choose rows by what followed the decision."""
        if (outcome := self._expressions.get("outcome")) and not outcome.says_na:
            for name in sorted(set(map(column_behind, outcome.variables)) - set(FROM_TIMES)):
                if self.log.table.find(name) is not None and isinstance(column := self._in_a_role(name), np.ndarray):
                    self.log.check_codes(name, column)
        if outcome and outcome.reads_missing and "is.na" not in outcome.operations:
            for name in sorted(outcome.variables):
                if (
                    blank := self.log.available & is_missing(self._in_a_role(name)) & ~np.isnan(self.log.outcome)
                ).any():
                    self.log.warnings.append(
                        f"'{name}' is missing in {self.log.listed(blank)}, but the outcome is not: as in R, %in% "
                        f"counts that as not in the list. To leave them out, write ifelse(is.na({name}), NA, …)."
                    )
        for name in sorted({name for each in self._expressions.values() for name in each.variables if unlagged(name)}):
            reach = np.where(self.log.position > 0, np.diff(self.numbering.numbers, prepend=0) - 1, 0)
            self.log.warnings += lags.reach_warning(self.log, name, reach, carried=False)
        variables = self._expressions["available"].variables if "available" in self._expressions else ()
        if any(self._role_of(name) == "outcome" for name in variables):
            self.log.warnings.append(
                f"The availability '{self.log.names['available']}' reads the outcome, which follows the decision. To "
                "choose rows by it biases the estimate."
            )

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

    def with_action(self, name: str) -> Any:
        """A variable of what follows the decision, for which `action` is one: 0 or 1, or several arms by name."""
        log = self.log
        if name not in ("action", log.names["action"]):
            return self.variable(name)
        return log.action if log.arm_names == ("untreated", "treated") else self._by_name(log.action)

    def _by_name(self, action: Floats) -> Categorical:
        return Categorical(action.astype(np.intp), self.log.arm_names, tuple(map(float, range(self.log.arms))))

    @cached_property
    def numbering(self) -> Numbering:
        """Each row's decision number, with gaps where decisions are absent from the log. It needs a time column."""
        trial = self._study.trial if self._study else None
        return decision_numbers(self.log, trial.days * trial.decisions_per_day if trial else None)

    @property
    def decisions(self) -> Floats:
        """The numbers, with a warning of any assumption that they rest on."""
        if assumption := self.numbering.assumption:
            self.log.table.note(f"{assumption} If that is wrong, number them in a column named decision.")
        return self.numbering.numbers

    def replace(self, name: str, values: Any) -> None:
        self._known[name] = values

    def clock(self) -> tuple[str, Any]:
        """The best measure of time in the study that the log has, and its name."""
        log = self.log
        with suppress(InputError):  # only the report's time axis may need it
            if self.calendar.has_days:
                return "day", self.calendar.days(checked=False)
        if log.elapsed_days is not None:
            return "day", log.elapsed_days
        return (log.names["time"], log.time) if log.time is not None else ("row", log.position)

    def _from_times(self, name: str) -> Floats | None:
        """The variable, if it is a time or follows from one, and is not simply a column."""
        log, calendar, position = self.log, self.calendar, self.log.table.find(name)
        roles = {role for role in ("time", "day") if role in log.names and log.table.find(log.names[role]) == position}
        if position is not None and "time" in roles and log.elapsed_days is not None:
            return calendar.elapsed_days()
        if (name == "day" or (position is not None and "day" in roles)) and calendar.has_days:
            return calendar.days()
        if name == "day" and "day" in log.names and "day" not in roles:
            return log.numbers("day")
        if position is not None:
            return None
        if name == "day" and self._study and log.time is not None:
            from_zero = self.decisions - (self.decisions.min() == 1)
            return np.asarray(np.floor(from_zero / self._study.trial.decisions_per_day))
        if name == "decision" and log.time is not None:
            return self.decisions if self._study else log.time
        derived = calendar.hours() if name == "hour" else calendar.weekdays() if name == "weekday" else None
        if derived is None and name in ("day", "hour", "weekday"):
            calendar.refuse_absent(name)
        return derived

    def _current(self, name: str) -> Any:
        log, position = self.log, self.log.table.find(name)
        if role := self._role_of(name):
            raise InputError(
                f"'{name}' is the {role}, which is not known before the decision. Use lag({role}) or remove it."
            )
        role = next((role for role, column in log.names.items() if log.table.find(column) == position), None)
        if name in self._levels:
            column: Any = cells.text(log.table, name, self._levels[name])
            if unplanned := column.levels[len(self._levels[name]) :]:
                log.warnings.append(f"'{name}' has levels that the study does not list: {', '.join(unplanned[:5])}.")
            return column[log.order]
        if (derived := self._from_times(name)) is not None:
            return derived
        column = self._meanings.covariate(name, is_time=role in ("time", "day"))
        if isinstance(column, Categorical):
            return column
        if role in ("time", "day"):
            self.calendar.check_start(name, column)
        elif role not in ("id", "cluster"):
            log.check_values(name, column)
        return column

    def _need_order(self, name: str) -> None:
        if self.log.time is None:
            raise InputError(f"{name} needs the order of the decisions. Name the time column with --time.")

    def _from_past(self, name: str) -> Any:
        log, inner = self.log, unlagged(name)
        self._need_order(name)
        if inner is None:
            return Past([name]).along(log.first, self.decisions, log.action, log.outcome, 0)[name]
        if name in (LAG_OUTCOME, LAG_ACTION) and log.table.find(inner) not in (None, log.table.find(log.names[inner])):
            log.warnings.append(
                f"{name} is the lag of '{log.names[inner]}', which is the {inner} of this analysis, and not of the "
                f"column named '{inner}'. To lag that column, rename it."
            )
        meant = {self.alias: LAG_OUTCOME, f"lag({log.names['action']})": LAG_ACTION}.get(name, name)
        numbers, delay = self.numbering.numbers, self._delay if meant == LAG_OUTCOME else 0
        if meant == LAG_OUTCOME:
            index = self.decisions if delay else numbers
            rows = np.where(np.isnan(log.outcome), np.nan, np.arange(len(numbers)))
            latest = Past([meant]).along(log.first, index, log.action, rows, delay)[meant]
            earlier = np.nan_to_num(latest, nan=-1).astype(np.intp)
        else:
            earlier = lags.previous_rows(log)
        reach = np.where(earlier < 0, 0, numbers - numbers[earlier] - 1 - delay)
        log.warnings += lags.reach_warning(log, name, reach, meant == LAG_OUTCOME)
        if meant == LAG_ACTION:
            action = np.nan_to_num(lags.taken_from(log.action, earlier))
            named = self._study is None and log.arms > 2 and log.arm_names[0] != "arm 0"
            return self._by_name(action) if named or self._meanings.is_compared_with_text(inner) else action
        column = (
            log.outcome if meant == LAG_OUTCOME else (self._in_a_role if self._role_of(inner) else self.variable)(inner)
        )
        return lags.taken_from(column, earlier)

    @property
    def _delay(self) -> int:
        """How many decisions' outcomes are too recent to be known: the study's delay, or the outcome's longest lead."""
        leads = [ahead[1] for name in self._variables_of("outcome") if (ahead := led(name))]
        return max([self._study.outcome.delay if self._study else 0, *leads])
