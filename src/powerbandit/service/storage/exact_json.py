"""JSON whose numbers keep every digit. One that a float would round is a `Decimal`."""

import json
import math
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

MAX_DEPTH = 100


def _number(text: str) -> float | Decimal:
    rounded = float(text)
    try:
        return rounded if repr(rounded) == text or Decimal(repr(rounded)) == Decimal(text) else Decimal(text)
    except InvalidOperation:  # an exponent of twenty digits
        return math.nan


def loads(text: str | bytes) -> Any:
    return json.loads(text, parse_float=_number)


def dumps(value: Any, *, sort_keys: bool = False, depth: int = 0) -> str:
    """As `json.dumps` writes it. A ValueError says what JSON cannot hold."""
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested more than {MAX_DEPTH} deep")
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise ValueError("an object's keys must be text")
        keys = sorted(value) if sort_keys else value
        pairs = (f"{json.dumps(key)}: {dumps(value[key], sort_keys=sort_keys, depth=depth + 1)}" for key in keys)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(dumps(item, sort_keys=sort_keys, depth=depth + 1) for item in value) + "]"
    if isinstance(value, float | Decimal) and not Decimal(value).is_finite():
        raise ValueError("a number must be finite")
    if isinstance(value, Decimal):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return json.dumps(value)
    raise ValueError(f"JSON has no {type(value).__name__}")


def equal(one: Any, other: Any) -> bool:
    """Whether two parsed values mean the same: 1 is 1.0, and neither is true."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(equal(one[key], other[key]) for key in one)
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(equal, one, other))
    return isinstance(one, bool) == isinstance(other, bool) and bool(one == other)
