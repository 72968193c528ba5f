"""From raw cells to numbers, flags and text. A cell that cannot be read is an error, never a guess."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from powerbandit.data.categorical import FLAGS, Categorical
from powerbandit.data.table import Table, listed, tidy_text
from powerbandit.errors import InputError

MISSING_TEXT = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "#null!", "\\n", "."})
MISSING = MISSING_TEXT | {"none", "nil", "missing", "n.a.", "nat", "-", "--", "–", "—", "?"}
"""The extra spellings mean missing among numbers. In a column of text they may be real levels."""
_INFINITE = frozenset({"inf", "+inf", "-inf", "infinity", "-infinity"})
NOT_CALCULATED = "#NOT CALCULATED"
ERRORS = frozenset(
    {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#spill!", "#calc!", "#error!", NOT_CALCULATED.lower()}
)
"""What a spreadsheet shows where a formula failed."""
_NOT_FINITE = _INFINITE | ERRORS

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
    return codes, values.tolist() if values.dtype.kind in "OUT" else list(values)


def read_distinct(table: Table, name: str, found: list[Any]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The number in each of these cells, NaN where there is none, and which are neither a number nor missing."""
    mark = decimal_mark(found[:10_000]) or table.decimal

    def read(cell: Any) -> float | None:
        if not isinstance(cell, str):
            try:
                return float(cell)
            except (TypeError, ValueError, OverflowError):
                return None
        if (text := _normal(cell)) in MISSING or text in FLAGS:
            return FLAGS.get(text, np.nan)
        readings = {np.inf} if text in _NOT_FINITE else {_number(text, each) for each in mark or ".,"} - {None}
        if len(readings) > 1:
            raise InputError(
                f"In the column '{name}', '{cell}' could have a decimal mark or group thousands. Give --decimal."
            )
        return readings.pop() if readings else None

    values = list(map(read, found))
    return np.array(values, dtype=float), np.array([value is None for value in values], dtype=bool)


def _parse(table: Table, name: str, cells: pd.Series) -> tuple[NDArray[np.float64], Any]:
    """The numbers, NaN where missing, and which cells could not be read."""
    if pd.api.types.is_numeric_dtype(cells.dtype) and not pd.api.types.is_complex_dtype(cells.dtype):
        values = cells.to_numpy() if cells.dtype == np.float64 else cells.to_numpy(dtype=float, na_value=np.nan)
        if cells.dtype == np.int32:  # R's missing integer, as reticulate hands it over
            values = np.where(values == np.iinfo(np.int32).min, np.nan, values)
        return values, np.False_
    codes, found = distinct(cells, name)
    values, unreadable = read_distinct(table, name, found)
    return np.append(values, np.nan)[codes], np.append(unreadable, False)[codes]


def numbers(table: Table, name: str, remedy: str = "", levels_possible: bool = False) -> NDArray[np.float64]:
    """A numeric column. TRUE and yes are 1, FALSE and no are 0, and missing is NaN."""
    cells = table.column(name, remedy)
    values, unreadable = _parse(table, name, cells)
    if cells.dtype.kind in "iub":
        return values
    if (infinite := np.isinf(values)).any() and (excused := infinite & table.unavailable).any():
        shown = tidy_text(cells.iloc[int(np.argmax(excused))])
        what = shown if shown.lower() in ERRORS else "infinite"
        table.note(f"'{name}' is {what} while unavailable in {listed(table.rows[excused])}. That counts as missing.")
        values, infinite = np.where(excused, np.nan, values), infinite & ~excused
    if (bad := infinite | unreadable).any():
        example = str(cells.iloc[int(np.argmax(bad))])[:40]
        if example.strip().lower() in ERRORS:
            raise _failed_formula(table, name, bad, example)
        other = (
            f"write factor({name}) if they are levels" if levels_possible else "leave them blank if they are missing"
        )
        raise InputError(
            f"The column '{name}' is not a finite number in {listed(table.rows[bad])}, such as '{example}'. "
            f"Correct those cells, or {other}."
        )
    return values


def _failed_formula(table: Table, name: str, rows: Any, example: str) -> InputError:
    if example == NOT_CALCULATED:
        return InputError(
            f"The column '{name}' holds formulas that were never calculated, in {listed(table.rows[rows])}. Open the "
            "workbook in a spreadsheet, and save it again."
        )
    return InputError(
        f"The column '{name}' holds a spreadsheet's error in {listed(table.rows[rows])}, such as {example}. Mend the "
        "formula, or blank those cells if they are missing."
    )


def refuse_errors(table: Table, name: str, column: Categorical) -> None:
    """A spreadsheet's error is not a level."""
    if codes := [code for code, level in enumerate(column.levels) if level.lower() in ERRORS]:
        raise _failed_formula(table, name, np.isin(column.codes, codes), column.levels[codes[0]])


def holds_words(table: Table, name: str) -> bool:
    """Whether a column has more words, other than flags and missing values, than numbers above 0."""
    cells = table.column(name)
    if cells.dtype.kind in "fiub":
        return False
    codes, found = distinct(cells, name)
    values, unreadable = read_distinct(table, name, found)
    rows = np.bincount(codes + 1, minlength=len(found) + 1)[1:]
    return bool(rows[unreadable].sum() > rows[values > 0].sum())


def is_numeric(table: Table, name: str) -> bool:
    cells = table.column(name)
    if cells.dtype.kind in "fiubM":
        return bool(cells.dtype.kind != "M")
    values, unreadable = _parse(table, name, cells.iloc[:2000])
    return not np.any(unreadable) or bool(unreadable.sum() < np.isfinite(values).sum())


def label(value: Any) -> str:
    return str(int(value)) if isinstance(value, float | np.floating) and float(value).is_integer() else tidy_text(value)


def text(
    table: Table, name: str, order: Sequence[str] = (), remedy: str = "", missing: Any = MISSING_TEXT
) -> Categorical:
    """A column as text. Levels follow `order`, then the column's own order if it has one, and then the alphabet.

    The apostrophe that keeps a level as text in a spreadsheet is removed where `order` shows it to be one.
    """
    cells = table.column(name, remedy)
    codes, found = distinct(cells, name)
    named = {value: own for value, own in table.labels_of(name).items() if own in order}
    texts = [named.get(cell) or label(cell) for cell in found]
    texts = [each[1:] if each[:1] == "'" and each[1:] in order else each for each in texts]
    present = {each for each in texts if each in order or each.lower() not in missing}
    if isinstance(cells.dtype, pd.CategoricalDtype):
        order = [*order, *(each for each in map(label, cells.dtype.categories) if each in present)]
    levels = {each: at for at, each in enumerate(dict.fromkeys([*order, *sorted(present, key=_alphabetical)]))}
    return Categorical(np.array([*(levels.get(each, -1) for each in texts), -1])[codes], tuple(levels))


def _alphabetical(level: str) -> tuple[str, str]:
    return level.casefold(), level.swapcase()
