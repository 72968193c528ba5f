"""A trial's log: its rows in order, with the columns that every analysis needs, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from powerbandit.data import cells
from powerbandit.data.categorical import Categorical
from powerbandit.data.covariates import coding_words, labelled_otherwise
from powerbandit.data.suspect import missing_codes, outlier_bound
from powerbandit.data.table import Table, listed
from powerbandit.data.times import Times
from powerbandit.errors import InputError, suggest

Numbers = NDArray[Any]


class LogOptions(TypedDict, total=False):
    """Which column is which, and how to read the file. A key that is left out has its default."""

    id: str | None
    time: str | Sequence[str] | None
    timezone: str | None
    day: str | None
    outcome: str | None
    action: str | None
    untreated: str | None
    available: str | None
    prob: str | float | Sequence[str | float] | Mapping[str, str | float] | None
    prob_of_action: bool | None
    encoding: str | None
    decimal: str | None
    sheet: str | None


DEFAULT_COLUMNS = {
    "id": "participant",
    "time": "decision",
    "day": "day",
    "outcome": "outcome",
    "action": "action",
    "available": "available",
    "prob": "prob",
}
WITHIN_DAY = "within day"
"""The role of the second of two time columns."""


@dataclass(eq=False)
class Log:
    """Arrays are sorted by participant and then by time, whatever order the rows came in."""

    table: Table
    names: dict[str, str]
    """The column, or the expression, for each role that the table has."""
    order: Any
    ids: tuple[str, ...]
    participant: NDArray[np.intp]
    first: NDArray[np.intp]
    """For each row, the position of its participant's first row."""
    times: Times | None
    clusters: Categorical | None = None
    """The groups that were randomized together. Each one's participants are adjacent."""
    time: Numbers | None = field(init=False, default=None)
    """The time column; for dates and clock times, the count of the participant's earlier rows."""
    elapsed_days: Numbers | None = None
    """For dates, calendar days since the participant's first row."""
    available: NDArray[np.bool_] = field(init=False)
    draws: NDArray[np.bool_] = field(init=False)
    """The available rows; with clusters, one of them for each cluster and time."""
    arm_names: tuple[str, ...] = field(init=False)
    """Control first."""
    action: Numbers = field(init=False)
    treatment_probs: Numbers = field(init=False)
    """(treatments, rows)."""
    outcome: Numbers = field(init=False)
    warnings: list[str] = field(default_factory=list)
    probabilities_doubted: bool = False

    @property
    def arms(self) -> int:
        return len(self.arm_names)

    def arm_probs(self, rows: Any = slice(None)) -> Numbers:
        """(arms, rows), control first."""
        treatments = [prob[rows] for prob in self.treatment_probs]
        return np.array([1 - sum(treatments[1:], treatments[0]), *treatments])

    @cached_property
    def probabilities_vary(self) -> bool:
        return any(np.ptp(prob[self.available]) > 1e-9 for prob in self.treatment_probs)

    @property
    def arm_labels(self) -> list[str]:
        """What a message calls each arm."""
        return ["untreated", "treated"] if self.arms == 2 else list(self.arm_names)

    @property
    def cluster(self) -> Any:
        """Each row's position among the clusters, or None."""
        return None if self.clusters is None else self.clusters.codes

    @property
    def position(self) -> NDArray[np.intp]:
        """How many rows of its participant come before each row."""
        return np.arange(len(self.first)) - self.first

    def listed(self, rows: Any) -> str:
        return listed(self.table.rows[self.order][rows])

    def numbers(self, role: str, name: str | None = None) -> Numbers:
        values = cells.numbers(self.table, name or self.names[role], f"Name the column with --{role}.")
        return np.asarray(values[self.order])

    def unsorted(self, values: Any) -> Any:
        """Values in the log's order, put back in the table's."""
        if isinstance(values, Categorical):
            return Categorical(self.unsorted(values.codes), values.levels)
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def refuse(self, rows: Any, fault: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"{fault} in {self.listed(rows)}. {remedy}")

    def check_codes(self, name: str, values: Numbers, role: str = "The column") -> bool:
        """Warn of labels that are other numbers, and of codes for missing. Gives whether it has such codes."""
        rows = self.available & ~np.isnan(values)
        seen = values[rows]
        if not len(seen):
            return False
        if miscoded := labelled_otherwise(self.table, name, seen):
            self.warnings.append(
                f"{role} '{name}' has labels that are numbers other than its codes, such as "
                f"{coding_words(self.table, name, miscoded[:3])}. The codes were used. If the labels are its values, "
                "as when a factor is saved from R, save it as numbers."
            )
        if codes := missing_codes(seen, lambda at: self.participant[rows][at], self.table.labels_of(name)):
            self.warnings.append(
                f"{role} '{name}' is {coding_words(self.table, name, codes)} in "
                f"{self.listed(rows & np.isin(values, codes))}. That looks like a code for missing, but was used as a "
                "number. If it is a code, blank those cells."
            )
        return bool(codes)

    def check_values(self, name: str, values: Numbers, role: str = "The column") -> None:
        """Warn of codes for missing, or else of gross outliers, among a column's available rows."""
        rows = self.available & ~np.isnan(values)
        if rows.any() and not self.check_codes(name, values, role) and (bound := outlier_bound(values[rows])):
            far = abs(values - bound[0]) >= bound[1]
            rest = values[rows & ~far]
            self.warnings.append(
                f"{role} '{name}' has outliers, such as {values[rows & far][0]:g}, in {self.listed(rows & far)}. Its "
                f"other values run from {rest.min():g} to {rest.max():g}. They were used, so check that they are real."
            )


def check_options(options: LogOptions) -> None:
    for key, value in options.items():
        if key not in LogOptions.__annotations__:
            raise InputError(f"There is no option '{key}'. {suggest(key, LogOptions.__annotations__)}")
        if key == "time" and isinstance(value, list | tuple):
            if len(set(map(str, value))) < len(value) or len(value) > 2 or not all(isinstance(x, str) for x in value):
                raise InputError("Give time as one column, or as two: a date and a clock time, or a day and a slot.")
        elif key not in ("prob", "prob_of_action") and not isinstance(value, str | int | None):
            raise InputError(f"Give {key} as one name, not as a {type(value).__name__}.")


def time_columns(options: LogOptions) -> list[str]:
    given = options.get("time")
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [str(given)]
