"""Columns of dates and times, as instants and as the time on each participant's own clock."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Flags, Floats
from powerbandit.data import cells, zones
from powerbandit.data.stamps import DAY, HOUR, Stamps, days_since_1970, read_stamps
from powerbandit.data.table import Table, listed, tidy_text
from powerbandit.errors import InputError, suggest

_LIKE_A_DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d|\d\W?[A-Za-z]{3,}\W*\d\d|[A-Za-z]{3}\W+\d+\w*\W+\d{4}|\d{8}T\d")
EPOCH_SECONDS = (4e8, 4e9)
"""From 1982 to 2096. A time in thousandths, millionths or billionths of a second is told by its size."""


@dataclass(frozen=True)
class Dates:
    """Seconds since 1970 for each row, NaN where it has none."""

    instant: Floats
    """In UTC, as far as the zone is known. It puts a participant's rows in order."""
    local: Floats
    """On the clock by which days are counted."""
    has_clock: bool
    in_utc: bool = False
    """Whether that clock is UTC only because no zone was given."""
    unsure: Flags | None = None
    """The times that their zone's clocks show twice."""
    placed: bool = False
    """Whether the clock is that of a zone which the user gave."""

    def __getitem__(self, rows: Any) -> "Dates":
        unsure = None if self.unsure is None else self.unsure[rows]
        return replace(self, instant=self.instant[rows], local=self.local[rows], unsure=unsure)

    @property
    def day(self) -> Floats:
        return np.floor(self.local / DAY)


def holds_dates(table: Table, name: str) -> bool:
    column = table.column(name)
    if column.dtype.kind == "M":
        return True
    if cells.is_numeric(table, name):
        return _from_digits(cells.numbers(table, name)) is not None
    texts = [each for each in map(tidy_text, column.dropna().iloc[:2000]) if each.lower() not in cells.MISSING]
    return sum(bool(_LIKE_A_DATE.search(each)) for each in texts) > len(texts) / 2


def holds_clock_times(table: Table, name: str) -> bool:
    column = table.column(name)
    if column.dtype.kind in "fiubMm":
        return column.dtype.kind in "Mm"
    texts = [each for each in map(_text, column.dropna().iloc[:2000]) if each.lower() not in cells.MISSING]
    return bool(2 * np.count_nonzero(~np.isnan(read_stamps(texts, name).clock)) > len(texts))


def holds_timestamps(table: Table, name: str) -> bool:
    """Whether clock times come with dates that differ. A spreadsheet gives a bare clock time some one date."""
    if not holds_clock_times(table, name):
        return False
    day = _stamps(table, name).day
    return bool(np.fmax.reduce(day) - np.fmin.reduce(day) > 1)


def epoch_seconds(numbers: Floats) -> Floats:
    """Each number as seconds since 1970, whichever its unit. NaN where it cannot be such a time."""
    seconds = np.full(len(numbers), np.nan)
    for unit in (1.0, 1e3, 1e6, 1e9):
        np.divide(
            numbers, unit, out=seconds, where=(numbers > EPOCH_SECONDS[0] * unit) & (numbers < EPOCH_SECONDS[1] * unit)
        )
    return seconds


def seems_since_1970(numbers: Floats) -> bool:
    return not np.isnan(epoch_seconds(np.array([np.fmin.reduce(numbers), np.fmax.reduce(numbers)]))).any()


def clock_times(table: Table, name: str) -> Floats:
    """Seconds since midnight, as written."""
    return _clock_stamps(table, name).clock


def clocks_in_utc(table: Table, name: str) -> bool:
    stamps = _clock_stamps(table, name)
    return _seems_utc(stamps, _offsets(stamps, stamps.clock)[0])


def dates(table: Table, name: str, timezone: str | None, clock: str | None = None, *, of_days: bool = False) -> Dates:
    """The times in a column, or in it and a column of `clock` times. `timezone` is a zone or a column of them.

    A date is often stored as midnight in UTC. No zone moves that, in a column that is known to be `of_days`.
    """
    stamps = _stamps(table, name)
    _refuse(table, name, stamps.unreadable | (np.isnan(stamps.day) & ~np.isnan(stamps.clock)))
    if clock is not None:
        stamps = replace(_clock_stamps(table, clock), day=dates(table, name, timezone, of_days=True).day)
    timed = ~np.isnan(stamps.clock)
    wall = DAY * stamps.day + np.where(timed, stamps.clock, 0)
    offset, unsure = _offsets(stamps, wall)
    unmoved = timezone is None or np.isnan(offset).all() or (of_days and not np.any(abs(offset) > 0))
    if unmoved and not np.any(stamps.clock > 0):
        return Dates(wall, wall, has_clock=False)
    if timezone is None:
        for code, zone in enumerate(stamps.zones):
            offset[np.isnan(offset) & (stamps.zone == code)] = zones.likely_offset(zone)
        return Dates(wall - np.nan_to_num(offset), wall, True, _seems_utc(stamps, offset), unsure)
    local, plain = wall.copy(), np.isnan(offset) & (stamps.zone < 0)
    for zone_name, place, rows in _places(table, timezone, ~np.isnan(wall)):
        for code in np.unique(stamps.zone[rows & np.isnan(offset) & ~plain]):
            called = rows & np.isnan(offset) & (stamps.zone == code)
            if (known := zones.offset_called(stamps.zones[code], place, wall[called][0])) is None:
                raise InputError(
                    f"In '{clock or name}', '{stamps.zones[code]}' does not tell which zone it is, and is not "
                    f"{zone_name}'s. Leave out --timezone to take the times as written, or write offsets like -05:00."
                )
            offset[called] = known
        first, last = zones.offsets_of_clock(wall[rows & plain], place)
        offset[rows & plain], unsure[rows & plain] = first, first != last
        instants = (wall - offset)[rows & ~plain]
        local[rows & ~plain] = instants + zones.offsets_at(instants, place)
    if (plain & timed).any():
        table.note(
            f"The times in '{clock or name}' name no zone in {listed(table.rows[plain & timed])}, so they were taken "
            "as local already, and --timezone did not move them. If they are in UTC, end each with Z."
        )
    return Dates(wall - offset, local, True, unsure=unsure, placed=not plain.any())


def _seems_utc(stamps: Stamps, offset: Floats) -> bool:
    """London's winter is at no offset too, so a zone's name or a summer an hour ahead clears it."""
    places = [code for code, name in enumerate(stamps.zones) if "/" in name or " " in name or name == "WET"]
    at_zero = (offset == 0) & ~np.isin(stamps.zone, places)
    return bool(at_zero.any() and not np.any(offset == HOUR))


def _offsets(stamps: Stamps, wall: Floats) -> tuple[Floats, Flags]:
    """The offsets that the texts settle, and which times their own zone shows twice."""
    offset, unsure = stamps.offset.copy(), np.zeros(len(wall), dtype=bool)
    for code, name in enumerate(stamps.zones):
        rows = (stamps.zone == code) & np.isnan(offset)
        if (fixed := zones.abbreviated_offset(name)) is not None:
            offset[rows] = fixed
        elif (zone := zones.zone_named(name)) is not None:
            first, last = zones.offsets_of_clock(wall[rows], zone)
            offset[rows], unsure[rows] = first, first != last
    return offset, unsure


def _places(table: Table, timezone: str, needed: Flags) -> Iterator[tuple[str, tzinfo, Flags]]:
    """Each zone that --timezone gives, with its name and rows."""
    if (zone := zones.zone_named(timezone)) is not None and timezone not in table.names:
        yield timezone, zone, needed
        return
    if table.find(timezone) is None:
        raise InputError(f"--timezone '{timezone}' is neither a zone nor a column. {_zone_hint(timezone, table)}")
    column = cells.text(table, timezone)
    if (blank := needed & (column.codes < 0)).any():
        raise InputError(f"The zone '{timezone}' is blank in {listed(table.rows[blank])}. Give each decision's zone.")
    for code, name in enumerate(column.levels):
        if not (rows := needed & (column.codes == code)).any():
            continue
        if (zone := zones.zone_in_a_column(name)) is None:
            raise InputError(
                f"'{name}' is not a zone, in '{timezone}' in {listed(table.rows[rows])}. {_zone_hint(name, table)}"
            )
        yield name, zone, rows


def _zone_hint(name: str, table: Table) -> str:
    known = {each.rpartition("/")[2]: each for each in zones.zone_names()}
    if (city := known.get(name.title().replace(" ", "_"))) is not None:
        return f"Did you mean '{city}'?"
    hint = suggest(name, [*zones.zone_names(), *table.names])
    return hint if hint.endswith("?") else "Write a name such as America/New_York, or an offset such as +10:00."


def _text(cell: Any) -> str:
    if isinstance(cell, timedelta):  # a spreadsheet's clock time, in the format of a duration
        cell = (pd.Timestamp(0) + cell).time() if timedelta(0) <= cell < timedelta(days=1) else cell
    return cells.label(cell)


def _clock_stamps(table: Table, name: str) -> Stamps:
    stamps = _stamps(table, name)
    if (bad := stamps.unreadable | (np.isnan(stamps.clock) & ~np.isnan(stamps.day))).any():
        _refuse(table, name, bad, "not a clock time", "Write times as 13:45.")
    return stamps


def _refuse(
    table: Table,
    name: str,
    bad: Flags,
    fault: str = "neither a number nor a date",
    remedy: str = "Write dates as 2025-01-31 or 2025-01-31 13:45. For a date and a time apart, give --time twice.",
) -> None:
    if bad.any():
        example = str(table.column(name).iloc[int(np.argmax(bad))])[:60]
        raise InputError(f"The column '{name}' is {fault} in {listed(table.rows[bad])}, such as '{example}'. {remedy}")


def _stamps(table: Table, name: str) -> Stamps:
    """A column's stamps, one for each row."""
    column = table.column(name)
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        wall = _seconds(times.tz_localize(None))
        return _from_seconds(wall, wall - _seconds(times) if times.tz else np.nan)
    if column.dtype.kind != "m" and cells.is_numeric(table, name):
        numbers = cells.numbers(table, name)
        if (wall_clock := _from_digits(numbers)) is not None:
            return _from_seconds(wall_clock, np.nan)
        seconds = epoch_seconds(numbers)
        remedy = (
            "With --timezone, a numeric time must be. Correct it, name the timestamps with --time, or give no zone."
        )
        _refuse(table, name, np.isnan(seconds) & ~np.isnan(numbers), "not seconds or milliseconds since 1970", remedy)
        return _from_seconds(seconds, 0.0)
    codes, values = cells.distinct(column, name)
    stamps = read_stamps([value if type(value) is str else _text(value) for value in values] + [""], name)
    if stamps.note:
        table.note(stamps.note)
    return Stamps(
        stamps.day[codes], stamps.clock[codes], stamps.offset[codes], stamps.zone[codes], stamps.zones,
        stamps.unreadable[codes],
    )  # fmt: skip


def _seconds(times: pd.DatetimeIndex) -> Floats:
    return np.asarray((times - pd.Timestamp("1970-01-01", tz="UTC" if times.tz else None)).total_seconds())


def _from_seconds(wall: Floats, offset: Floats | float) -> Stamps:
    day, size = np.floor(wall / DAY), len(wall)
    return Stamps(day, wall - DAY * day, np.round(offset + 0 * wall), np.full(size, -1), (), np.zeros(size, dtype=bool))


def _from_digits(numbers: Floats) -> Floats | None:
    """Seconds since 1970, if all the numbers spell dates as 20250220, 202502201345 or 20250220134500 do."""
    low, high = np.fmin.reduce(numbers, initial=np.nan), np.fmax.reduce(numbers, initial=np.nan)
    scale = next((each for each in (1, 1e4, 1e6) if 1950e4 * each < low <= high < 2100e4 * each), None)
    if scale is None:
        return None
    date, rest = np.divmod(numbers, scale)
    clock = rest * (1e6 / scale)
    hour, minute, second = clock // 1e4, clock // 100 % 100, clock % 100
    day = days_since_1970(date // 1e4, date // 100 % 100, date % 100)
    possible = ~np.isnan(day) & (hour < 24) & (minute < 60) & (second < 60) & (numbers % 1 == 0)
    return DAY * day + HOUR * hour + 60 * minute + second if (possible | np.isnan(numbers)).all() else None
