"""Whether a column in a formula is numbers, levels or both, decided as R's users would expect."""

import re
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data import cells
from powerbandit.data.categorical import FLAGS, Categorical, as_in_r, level_name
from powerbandit.data.table import Table, tidy_text

MOST_DIGIT_LEVELS = 50
"""Text with more different whole numbers than this is a measurement that was stored as text."""
MOST_CHOICES = 12
MOST_BESIDE_NONE = 4


def covariate(table: Table, name: str, as_factor: bool, format_1: bool = False) -> Any:
    """Numbers, NaN where missing, or a `Categorical`.

    `format_1` keeps as numbers what a study of that format takes as numbers: text of digits, labels on two values or
    from R, and numbers among which "None" is missing.
    """
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = cells.text(table, name)
        places = {cells.label(level): float(at) for at, level in enumerate(column.dtype.categories, start=1)}
        return replace(levels, ranks=tuple(places[level] for level in levels.levels))
    if column.dtype.kind not in "fiubMm" and (found := _from_text(table, name, as_factor, format_1)) is not None:
        cells.refuse_errors(table, name, found)
        return found
    if column.dtype.kind in "Mm" and as_factor:
        return cells.text(table, name)
    values = cells.numbers(table, name, levels_possible=True)
    if column.dtype.kind == "b":
        return _logical(values, ("FALSE", "TRUE"))
    labels = table.labels_of(name)
    fewest = 2 if not format_1 else np.inf if table.from_r else 3
    if labels and len(seen := np.unique(values[~np.isnan(values)])) >= fewest and set(seen) <= labels.keys():
        texts = [tidy_text(labels[value]) for value in seen]
        names = [f"{each} ({at:g})" if texts.count(each) > 1 else each for each, at in zip(texts, seen, strict=True)]
        codes = np.where(np.isnan(values), -1, np.searchsorted(seen, values))
        return Categorical(codes, tuple(names), tuple(seen.tolist()))
    if as_factor and table.find(name) in table.doubles:
        seen = np.unique(values[~np.isnan(values)])
        if (names := list(map(as_in_r, seen))) != list(map(level_name, seen)):
            codes = np.where(np.isnan(values), -1, np.searchsorted(seen, values))
            return Categorical(codes, tuple(names), tuple(seen.tolist()))
    return values


def _logical(values: Any, levels: tuple[str, str]) -> Categorical:
    return Categorical(np.nan_to_num(values, nan=-1).astype(np.intp), levels, (0.0, 1.0))


def _from_text(table: Table, name: str, as_factor: bool, format_1: bool) -> Categorical | None:
    """The levels in a column of text or of mixed cells. None where it is to be read as numbers."""
    codes, found = cells.distinct(table.column(name), name)
    if not (as_factor or format_1) and found and isinstance(found[0], date):
        return None
    values, unreadable = cells.read_distinct(table, name, found)
    words = np.array([tidy_text(cell).lower() if isinstance(cell, str | bool | np.bool_) else "" for cell in found])
    flag, none = np.isin(words, list(FLAGS)), np.isin(words, ("none", "nil"))
    number = np.isfinite(values) & ~flag
    if as_factor and not format_1 and none.any():
        return cells.text(table, name)
    if not number.any():
        letters = set(words) & {"t", "f"} and set(words) & {"y", "n"}  # T, F and N are three things
        if unreadable.any() or letters:
            return cells.text(table, name)
        spelt = {value: tidy_text(found[at]) for at, value in enumerate(values) if flag[at] and words[at][0] in "yn"}
        names = (spelt.get(0.0, "No"), spelt.get(1.0, "Yes")) if spelt else ("FALSE", "TRUE")
        return _logical(np.append(values, np.nan)[codes], names) if flag.any() else None
    if unreadable.any():
        rows = np.bincount(codes + 1, minlength=len(found) + 1)[1:]
        mostly_text = rows[unreadable].sum() >= rows[number].sum() and not (values[number] % 1).any()
        ranges = len(found) <= MOST_CHOICES and all(_is_range(word) for word in words[unreadable])
        return cells.text(table, name) if as_factor or ranges or mostly_text else None
    if format_1 or flag.any() or (values[number] % 1).any():
        return None
    if none.any() and set(values[number]) <= set(range(1, MOST_BESIDE_NONE + 1)):
        table.note(
            f"In '{name}', '{tidy_text(found[np.argmax(none)])}' was taken as a level, and so were the numbers. If it "
            "means missing, blank those cells."
        )
        return cells.text(table, name)
    if not (table.typed and all(isinstance(cell, str) for cell in found) and number.sum() <= MOST_DIGIT_LEVELS):
        return None
    levels = cells.text(table, name, missing=cells.MISSING)
    numbers = {cells.label(cell): float(value) for cell, value in zip(found, values, strict=True)}
    return replace(levels, numbers=tuple(numbers[level] for level in levels.levels))


def _is_range(word: str) -> bool:
    """Whether a choice among numbers is an open or closed range of them, such as 3+, <1 or 5 or more."""
    return bool(re.fullmatch(r"[<>≤≥]=? ?\d+|\d+ ?(\+|or (more|less|fewer)|(-|–|to) ?\d+)", word))


def labelled_otherwise(table: Table, name: str, values: Any) -> list[float]:
    """Those of the values whose label is a different number."""
    labels = table.labels_of(name)
    codes = [code for code in sorted(labels) if (values == code).any()]
    shown, _ = cells.read_distinct(replace(table, decimal="."), name, [str(labels[code]) for code in codes])
    return [
        code
        for code, number in zip(codes, shown, strict=True)
        if np.isfinite(number) and not np.isclose(number, code) and any(map(str.isdigit, str(labels[code])))
    ]


def coding_words(table: Table, name: str, values: Any) -> str:
    """Words for these values with their labels, as in "1 = Yes and 2 = No"."""
    labels = table.labels_of(name)
    each = [level_name(value) + (f" = {labels[value]}" if value in labels else "") for value in values]
    return " and ".join(filter(None, (", ".join(each[:-1]), each[-1])))
