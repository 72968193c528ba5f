"""The variables that follow from a log's times: the day in the study, the hour and the weekday."""

from functools import cached_property

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.data import cells
from powerbandit.data.dates import Dates, dates, epoch_seconds, holds_dates, seems_since_1970
from powerbandit.data.log import Log
from powerbandit.data.stamps import DAY, HOUR
from powerbandit.errors import InputError

LATE_START = 1_000
NIGHT_HOURS = 5
SLACK_DAYS = 0.15
"""For clocks that change, and for travel."""
RECENT = (1.1e9, 2.4e9)
"""From 2004 to 2046, in seconds since 1970. That leaves out a counter from 1e9, and a time written as 2603011030."""


def _are_recent_instants(numbers: Floats) -> bool:
    first, last = epoch_seconds(np.array([numbers.min(), numbers.max()]))
    return bool(RECENT[0] < first < last < RECENT[1])


class Calendar:
    def __init__(self, log: Log, timezone: str | None) -> None:
        self._log, self._timezone = log, timezone

    @cached_property
    def day_is_the_time(self) -> bool:
        """Whether the column of days is the time column's dates."""
        log = self._log
        same = "day" in log.names and log.table.find(log.names["day"]) == log.table.find(log.names.get("time", ""))
        return same and log.elapsed_days is not None

    @cached_property
    def _day_dates(self) -> Dates | None:
        """The column of days, if it holds dates of its own."""
        log = self._log
        if "day" not in log.names or self.day_is_the_time or not holds_dates(log.table, log.names["day"]):
            return None
        return dates(log.table, log.names["day"], self._timezone, of_days=True)[log.order]

    @property
    def has_days(self) -> bool:
        log = self._log
        if "day" in log.names and not self.day_is_the_time:
            return cells.is_numeric(log.table, log.names["day"]) or holds_dates(log.table, log.names["day"])
        return log.elapsed_days is not None

    def elapsed_days(self) -> Floats:
        """Calendar days since each participant's first row, by the time column."""
        log = self._log
        assert log.elapsed_days is not None and log.times is not None
        self._check_zone(log.times.dates, log.names["time"])
        return log.elapsed_days

    def days(self, checked: bool = True) -> Floats:
        """The column of days, with dates counted from each participant's first; or else the elapsed days."""
        log = self._log
        if "day" not in log.names or self.day_is_the_time:
            return self.elapsed_days() if checked or log.elapsed_days is None else log.elapsed_days
        if checked:
            self._check_zone(self._day_dates, log.names["day"])
            self.check_start(log.names["day"], self._logged_days)
            self._check_against_times(self._logged_days)
        return self._logged_days

    @cached_property
    def _logged_days(self) -> Floats:
        log = self._log
        if (dated := self._day_dates) is None:
            return log.numbers("day")
        return np.asarray(dated.day - np.fmin.reduceat(dated.day, np.flatnonzero(log.position == 0))[log.participant])

    def hours(self) -> Floats | None:
        times = self._log.times
        if times is None or times.clock is None:
            return None
        self._check_zone(times.dates, self._log.names["time"])
        return np.floor(times.clock / HOUR)

    def weekdays(self) -> Floats | None:
        """From 1 for Monday. 1 January 1970 was a Thursday."""
        log = self._log
        of_time = log.times and log.times.dates
        if (dated := of_time or self._day_dates) is None:
            return None
        self._check_zone(dated, log.names["time" if of_time else "day"])
        return (dated.day + 3) % 7 + 1

    def refuse_absent(self, name: str) -> None:
        """Say how to get a variable that neither a column nor the times give."""
        log = self._log
        if log.times is not None and log.times.day is None and seems_since_1970(log.times.moment):
            raise InputError(
                f"'{name}' needs dates, and '{log.names['time']}' was read as plain numbers. If they are seconds or "
                "milliseconds since 1970, give the participants' zone with --timezone."
            )
        needs = "timestamps, or a date and a clock time" if name == "hour" else "dates"
        log.table.column(name, f"It can also be worked out, if --time names {needs}.")

    def check_start(self, name: str, values: Floats) -> None:
        if (start := np.fmin.reduce(values)) > LATE_START:
            remedy = "give --timezone" if seems_since_1970(values) else "format it as dates"
            self._log.table.note(
                f"'{name}' starts at {start:g}, like a spreadsheet's dates, and was used as that number. For time in "
                f"the study, {remedy}, or count it from each participant's entry."
            )

    def _check_zone(self, dated: Dates | None, name: str) -> None:
        if dated is None or dated.placed or not dated.has_clock:
            return
        if dated.in_utc:
            self._log.table.note(
                f"The times in '{name}' are in UTC, so days and hours were counted in UTC, which may split a "
                "participant's day. Give their zone, or a column of zones, with --timezone. If UTC is right, give "
                "--timezone UTC."
            )
            return
        local = dated.local[:: 1 + len(dated.local) // 100_000]
        hours = np.bincount((local[~np.isnan(local)] % DAY // HOUR).astype(np.intp), minlength=24)
        from_hour = np.sum([np.roll(hours, -later) for later in range(NIGHT_HOURS)], axis=0) / hours.sum()
        if from_hour[0] > 0.1 and hours.sum() >= 50 and from_hour[6:19].min() < from_hour[0] / 5:
            self._log.table.note(
                f"{from_hour[0]:.0%} of the times in '{name}' are between midnight and {NIGHT_HOURS} am, while the "
                "daytime has a lull. If they are in a server's zone, days and hours are not the participants'. Give "
                "their zone with --timezone, and an offset or Z with each time."
            )

    def _check_against_times(self, days: Floats) -> None:
        """Whatever hour a participant's day starts at, the time less the day stays within a span of one day."""
        log = self._log
        if log.times is None:
            return
        if log.times.dates is not None:
            clock, zone = log.times.dates.local, ""
        elif log.times.day is None and _are_recent_instants(log.times.moment):
            clock, zone = epoch_seconds(log.times.moment), " and --timezone"
        else:
            return
        starts, ahead = np.flatnonzero(log.position == 0), clock / DAY - days
        drifts = np.fmax.reduceat(ahead, starts) - np.fmin.reduceat(ahead, starts) > 1 + SLACK_DAYS
        if not drifts.any() and not (np.fmax.reduce(days) <= 31 and np.fmax.reduce(days[starts]) > 1):
            return
        date = np.floor(clock / DAY).astype("datetime64[D]")
        if np.mean(days == (date - date.astype("datetime64[M]")).astype(float) + 1) > 0.6:
            cause = "It seems to be the day of the month"
        elif not drifts.any():
            return
        else:
            rows = np.flatnonzero(log.participant == np.argmax(drifts))
            low, high = sorted((rows[np.nanargmin(ahead[rows])], rows[np.nanargmax(ahead[rows])]))
            cause = (
                f"It is out of step for {drifts.sum():,} of {len(drifts):,} participants: for "
                f"{log.ids[log.participant[low]]}, it is {days[low]:g} on {date[low]} and {days[high]:g} on "
                f"{date[high]}"
            )
        log.table.note(
            f"The column '{log.names['day']}' disagrees with the times in '{log.names['time']}'. {cause}. It was used "
            f"as it stands. To count days from each participant's first time, give --day {log.names['time']}{zone}."
        )
