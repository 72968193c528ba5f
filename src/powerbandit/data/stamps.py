"""Dates and times in text, in the spellings that phones, survey platforms and statistical packages write.

A text's *shape* is the text with 0 for each digit. A column has few shapes however many times it holds, so each shape
is read once, for where its fields are, and the digits of all texts of that shape are then taken together.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data.cells import MISSING
from powerbandit.data.table import tidy_text
from powerbandit.errors import InputError

DAY, HOUR = 86_400, 3_600

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
_MONTH += r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
_YEAR, _DAY, _GAP = r"(?P<year>0000|00)", r"(?P<day>00?)(?:st|nd|rd|th)?", r"[ ,./-]*"
_DATES = [
    re.compile(rf"[ ,:_-]*(?:{pattern})[ ,.:_-]*", re.I)
    for pattern in (
        r"(?P<year>0000)(?P<mark>[./ -]) ?(?P<month>00?)(?:(?P=mark) ?(?P<day>00?))?",
        r"(?P<year>0000)(?P<month>00)(?P<day>00)",
        rf"(?P<first>00?)(?P<mark>[./ -]) ?(?P<second>00?)(?P=mark) ?{_YEAR}",
        rf"(?P<year>0000){_GAP}{_MONTH}{_GAP}{_DAY}",
        rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}",
        rf"{_MONTH}{_GAP}{_DAY}[ ,./-]+{_YEAR}",
    )
]
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\b\.?)"
_REST = r"(?:[:.](?P<seconds>00)(?:[.,:](?P<fraction>0+))?)?"
_UNITS = r"m(?:in)?(?![a-z])(?: ?(?P<seconds>00?)s)?"
_CLOCKS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?:(?<=0)T|(?<![0:.]))(?P<hour>00?) ?h(?: ?(?P<minute>00?)(?:{_UNITS}|$)|\b(?!0))",
        rf"(?:(?<=0)T|(?<!0)(?<!0[a-z]{{3}}))(?P<hour>00?)[:h](?P<minute>00?)(?!0){_REST}(?:{_HALF}| ?h\b)?",
        rf"(?:(?<=0)T|(?<![0./-]))(?P<hour>00?){_HALF}",
        rf"(?<=00)(?:T|,? +)(?P<hour>00?)\.(?P<minute>00)(?!0){_REST}(?:{_HALF}| ?h\b)?",
    )
]
_BARE_CLOCK = re.compile(
    r"(?:(?<=0{8})(?=0000)|(?<=0)(?:T|[ ,_-]*[ _]))"
    rf"(?P<hour>00)(?:(?P<minute>00)(?:(?P<seconds>00)(?:[.,](?P<fraction>0+))?)?|(?!-00(?![0:])))(?![0:]){_HALF}?",
    re.I,
)
"""Digits with no mark, as in 0830. They are a clock time only after a whole date. 08-30 could have an offset."""
_OFFSET = re.compile(r" *(?:GMT|UTC?)? ?(?P<sign>[+-])(?P<hours>00?)(?::?(?P<minutes>00))?(?!0)", re.I)
_ZONE = re.compile(
    r" *[\[(]?(?P<zone>[A-Za-z]+(?:/[\w+-]+)+|(?:[A-Z][a-z]+ )+Time|[A-Z]{1,4}T|UTC|utc|gmt|MSK|WIB|[Zz])\b[\])]?"
)
_REMARK = re.compile(r" *\(.*\)")
_FILLER = re.compile(r"\b(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?|at\b|of\b)", re.I)
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
MOST_UNREAD_SHAPES = 1_000


@dataclass(frozen=True)
class Stamps:
    """One entry for each text. A number is NaN where the text does not give it."""

    day: Floats
    """Days since 1970, as written."""
    clock: Floats
    """Seconds since midnight, as written."""
    offset: Floats
    """Seconds ahead of UTC, where the text gives them in digits."""
    zone: Ints
    """The position in `zones` of the zone that the text names, or −1."""
    zones: tuple[str, ...]
    unreadable: Flags
    note: str = ""


@dataclass
class _Shape:
    """Where each field's digits are, and what the letters say."""

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)

    def take(self, text: str, match: re.Match[str]) -> str:
        """Keep the match's fields, and give the text with spaces in its place."""
        for name, value in match.groupdict().items():
            if value is not None:
                self.spans[name], self.words[name] = match.span(name), value
        return text[: match.start()] + " " * len(match[0]) + text[match.end() :]


def _read_shape(text: str) -> _Shape | None:
    text = _FILLER.sub(lambda match: " " * len(match[0]), text)
    for clock in (*filter(None, (pattern.search(text) for pattern in _CLOCKS)), None):
        if shape := _read_around(text, clock):
            return shape
    for clock in _BARE_CLOCK.finditer(text):
        if (shape := _read_around(text[: clock.start()], None)) and shape.spans.keys() & {"day", "second"}:
            return _read_around(text, clock)
    return None


def _read_around(text: str, clock: re.Match[str] | None) -> _Shape | None:
    """None unless all that is not the clock time is a zone and a date."""
    shape = _Shape()
    if clock:
        text = shape.take(text, clock)
        for pattern in (_OFFSET, _ZONE, _REMARK):
            if (match := pattern.match(text, clock.end())) and (pattern is not _REMARK or "sign" in shape.words):
                text = shape.take(text, match)
        if "sign" not in shape.words and (match := _OFFSET.match(text, clock.end())):
            text = shape.take(text, match)
        if not text.strip():
            return shape
    elif match := re.search(r"(?<=0000-00-00) ?(Z|UTC|GMT|[+-]00:00)$", text):  # a date needs no zone
        text = shape.take(text, match)
    if date := next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None):
        shape.take(text, date)
        return shape
    return None


def read_stamps(texts: Sequence[str], column: str) -> Stamps:
    """Read texts that each hold a date, a clock time or both. `column` is their name in messages."""
    joined = "\n".join(texts)
    if not joined.isascii() or joined.count("\n") != len(texts) - 1:
        joined = "\n".join(" ".join(tidy_text(text).replace("−", "-").split()) for text in texts)
    content = (joined + "\n").encode("ascii", errors="replace")
    characters = np.frombuffer(content, np.uint8)
    starts = np.append(0, np.flatnonzero(characters == ord("\n"))[:-1] + 1)
    codes, shapes = pd.factorize(np.array(content.translate(_ZEROS).split(b"\n")[: len(texts)], dtype=object))
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    names = ("year", "month", "day", "first", "second", "clock", "offset")
    fields = {name: np.full(len(texts), np.nan) for name in names}
    zone, zones = np.full(len(texts), -1), dict[str, int]()
    unreadable, dotted, short_year = (np.zeros(len(texts), dtype=bool) for _ in range(3))
    failures = 0
    for text, rows in zip((each.decode() for each in shapes), members, strict=False):
        if text.strip().lower() in MISSING:
            continue
        if (shape := _read_shape(text) if failures < MOST_UNREAD_SHAPES and len(text) < 200 else None) is None:
            unreadable[rows], failures = True, failures + 1
            continue
        for name, values in _numbers(shape, characters, starts[rows]).items():
            fields[name][rows] = values
        dotted[rows], short_year[rows] = shape.words.get("mark") == ".", shape.words.get("year") == "00"
        if "0" in (named := shape.words.get("zone", "")):  # as in Etc/GMT+5
            start, stop = shape.spans["zone"]
            zone[rows] = [zones.setdefault(joined[at + start : at + stop], len(zones)) for at in starts[rows]]
        elif named:
            zone[rows] = zones.setdefault(named, len(zones))
    note = _settle_order(fields, dotted, short_year, texts, column)
    day = days_since_1970(fields["year"] + 2000 * short_year, fields["month"], fields["day"])
    unreadable |= (
        (np.isnan(day) & ~np.isnan(fields["year"])) | (fields["clock"] < 0) | (abs(fields["offset"]) > 14 * HOUR)
    )
    return Stamps(day, fields["clock"], fields["offset"], zone, tuple(zones), unreadable, note)


def _numbers(shape: _Shape, characters: NDArray[np.uint8], starts: Ints) -> dict[str, Floats | int]:
    """The fields of the texts that begin at `starts`. A clock time that cannot be is −1."""

    def digits(name: str) -> Floats:
        value = np.zeros(len(starts))
        for at in range(*shape.spans.get(name, (0, 0))):
            value *= 10
            value += characters[at:][starts] - ord("0")
        return value

    words = shape.words
    numbers: dict[str, Floats | int] = {"day": 1}
    numbers |= {name: digits(name) for name in ("year", "month", "day", "first", "second") if name in words}
    if "name" in words:
        numbers["month"] = _MONTHS.index(words["name"][:3].lower()) + 1
    if "hour" in words:
        hour, minute, seconds = digits("hour"), digits("minute"), digits("seconds")
        if "half" in words:
            afternoon = words["half"].lower() == "p"
            hour = np.where(hour <= 12, hour % 12 + 12 * afternoon, hour if afternoon else np.inf)
        clock = HOUR * hour + 60 * minute + seconds + digits("fraction") / 10 ** len(words.get("fraction", ""))
        possible = (minute < 60) & (seconds <= 60) & (clock <= DAY)
        unmarked = "minute" in words and shape.spans["hour"][1] == shape.spans["minute"][0]
        if unmarked and "name" in words and (hour == 20).all():  # in Mar 01 1030 2026, what comes last is the year
            possible &= _are_one_trials(digits("year") + 2000 * (words["year"] == "00"))
        numbers["clock"] = np.where(possible, clock, -1)
    if "sign" in words:
        numbers["offset"] = (HOUR * digits("hours") + 60 * digits("minutes")) * (-1 if words["sign"] == "-" else 1)
    return numbers


def _are_one_trials(years: Floats) -> bool:
    return bool(years.min() >= 2000 and years.max() < 2060 and np.ptp(years) <= 5)


def days_since_1970(year: Floats, month: Floats, day: Floats) -> Floats:
    """NaN where there is no such date."""
    possible = (year >= 1000) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(possible, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    lowest = months.min(initial=0)
    firsts = np.arange(lowest, months.max(initial=0) + 2).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = firsts[months - lowest] + day - 1
    return np.where(possible & (days < firsts[months - lowest + 1]), days, np.nan)


def _settle_order(
    fields: dict[str, Floats], dotted: Flags, short_year: Flags, texts: Sequence[str], column: str
) -> str:
    """Read 31/01/2025, 01/31/2025 or 25-01-31 in the one order that the whole column allows. Gives any note."""
    rows = np.flatnonzero(~np.isnan(fields["first"]))
    if not len(rows):
        return ""
    first, second, last = (fields[name][rows] for name in ("first", "second", "year"))

    def undecided(parts: str) -> InputError:
        return InputError(
            f"In the column '{column}', dates such as '{texts[rows[-1]]}' could have {parts} first. "
            "Write them as 2025-01-31."
        )

    as_year, as_day = _spans(first, second, last) if short_year[rows].all() else (np.inf, 0.0)
    if 0 < max(as_year, as_day) < 4 * min(as_year, as_day):
        raise undecided("the year or the day")
    if as_year < as_day:
        fields["year"][rows], fields["month"][rows], fields["day"][rows] = first, second, last
        return (
            f"In '{column}', dates such as '{texts[rows[0]]}' were read with the year first, as they would span many "
            "years with the day first. To be sure, write them as 2025-01-31."
        )
    day_first, month_first = bool((first > 12).any() or dotted[rows].any()), bool((second > 12).any())
    if day_first == month_first and (first != second).any():
        raise undecided("the day or the month")
    fields["day"][rows], fields["month"][rows] = (first, second) if day_first else (second, first)
    return ""


def _spans(first: Floats, middle: Floats, last: Floats) -> tuple[float, float]:
    """The days that dates such as 25-04-05 span with the year first, and with it last.

    Days taken for years stretch a trial over decades. A reading that cannot be spans infinitely many.
    """
    if middle.max() > 12 or last.max() > 31 or last.min() == 0:
        return np.inf, 0.0
    if first.max() > 31:
        return 0.0, np.inf
    as_day = np.ptp(365 * last + 30.4 * middle + first)
    if first.max() <= 12:
        as_day = min(as_day, np.ptp(365 * last + 30.4 * first + middle))
    return float(np.ptp(365 * first + 30.4 * middle + last)), float(as_day)
