"""Exports from Qualtrics and REDCap, whose rows are not all decisions. A note says what was done to each."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data import cells
from powerbandit.data.ids import id_column
from powerbandit.data.table import Table, listed, loose
from powerbandit.errors import InputError

_QUESTIONS = {"startdate": "start_date", "recordeddate": "recorded_date", "responseid": "response_id"}
"""Qualtrics' own columns, with what its second header row calls them."""
_INSTANCE = ("redcap_repeat_instance", "repeat_instance")
_FORM = ("redcap_event_name", "event_name", "redcap_repeat_instrument", "repeat_instrument")
MARKS = frozenset({*_QUESTIONS, *_INSTANCE, *_FORM})
"""The columns that tell such an export. A reader loads them whether or not they were asked for."""


def decisions_only(table: Table, names: Mapping[str, str]) -> Table:
    """The table without the rows that the exporting tool added. `names` gives the column for each role."""
    return _without_other_forms(_without_question_rows(table, names), names)


def _subset(table: Table, keep: Any) -> Table:
    return replace(table, cells=cache(lambda at: table.cells(at)[keep]), rows=table.rows[keep])


def _without_question_rows(table: Table, names: Mapping[str, str]) -> Table:
    extra, roles = 0, {loose(name) for name in names.values()}
    for at, name in enumerate(map(loose, table.names)):
        if name in roles or name in _QUESTIONS:
            for row, cell in enumerate(map(str, table.cells(at).iloc[:2]), start=1):
                if '"ImportId":' in cell.replace("'", '"') or loose(cell) == _QUESTIONS.get(name):
                    extra = max(extra, row)
    if not extra:
        return table
    table.notes.append(f"This is a Qualtrics export, so its extra header was skipped: {listed(table.rows[:extra])}.")
    return replace(_subset(table, np.arange(len(table.rows)) >= extra), typed=False)  # those rows made all of it text


def _filled(table: Table, name: str) -> Any:
    return cells.text(table, name).codes >= 0


def _without_other_forms(table: Table, names: Mapping[str, str]) -> Table:
    """REDCap gives each event and each repeating instrument its own rows. Decisions are in those with an action."""
    marks = [name for name in table.names if loose(name) in (*_FORM, *_INSTANCE)]
    if not any(
        loose(name).startswith(("redcap", "repeat")) or "record_id" in map(loose, table.names) for name in marks
    ):
        return table
    form = np.zeros(len(table.rows), dtype=np.int64)
    for name in marks:
        codes = 1 * _filled(table, name) if loose(name) in _INSTANCE else cells.text(table, name).codes + 1
        form = pd.factorize(form * (codes.max() + 1) + codes)[0]
    texts = [names[role] for role in ("action", "available") if role in names]
    roles = [text for text in texts if table.find(text) is not None]
    if table.find(names["action"]) is None:  # an expression
        roles[:0] = [name for name in re.findall(r"[\w.]+", names["action"]) if name in table.names][:1]
    if not roles:
        return table
    keep = np.isin(form, form[np.logical_or.reduce([_filled(table, name) for name in roles])])
    if keep.all() or not keep.any():
        return table
    ids = id_column(table, names["id"])
    absent = len(np.setdiff1d(ids.codes, ids.codes[keep]))
    only = f" They are the only rows of {absent:,} of the records." if absent else ""
    table.notes.append(
        f"This is a REDCap export. Forms without '{roles[0]}', such as the baseline, hold no decisions and were set "
        f"aside: {listed(table.rows[~keep])}.{only}"
    )
    return replace(_subset(table, keep), cells=cache(lambda at: _carried(table, at, keep, ids.codes)))


def _carried(table: Table, at: int, keep: Any, participant: Any) -> pd.Series:
    """A column on the decisions' rows. One that only other forms fill is copied to each participant's decisions."""
    column, name = table.cells(at), table.names[at]
    filled = column.notna().to_numpy() if column.dtype.kind in "fiubM" else _filled(table, name)
    if filled[keep].any() or not filled.any() or loose(name) in MARKS:
        return column[keep]
    rows = np.flatnonzero(filled)
    if (column.iloc[rows].groupby(participant[rows]).nunique() > 1).any():
        raise InputError(
            f"In this REDCap export, '{name}' is blank at every decision, and has several values for one record in "
            "other forms. Merge it onto the decisions' rows first."
        )
    source = np.full(participant.max() + 2, np.argmax(keep))  # a blank cell, for a record that has no value
    source[participant[rows]] = rows
    table.notes.append(f"'{name}' was copied from another REDCap form to each of its participant's decisions.")
    return column.iloc[source[participant[keep]]]
