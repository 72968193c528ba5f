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

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)?\s*(Z|UTC|[+-]\d\d(:?\d\d)?)$")


def dates(table: Table, name: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each row's instant, in seconds, and its calendar day where it was recorded. NaN where it is missing."""
    codes, found = distinct(cells := table.column(name), name)
    if pd.api.types.is_datetime64_any_dtype(cells.dtype):
        instants = pd.DatetimeIndex(found)
        local = instants.tz_localize(None)
    else:
        texts = _in_one_order([tidy_text(value) for value in found], name)
        instants, local = _read(texts), _read([_ZONE.sub("", each) for each in texts])
        bad = np.append(instants.isna() & np.array([each.lower() not in MISSING for each in texts]), False)[codes]
        if bad.any():
            raise InputError(
                f"The time column '{name}' is neither a number nor a date in {listed(table.rows[bad])}, such as "
                f"'{str(cells.iloc[int(np.argmax(bad))])[:40]}'. Write dates as 2025-01-31."
            )
    return _seconds(instants)[codes], np.floor(_seconds(local) / 86_400)[codes]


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


def _in_one_order(texts: list[str], name: str) -> list[str]:
    """Rewrite 31/01/2025 or 01/31/2025 with the year first, in the one order that the whole column allows."""
    matches = [_DAY_AND_MONTH.fullmatch(each) for each in texts]
    found = [match for match in matches if match]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in found)
    month_first = any(int(match[3]) > 12 for match in found)
    if found and day_first == month_first and any(int(match[1]) != int(match[3]) for match in found):
        raise InputError(
            f"In the time column '{name}', dates such as '{found[-1][0]}' could have the day or the month first. "
            "Write them as 2025-01-31."
        )
    month, day = (3, 1) if day_first else (1, 3)
    return [
        f"{'20' * (len(match[4]) == 2)}{match[4]}-{match[month]:0>2}-{match[day]:0>2}{match[5]}" if match else each
        for each, match in zip(texts, matches, strict=True)
    ]
