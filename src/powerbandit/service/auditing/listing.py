"""The list of everything that happened: a record for each row of the log, from which the row can be put back."""

import json
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.service.auditing.export import summary
from powerbandit.service.deciding.state import parsed
from powerbandit.service.storage import exact_json
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, events, outcomes, schedules, unused
from powerbandit.service.storage.store import Row, Store, in_sequence

KINDS = {
    enrolments: "enroll",
    schedules: "schedule",
    decisions: "decision",
    unused: "unused",
    outcomes: "outcome",
    deliveries: "delivery",
}
"""A row of `events` has a kind of its own."""
_TABLES = {kind: table for table, kind in KINDS.items()} | {"unused": decisions}
"""An answer goes back where it was first stored. The report that replaced it then moves it again."""
_SHARED = ("sequence", "recorded_at", "kind", "participant", "decision", "revision", "value", "operator", "reason")
_WORKINGS = ("workings", "information", "entries")
_TEXT = ("participant", "operator", "reason")
COLUMNS = (*_SHARED, "details", "seal", "workings")
"""`workings` has the rest of what is sealed, which only the server reads."""


def export_events(connection: sa.Connection) -> pd.DataFrame:
    records = []
    for table, stored in in_sequence(connection):
        row = {"kind": KINDS.get(table), **stored}
        parts = _of_event(stored) if table is events else _of_row(stored)
        details, workings = (exact_json.dumps(part) if part else None for part in parts)
        records.append([*map(row.get, _SHARED), details, row["seal"], workings])
    frame = pd.DataFrame(records, columns=list(COLUMNS))
    return frame.astype({"decision": "Int64", "revision": "Int64", "value": np.float64})


def _of_event(row: Row) -> tuple[Row, Row]:
    event = parsed(row)
    details = summary(event)["details"]
    if row["kind"] == "amend":
        details["to"] = event["details"]["protocol"]["checksum"]
    return details, {} if json.dumps(details) == row["details"] else {"details": row["details"]}


def _of_row(row: Row) -> tuple[Row, Row]:
    shown = sorted(row.keys() - {*_SHARED, *_WORKINGS, "seal"})
    details = {name: row[name] for name in shown if row[name] is not None}
    if "context" in details:
        details["context"] = exact_json.loads(row["context"])
    return details, {name: row[name] for name in _WORKINGS if name in row}


def sealed_row(store: Store, record: Mapping[str, str]) -> tuple[sa.Table, Row] | None:
    """The row that a record was written from, if its seal holds. A record's cells are text, and blank where empty."""
    table = _TABLES.get(record["kind"], events)
    try:
        row = _row_of(table, record)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        return None
    text = [name for name in _TEXT if row.get(name)]
    for spelling in product(*({row[name], row[name].removeprefix("'")} for name in text)):  # as `csv_text` marks text
        if store.seal(table, candidate := row | dict(zip(text, spelling, strict=True))) == row["seal"]:
            return table, candidate
    return None


def _row_of(table: sa.Table, record: Mapping[str, str]) -> dict[str, Any]:
    cells: dict[str, Any] = {name: record[name] or None for name in (*_SHARED, "seal")}
    cells |= {name: int(float(cells[name])) for name in ("sequence", "decision", "revision") if cells[name]}
    cells["value"] = cells["value"] and float(cells["value"])
    if table is events:
        cells["details"] = record["details"] or "{}"
    else:
        cells |= exact_json.loads(record["details"] or "{}")
        if "context" in cells:
            cells["context"] = exact_json.dumps(cells["context"], sort_keys=True)
    cells |= json.loads(record["workings"] or "{}")
    return {column.name: cells.get(column.name) for column in table.c}
