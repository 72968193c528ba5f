"""CSV in which users' text stays text when a spreadsheet opens it."""

from typing import Any

import pandas as pd

_RISKY = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def _inert(value: Any) -> Any:
    """An apostrophe stops a formula. Text that starts with one gets another, so distinct values stay distinct."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_RISKY) else value


def csv_text(frame: pd.DataFrame) -> str:
    """Numbers keep their full precision, and missing values are blank."""
    safe = frame.apply(
        lambda column: column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(_inert)
    )
    return str(safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n"))
