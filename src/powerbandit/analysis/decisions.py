"""Each row's decision number, by which a delay and a dose are counted whatever the time column's units."""

from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.data import cells
from powerbandit.data.log import DEFAULT_COLUMNS, Log

NUMBERED = DEFAULT_COLUMNS["time"]


def decision_numbers(log: Log, planned: int | None) -> tuple[Floats, str | None]:
    """The numbers, and words for any assumption that they rest on. `planned` is the study's count of decisions.

    They are, in order of preference: a column that numbers the decisions; places on a regular schedule of times; or
    else the count of the participant's earlier rows.
    """
    assert log.time is not None
    later = log.first != np.arange(len(log.first))
    if log.table.find(NUMBERED) is not None and cells.is_numeric(log.table, NUMBERED):
        own = log.numbers("time", NUMBERED)
        steps = np.diff(own, prepend=0)[later]
        if _whole(own) and (steps > 0).all() and (own.max() <= planned if planned else _share(steps == 1) > 0.2):
            return own, None
    times, rows = log.time if log.instants is None else log.instants, 1.0 * (np.arange(len(later)) - log.first)
    if not len(steps := np.diff(times, prepend=0)[later]):
        return rows, None
    unit, name = float(np.quantile(steps, 0.25, method="lower")), log.names["time"]
    counter = log.instants is None and steps.min() == 1 and _whole(times)
    if counter and ((planned and times.max() <= planned) or _all_used(times)):
        return times, None
    places, shared = (times - times[log.first]) / unit, (times - times.min()) / unit
    if _whole(places, 0.01) and np.array_equal(np.rint(places), rows):
        return rows, None
    regular = _whole(places, 0.01) and steps.min() > unit / 2 and _share(steps < 1.5 * unit) > 0.5
    if regular and _all_used(shared if _whole(shared, 0.01) else places):
        return np.rint(places), f"'{name}' is a regular schedule with gaps, and each gap counts as skipped decisions."
    return rows, f"'{name}' does not number the decisions, so each row counts as one, with none skipped."


def _share(flags: Any) -> float:
    return float(flags.mean()) if len(flags) else 1.0


def _whole(values: Floats, tolerance: float = 0.0) -> bool:
    return bool((abs(values - np.rint(values)) <= tolerance).all())


def _all_used(places: Floats) -> bool:
    """A place that nobody has, such as an hour of the night, is not a decision."""
    places = np.rint(places - places.min())
    return bool(places.max() < len(places) and np.bincount(places.astype(np.intp)).all())
