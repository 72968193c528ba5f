"""The names of a log's columns, for someone who has yet to say which is which."""

from typing import Any

from powerbandit.data.log import DEFAULT_COLUMNS
from powerbandit.data.read import read_table
from powerbandit.data.table import Request


def log_columns(data: Any, *, encoding: str | None = None, sheet: str | None = None) -> list[str]:
    """The columns that `analyze` would find in a log, in order. One with no name is left out.

    Args:
        data: A file in any supported format, or a pandas or Polars frame.
        encoding: The file's encoding, if it is not detected.
        sheet: The spreadsheet's sheet, or the data frame in an .rda file, if there are several.

    Example:
        >>> import pandas as pd
        >>> log_columns(pd.DataFrame({"user": [1], "steps": [412]}))
        ['user', 'steps']
    """
    names = read_table(data, Request(list(DEFAULT_COLUMNS.values()), encoding=encoding, sheet=sheet)).names
    if len(names) == 1 and len(words := names[0].replace('"', " ").split()) > 1:  # spaces may be the separator
        names = read_table(data, Request(words, encoding=encoding, sheet=sheet)).names
    return [name for name in names if name]
