"""The questions about an uploaded log: which column is which, and how to read the file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from powerbandit.app.fields import Field, Section, Tables, always, never
from powerbandit.app.kinds import FLAG, SHARE, Kind

FIXED = "\tfixed"
"""The menu's entry for a probability that is one number. No column's name starts with a tab."""


@dataclass(frozen=True)
class Role:
    label: str
    usual: tuple[str, ...]
    """Names that such a column often has. The first is the one that powerbandit takes when it is told none."""
    needed: bool = True


ROLES = {
    "id": Role("Participant", ("participant", "participant_id", "id", "user", "user_id", "userid", "subject")),
    "time": Role("Decision or time", ("decision", "decision_point", "decision_index", "time"), needed=False),
    "day": Role("Day in the study", ("day", "study_day", "day_in_study"), needed=False),
    "outcome": Role("Outcome", ("outcome",)),
    "action": Role("Treatment given", ("action", "treatment", "treated", "send", "sent")),
    "available": Role("Available", ("available", "avail", "availability"), needed=False),
    "prob": Role("Probability of treatment", ("prob", "probability", "rand_prob")),
}


def _find(name: str, columns: Sequence[str]) -> str | None:
    """The column of that name, or else one that differs only in case and punctuation."""
    if name in columns:
        return name
    loose = {re.sub(r"[\s._-]", "_", text.casefold()): text for text in columns}
    return loose.get(re.sub(r"[\s._-]", "_", name.casefold()))


def guess_columns(columns: Sequence[str], hints: Tables | None = None) -> dict[str, str]:
    """For each role whose own name the log lacks, the column that `hints` names, or else one with a usual name."""
    guessed = {}
    for key, role in ROLES.items():
        names = ((hints or {}).get(key), *role.usual)
        found = next(filter(None, (_find(name, columns) for name in names if isinstance(name, str))), None)
        if found and not _find(role.usual[0], columns):
            guessed[key] = found
    return guessed


def _is_fixed(tables: Tables, own: Tables) -> bool:
    return own.get("prob") == "" or isinstance(own.get("prob"), int | float)


def log_section(table: str, columns: Sequence[str], *, needs_time: bool = False) -> Section:
    """Menus of `columns`, for the keys of `table`. Without columns, only the ways to read the file."""
    menus = {}
    for key, role in ROLES.items() if columns else ():
        own = _find(role.usual[0], columns) or ""
        needed = not own and (role.needed or (needs_time and key == "time"))
        blank = {} if own else {"": "Choose a column" if needed else "Not in this log"}
        choices = blank | {name: name for name in columns}
        menus[key] = Field(
            f"{table}.{key}", role.label, default=own, choices=choices, needed=always if needed else never
        )
    fields = list(menus.values())
    if columns:
        column_or_fixed = Kind(
            lambda text: "" if text == FIXED else text,
            lambda value: value if value and isinstance(value, str) else FIXED,
        )
        unchosen = never if menus["prob"].default else lambda tables, own: "prob" not in own
        choices = {**(menus["prob"].choices or {}), FIXED: "The same at every decision"}
        fields[-1:] = [
            replace(menus["prob"], kind=column_or_fixed, choices=choices, needed=unchosen),
            Field(
                f"{table}.prob",
                "That probability",
                Kind(SHARE.parse, lambda value: "" if isinstance(value, str) else SHARE.show(value), blank=""),
                applies=_is_fixed,
                needed=always,
                name="fixed",
            ),
            Field(
                f"{table}.prob_of_action",
                "The probability column holds",
                FLAG,
                choices={"": "The chance of treatment", "True": "The chance of the action that was received"},
                applies=lambda tables, own: not _is_fixed(tables, own),
                rare=True,
            ),
        ]
    marks = {"": "Detected", ".": "Point", ",": "Comma"}
    fields += [
        Field(f"{table}.sheet", "Sheet or data frame", default="detected", rare=True),
        Field(f"{table}.encoding", "Encoding", default="detected", rare=True),
        Field(f"{table}.decimal", "Decimal mark", choices=marks, rare=True),
    ]
    return Section("Which column is which", tuple(fields), more="How to read the file")
