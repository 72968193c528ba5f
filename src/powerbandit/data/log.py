"""A trial's log: its rows in order, with the columns that every analysis needs, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from powerbandit.data import cells
from powerbandit.data.calibration import check_calibration, check_participants
from powerbandit.data.categorical import FLAGS
from powerbandit.data.covariates import coding_words, labelled_otherwise
from powerbandit.data.dates import dates
from powerbandit.data.exports import decisions_only
from powerbandit.data.suspect import missing_codes, outlier_bound
from powerbandit.data.table import Table, listed
from powerbandit.errors import InputError, suggest

Numbers = NDArray[np.float64]
MOST_TREATMENTS = 50


class LogOptions(TypedDict, total=False):
    """Which column is which, and how to read the file. A key that is left out has its default."""

    id: str | None
    time: str | None
    day: str | None
    outcome: str | None
    action: str | None
    available: str | None
    prob: str | float | Sequence[str | float] | None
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


@dataclass(eq=False)
class Log:
    """Arrays are sorted by participant and then by time, whatever order the rows came in."""

    table: Table
    names: dict[str, str]
    """The column for each role that the table has."""
    order: Any
    ids: tuple[str, ...]
    participant: NDArray[np.intp]
    first: NDArray[np.intp]
    """For each row, the position of its participant's first row."""
    time: Numbers | None
    """The time column; for dates, the count of the participant's earlier rows."""
    elapsed_days: Numbers | None
    """For dates, calendar days since the participant's first row."""
    available: NDArray[np.bool_] = field(init=False)
    action: Numbers = field(init=False)
    prob: Numbers = field(init=False)
    """P(action = 1); with several arms, (arms, rows) with control first."""
    outcome: Numbers = field(init=False)
    warnings: list[str] = field(default_factory=list)
    instants: Numbers | None = None
    """For dates, the time in seconds."""
    probabilities_doubted: bool = False

    @property
    def arms(self) -> int:
        return 2 if self.prob.ndim == 1 else len(self.prob)

    def listed(self, rows: Any) -> str:
        return listed(self.table.rows[self.order][rows])

    def numbers(self, role: str, name: str | None = None) -> Numbers:
        return cells.numbers(self.table, name or self.names[role], f"Name the column with --{role}.")[self.order]

    def refuse(self, rows: Any, fault: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"{fault} in {self.listed(rows)}. {remedy}")

    def check_values(self, name: str, values: Numbers, role: str = "The column") -> None:
        """Warn of codes for missing, and of gross outliers, among a column's available rows."""
        rows = self.available & ~np.isnan(values)
        seen = values[rows]
        if not len(seen):
            return
        if miscoded := labelled_otherwise(self.table, name, seen):
            self.warnings.append(
                f"{role} '{name}' has labels that are numbers other than its codes, such as "
                f"{coding_words(self.table, name, miscoded[:3])}. The codes were used. If the labels are its values, "
                "as when a factor is saved from R, save it as numbers."
            )
        if codes := missing_codes(seen, self.participant[rows], self.table.labels_of(name)):
            self.warnings.append(
                f"{role} '{name}' is {coding_words(self.table, name, codes)} in "
                f"{self.listed(rows & np.isin(values, codes))}. That looks like a code for missing, but was used as a "
                "number. If it is a code, blank those cells."
            )
        elif bound := outlier_bound(seen):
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
        if key not in ("prob", "prob_of_action") and not isinstance(value, str | int | None):
            raise InputError(f"Give {key} as one name, not as a {type(value).__name__}.")


def probability_sources(options: LogOptions) -> list[str | float]:
    given: Any = options.get("prob")
    sources = ["prob"] if given is None else list(given) if np.ndim(given) == 1 else [given]
    if not 0 < len(sources) <= MOST_TREATMENTS or not all(isinstance(each, str | Real) for each in sources):
        raise InputError("prob is a column's name or a number, or a list with one for each treatment, not each row.")
    return sources


def read_log(table: Table, options: LogOptions) -> Log:
    names = {}
    for role, default in DEFAULT_COLUMNS.items():
        given = options.get(role)
        if role != "prob" and (
            given is not None or role in ("id", "outcome", "action") or table.find(default) is not None
        ):
            names[role] = default if given is None else str(given)
    table = decisions_only(table, names) if len(table.rows) else table
    if not len(table.rows):
        raise InputError("The data has no rows. Check that it is the file you meant.")
    log = _ordered(table, names)
    _read_availability(log)
    _read_randomization(log, options)
    log.outcome = log.numbers("outcome")
    log.check_values(names["outcome"], log.outcome, "The outcome")
    _check_two_values(log)
    return log


def _ordered(table: Table, names: dict[str, str]) -> Log:
    ids = cells.text(table, names["id"], remedy="Name the participants' column with --id.", missing=("", "na"))
    if (blank := ids.codes < 0).any():
        raise InputError(
            f"The id '{names['id']}' is blank in {listed(table.rows[blank])}. Fill it in, or remove the rows."
        )
    time = days = None
    if "time" in names:
        table.column(names["time"], "Name the time column with --time.")
        if cells.is_numeric(table, names["time"]):
            time = cells.numbers(table, names["time"])
        else:
            time, days = dates(table, names["time"])
        if (blank := np.isnan(time)).any():
            raise InputError(f"The time '{names['time']}' is blank in {listed(table.rows[blank])}. Fill it in.")
    order = _sorting(ids.codes, time)
    participant = ids.codes[order]
    new = np.append(True, participant[1:] != participant[:-1])
    first = np.maximum.accumulate(np.where(new, np.arange(len(new)), 0))
    log = Log(table, names, order, ids.levels, participant, first, None if time is None else time[order], None)
    if log.time is None:
        log.warnings.append("No time column was named, so repeated decisions cannot be found. Name one with --time.")
    else:
        repeats = ~new & np.append(False, log.time[1:] == log.time[:-1])
        log.refuse(
            repeats | np.roll(repeats, -1),
            f"A decision appears more than once: '{names['id']}' and '{names['time']}' are the same",
            "Keep one row for each decision, or name a time column that tells decisions apart.",
        )
    if days is not None:
        log.instants = log.time
        log.time, log.elapsed_days = np.arange(len(first), dtype=float) - first, days[order] - days[order][first]
    if len({label.casefold() for label in ids.levels}) < len(ids.levels):
        log.warnings.append("Some ids differ only in upper and lower case. They count as different participants.")
    return log


def _sorting(participant: Any, time: Numbers | None) -> Any:
    """The order of the rows. Logs usually keep each participant's rows in order, which one stable sort preserves."""
    order = np.argsort(participant.astype(np.min_scalar_type(participant.max())), kind="stable")
    if time is not None and ((np.diff(time[order]) < 0) & (np.diff(participant[order]) == 0)).any():
        return np.lexsort((time, participant))
    return order


def _read_availability(log: Log) -> None:
    if "available" not in log.names:
        log.available = np.ones(len(log.order), dtype=bool)
        log.warnings.append(
            "No availability column was named, so every row counts as available. Name one with --available."
        )
        return
    values = log.numbers("available")
    fault = f"The availability '{log.names['available']}' is blank, or neither 0 nor 1,"
    log.refuse((values != 0) & (values != 1), fault, "Use 0 and 1, TRUE and FALSE, or yes and no.")
    log.available = values == 1
    log.table.unavailable = np.empty_like(log.available)
    log.table.unavailable[log.order] = ~log.available
    if not log.available.any():
        raise InputError(f"No row is available according to '{log.names['available']}'. Check that column.")


def _read_randomization(log: Log, options: LogOptions) -> None:
    sources, available, name = probability_sources(options), log.available, log.names["action"]
    action = log.numbers("action")
    log.refuse(available & np.isnan(action), f"The action '{name}' is blank while available", "Fill it in.")
    log.action = np.nan_to_num(action)
    allowed = (
        "Use 0 and 1, TRUE and FALSE, or yes and no." if len(sources) == 1 else "Number the arms from 0, for control."
    )
    log.refuse(
        ~np.isin(log.action, np.arange(len(sources) + 1)), f"The action '{name}' is not 0 to {len(sources)}", allowed
    )
    if (given := ~available & (log.action > 0)).any():
        log.warnings.append(
            f"Treatment was given while unavailable in {log.listed(given)}. Those rows were not "
            "randomized, and are left "
            "out like other unavailable rows. Check the availability column."
        )
    probs = []
    for source in sources:
        if not isinstance(source, str) and not 0 < source < 1:
            raise InputError(f"The probability must be above 0 and below 1, not {source:g}.")
        prob = log.numbers("prob", source) if isinstance(source, str) else np.full(len(available), float(source))
        log.refuse(available & np.isnan(prob), f"The probability '{source}' is blank while available", "Fill it in.")
        outside = available & ((prob < 0) | (prob > 1))
        log.refuse(outside, f"The probability '{source}' is outside 0 to 1", "Divide percentages by 100.")
        probs.append(np.where(available, prob, 1 / (len(sources) + 1)))
    if flipped := bool(options.get("prob_of_action")):
        if len(sources) > 1 or not isinstance(sources[0], str):
            raise InputError("--prob-of-action needs one column of probabilities, for a single treatment.")
        probs = [np.where(log.action == 1, probs[0], 1 - probs[0])]
    every = np.array([1 - sum(probs), *probs])
    log.refuse(
        available & (every.min(axis=0) <= 0),
        "An available decision has probability 0 or 1",
        "Such a decision was not randomized and cannot be weighted. Mark it unavailable, or correct the probability.",
    )
    log.prob = probs[0] if len(probs) == 1 else every
    rows = log.table.rows[log.order][available]
    for arm, (source, prob) in enumerate(zip(sources, probs, strict=True), start=1):
        reversible = isinstance(source, str) and len(sources) == 1
        treated, prob = log.action[available] == arm, prob[available]
        found = check_calibration(treated, prob, rows, source, reversible, flipped)
        found = found or check_participants(treated, prob, log.participant[available], log.ids)
        log.warnings += found
        log.probabilities_doubted |= bool(found)


def _check_two_values(log: Log) -> None:
    """Warn where the higher of an outcome's or action's two values may not be the one that means yes."""
    for role, values in (("outcome", log.outcome), ("action", log.action)):
        name, labels = log.names[role], log.table.labels_of(log.names[role])
        if not labels and not (values == 2).any():
            continue
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        meaning = {FLAGS.get(str(label).strip().lower()): value for value, label in labels.items()}
        reversed_answer = meaning.get(1.0, np.inf) < meaning.get(0.0, -np.inf)
        coded = (low, high) == (1, 2) or (low in labels and high in labels and (low, high) != (0, 1))
        if reversed_answer or (coded and low < high and not ((values > low) & (values < high)).any()):
            shown = (meaning[1.0], meaning[0.0]) if reversed_answer else (low, high)
            log.warnings.append(
                f"The {role} '{name}' is coded {coding_words(log.table, name, shown)}, and was used as those numbers. "
                f"So the effect is {'on' if role == 'outcome' else 'of'} '{labels.get(shown[1], f'{shown[1]:g}')}'. "
                "If that is not what you mean, code yes as 1 and no as 0."
            )
