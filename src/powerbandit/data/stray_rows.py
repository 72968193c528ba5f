"""Rows of units, totals or notes, which people add above and below a table."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data import cells
from powerbandit.data.categorical import FLAGS
from powerbandit.data.ids import id_column
from powerbandit.data.table import Table, listed, tidy_text
from powerbandit.errors import InputError

ABOVE, BELOW = 2, 4
_SUMMARY = re.compile(r"\b((sub|grand ?)?totals?|sum|mean|average|overall|all)\b", re.I)


def _kind(cell: Any) -> str:
    if np.ndim(cell) or pd.isna(cell) or (text := tidy_text(cell).lower()) in cells.MISSING:
        return "blank"
    return "value" if text in FLAGS or not re.search(r"[^\W\d_e]|^\D+$", text) else "words"


@contextmanager
def blaming_stray_rows(table: Table, names: Mapping[str, str]) -> Iterator[None]:
    try:
        yield
    except InputError:
        _refuse_stray_rows(table, names)
        raise


def _refuse_stray_rows(table: Table, names: Mapping[str, str]) -> None:
    """Called where a log cannot be read, to name the cause if it is such a row. `names` has each role's column."""
    size = len(table.rows)
    columns = {role: table.column(name) for role, name in names.items() if table.find(name) is not None}
    if "id" not in columns or size < 2 * (ABOVE + BELOW):
        return
    ids = id_column(table, names["id"])
    rows_of = np.bincount(ids.codes + 1, minlength=len(ids.levels) + 1)[1:]
    summaries = [code for code, level in enumerate(ids.levels) if rows_of[code] == 1 and _SUMMARY.search(level)]
    stray = np.isin(ids.codes, summaries)
    inner = np.linspace(ABOVE, size - BELOW - 1, 50).astype(int)
    usual = {role: {_kind(cell) for cell in column.iloc[inner]} for role, column in columns.items()}
    for row in (*range(ABOVE), *range(size - BELOW, size)):
        unlike = {role for role, column in columns.items() if _kind(column.iloc[row]) not in usual[role]}
        alone = ids.codes[row] < 0 or rows_of[ids.codes[row]] == 1
        stray[row] |= bool(alone and unlike - {"id"})
    if stray.any():
        shown = [tidy_text(cell) for each in columns.values() if _kind(cell := each.iloc[np.argmax(stray)]) != "blank"]
        raise InputError(
            f"The data seems to hold totals, units or a note in place of a decision, in {listed(table.rows[stray])}"
            f"{': ' + ', '.join(shown)[:80] if shown else ''}. Remove {'it' if stray.sum() == 1 else 'them'}."
        )
