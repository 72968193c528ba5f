"""A trial's log: its rows in order, with the columns that every analysis needs, checked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from powerbandit.data import cells
from powerbandit.data.arms import Arms, read_arms
from powerbandit.data.calibration import check_calibration, check_participants
from powerbandit.data.categorical import FLAGS, Categorical
from powerbandit.data.covariates import coding_words, labelled_otherwise
from powerbandit.data.dates import holds_timestamps
from powerbandit.data.exports import decisions_only
from powerbandit.data.ids import by_cluster, read_ids, respelt
from powerbandit.data.shared_draws import MOST_COMPARED, first_of_each_draw, holding_warning, sharing_warning
from powerbandit.data.stamps import HOUR
from powerbandit.data.stray_rows import refuse_stray_rows
from powerbandit.data.suspect import missing_codes, outlier_bound
from powerbandit.data.table import Table, listed
from powerbandit.data.times import Times, day_first, read_times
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

Computed = Callable[[str], Numbers | Categorical | None]
"""Gives a role's values in the log's order, or None if the role is a column."""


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


def read_log(table: Table, options: LogOptions) -> Log:
    """A log whose roles are all columns."""
    log = ordered_rows(table, options)
    read_roles(log, options, lambda _: None)
    return log


@contextmanager
def _blaming_stray_rows(table: Table, names: Mapping[str, str]) -> Iterator[None]:
    try:
        yield
    except InputError:
        refuse_stray_rows(table, names)
        raise


def ordered_rows(table: Table, options: LogOptions, cluster: str | None = None) -> Log:
    """The first half of reading a log: whose each row is, and when. `read_roles` completes it."""
    names = {}
    for role, default in DEFAULT_COLUMNS.items():
        given = next(iter(time_columns(options)), None) if role == "time" else options.get(role)
        if role != "prob" and (
            given is not None or role in ("id", "outcome", "action") or table.find(default) is not None
        ):
            names[role] = default if given is None else str(given)
    table = decisions_only(table, names) if len(table.rows) else table
    if not len(table.rows):
        raise InputError("The data has no rows. Check that it is the file you meant.")
    if len(columns := time_columns(options)) == 2:
        names["time"], names[WITHIN_DAY] = day_first(table, *columns)
        if cells.is_numeric(table, names["time"]):
            names.setdefault("day", names["time"])
        if holds_timestamps(table, names[WITHIN_DAY]):
            raise InputError(
                f"'{names[WITHIN_DAY]}' has dates as well as clock times, so it needs no second column. Give --time "
                f"{names[WITHIN_DAY]} alone. To count days by '{names['time']}', add --day {names['time']}."
            )
    zone = None if (given := options.get("timezone")) is None else str(given)
    if zone is not None and "time" not in names:
        raise InputError("--timezone needs the column of timestamps. Name it with --time.")
    with _blaming_stray_rows(table, names):
        ids = read_ids(table, names["id"])
        times = read_times(table, names["time"], names.get(WITHIN_DAY), zone, ids.codes) if "time" in names else None
    moment = None if times is None else times.moment
    ids, clusters = respelt(table, names["id"], ids, moment), None
    if cluster is not None:
        names["cluster"] = cluster
        ids, clusters = by_cluster(table, cluster, ids)
    order, counts = _sorting(ids.codes, moment), np.bincount(ids.codes)
    times, clusters = None if times is None else times[order], None if clusters is None else clusters[order]
    first = np.repeat(np.cumsum(counts) - counts, counts)
    log = Log(table, names, order, ids.levels, ids.codes[order], first, times, clusters)
    _count_time(log)
    return log


def _sorting(participant: Any, time: Numbers | None) -> Any:
    """The order of the rows. Logs usually keep each participant's rows in order, which one stable sort preserves."""
    participant = participant.astype(np.min_scalar_type(participant.max()))
    order = np.argsort(participant, kind="stable")
    if time is not None:
        times, people = time[order], participant[order]
        if ((times[1:] < times[:-1]) & (people[1:] == people[:-1])).any():
            return np.lexsort((time, participant))
    return order


def _count_time(log: Log) -> None:
    """Refuse repeated decisions, and count days and decisions from each participant's first."""
    if (times := log.times) is None:
        log.warnings.append("No time column was named, so repeated decisions cannot be found. Name one with --time.")
        return
    follows = log.first[1:] == log.first[:-1]
    repeats = np.append(False, follows & (times.moment[1:] == times.moment[:-1]))
    if repeats.any():
        remedy = "Keep one row for each decision, or name a time column that tells decisions apart."
        if times.clock is None and WITHIN_DAY not in log.names:
            remedy += " For a day and a slot or a clock time in two columns, give --time twice."
        elif times.clock is not None and (times.clock[repeats] < 4 * HOUR).all():
            remedy += " An hour comes twice when clocks go back; an offset such as -05:00 tells the two apart."
        when = "' and '".join(log.names[role] for role in ("time", WITHIN_DAY) if role in log.names)
        fault = f"A decision appears more than once: '{log.names['id']}' and '{when}' are the same"
        log.refuse(repeats | np.roll(repeats, -1), fault, remedy)
    if times.day is None:
        log.time = times.moment
        return
    if times.dates is not None:
        log.elapsed_days = times.day - times.day[log.first]
    first_day = times.day.min() if times.dates is None else times.day[log.first]
    log.time = times.moment - times.slots * first_day if times.slots else 1.0 * log.position
    unsure = None if times.dates is None else times.dates.unsure
    if unsure is not None and (pairs := follows & unsure[1:] & unsure[:-1]).any():
        log.warnings.append(
            f"The clocks went back, so an hour came twice, and the order is not known in "
            f"{log.listed(np.append(pairs, False) | np.append(False, pairs))}. They were put in the clock's order. To "
            "be sure, write each time with its offset, such as -05:00."
        )


def read_roles(log: Log, options: LogOptions, computed: Computed, treatments: Sequence[str] = ()) -> None:
    """Read the availability, the randomization and the outcome. `treatments` are a study's, if it has several."""
    with _blaming_stray_rows(log.table, log.names):
        restricted = computed("available")
        _read_availability(log, restricted)
        action, untreated = computed("action"), options.get("untreated")
        arms = read_arms(
            log.table,
            log.names["action"],
            None if action is None else log.unsorted(action),
            ~log.table.unavailable,
            options.get("prob"),
            None if untreated is None else str(untreated).strip(),
            treatments,
        )
        _read_action(log, arms)
        if restricted is None and (given := ~log.available & (log.action > 0)).any():
            log.warnings.append(
                f"Treatment was given while unavailable in {log.listed(given)}. Those rows were not randomized, and "
                "are left out like other unavailable rows. Check the availability column."
            )
        log.treatment_probs = _read_probabilities(log, arms, flipped := bool(options.get("prob_of_action")))
        outcome = computed("outcome")
        log.outcome = outcome if isinstance(outcome, np.ndarray) else log.numbers("outcome")
    doubts = _doubts(log, arms, flipped)
    log.warnings += doubts
    log.probabilities_doubted = bool(doubts)
    log.check_values(log.names["outcome"], log.outcome, "The outcome")
    _check_two_values(log, ("outcome", "action") if untreated is None else ("outcome",))


def _read_availability(log: Log, computed: Numbers | Categorical | None) -> None:
    if "available" in log.names:
        name = log.names["available"]
        values = computed if isinstance(computed, np.ndarray) else log.numbers("available")
        log.available = values == 1
        if (other := ~log.available & (values != 0)).any():
            column = (
                name if computed is None and name.isidentifier() else f"`{name}`" if computed is None else f"({name})"
            )
            remedy = "Use 0 and 1, TRUE and FALSE, or yes and no."
            if np.isnan(values[other]).all():
                remedy = (
                    f'If those decisions were not randomized, write 0 there, or give --available "{column} %in% 1".'
                )
            log.refuse(other, f"The availability '{name}' is blank, or neither 0 nor 1,", remedy)
        if not log.available.any():
            raise InputError(f"No row is available according to '{name}'. Check that column.")
    else:
        log.available = np.ones(len(log.order), dtype=bool)
        log.warnings.append(
            "No availability column was named, so every row counts as available. Name one with --available."
        )
    log.table.unavailable = log.unsorted(~log.available)
    log.draws = log.available
    if log.clusters is not None:
        draws = (first_of_each_draw(log.clusters.codes, each, log.available) for each in _shared_times(log))
        log.draws = min(draws, key=np.count_nonzero)


def _shared_times(log: Log) -> list[Numbers]:
    """What may be the same for the rows of one draw.

    Phones stamp one draw a little apart, or deliver it at each member's own hour. So clock times are compared by their
    place within the hour, and within the day.
    """
    if log.times is None or log.times.clock is None or log.times.day is None:
        return [log.position if log.times is None else log.times.moment]
    rows, keys = np.arange(len(log.first)), []
    for period in (np.floor(log.times.moment / HOUR + 0.25), log.times.day):
        begins = np.append(True, (period[1:] != period[:-1]) | (log.first[1:] != log.first[:-1]))
        keys.append(HOUR * period + rows - np.maximum.accumulate(np.where(begins, rows, 0)))
    return keys


def _if_never_randomized(log: Log, column: str) -> str:
    """The remedy for an available row that has no value in a column."""
    if log.table.find(column) is None:
        return "If those decisions were never randomized, mark them as unavailable."
    parts = [log.names["available"]] if "available" in log.names else []
    parts = [
        part if part.isidentifier() else f"({part})" if log.table.find(part) is None else f"`{part}`" for part in parts
    ]
    condition = " & ".join([*parts, f"!is.na({column if column.isidentifier() else f'`{column}`'})"])
    return f"If those decisions were never randomized, they are unavailable: give --available '{condition}'."


def _read_action(log: Log, arms: Arms) -> None:
    name, action, most = log.names["action"], arms.action[log.order], len(arms.probabilities)
    if (blank := log.available & np.isnan(action)).any():
        remedy = _if_never_randomized(log, name)
        if not (log.available & (action == 0)).any():
            remedy = f'No row is untreated, so if blank means that, give --untreated "". {remedy}'
        log.refuse(blank, f"The action '{name}' is blank while available", remedy)
    action[np.isnan(action)] = 0.0
    log.arm_names, log.action = arms.names, action
    allowed = "Use 0 and 1, TRUE and FALSE, or yes and no." if most == 1 else "Number the arms from 0, for control."
    allowed += " For other codes give --untreated, and for further treatments repeat --prob."
    other = np.logical_and.reduce([action != arm for arm in range(most + 1)])
    log.refuse(other, f"The action '{name}' is not 0 to {most}", allowed)


def _read_probabilities(log: Log, arms: Arms, flipped: bool) -> Numbers:
    """Each treatment's probabilities. Those of an unavailable row are even odds."""
    sources, available, probs = arms.probabilities, log.available, []
    for source in sources:
        if not isinstance(source, str) and not 0 < source < 1:
            raise InputError(f"The probability must be above 0 and below 1, not {source:g}.")
        prob = log.numbers("prob", source) if isinstance(source, str) else float(source)
        probs.append(prob := np.where(available, prob, 1 / log.arms))
        if (blank := np.isnan(prob)).any():
            remedy = f"Give the probability with which each was drawn. {_if_never_randomized(log, str(source))}"
            log.refuse(blank, f"The probability '{source}' is blank while available", remedy)
        log.refuse(
            (prob < 0) | (prob > 1), f"The probability '{source}' is outside 0 to 1", "Divide percentages by 100."
        )
    if flipped:
        if len(sources) > 1 or not isinstance(sources[0], str):
            raise InputError("--prob-of-action needs one column of probabilities, for a single treatment.")
        probs = [np.where(log.action == 1, probs[0], 1 - probs[0])]
    total = sum(probs[1:], probs[0])
    log.refuse(total > 1 + 1e-9, "The treatments' probabilities sum to more than 1", "Leave out the control's.")
    log.refuse(
        np.logical_or.reduce([total >= 1, *(each <= 0 for each in probs)]),
        "An available decision has probability 0 or 1",
        "Such a decision was not randomized and cannot be weighted. Mark it unavailable, or correct the probability.",
    )
    return np.array(probs)


def _doubts(log: Log, arms: Arms, flipped: bool) -> list[str]:
    """Warnings that the actions were not drawn, one for each row, with the probabilities."""
    rows, probs = np.flatnonzero(log.draws), log.treatment_probs
    action, participant, doubts = log.action[rows], log.participant[rows], []
    few = slice(np.searchsorted(participant, participant[0] + MOST_COMPARED))
    treated, chance = action[few] > 0, sum(prob[rows[few]] for prob in probs)
    shared = holding_warning(treated, np.asarray(chance), participant[few], rows[few])
    units = Categorical(log.participant, log.ids) if log.clusters is None else log.clusters
    for moment in _shared_times(log):
        shared = shared or sharing_warning(
            treated,
            np.asarray(chance),
            units.codes[rows[few]],
            moment[rows[few]],
            units.levels,
            log.names.get("cluster"),
        )
    for arm, (source, prob) in enumerate(zip(arms.probabilities, probs, strict=True), start=1):
        reversible = isinstance(source, str) and len(probs) == 1
        treated, prob = action == arm, prob[rows]
        doubt = check_calibration(treated, prob, lambda at: log.listed(rows[at]), source, reversible, flipped)
        doubts += doubt or check_participants(treated, prob, participant, log.ids)
    return shared or doubts


def _check_two_values(log: Log, roles: Sequence[str]) -> None:
    """Warn where the higher of an outcome's or action's two values may not be the one that means yes."""
    for role in roles:
        values = log.outcome if role == "outcome" else log.action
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
