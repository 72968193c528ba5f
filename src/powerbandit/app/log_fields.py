"""The questions about an uploaded log: which column is which, and how to read the file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from powerbandit.app.fields import Field, Section, Tables, always, never
from powerbandit.app.kinds import FLAG, PROBABILITIES, SHARE, Kind, show
from powerbandit.app.menus import Other, menu_with, written


@dataclass(frozen=True)
class Role:
    label: str
    usual: tuple[str, ...]
    """Names that such a column often has. The first is the one that powerbandit takes when it is told none."""
    needed: bool = True
    example: str = ""
    """Of an expression, if one may stand for the column."""


ROLES = {
    "id": Role("Participant", ("participant", "participant_id", "id", "user", "user_id", "userid", "subject")),
    "time": Role("Decision or time", ("decision", "decision_point", "decision_index", "time"), needed=False),
    "day": Role("Day in the study", ("day", "study_day", "day_in_study"), needed=False),
    "outcome": Role("Outcome", ("outcome",), example="log(steps + 0.5), or lead(mood) for the next decision's"),
    "action": Role("Treatment given", ("action", "treatment", "treated", "send", "sent"), example='message != "none"'),
    "available": Role("Available", ("available", "avail", "availability"), needed=False, example="avail & day < 28"),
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
        column = next(filter(None, (_find(name, columns) for name in names if isinstance(name, str))), None)
        if column and not _find(role.usual[0], columns):
            guessed[key] = column
    return guessed


def log_section(table: str, columns: Sequence[str], *, needs_time: bool = False) -> Section:
    """Menus of `columns`, for the keys of `table`. Without columns, only the ways to read the file."""
    fields: list[Field] = []
    for key, role in ROLES.items() if columns else ():
        usual = _find(role.usual[0], columns) or ""
        needed = not usual and (role.needed or (needs_time and key == "time"))
        blank = {} if usual else {"": "Choose a column" if needed else "Not in this log"}
        choices = blank | {name: name for name in columns}
        menu = Field(f"{table}.{key}", role.label, default=usual, choices=choices, needed=always if needed else never)
        if key == "time":
            fields += _time_fields(table, menu, columns)
        elif key == "prob":
            fields += _probability_fields(table, menu)
        elif role.example:
            fields += menu_with(
                menu, written(menu, "An expression", f"{role.label}, as an expression", f"As in {role.example}.")
            )
        else:
            fields.append(menu)
    marks = {"": "Detected", ".": "Point", ",": "Comma"}
    fields += [
        Field(f"{table}.sheet", "Sheet or data frame", default="detected", rare=True),
        Field(f"{table}.encoding", "Encoding", default="detected", rare=True),
        Field(f"{table}.decimal", "Decimal mark", choices=marks, rare=True),
    ]
    return Section("Which column is which", tuple(fields), more="Times, named arms, and how to read the file")


def _time_fields(table: str, menu: Field, columns: Sequence[str]) -> list[Field]:
    """The time may be in two columns, each with its menu."""

    def parts(time: Any) -> list[Any]:
        return [*(time if isinstance(time, list) else [time]), None, None][:2]

    def joined(first: Any, second: Any) -> Any:
        return [first or menu.default, second] if second and (first or menu.default) else first

    second = Field(
        menu.key,
        "Clock time or slot",
        Kind(str, lambda time: show(parts(time)[1] or "")),
        "If the time's column holds only the date or the day.",
        choices={"": "Not apart", **{name: name for name in columns}},
        applies=lambda tables, keys: bool(keys.get("time") or menu.default),
        rare=True,
        name="second",
        merge=lambda time, column: joined(parts(time)[0], column),
    )
    first = replace(
        menu,
        kind=Kind(str, lambda time: show(parts(time)[0] or "")),
        merge=lambda time, column: joined(column, parts(time)[1]),
    )
    zone = "Where days are counted: a name such as Europe/Paris, or a column of them."
    return [first, second, Field(f"{table}.timezone", "Time zone", hint=zone, default="as written", rare=True)]


def _probability_fields(table: str, menu: Field) -> list[Field]:
    def is_number(prob: Any) -> bool:
        return prob == "" or isinstance(prob, int | float)

    one = Field(menu.key, "That probability", replace(SHARE, blank=""), name="fixed")
    hint = "A number or a column on each line, as in walk = 0.3. Arms that are numbered need no names."
    several = Field(menu.key, "Each treatment's probability", PROBABILITIES, hint, name="each")
    return [
        *menu_with(
            menu,
            Other("The same at every decision", one, is_number),
            Other("One for each of several treatments", several, lambda prob: isinstance(prob, list | dict)),
        ),
        Field(f"{table}.untreated", "Name of no treatment", hint="If the treatments are given by name.", rare=True),
        Field(
            f"{table}.prob_of_action",
            "The probability column holds",
            FLAG,
            choices={"": "The chance of treatment", "True": "The chance of the action that was received"},
            applies=lambda tables, keys: not is_number(keys.get("prob")),
            rare=True,
        ),
    ]
