"""Time zones: by name, by offset and by abbreviation."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.data.stamps import DAY, HOUR

_HOURS = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"NST": -3.5, "NDT": -2.5, "ADT": -3, "BRT": -3, "PKT": 5, "WIB": 7, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_LIKELY_HOURS = {"CST": -6, "CDT": -5, "BST": 1, "IST": 5.5, "AST": -4}
"""Abbreviations that several zones share."""


@cache
def _by_lower_case() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() if "/" in name}


def zone_named(name: str) -> tzinfo | None:
    """The zone of a name such as Europe/Paris, or of an offset such as +10:00 or UTC-5."""
    name = name.strip().replace("−", "-")
    if name.upper() in ("Z", "UTC", "GMT"):
        return UTC
    if match := re.fullmatch(r"(?:(?:UTC|GMT) ?|(?=[+-]))([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?", name, re.I):
        return timezone(timedelta(hours=int(match[2]), minutes=int(match[3] or 0)) * (-1 if match[1] == "-" else 1))
    known = _by_lower_case().get(name.lower().replace(" ", "_"))
    return ZoneInfo(known) if known else None


def zone_names() -> list[str]:
    return list(_by_lower_case().values())


def abbreviated_offset(name: str) -> float | None:
    """The seconds ahead of UTC that an abbreviation such as CEST stands for, if it stands for one thing."""
    return None if (hours := _HOURS.get(name.upper())) is None else float(HOUR * hours)


def likely_offset(name: str) -> float:
    """An offset that puts one place's times in order, though it may be hours out: summer time is an hour ahead."""
    return float(HOUR * _LIKELY_HOURS.get(name, bool(re.search("Daylight|Summer|DT$", name))))


def offset_called(name: str, zone: tzinfo, instant: float) -> float | None:
    """The offset that the zone itself calls by this abbreviation, in the year around an instant."""
    for season in range(-2, 3):
        moment = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=instant, days=91 * season)).astimezone(zone)
        if moment.tzname() == name and (offset := moment.utcoffset()) is not None:
            return offset.total_seconds()
    return None


def offsets_at(instants: Floats, zone: tzinfo) -> Floats:
    """The seconds that the zone is ahead of UTC at each instant. Clocks change on a quarter of an hour."""
    codes, quarters = pd.factorize(np.floor(instants / 900))
    utc = pd.DatetimeIndex((900 * quarters).astype("datetime64[s]"))
    ahead = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None) - utc
    return np.asarray(np.append(ahead.total_seconds(), np.nan)[codes])


def offsets_of_clock(wall: Floats, zone: tzinfo) -> tuple[Floats, Floats]:
    """The offsets at which the zone's clocks first and last show each time. They differ when clocks go back."""
    before, after = offsets_at(wall - DAY, zone), offsets_at(wall + DAY, zone)
    first = np.where(offsets_at(wall - before, zone) == before, before, after)
    return first, np.where(offsets_at(wall - after, zone) == after, after, first)


def zone_in_a_column(name: str) -> tzinfo | None:
    """A row's zone holds for that row alone, so it may also be an abbreviation, or a number of hours such as 5.5."""
    offset = HOUR * float(name) if re.fullmatch(r"[+-]?(1[0-4]|\d)(\.\d+)?", name) else abbreviated_offset(name)
    return zone_named(name) if offset is None else timezone(timedelta(seconds=offset))
