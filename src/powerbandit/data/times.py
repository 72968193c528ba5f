"""When each decision was: a number, a timestamp, a date and a clock time, or a day and a slot."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats, Ints
from powerbandit.data import cells
from powerbandit.data.dates import (
    Dates,
    clock_times,
    clocks_in_utc,
    dates,
    holds_clock_times,
    holds_dates,
    seems_since_1970,
)
from powerbandit.data.stamps import DAY, HOUR
from powerbandit.data.table import Table, listed
from powerbandit.errors import InputError

FAR_DAYS = 300
MOST_SLOTS = 48
"""A column with more values than this, and gaps among them, orders a day's decisions but does not number them."""
_PARTS_OF_A_DAY = [
    *("wake|waking|wake ?up", "early morning", "breakfast", "morning|am", "mid ?morning", "late morning"),
    *("noon|mid ?day|lunch(time)?", "early afternoon", "afternoon|pm", "mid ?afternoon", "late afternoon"),
    *("early evening", "dinner|supper", "evening", "late evening", "night", "bed ?time"),
]


@dataclass(frozen=True)
class Times:
    """Each array has one entry for each row."""

    moment: Floats
    """What puts a participant's rows in order: a decision's number, or seconds."""
    dates: Dates | None = None
    clock: Floats | None = None
    """Seconds since local midnight."""
    day: Floats | None = None
    """The day on the calendar, or the number that the first of two columns gives it."""
    slots: int = 0
    """For a day and a slot, the decisions in a day. The moment is then day × slots + the slot's place from 0."""

    def __getitem__(self, rows: Any) -> "Times":
        parts = {name: getattr(self, name) for name in ("moment", "dates", "clock", "day")}
        return replace(self, **{name: part[rows] for name, part in parts.items() if part is not None})


def read_times(table: Table, name: str, within_day: str | None, timezone: str | None, participant: Ints) -> Times:
    """`within_day` is a second column, of clock times or slots. `participant` says whose each row is."""
    table.column(name, "Name the time column with --time.")
    dated = timezone is not None or not cells.is_numeric(table, name) or holds_dates(table, name)
    clocked = within_day is not None and holds_clock_times(table, within_day)
    clock = _filled(table, within_day, clock_times(table, within_day)) if within_day and clocked else None
    calendar = None
    if dated:
        calendar = dates(
            table, name, timezone, within_day if clocked else None, of_days=bool(within_day and not clocked)
        )
    day = _filled(table, name, cells.numbers(table, name) if calendar is None else calendar.day)
    if calendar is not None:
        _note_far_dates(table, name, day)
    if calendar is not None and (within_day is None or clocked):
        return Times(calendar.instant, calendar, calendar.local - DAY * day if calendar.has_clock else None, day)
    if within_day is None:
        if seems_since_1970(day) and day.max() > 50 * day.min():
            raise InputError(f"'{name}' mixes seconds and milliseconds since 1970. Give --timezone, to read both.")
        return Times(day)
    if (day % 1).any():
        raise InputError(f"With two time columns the first is the day, but '{name}' is not a date or a whole number.")
    if clock is not None:
        _note_doubtful_clock(table, name, within_day, clock)
        return Times(DAY * day + clock, None, clock, day)
    values = cells.numbers(table, within_day) if cells.is_numeric(table, within_day) else _ranks(table, within_day)
    order = np.lexsort((_filled(table, within_day, values), day, participant))
    same_person = np.diff(participant[order]) == 0
    same_day = same_person & (np.diff(day[order]) == 0)
    if (overnight := same_person & ~same_day).any() and (np.diff(values[order])[overnight] > 0).all():
        return Times(values, calendar, None, day)  # the numbers run on from day to day
    distinct, slot = np.unique(values, return_inverse=True)
    busiest = np.bincount(np.cumsum(np.append(0, ~same_day))).max()
    if cells.is_numeric(table, within_day) and not _are_decisions(distinct, busiest):
        return Times(max(DAY, len(distinct)) * day + slot, calendar, None, day)  # in order, but on no schedule
    return Times(len(distinct) * day + slot, calendar, None, day, len(distinct))


def day_first(table: Table, name: str, other: str) -> tuple[str, str]:
    """Two time columns with the day first, where their contents tell which it is."""
    for column in (name, other):
        table.column(column, "Name the time column with --time.")

    def like_a_day(column: str) -> tuple[bool, ...]:
        named = re.search(r"day|date", column, re.I) and not re.search(r"slot|time|(of|in|per).?day", column, re.I)
        return holds_dates(table, column), cells.is_numeric(table, column), bool(named)

    return (other, name) if like_a_day(other) > like_a_day(name) else (name, other)


def _filled(table: Table, name: str, values: Floats) -> Floats:
    if (blank := np.isnan(values)).any():
        raise InputError(
            f"The time '{name}' is blank in {listed(table.rows[blank])}. Give every decision its time, such as when "
            "it was scheduled, and remove rows that are not decisions."
        )
    return values


def _note_far_dates(table: Table, name: str, day: Floats) -> None:
    """A phone whose clock was reset, or a placeholder such as 1970-01-01, would stretch a participant's days."""
    low, high = np.quantile(day[:: 1 + len(day) // 10_000], [0.1, 0.9])
    reach = max(FAR_DAYS, 3 * (high - low))
    if (far := (day < low - reach) | (day > high + reach)).any():
        table.note(
            f"The date in '{name}' is far from the others in {listed(table.rows[far])}, such as "
            f"{np.datetime64(int(day[far][0]), 'D')}. It was used as it stands, and moves its participant's days. "
            "Correct it if it is a placeholder or a slip."
        )


def _note_doubtful_clock(table: Table, day: str, name: str, clock: Floats) -> None:
    """A numbered day may run past midnight, and without a date no zone can move its clock times."""
    minutes = np.unique(clock // 60)
    lull_by_day = np.diff(minutes).max(initial=0) > max(120, DAY / 60 - np.ptp(minutes))
    if lull_by_day and (night := clock < 5 * HOUR).any():
        table.note(
            f"'{name}' is between midnight and 5 am in {listed(table.rows[night])}. Those were put first in their "
            f"'{day}'. If they end it, the order is wrong: give dates, or number the decisions."
        )
    if clocks_in_utc(table, name):
        table.note(f"The times in '{name}' are in UTC, and so is hour. To move them, give dates and --timezone.")


def _are_decisions(slots: Floats, busiest: int) -> bool:
    """Whether every slot is a decision of every day, and not, say, an hour at which only some fell.

    `busiest` is the most rows that anyone has in a day.
    """
    counted = slots[0] <= 1 and (np.diff(slots) == 1).all()
    return bool(counted or len(slots) <= min(MOST_SLOTS, 2 * busiest - 1))


def _ranks(table: Table, name: str) -> Floats:
    """The order of slots that have names: a stored factor's, that of the numbers in them, or that of the day."""
    column = cells.text(table, name)
    words = [re.sub(r"[\s_-]+", " ", level.lower()) for level in column.levels]
    numbers = [_numbers_in(word) for word in words]
    parts = [[at for at, part in enumerate(_PARTS_OF_A_DAY) if re.fullmatch(part, word)] for word in words]
    for found in (parts, numbers):
        if all(len(each) == 1 for each in found) and len(set(ranks := [float(x[0]) for x in found])) == len(words):
            return np.asarray(column.decoded(tuple(ranks)))
    if isinstance(table.column(name).dtype, pd.CategoricalDtype) and words != sorted(words):
        return np.where(column.codes < 0, np.nan, column.codes)
    raise InputError(
        f"The order of the slots in '{name}' is not known: {', '.join(column.levels[:6])}. Number them within the day."
    )


def _numbers_in(word: str) -> list[int]:
    """An hour with am or pm is on the 24-hour clock."""
    numbers = re.findall(r"(\d+)(?: ?([ap])\.?m\b)?", word)
    return [int(number) % 12 + 12 * (half == "p") if half else int(number) for number, half in numbers]
