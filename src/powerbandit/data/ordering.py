"""The first half of reading a log: whose each row is, and when. `data.randomization` completes it."""

from typing import Any

import numpy as np

from powerbandit.data import cells
from powerbandit.data.dates import holds_timestamps
from powerbandit.data.exports import decisions_only
from powerbandit.data.ids import by_cluster, read_ids, respelt
from powerbandit.data.log import DEFAULT_COLUMNS, WITHIN_DAY, Log, LogOptions, Numbers, time_columns
from powerbandit.data.stamps import HOUR
from powerbandit.data.stray_rows import blaming_stray_rows
from powerbandit.data.table import Table
from powerbandit.data.times import day_first, read_times
from powerbandit.errors import InputError


def ordered_rows(table: Table, options: LogOptions, cluster: str | None = None) -> Log:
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
    with blaming_stray_rows(table, names):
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
