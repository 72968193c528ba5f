"""From raw cells to numbers, flags and text. A cell that cannot be read is an error, never a guess."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerbandit.data.categorical import Categorical
from powerbandit.data.table import Table, listed, tidy_text
from powerbandit.errors import InputError

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!", "\\n", "."})
MISSING = MISSING_TEXT | {"none", "nil", "missing", "n.a.", "nat", "-", "--", "–", "—", "?"}
"""The extra spellings mean missing among numbers. In a column of text they may be real levels."""
FLAGS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)

_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.A
    )
    for mark, group in (".,", ",.")
}


def _normal(cell: str) -> str:
    return tidy_text(cell).lower().replace("−", "-").replace("\u202f", " ")


def _number(text: str, mark: str) -> float | None:
    text, scale = (text[:-1].rstrip(), 100.0) if text.endswith("%") else (text, 1.0)
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", ".")) / scale


def decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that most cells can only be read with. None where no cell tells."""
    votes = {".": 0, ",": 0}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            readable = [mark for mark in votes if _number(_normal(cell), mark) is not None]
            if len(readable) == 1:
                votes[readable[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def distinct(cells: pd.Series, name: str) -> tuple[NDArray[np.intp], list[Any]]:
    """Each cell's position among the distinct values, −1 if it is empty, and those values."""
    try:
        codes, values = pd.factorize(cells)
    except (TypeError, NotImplementedError):
        raise InputError(f"The column '{name}' holds lists or records. Give one value in each cell.") from None
    return codes, list(values)


def _parse(table: Table, name: str, cells: pd.Series) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The numbers, NaN where missing, and which cells could not be read."""
    if pd.api.types.is_numeric_dtype(cells.dtype) and not pd.api.types.is_complex_dtype(cells.dtype):
        values = cells.to_numpy(dtype=float, na_value=np.nan)
        return values, np.isinf(values)
    codes, found = distinct(cells, name)
    mark = decimal_mark(found[:10_000]) or table.decimal

    def read(cell: Any) -> float:
        if not isinstance(cell, str):
            try:
                return float(cell)
            except (TypeError, ValueError, OverflowError):
                return np.inf
        if (text := _normal(cell)) in MISSING or text in FLAGS:
            return FLAGS.get(text, np.nan)
        readings = {_number(text, each) for each in mark or ".,"} - {None}
        if len(readings) > 1:
            raise InputError(
                f"In the column '{name}', '{cell}' could have a decimal mark or group thousands. Give --decimal."
            )
        return np.inf if not readings else readings.pop()  # type: ignore[return-value]

    values = np.array([*map(read, found), np.nan])[codes]
    return values, np.isinf(values)


def _unreadable(table: Table, name: str, cells: pd.Series, bad: NDArray[np.bool_], remedy: str) -> InputError:
    example = str(cells.iloc[int(np.argmax(bad))])[:40]
    return InputError(
        f"The column '{name}' is not a finite number in {listed(table.rows[bad])}, such as '{example}'. {remedy}"
    )


def numbers(table: Table, name: str, remedy: str = "") -> NDArray[np.float64]:
    """A numeric column. TRUE and yes are 1, FALSE and no are 0, and missing is NaN."""
    cells = table.column(name, remedy)
    values, bad = _parse(table, name, cells)
    if bad.any():
        raise _unreadable(table, name, cells, bad, "Correct those cells, or leave them blank if they are missing.")
    return values


def is_numeric(table: Table, name: str) -> bool:
    cells = table.column(name)
    return (
        not pd.api.types.is_datetime64_any_dtype(cells.dtype) and _parse(table, name, cells.iloc[:2000])[1].mean() < 0.5
    )


def _label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else tidy_text(value)


def text(
    table: Table, name: str, order: Sequence[str] = (), remedy: str = "", missing: Any = MISSING_TEXT
) -> Categorical:
    """A column as text. Levels follow `order`, then the column's own order if it has one, and then the alphabet.

    The apostrophe that keeps a level as text in a spreadsheet is removed where `order` shows it to be one.
    """
    cells = table.column(name, remedy)
    codes, found = distinct(cells, name)
    labels = [label[1:] if label[:1] == "'" and label[1:] in order else label for label in map(_label, found)]
    present = {label for label in labels if label in order or label.lower() not in missing}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        order = [*order, *(label for label in map(_label, cells.dtype.categories) if label in present)]
    levels = {label: at for at, label in enumerate(dict.fromkeys([*order, *sorted(present, key=_alphabetical)]))}
    return Categorical(np.array([*(levels.get(label, -1) for label in labels), -1])[codes], tuple(levels))


def _alphabetical(label: str) -> tuple[str, str]:
    return label.casefold(), label.swapcase()


def covariate(table: Table, name: str, as_factor: bool) -> NDArray[np.float64] | Categorical:
    """A column for a formula: numbers if it holds numbers, and otherwise levels."""
    cells = table.column(name)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return text(table, name)
    values, bad = _parse(table, name, cells)
    if not bad.any():
        labels = table.labels.get(table.names[table.find(name) or 0], {})
        if labels and len(seen := np.unique(values[~np.isnan(values)])) > 2 and set(seen) <= labels.keys():
            codes = np.where(np.isnan(values), -1, np.searchsorted(seen, values))
            return Categorical(codes, tuple(str(labels[value]) for value in seen))
        return values
    if not as_factor and (cells.dtype.kind in "fMm" or bad.sum() < np.isfinite(values).sum()):
        raise _unreadable(table, name, cells, bad, f"Correct those cells, or write factor({name}) if they are levels.")
    return text(table, name)
