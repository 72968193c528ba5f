"""Numbers and lists as a page writes them."""

import re
from collections.abc import Iterable

import numpy as np


def number(value: float | None, digits: int = 3) -> str:
    if value is None or value != value:
        return "–"
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−")  # adding 0.0 drops the sign of a zero


def significant(value: float | None, digits: int = 3) -> str:
    if value is None or value != value or abs(value) >= 10**digits:
        return number(value, 0)
    if 0 < abs(value) < 1e-8:
        return f"{value:.{digits}g}".replace("-", "−")
    return np.format_float_positional(value + 0.0, digits, unique=False, fractional=False, trim="-").replace("-", "−")


def percent(value: float | None, digits: int = 1) -> str:
    return "–" if value is None or value != value else number(100 * value, digits) + "%"


def chance(value: float) -> str:
    """A simulated rate in whole percent, which is never called certain."""
    return "over 99%" if value > 0.99 else percent(value, 0)


def signed(value: float, digits: int = 2) -> str:
    return f"+{significant(value, digits)}" if value > 0 else significant(value, digits)


def span_of(counts: Iterable[int]) -> str:
    """One count, or the least and the greatest."""
    ordered = sorted(counts)
    return f"{ordered[0]:,}" if ordered[0] == ordered[-1] else f"{ordered[0]:,} to {ordered[-1]:,}"


def stated_percent(value: float) -> str:
    """A share that a study states, with the digits that it needs: 5%, 2.5%."""
    return significant(100 * value) + "%"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"one {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def listed(items: Iterable[str], last: str = "and") -> str:
    *first, final = items
    if not first:
        return final
    return f"{', '.join(first)}{',' if len(first) > 1 else ''} {last} {final}"


def quoted(name: str) -> str:
    """A name from a study file, as words."""
    return f"“{re.sub(r'[_.]+', ' ', name).strip()}”"
