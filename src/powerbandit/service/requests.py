"""Checks on what a back end sends. Whatever fails them is refused before anything is stored."""

import json
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from powerbandit.data.table import tidy_text
from powerbandit.errors import InputError, suggest
from powerbandit.study.model import Model

MAX_ID_LENGTH = 200
MAX_CONTEXT_BYTES = 16_384
LARGEST = 1e50


def check_id(participant: Any) -> str:
    """An id must come back the same from a URL and from a CSV file."""
    if not (
        isinstance(participant, str)
        and 0 < len(participant) <= MAX_ID_LENGTH
        and participant.isprintable()
        and participant == tidy_text(participant)
        and participant.lower() != "na"
        and "/" not in participant
    ):
        raise InputError(
            f"A participant's id must be printable text of 1 to {MAX_ID_LENGTH} characters, in "
            "composed Unicode, with no "
            f"slash and no space at either end, and not NA. Got {ascii(participant)[:60]}."
        )
    return participant


def check_decision(model: Model, decision: Any) -> int:
    if (
        isinstance(decision, bool)
        or not isinstance(decision, numbers.Integral)
        or not 0 <= int(decision) < model.decisions
    ):
        raise InputError(
            f"A decision's number must be a whole number from 0 to {model.decisions - 1}. Got {ascii(decision)[:30]}."
        )
    return int(decision)


def check_number(value: Any, name: str, allowed: Any = None) -> float | None:
    if value is None:
        return None
    number: Any = value.item() if isinstance(value, np.generic) else value
    if not isinstance(number, int | float) or (isinstance(number, bool) and not allowed) or not abs(number) <= LARGEST:
        raise InputError(
            f"{name} must be a finite number up to {LARGEST:g} in size, or null if missing. Got {ascii(value)[:40]}."
        )
    if allowed and number not in allowed:
        raise InputError(f"{name} must be one of {', '.join(f'{each:g}' for each in allowed[:20])}. Got {number:g}.")
    return float(number) + 0.0  # databases differ on whether they keep the sign of a zero


def canonical_context(model: Model, context: Any) -> str:
    """The context as JSON that is equal just when the requests are. Keys that the study does not declare are kept."""
    if not isinstance(context, Mapping) or not all(isinstance(name, str) for name in context):
        raise InputError("The context must be an object of names and values.")
    checked: dict[str, Any] = {}
    for name, value in context.items():
        label = f"The context {ascii(name)[:60]}"
        if name in model.levels and value is not None:
            if not isinstance(value, str) or value not in model.levels[name]:
                raise InputError(
                    f"{label} has no level {ascii(value)[:40]}. {suggest(str(value)[:100], model.levels[name])}"
                )
        elif name in model.supports or not isinstance(value, str | bool):
            value = check_number(value, label, model.supports.get(name))
        if value is not None:
            checked[name] = value
    if len(text := json.dumps(checked, sort_keys=True)) > MAX_CONTEXT_BYTES:
        raise InputError(f"The context takes {len(text):,} bytes; the limit is {MAX_CONTEXT_BYTES:,}.")
    return text
