"""One way in for data: a pandas or Polars frame, or a file in any supported format."""

import gzip
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.data.cells import ERRORS, MISSING
from powerbandit.data.delimited import read_delimited
from powerbandit.data.encoding import check_file, decode, detect, read_bytes
from powerbandit.data.exports import MARKS
from powerbandit.data.json_lines import is_json, read_json
from powerbandit.data.r_frames import data_frames, r_table
from powerbandit.data.r_stream import read_objects
from powerbandit.data.sheet_errors import UNKNOWN, failed_cells
from powerbandit.data.table import MAX_BYTES, Request, Table, check_shape, find_header, loose
from powerbandit.errors import InputError, require, suggest


def read_table(data: Any, request: Request) -> Table:
    if request.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be . or , and not '{request.decimal}'.")
    if isinstance(data, Mapping):
        data = _from_columns(data)
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data if data.index.names == [None] else data.reset_index(allow_duplicates=True), request)
    if type(data).__module__.startswith("polars"):
        return _from_polars(data.collect() if hasattr(data, "collect") else data, request)
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"Give the data as a file's path, or a pandas or Polars frame, not a {type(data).__name__}.")
    path = Path(data)
    check_file(path, MAX_BYTES)
    if (suffix := path.suffix.lower()) not in _READERS:
        return _text(read_bytes(path, MAX_BYTES), path, request)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _READERS[suffix](path, request)
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise InputError(
            f"Cannot read '{path}' as a {suffix} file ({error}). Check that it is one, and is whole."
        ) from None


def _text(content: bytes, path: Path, request: Request) -> Table:
    encoding = request.encoding or detect(content)
    text = decode(content, path, encoding)
    table = read_json(text, path, request) if is_json(text) else read_delimited(text, path, request)
    if encoding == "cp1252" and request.encoding is None:
        table.note(f"'{path.name}' is not UTF-8, and was read as Western Windows text. If not, give --encoding.")
    return table


def _from_columns(columns: Mapping[str, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot make a table of this mapping ({error}). Give columns of one length.") from None


def _from_pandas(frame: pd.DataFrame, request: Request, labels: Any = None) -> Table:
    rows = np.arange(1, len(frame) + 1)
    return Table(
        list(frame.columns), lambda at: frame.iloc[:, at], rows, request.decimal or ".", labels or {}, typed=True
    )


def _from_polars(frame: Any, request: Request) -> Table:
    def cells(at: int) -> pd.Series:
        column = frame.to_series(at)
        if type(column.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(column.to_numpy(), column.dtype.categories.to_list()))
        if type(column.dtype).__name__ == "Categorical":
            return pd.Series(pd.Categorical(column.to_numpy()))
        if column.dtype.is_integer() and column.null_count():  # NumPy would round long ids to floats
            return pd.Series(column.to_list(), dtype=object)
        series = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series

    return Table(frame.columns, cells, np.arange(1, len(frame) + 1), request.decimal or ".", typed=True)


def _choose(fits: Mapping[str, int], request: Request, path: Path) -> str:
    """The sheet or data frame that was asked for, or else the only one that has the most of the wanted columns."""
    if not fits:
        raise InputError(f"'{path}' holds no table of data.")
    if request.sheet is not None:
        if request.sheet not in fits:
            raise InputError(f"'{path}' has no '{request.sheet}'. {suggest(request.sheet, fits)}")
        return request.sheet
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) > 1:
        raise InputError(
            f"'{path}' holds several tables that could be the log: {', '.join(best)}. Choose with --sheet."
        )
    return best[0]


def _spreadsheet(path: Path, request: Request) -> Table:
    calamine = require("python_calamine", "formats", "Reading a spreadsheet")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_unpacked(sum(member.file_size for member in archive.infolist()), path)
    with calamine.CalamineWorkbook.from_path(str(path)) as book:
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    headers = {name: find_header(records, request.columns) for name, records in sheets.items() if records}
    name = _choose({name: score[0] for name, (score, _) in headers.items()}, request, path)
    start, records = headers[name][1] + 1, sheets[name]
    for row, column, shown in failed_cells(path, name, list(sheets).index(name)):
        records.extend([""] * len(records[0]) for _ in range(row + 1 - len(records)))
        if column < len(records[row]):
            records[row][column] = shown if shown.lower() in ERRORS | MISSING else UNKNOWN
    rows = [at for at, record in enumerate(records) if at >= start and any(str(cell).strip() for cell in record)]
    grid = [records[at] for at in rows]
    return Table(
        records[start - 1],
        lambda at: pd.Series([record[at] for record in grid], dtype=object),
        np.array(rows, dtype=int) + 1,
        request.decimal,
    )


def _parquet(path: Path, request: Request) -> Table:
    file = require("pyarrow.parquet", "formats", "Reading Parquet").ParquetFile(path)
    names = file.schema_arrow.names
    check_shape(file.metadata.num_rows, len(names))

    def cells(at: int) -> pd.Series:
        return file.read([names[at]]).column(0).to_pandas(integer_object_nulls=True, date_as_object=False)

    wanted = {loose(name) for name in request.columns} | MARKS
    columns = {at: cells(at) for at, name in enumerate(names) if loose(name) in wanted}
    rows = np.arange(1, file.metadata.num_rows + 1)
    return Table(names, columns.__getitem__, rows, request.decimal or ".", typed=True)


def _statistical(function: str) -> Callable[[Path, Request], Table]:
    def read(path: Path, request: Request) -> Table:
        reader = getattr(require("pyreadstat", "formats", "Reading Stata, SPSS or SAS files"), function)
        options = {"encoding": request.encoding} if request.encoding else {}
        about = reader(str(path), metadataonly=True, **options)[1]
        check_shape(about.number_rows or 0, about.number_columns)
        frame, about = reader(str(path), **options)
        return _from_pandas(frame, request, about.variable_value_labels)

    return read


def _r_data(path: Path, request: Request) -> Table:
    frames = data_frames(read_objects(_unpacked(path), request.encoding))
    frames = {name or path.stem: frame for name, frame in frames.items()}
    fits = {name: find_header([each.attribute("names")], request.columns)[0][0] for name, each in frames.items()}
    return r_table(frames[_choose(fits, request, path)], request)


def _check_unpacked(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise InputError(f"'{path}' unpacks to more than {MAX_BYTES:,} bytes, which is the limit.")


def _unpacked(path: Path) -> bytes:
    """The file's content, out of gzip, bzip2 or xz if it is in one."""
    import bz2
    import lzma

    with path.open("rb") as file:
        start = file.read(6)
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
    opener = next((each for magic, each in openers.items() if start.startswith(magic)), open)
    parts, size = [], 0
    with opener(path, "rb") as file:
        while part := file.read(1 << 24):
            parts.append(part)
            _check_unpacked(size := size + len(part), path)
    return b"".join(parts)


_READERS: dict[str, Callable[[Path, Request], Table]] = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), _spreadsheet),
    **dict.fromkeys((".parquet", ".pq"), _parquet),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _r_data),
    **dict.fromkeys((".sav", ".zsav"), _statistical("read_sav")),
    **dict.fromkeys((".gz", ".bz2", ".xz"), lambda path, request: _text(_unpacked(path), path, request)),
    ".dta": _statistical("read_dta"),
    ".sas7bdat": _statistical("read_sas7bdat"),
    ".xpt": _statistical("read_xport"),
}
