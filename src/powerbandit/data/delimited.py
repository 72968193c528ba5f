"""CSV and TSV files, with any common encoding, separator and decimal mark."""

import csv
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data.cells import decimal_mark
from powerbandit.data.encoding import decode, detect
from powerbandit.data.exports import MARKS
from powerbandit.data.table import MAX_ROWS, Request, Table, check_shape, find_header, listed, loose
from powerbandit.errors import InputError

SEPARATORS = ",;\t| "
SAMPLE_BYTES = 1_000_000
EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(content: bytes, path: Path, request: Request) -> Table:
    encoding = request.encoding or detect(content)
    content = decode(content, path, encoding).encode(errors="replace").replace(b"\r\r\n", b"\n")
    check_shape(max(content.count(b"\n"), content.count(b"\r")) - MAX_ROWS // 10_000, 0)
    try:
        table = _read(content, path, request)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"Cannot read '{path}' as a table ({error}). Look for a quote that is never closed.") from None
    if encoding == "cp1252" and request.encoding is None:
        table.notes.append(
            f"'{path.name}' is not UTF-8, and was read as Western Windows text. If not, give --encoding."
        )
    return table


def _records(content: bytes, separator: str) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _read(content: bytes, path: Path, request: Request) -> Table:
    head = content[:SAMPLE_BYTES]
    headers = {mark: find_header(_records(head, mark), request.columns) for mark in SEPARATORS}
    # Spaces are the separator only where they give more of the wanted names; a title has many spaces.
    separator = max(SEPARATORS, key=lambda mark: (headers[mark][0][0], mark != " ", headers[mark][0][1]))
    start = headers[separator][1] + 1
    sample = list(itertools.islice(_records(head, separator), start - 1, start + 500))
    body = [record for record in sample[1:] if any(map(str.strip, record))]
    if not body:
        raise InputError(f"'{path}' has no rows of data under a header. Check that it is the file you meant.")
    names = sample[0]
    if all(len(record) == len(names) + 1 for record in body[:-1] or body) and any(record[-1] for record in body):
        names = ["", *names]  # R's write.table leaves the row names' column without a header
    while not names[-1].strip() and len(names) > 1:
        names = names[:-1]
    kept = _whole_rows(content, separator, start, len(names), path)

    decimal = request.decimal or decimal_mark(cell for record in body for cell in record)
    decimal = decimal or (None if separator == ";" else ".")
    wanted, text = ({loose(name) for name in group} for group in (request.columns, request.text))
    positions = [at for at, name in enumerate(names) if loose(name) in wanted or loose(name) in MARKS] or [0]
    as_text = decimal is None or decimal == separator
    frame = pd.read_csv(
        io.BytesIO(separator.join(map(str, range(len(names)))).encode() + b"\n" + _after(content, separator, start)),
        sep=separator,
        header=0,
        names=range(len(names)),
        index_col=False,
        usecols=positions,
        dtype={at: object for at in positions if as_text or loose(names[at]) in text},
        na_values={at: [""] if loose(names[at]) in text else ["", "NA"] for at in positions},
        keep_default_na=False,
        decimal="." if as_text else decimal,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,
        **EXACT_FLOATS,
    )
    if len(frame) != len(kept):
        raise InputError(f"The rows of '{path}' cannot be told apart. Look for a stray quote, or save it again as CSV.")
    frame = frame if kept.all() else frame[kept]
    return Table(names, frame.__getitem__, start + 1 + np.flatnonzero(kept), decimal)


def _after(content: bytes, separator: str, records: int) -> bytes:
    """What follows the first records, which may span more lines than that."""
    reader: Any = _records(content[:SAMPLE_BYTES], separator)
    for _ in range(records):
        next(reader)
    return content[sum(map(len, content[:SAMPLE_BYTES].splitlines(keepends=True)[: reader.line_num])) :]


def _whole_rows(content: bytes, separator: str, start: int, width: int, path: Path) -> np.ndarray:
    """Which records under the header hold data.

    One with too few or too many cells would put values in wrong columns.
    """

    def kind(record: list[str]) -> int:
        if len(record) == width and record[0].strip():
            return 1
        if not any(map(str.strip, record)):
            return 0
        return 1 if len(record) >= width and not any(map(str.strip, record[width:])) else 2

    kinds = np.fromiter(map(kind, itertools.islice(_records(content, separator), start, None)), dtype=np.int8)
    if (kinds == 2).any():
        raise InputError(
            f"In '{path}', the header has {width} cells, and there are more or fewer in "
            f"{listed(start + 1 + np.flatnonzero(kinds == 2))}. Remove any note or total, and check "
            "that the file was not cut short."
        )
    return kinds == 1
