"""Dates and times as the time column."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerbandit.data.cells import MISSING, distinct
from powerbandit.data.table import Table, listed, tidy_text
from powerbandit.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_SAS = re.compile(r"(\d{1,2})([A-Za-z]{3})(\d{4}|\d{2})(?:[: ](\d{1,2}:.*))?")
_LIKE_A_DATE = re.compile(r"\d{1,4}([./-])\d{1,2}\1\d|\d\W?[A-Za-z]{3,}\W*\d\d|[A-Za-z]{3}\W+\d+\W+\d{4}")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)$")


def dates(table: Table, name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each row's instant, in seconds, and its calendar day where it was recorded. NaN where it is missing."""
    codes, found = distinct(cells := table.column(name), name)
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        instants = pd.DatetimeIndex(found)
        local = instants.tz_localize(None)
    else:
        texts = _in_one_order([_from_sas(tidy_text(value)) for value in found], name, table)
        instants, local = _read(texts), _read([_ZONE.sub("", each) for each in texts])
        bad = np.append(instants.isna() & np.array([each.lower() not in MISSING for each in texts]), False)[codes]
        if bad.any():
            raise InputError(
                f"The column '{name}' is neither a number nor a date in {listed(table.rows[bad])}, such as "
                f"'{str(cells.iloc[int(np.argmax(bad))])[:40]}'. Write dates as 2025-01-31."
            )
    return _seconds(instants)[codes], np.floor(_seconds(local) / 86_400)[codes]


def holds_dates(table: Table, name: str) -> bool:
    cells = table.column(name)
    if cells.dtype.kind in "fiubM":
        return bool(cells.dtype.kind == "M")
    texts = [each for each in map(tidy_text, cells.dropna().iloc[:2000]) if each.lower() not in MISSING]
    return sum(bool(_LIKE_A_DATE.search(each)) for each in texts) > len(texts) / 2


def _from_sas(text: str) -> str:
    """SAS and Stata write 05APR2025:21:30:00."""
    if not (match := _SAS.fullmatch(text)) or match[2].lower() not in _MONTHS:
        return text
    month = _MONTHS.index(match[2].lower()) + 1
    return f"{'20' * (len(match[3]) == 2)}{match[3]}-{month:02}-{match[1]:0>2} {match[4] or ''}".strip()


def _read(texts: list[str]) -> Any:
    """A text without a year is not a date; the parser would take it as today's."""
    texts = [each if re.search(r"\d{4}|\d+\W[A-Za-z]{3}\W\d\d", each) else "" for each in texts]
    with warnings.catch_warnings(action="ignore"):
        parsed = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if (parsed.isna() & np.array(list(map(bool, texts)))).any():
            parsed = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
    return parsed


def _seconds(instants: Any) -> NDArray[np.float64]:
    return np.append((instants - pd.Timestamp("1970-01-01", tz=instants.tz)).total_seconds(), np.nan)


def _in_one_order(texts: list[str], name: str, table: Table) -> list[str]:
    """Rewrite 31/01/2025, 01/31/2025 or 25-01-31 as 2025-01-31, in the one order that the whole column allows."""
    matches = [_DAY_AND_MONTH.fullmatch(each) for each in texts]
    found = [match for match in matches if match]
    if not found:
        return texts
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    month_first = any(int(match[3]) > 12 for match in found)
    year, month, day = (4, 3, 1) if day_first else (4, 1, 3)
    if _year_is_first(found, name):
        year, month, day = 1, 3, 4
        table.note(
            f"In '{name}', dates such as '{found[0][0]}' were read with the year first, as they would span many years "
            "with the day first. To be sure, write them as 2025-01-31."
        )
    elif day_first == month_first and any(int(match[1]) != int(match[3]) for match in found):
        raise InputError(
            f"In the column '{name}', dates such as '{found[-1][0]}' could have the day or the month first. "
            "Write them as 2025-01-31."
        )
    return [
        f"{'20' * (len(match[year]) == 2)}{match[year]}-{match[month]:0>2}-{match[day]:0>2}{match[5]}"
        if match
        else each
        for each, match in zip(texts, matches, strict=True)
    ]


def _year_is_first(found: list[re.Match[str]], name: str) -> bool:
    """With two digits for the year, 25-04-05 has two readings. Days taken for years stretch a trial over decades."""
    if any(len(match[1]) != 2 or len(match[4]) != 2 for match in found):
        return False
    first, middle, last = np.array([[int(match[at]) for at in (1, 3, 4)] for match in found]).T
    if middle.max() > 12 or last.max() > 31 or last.min() == 0:
        return False
    if first.max() > 31:
        return True
    as_year = np.ptp(365 * first + 30.4 * middle + last)
    as_day = np.ptp(365 * last + 30.4 * middle + first)
    if first.max() <= 12:
        as_day = min(as_day, np.ptp(365 * last + 30.4 * first + middle))
    if 0 < max(as_year, as_day) < 4 * min(as_year, as_day):
        raise InputError(
            f"In the column '{name}', dates such as '{found[-1][0]}' could have the year or the day first. "
            "Write them as 2025-01-31."
        )
    return bool(as_year < as_day)
