"""Checks on what a back end or an operator sends. Whatever fails them is refused before anything is stored."""

import numbers
import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np

from powerbandit.data.table import tidy_text
from powerbandit.errors import InputError, suggest
from powerbandit.service.errors import BAD_ID, TOO_LARGE, RefusedError
from powerbandit.service.storage import exact_json
from powerbandit.study.model import Model
from powerbandit.study.tables import MAX_DECISIONS

MAX_ID_LENGTH = 200
MAX_NOTE_LENGTH = 2_000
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
        raise RefusedError(
            f"A participant's id must be printable text of 1 to {MAX_ID_LENGTH} characters, in composed Unicode, with "
            f"no slash and no space at either end, and not NA. Got {ascii(participant)[:60]}.",
            BAD_ID,
        )
    return participant


def _is_below(value: Any, limit: int) -> bool:
    return not isinstance(value, bool) and isinstance(value, numbers.Integral) and 0 <= int(value) < limit


def check_decision(model: Model, decision: Any, *, amendable: bool = False) -> int:
    """`amendable` lets through a number that an amendment, which this process has not yet read, could allow."""
    if not _is_below(decision, MAX_DECISIONS if amendable else model.decisions):
        raise RefusedError(
            f"A decision's number must be a whole number from 0 to {model.decisions - 1}. Got {ascii(decision)[:30]}.",
            "the decision's number is outside the trial",
        )
    return int(decision)


def check_entry_day(day: Any) -> int | None:
    if day is not None and not _is_below(day, MAX_DECISIONS):
        raise RefusedError(
            f"entry_day must be a whole number of days since the trial began, below {MAX_DECISIONS:,}. "
            f"Got {ascii(day)[:30]}.",
            "the entry day is not valid",
        )
    return None if day is None else int(day)


def check_start(start: Any) -> str | None:
    """The date of a participant's day 0, as stored. A moment in time is refused, as its date depends on a zone."""
    if start is None:
        return None
    if isinstance(start, date) and not isinstance(start, datetime):
        return start.isoformat()
    if isinstance(start, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", start, re.ASCII):
        with suppress(ValueError):
            return date.fromisoformat(start).isoformat()
    raise RefusedError(
        "start must be the date of the participant's day 0 where they live, such as 2027-03-01, with no time of day. "
        f"Got {ascii(start)[:60]}.",
        "the start date is not valid",
    )


def check_count(count: Any) -> int:
    if not _is_below(count, MAX_DECISIONS + 1) or count == 0:
        raise RefusedError(
            f"A schedule's count must be a whole number from 1 to {MAX_DECISIONS:,}. Got {ascii(count)[:30]}.",
            "a schedule's count is not valid",
        )
    return int(count)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise RefusedError(f"{name} must be true or false. Got {ascii(value)[:40]}.")
    return bool(value)


def check_note(text: Any, name: str) -> str:
    """An event's reason or operator."""
    if not isinstance(text, str) or not 0 < len(note := " ".join(text.split())) <= MAX_NOTE_LENGTH:
        raise InputError(f"Give the {name} as text of 1 to {MAX_NOTE_LENGTH:,} characters. It is kept in the log.")
    if not note.isprintable():
        raise InputError(f"The {name} must be printable text.")
    return note


def check_number(value: Any, name: str, allowed: Any = None) -> float | None:
    if value is None:
        return None
    number: Any = value.item() if isinstance(value, np.generic) else float(value) if type(value) is Decimal else value
    cause = f"{name[0].lower()}{name[1:]} is not a value that the study allows"
    if not isinstance(number, int | float) or (isinstance(number, bool) and not allowed) or not abs(number) <= LARGEST:
        raise RefusedError(
            f"{name} must be a finite number up to {LARGEST:g} in size, or null if missing. Got {ascii(value)[:40]}.",
            cause,
        )
    if allowed and number not in allowed:
        listed = ", ".join(f"{each:g}" for each in allowed[:20])
        raise RefusedError(f"{name} must be one of {listed}. Got {number:g}.", cause)
    return float(number) + 0.0  # databases differ on whether they keep the sign of a zero


def check_outcome(model: Model, value: Any) -> float | None:
    if isinstance(value, bool | np.bool_) and model.outcome.support == [0, 1]:
        value = int(value)
    if (number := check_number(value, "The outcome")) is not None and not model.outcome.possible(np.array(number)):
        raise RefusedError(
            f"The outcome must be {model.outcome.values_words}, or null if missing. Got {number:g}.",
            "the outcome is not a value that the study allows",
        )
    return number


def canonical_context(model: Model, context: Any) -> str:
    """The context as it is stored. A key that the study does not declare keeps any JSON value, exactly."""
    if not isinstance(context, Mapping) or not all(isinstance(name, str) for name in context):
        raise RefusedError("The context must be an object of names and values.")
    checked = {name: value for name, value in context.items() if name not in model.supports or value is not None}
    for name in model.supports.keys() & checked.keys():
        label, value = f"The context {ascii(name)[:60]}", checked[name]
        if name not in model.levels:
            checked[name] = check_number(value, label, model.supports[name])
        elif not isinstance(value, str) or value not in model.levels[name]:
            raise RefusedError(
                f"{label} has no level {ascii(value)[:40]}. {suggest(str(value)[:100], model.levels[name])}",
                f"the context {ascii(name)[:60]} has a level that the study does not list",
            )
    try:
        text = exact_json.dumps(checked, sort_keys=True)
    except ValueError as error:
        raise RefusedError(f"The context must be JSON: {str(error)[:100]}.") from None
    if len(text) > MAX_CONTEXT_BYTES:
        raise RefusedError(f"The context takes {len(text):,} bytes; the limit is {MAX_CONTEXT_BYTES:,}.", TOO_LARGE)
    return text


def same_context(stored: str, sent: str, *, rounded: bool) -> bool:
    """Whether a request repeats a stored one. Null is the same as absent. Format 1 `rounded` every number."""

    def meaning(text: str) -> dict[str, Any]:
        return {
            name: float(Decimal(value)) if rounded and type(value) in (int, Decimal) else value
            for name, value in exact_json.loads(text).items()
            if value is not None
        }

    return stored == sent or exact_json.equal(meaning(stored), meaning(sent))
