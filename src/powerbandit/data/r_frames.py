"""R's data frames as tables. A column is converted only when it is used, and means what it does in R."""

from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from powerbandit.data.r_stream import NA_INTEGER, RValue
from powerbandit.data.table import Request, Table, check_shape, tidy_text
from powerbandit.errors import InputError


def data_frames(objects: dict[str, Any]) -> dict[str, RValue]:
    """The data frames among a file's objects, or else those in its lists."""
    values = {name: value for name, value in objects.items() if isinstance(value, RValue) and value.kind == "list"}
    if frames := {name: value for name, value in values.items() if "data.frame" in value.attribute("class")}:
        return frames
    inner = {
        name or str(at + 1): each
        for value in values.values()
        for at, (name, each) in enumerate(
            zip(value.attribute("names") or [""] * len(value.data), value.data, strict=True)
        )
    }
    return data_frames(inner) if inner else {}


def r_table(frame: RValue, request: Request) -> Table:
    names, notes = [str(name) for name in frame.attribute("names")], list[str]()
    row_names = frame.attributes["row.names"]
    compact = row_names.kind == "integer" and len(row_names.data) == 2 and next(iter(row_names.data)) == NA_INTEGER
    size = abs(int(row_names.data[1])) if compact else len(row_names.data)
    check_shape(size, len(names))

    @cache
    def cells(at: int) -> pd.Series:
        column = frame.data[at]
        if not isinstance(column, RValue) or column.kind in ("list", "other") or len(column.data) != size:
            remedy = "Give one value in each cell, as as.numeric() or as.POSIXct() would."
            raise InputError(f"The column '{names[at]}' is a matrix or a list. {remedy}")
        return _series(column, names[at], notes)

    labels = {
        tidy_text(name): dict(zip(np.asarray(own.data).tolist(), own.attribute("names"), strict=False))
        for name, column in zip(names, frame.data, strict=True)
        if isinstance(own := getattr(column, "attributes", {}).get("labels"), RValue)
        and own.kind in ("integer", "real")
    }
    doubles = {at for at, column in enumerate(frame.data) if getattr(column, "kind", None) == "real"}
    rows = np.arange(1, size + 1)
    return Table(names, cells, rows, request.decimal or ".", labels, notes, typed=True, from_r=True, doubles=doubles)


def _series(column: RValue, name: str, notes: list[str]) -> pd.Series:
    classes, declared = column.attribute("class"), column.attribute("na_values")
    if column.kind == "text":
        texts = pd.Series(list(column.data), dtype=object)
        return texts.mask(texts.isin(declared))
    if "integer64" in classes:
        whole = np.asarray(column.data).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = np.array(column.data, dtype=float)
    if column.kind != "real":
        values[values == NA_INTEGER] = np.nan
    if column.kind == "logical":
        return pd.Series(pd.arrays.BooleanArray(values == 1, np.isnan(values)))
    if "factor" in classes:
        levels = np.array([*column.attribute("levels"), None], dtype=object)
        if "ordered" in classes or "contrasts" in column.attributes:
            notes.append(
                f"'{name}' is an ordered factor, or has contrasts of its own. As a term it is coded like a plain "
                f"factor, against its first level, '{levels[0]}'. R's own contrasts give other coefficients for the "
                "same fit."
            )
        categories = pd.unique(levels[pd.notna(levels)])
        return pd.Series(pd.Categorical(levels[np.nan_to_num(values).astype(np.intp) - 1], categories))
    if "Date" in classes or "POSIXct" in classes:
        return _times(column, values, name, notes)
    low, high = column.attribute("na_range") or (np.inf, -np.inf)
    return pd.Series(np.where(np.isin(values, declared) | ((values >= low) & (values <= high)), np.nan, values))


def _times(column: RValue, values: Any, name: str, notes: list[str]) -> pd.Series:
    is_date = "Date" in column.attribute("class")
    seconds = np.floor(values) * 86_400 if is_date else values
    known = abs(seconds) < 2e11
    ticks = np.where(known, np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64), np.iinfo(np.int64).min)
    times = pd.Series(ticks.view("datetime64[us]"))
    if is_date:
        return times
    if zone := next(iter(column.attribute("tzone")), ""):
        try:
            return times.dt.tz_localize("UTC").dt.tz_convert(ZoneInfo(zone))
        except (KeyError, ValueError, OSError):
            raise InputError(f"The times in '{name}' have the unknown zone '{zone}'. Set the column's tzone.") from None
    notes.append(
        f"The times in '{name}' name no time zone, so their days are this computer's, as they would be in R. "
        "If the trial ran elsewhere, set the column's tzone."
    )
    codes, instants = pd.factorize(np.where(abs(seconds) < 5e10, seconds, np.nan))
    local = [_on_this_computer(each) for each in instants.tolist()]
    return pd.Series(np.array([*local, None], dtype=object)[codes], dtype=object)


def _on_this_computer(seconds: float) -> datetime:
    """Windows knows its zone only from 1970 to the year 3000."""
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    zone = (epoch + timedelta(seconds=min(max(seconds, 2e5), 3e10))).astimezone().tzinfo
    return (epoch + timedelta(seconds=seconds)).astimezone(zone)
