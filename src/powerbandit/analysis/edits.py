"""What was changed in a live trial's export after it was written, as far as its own columns show."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from powerbandit.arrays import Flags
from powerbandit.data import cells
from powerbandit.data.table import Table, counted, listed
from powerbandit.errors import InputError

TOLERANCE = 1e-6
"""Relative. An outcome that was stored in single precision still agrees."""
MOST_NAMED = 10


def position_of(participant: str, ids: Sequence[str]) -> int | None:
    """Where an event's participant is among ids that a spreadsheet may have marked as text or made numbers."""
    name = cells.label(participant)
    for spelling in (name, f"'{name}"):
        if spelling in ids:
            return ids.index(spelling)
    same = [at for at, each in enumerate(ids) if _as_number(each) == _as_number(name)]
    return same[0] if len(same) == 1 else None


def _as_number(text: str) -> str:
    """Without the plus sign and the zeros at either end that a number loses."""
    found = re.fullmatch(r"\+?0*(\d+)(?:\.(\d*?)0*)?", text)
    return f"{found[1]}.{found[2] or ''}" if found else text


def exclusions(events: Iterable[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    """Those events that exclude a participant who is still in the log, or undo that."""
    for event in events:
        if "exclude" in (event["kind"], event["details"].get("undoes")) and event["participant"] is not None:
            yield event


def left_out(
    table: Table, id_column: str, marked: Flags | None, events: Sequence[Mapping[str, Any]] | None
) -> tuple[Flags, list[str]]:
    """The rows to leave out, and how they depart from the trial's exclusions. None stands for a lost column."""
    latest = {event["participant"]: event["kind"] for event in exclusions(events or ())}
    people = [who for who, kind in latest.items() if kind == "exclude"]
    if not people and (marked is None or not marked.any()):
        return np.zeros(len(table.rows), dtype=bool), []
    ids = cells.text(table, id_column, missing=("", "na"))

    def whose(rows: Flags) -> str:
        names = [ids.levels[code] for code in np.unique(ids.codes[rows]) if code >= 0]
        return f"{listed(table.rows[rows])} of {', '.join(names[:MOST_NAMED])}{', …' * (len(names) > MOST_NAMED)}"

    recorded = np.isin(ids.codes, [at for who in people if (at := position_of(who, ids.levels)) is not None])
    marked = recorded if marked is None else marked
    recorded = marked if events is None else recorded
    if (agreed := marked & recorded).any():
        table.note(f"Left out, as excluded during the trial: {whose(agreed)}.")
    departures = {
        "Left out, as marked by hand in the column 'excluded', with no such event in the trial": marked & ~recorded,
        "Kept in, as the column 'excluded' was cleared by hand, though the trial excluded them": recorded & ~marked,
    }
    return marked, [f"{words}: {whose(rows)}." for words, rows in departures.items() if rows.any()]


def lost_rows(table: Table, name: str) -> list[str]:
    """`name` is the column that gives, in every row, how many the export had."""
    written = np.fmax.reduce(cells.numbers(table, name), initial=np.nan)
    if np.isnan(written) or written == len(table.rows):
        return []
    change = "removed" if written > len(table.rows) else "added"
    return [f"Rows were {change}: the export had {counted(int(written), 'row')}, and this has {len(table.rows):,}."]


def note_changed_outcomes(table: Table, history: str, kept: Flags) -> None:
    """Compare the column `outcome` with the last revision in each row's history."""
    column = table.column(history)
    try:
        revisions = (json.loads(cell.strip() or "[]") for cell in column.astype(object).fillna(""))
        recorded = np.array([each[-1][1] if each else None for each in revisions], dtype=float)
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        table.note(f"The column '{history}' is damaged, so the outcomes were not checked against the trial's record.")
        return
    try:
        outcome = cells.numbers(table, "outcome")
    except InputError:  # an analysis that needs the column says what is wrong with it
        return
    if (changed := kept & ~np.isclose(outcome, recorded, rtol=TOLERANCE, atol=1e-9, equal_nan=True)).any():
        table.note(
            f"The outcome differs from what the trial recorded, in '{history}', in {listed(table.rows[changed])} of "
            f"{kept.sum():,}. The analysis uses it as it stands, so its tests hold only if the changes were made blind "
            "to the actions. If you made none, export the trial again."
        )


def note_unread_marks(table: Table, name: str) -> None:
    """In a log that is not an export, a column named `excluded` may mean anything."""
    try:
        marked = cells.numbers(table, name) == 1
    except InputError:
        return
    if marked.any():
        table.note(
            f"'{name}' is 1 in {listed(table.rows[marked])}, which were not left out, as this is not a whole export of "
            "a live trial. Remove those rows if they should be."
        )
