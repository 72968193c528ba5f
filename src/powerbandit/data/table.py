"""A table of raw cells, from whatever source, and the way its columns are found by name."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.errors import InputError, suggest

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
HEADER_SEARCH = 100


@dataclass(frozen=True)
class Request:
    """What a reader should look for, and how to read it."""

    columns: Collection[str]
    text: Collection[str] = ()
    """Columns that stay text even where they look like numbers."""
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(eq=False)
class Table:
    names: Sequence[str]
    cells: Callable[[int], pd.Series]
    """The column at a position."""
    rows: Any
    """Each row's number as its owner sees it: a spreadsheet's row, or a frame's position from 1."""
    decimal: str | None = "."
    """None where the file does not settle it."""
    labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    """Value labels, from Stata, SPSS or R's haven."""
    notes: list[str] = field(default_factory=list)
    typed: bool = False
    """Whether the source tells text from numbers, as a CSV file or a spreadsheet does not."""
    from_r: bool = False
    doubles: Collection[int] = ()
    """The positions of R's columns that are not of integers, whose numbers R writes in its own way."""
    unavailable: Any = False
    """Which rows were not randomized, once that is known. An infinite value there is taken as missing."""

    def __post_init__(self) -> None:
        self.names = [tidy_text(name) for name in self.names]
        check_shape(len(self.rows), len(self.names))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def labels_of(self, name: str) -> Mapping[float, str]:
        at = self.find(name)
        labels = {} if at is None else self.labels.get(self.names[at], {})
        return {value: label for value, label in labels.items() if not isinstance(value, str)}

    def find(self, name: str) -> int | None:
        """The column of that name; or else the one that differs only in case and punctuation, as Stata's do."""
        exact = [at for at, own in enumerate(self.names) if own == tidy_text(name)]
        found = exact or [at for at, own in enumerate(self.names) if loose(own) == loose(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named '{name}'. Rename all but the one you mean.")
        return found[0] if found else None

    def column(self, name: str, remedy: str = "") -> pd.Series:
        at = self.find(name)
        if at is None:
            raise InputError(
                f"The data has no column '{name}'. {suggest(name, filter(None, self.names))} {remedy}".strip()
            )
        if self.names[at] != tidy_text(name):
            self.note(f"'{name}' was read from the column '{self.names[at]}'.")
        return self.cells(at)


def tidy_text(value: Any) -> str:
    """Text without the padding and invisible marks that editors add."""
    if (text := str(value)).isascii():
        return text.strip()
    return re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)).replace("\xa0", " ").strip()


def loose(name: str) -> str:
    return re.sub(r"[\s._-]", "_", tidy_text(name).lstrip("'").casefold())


def check_shape(rows: int, columns: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The data has {rows:,} rows; the limit is {MAX_ROWS:,}.")
    if columns > MAX_COLUMNS:
        raise InputError(f"The data has {columns:,} columns; the limit is {MAX_COLUMNS:,}. Keep those you need.")


def find_header(records: Iterable[Sequence[Any]], wanted: Collection[str]) -> tuple[tuple[int, int], int]:
    """How well the likeliest header fits, and its position. It has the most wanted names, or else the most names."""
    keys, best, position = {loose(name) for name in wanted}, (0, 0), 0
    for at, record in zip(range(HEADER_SEARCH), records, strict=False):
        words = [loose(cell) for cell in record if isinstance(cell, str) and re.match(r"\s*[^\W\d]", cell)]
        if (score := (len(keys & set(words)), len(words))) > best:
            best, position = score, at
    return best, position


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(rows: Any) -> str:
    """Words for a count of rows, with the first few of their numbers."""
    shown = ", ".join(map(str, np.sort(rows)[:5]))
    more = ", …" if len(rows) > 5 else ""
    return f"1 row (row {shown})" if len(rows) == 1 else f"{len(rows):,} rows (rows {shown}{more})"
