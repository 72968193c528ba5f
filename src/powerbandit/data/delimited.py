"""CSV and TSV files, with any common encoding, separator and decimal mark."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Ints
from powerbandit.data.cells import decimal_mark
from powerbandit.data.exports import MARKS
from powerbandit.data.table import MAX_ROWS, Request, Table, check_shape, find_header, listed, loose
from powerbandit.errors import InputError

SEPARATORS = ",;\t| "
SAMPLE_BYTES = 1_000_000
FEW_ROWS = 3
_DOUBLED = re.compile(r'([^"]*)""')
_DOUBLED_OR_TRIPLED = re.compile(r'([^"]*)""|"+([-+.\d][^"]*|NA|TRUE|FALSE|[Tt]rue|[Ff]alse|)"+')
EXACT_FLOATS = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_delimited(text: str, path: Path, request: Request) -> Table:
    content = text.encode(errors="replace").replace(b"\r\r\n", b"\n")
    check_shape(max(content.count(b"\n"), content.count(b"\r")) - MAX_ROWS // 10_000, 0)
    try:
        return _read(content, path, request)
    except (csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"Cannot read '{path}' as a table ({error}). Look for a quote that is never closed.") from None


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
    widths = _widths(content, separator, start, len(names))
    kept = widths > 0
    rows = start + 1 + np.flatnonzero(kept)
    notes = _check_widths(widths[kept], rows, len(names), content.endswith((b"\n", b"\r")), path)

    decimal = request.decimal or decimal_mark(cell.strip('"') for record in body for cell in record)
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
    if b'""' in content:
        frame = pd.DataFrame({at: _unquoted(frame[at], loose(names[at]) in text) for at in positions})
    return Table(names, frame.__getitem__, rows, decimal, notes=notes)


def _after(content: bytes, separator: str, records: int) -> bytes:
    """What follows the first records, which may span more lines than that."""
    reader: Any = _records(content[:SAMPLE_BYTES], separator)
    for _ in range(records):
        next(reader)
    return content[sum(map(len, content[:SAMPLE_BYTES].splitlines(keepends=True)[: reader.line_num])) :]


def _unquoted(column: pd.Series, is_text: bool) -> pd.Series:
    """Some platforms put a number in two or three pairs of quotes, of which a reader of CSV takes off only one."""
    if column.dtype.kind in "fiub":
        return column
    codes, values = pd.factorize(column)
    pattern = _DOUBLED if is_text else _DOUBLED_OR_TRIPLED
    plain = [match[match.lastindex or 0] if (match := pattern.fullmatch(str(x))) else x for x in values.tolist()]
    return pd.Series(np.array([*plain, None], dtype=object)[codes], index=column.index, dtype=object)


def _widths(content: bytes, separator: str, start: int, width: int) -> Ints:
    """How many cells each record under the header has: 0 if all are blank, and `width` if only blanks go past that."""

    def cells_in(record: list[str]) -> int:
        if len(record) <= width and record and record[0].strip():
            return len(record)
        if not any(map(str.strip, record)):
            return 0
        return len(record) if any(map(str.strip, record[width:])) else min(len(record), width)

    return np.fromiter(map(cells_in, itertools.islice(_records(content, separator), start, None)), dtype=np.int64)


def _check_widths(widths: Ints, rows: Ints, width: int, ended: bool, path: Path) -> list[str]:
    """Refuse rows whose values may be in the wrong columns, and a file that was cut off. Gives any warning.

    Some platforms leave out a row's empty last cells, but then many rows are short. `ended` is whether the last row
    has its line break.
    """
    short, long = widths < width, widths > width
    cut = short[-1] and widths[-1] < widths[:-1].min(initial=width) and (not ended or short.sum() <= FEW_ROWS)
    if long.any() or cut:
        wrong = rows[long] if long.any() else rows[-1:]
        cause = (
            "Look for a cell that holds the separator and lacks quotes, or for two rows on one line."
            if long.any()
            else "Remove any note or total, and check that the file was not cut short."
        )
        raise InputError(
            f"In '{path}', the header has {width} cells, and there are more or fewer in {listed(wrong)}. {cause}"
        )
    if short[-1] and not ended:
        return [
            f"'{path.name}' ends in row {rows[-1]} with {widths[-1]} of the {width} cells and no line break. Check "
            "that the file was not cut short."
        ]
    if 0 < short.sum() <= max(FEW_ROWS, len(rows) // 50):
        return [
            f"'{path.name}' has fewer cells than its header in {listed(rows[short])}. The last columns were taken as "
            "blank there. Check that no cell was lost, as that would move the others."
        ]
    return []
