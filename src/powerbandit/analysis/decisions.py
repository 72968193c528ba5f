"""Each row's decision number, by which a delay, a dose and a lead are counted whatever the time column's units."""

from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.data import cells
from powerbandit.data.log import DEFAULT_COLUMNS, Log
from powerbandit.data.times import MOST_SLOTS, Times

NUMBERED = DEFAULT_COLUMNS["time"]


class Numbering(NamedTuple):
    numbers: Floats
    assumption: str | None = None
    """Words for what they rest on, if it may be wrong."""
    shows_gaps: bool = True
    """Whether an absent decision would leave a gap."""


def decision_numbers(log: Log, planned: int | None) -> Numbering:
    """`planned` is the study's count of decisions.

    The numbers are, in order of preference: a column that numbers the decisions; a day and a slot; places on a regular
    schedule of times, or in windows that recur each day; or else the count of the participant's earlier rows.
    """
    assert log.time is not None and log.times is not None
    times, name, rows = log.times, log.names["time"], 1.0 * log.position
    later = rows > 0
    if log.table.find(NUMBERED) is not None and cells.is_numeric(log.table, NUMBERED):
        logged = log.numbers("time", NUMBERED)
        steps = np.diff(logged, prepend=0)[later]
        if _whole(logged) and (steps > 0).all() and (logged.max() <= planned if planned else _share(steps == 1) > 0.2):
            return Numbering(logged)
    if times.slots:
        return Numbering(log.time)
    if not later.any():
        return Numbering(rows)
    moment = times.moment
    counter = times.day is None and np.diff(moment, prepend=0)[later].min() == 1 and _whole(moment)
    if counter and ((planned and moment.max() <= planned) or _all_used(moment)):
        return Numbering(moment)
    for clock in [moment] if times.dates is None else [times.dates.local, moment]:
        if (places := _on_a_schedule(clock, log, later)) is not None:
            words = f"'{name}' is a regular schedule with gaps, and each gap counts as skipped decisions."
            return Numbering(places, None if np.array_equal(places, rows) else words)
    if (places := _in_daily_windows(times, log, later)) is not None:
        words = (
            f"The times in '{name}' fall in the same windows each day, and each empty one counts as a skipped decision."
        )
        return Numbering(places, None if np.array_equal(places, rows) else words)
    return Numbering(
        rows, f"'{name}' does not number the decisions, so each row counts as one, with none skipped.", False
    )


def _on_a_schedule(times: Floats, log: Log, later: Flags) -> Floats | None:
    """Each row's place, if the times are evenly spaced but for gaps."""
    steps = np.diff(times, prepend=0)[later]
    if steps.min() <= 0:
        return None
    unit = float(np.median(steps[steps < 1.5 * steps.min()]))
    places, shared = (times - times[log.first]) / unit, (times - times.min()) / unit
    if not _whole(places, 0.01):
        return None
    regular = np.array_equal(np.rint(places), log.position) or _all_used(shared if _whole(shared, 0.01) else places)
    return np.rint(places) if regular else None


def _in_daily_windows(times: Times, log: Log, later: Flags) -> Floats | None:
    """Each row's place, if the day has as many separate windows as anyone has rows in a day, and none holds two."""
    if times.clock is None or times.day is None:
        return None
    begins = np.flatnonzero(~later | (np.diff(times.day, prepend=0) != 0))
    count = int(np.diff(begins, append=len(later)).max())
    minutes = np.flatnonzero(np.bincount((times.clock // 60).astype(np.intp)))
    if count > min(MOST_SLOTS, len(minutes)):
        return None
    edges = np.sort(minutes[1:][np.argsort(-np.diff(minutes), kind="stable")[: count - 1]])
    places = count * times.day + np.searchsorted(60 * edges, times.clock, side="right")
    if (np.diff(places, prepend=0)[later] <= 0).any():
        return None
    numbers = places - places[log.first]
    return numbers if np.array_equal(numbers, log.position) or _all_used(places) else None


def _share(flags: Flags) -> float:
    return float(flags.mean()) if len(flags) else 1.0


def _whole(values: Floats, tolerance: float = 0.0) -> bool:
    return bool((abs(values - np.rint(values)) <= tolerance).all())


def _all_used(places: Floats) -> bool:
    """A place that nobody has, such as an hour of the night or a Sunday, is not a decision.

    A small log leaves some places empty by chance, but those do not recur.
    """
    places = np.rint(places - places.min())
    if places.max() >= 2 * len(places):
        return False
    used = np.bincount(places.astype(np.intp)) > 0
    if used.all() or used.mean() < 0.6:
        return bool(used.all())
    empty = np.count_nonzero(~used)
    for period in range(2, min(len(used) // 2, 7 * MOST_SLOTS) + 1):
        phases = np.arange(len(used)) % period
        never = np.bincount(phases, used) == 0
        if np.count_nonzero(never[phases]) > 0.7 * empty:
            return False
    return True
