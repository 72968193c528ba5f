"""JSON Lines, or one JSON list of records. The keys of a nested record are joined by dots."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data.exports import MARKS
from powerbandit.data.table import MAX_ROWS, Request, Table, check_shape, loose
from powerbandit.errors import InputError


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', text[:1000]))


def read_json(text: str, path: Path, request: Request) -> Table:
    wanted = {loose(name) for name in request.columns} | MARKS
    columns: dict[str, dict[int, Any] | None] = {}
    rows: list[int] = []
    for number, record in _records(text, path):
        if not isinstance(record, dict):
            raise InputError(f"In '{path}', row {number} is not a record. Give one {{…}} for each decision.")
        for name, value in _flat(record, 0):
            if name not in columns:
                columns[name] = {} if loose(name) in wanted else None
                check_shape(0, len(columns))
            if (column := columns[name]) is not None:
                column[len(rows)] = value
        rows.append(number)
        if len(rows) > MAX_ROWS:
            check_shape(len(rows), 0)
    names = list(columns)

    def cells(at: int) -> pd.Series:
        values = list(map((columns[names[at]] or {}).get, range(len(rows))))
        return pd.Series(values, dtype=float if set(map(type, values)) - {type(None)} == {float} else object)

    return Table(names, cells, np.array(rows, dtype=int), request.decimal or ".")


def _records(text: str, path: Path) -> Iterator[tuple[int, Any]]:
    """Each record with its line, or with its place in a list."""
    decoder, gap, at, line = json.JSONDecoder(), re.compile(r"\s*"), 0, 1
    while (start := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", at, start)
        try:
            value, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"'{path}' is not valid JSON from line {line} ({error}). Check that the file was not cut short."
            ) from None
        if isinstance(value, dict) and line == 1 and not text[at:].strip():  # records wrapped as in {"data": […]}
            lists = [each for each in value.values() if isinstance(each, list) and each and isinstance(each[0], dict)]
            value = lists[0] if len(lists) == 1 else value
        yield from enumerate(value, start=line) if isinstance(value, list) else [(line, value)]
        line += text.count("\n", start, at)


def _flat(record: dict[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and depth < 10:
            yield from ((f"{key}.{name}", inner) for name, inner in _flat(value, depth + 1))
        else:
            yield key, value
