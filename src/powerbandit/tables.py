"""A result's table as a person reads it: plain headings, and no more digits than mean something."""

import math
from numbers import Integral, Real
from typing import Any

import pandas as pd

HEADINGS = {
    "alpha": "Level",
    "conf_low": "CI low",
    "conf_high": "CI high",
    "df": "df",
    "noncentrality": "Noncentrality needed",
    "p_value": "p-value",
    "pi_min": "Lower bound",
    "pi_max": "Upper bound",
    "power_at_bounds": "Power at the bounds",
    "simulator_p_value": "Simulator's p-value",
    "std_error": "SE",
    "type1_error": "Type 1 error",
    "worst_case_power": "Worst-case power",
}
"""Any other key is shown with spaces for its underscores."""
RATES = ("power", "power_at_bounds", "alpha", "type1_error", "coverage", "_rate", "_share", "_fraction")
"""The endings of the keys that are shown as percentages."""
ESTIMATES = ("estimate", "value", "std_error", "conf_low", "conf_high")
"""The columns that are rounded by their row's `std_error`."""


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """`table` as text. A column `x_se` joins `x`, in brackets. With a column `measure`, each row is its own quantity.

    >>> readable(pd.DataFrame({"power": [0.812345], "power_se": [0.003904]})).to_dict("list")
    {'Power (SE)': ['81.2% (0.4%)']}
    """
    rows, columns = table.to_dict("records"), {}
    for key in table.columns:
        if not (key.endswith("_se") and key.removesuffix("_se") in table):
            columns[_heading(key) + " (SE)" * (f"{key}_se" in table)] = [_cell(row, key) for row in rows]
    return pd.DataFrame(columns, dtype=object)


def table_text(table: pd.DataFrame) -> str:
    """`table` for a terminal: words to the left of their column, numbers to the right, a rule under the headings."""
    shown, columns = readable(table), []
    for heading in shown.columns:
        cells = list(shown[heading])
        width = max(map(len, [heading, *cells]))
        align = str.ljust if any(cell[:1].isalpha() or cell[:1] == "(" for cell in cells) else str.rjust
        columns.append([align(cell, width) for cell in (heading, "-" * width, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _heading(key: str) -> str:
    """A study's key, such as `trial.days`, stays as it was typed. So does a name in brackets after a key."""
    own, space, name = key.partition(" ")
    if "." in own:
        return key
    return HEADINGS.get(own, own.replace("_", " ").capitalize()) + space + name


def _cell(row: dict[Any, Any], key: str) -> str:
    value = row[key]
    if key in ("measure", "estimator"):
        return _heading(value)
    if "." in key and isinstance(value, float):
        return f"{value:.12g}"
    quantity = row["measure"].partition(" ")[0] if "measure" in row and key in ESTIMATES else key
    error = row.get("std_error") if key in ESTIMATES else row.get(f"{key}_se")
    text = _text(value, quantity, error)
    own_error = _text(row.get(f"{key}_se"), quantity, error)
    return f"{text} ({own_error})" if text and own_error else text


def _text(value: Any, quantity: str, error: Any) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if isinstance(value, Integral):
        return f"{number:,.0f}" if quantity not in ("sequence", "decision", "seed") else str(value)
    if math.isinf(number):
        return "" if quantity == "df" else str(number)
    if quantity.endswith("p_value"):
        return "<0.0001" if number < 0.0001 else f"{number:.4f}" if number < 0.1 else f"{number:.2f}"
    if quantity.endswith(RATES):
        return f"{100 * number:.2g}%" if 0 < abs(number) < 0.001 else f"{number:.1%}"
    if isinstance(error, Real) and max(1e-7, 1e-6 * abs(number)) < float(error) < math.inf:
        return f"{number:z,.{max(0, 1 - math.floor(math.log10(error)))}f}"  # to the error's second digit
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{number:z.4g}"
