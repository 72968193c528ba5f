"""The arms of a log: which one each row got, by number or by name, and where each one's probability is."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.data import cells
from powerbandit.data.categorical import Categorical
from powerbandit.data.table import Table, listed
from powerbandit.errors import InputError, suggest

MOST_TREATMENTS = 50
CONTROL = "control"

Probability = str | float
"""A column's name, or one number for every row."""


@dataclass(frozen=True)
class Arms:
    names: tuple[str, ...]
    """The control's, and then each treatment's."""
    probabilities: tuple[Probability, ...]
    """One for each treatment."""
    action: Floats
    """Each row's position in `names`, NaN where it is blank; or its number as logged, which may be no arm's."""


def probability_columns(arms: int) -> list[str]:
    """A log's columns for P(action = 1), P(action = 2), …"""
    return ["prob", *(f"prob_{arm}" for arm in range(2, arms))]


def _number_or_name(text: str) -> Probability:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def given_probabilities(prob: Any, columns: Sequence[str] = ()) -> tuple[list[str], list[Probability]]:
    """The names, if any, and the probabilities in the option `prob`. A text is NAME=VALUE unless it is in `columns`."""
    if prob is None:
        return [], []
    if isinstance(prob, Mapping):
        names, values = list(map(cells.label, prob)), list(prob.values())
    else:
        values = list(prob) if isinstance(prob, list | tuple) or np.ndim(prob) == 1 else [prob]
        pairs = [each.rpartition("=") for each in values if isinstance(each, str) and "=" in each]
        pairs = [pair for pair in pairs if "".join(pair) not in columns]
        if 0 < len(pairs) < len(values):
            raise InputError("Give every --prob as NAME=VALUE, or none.")
        names, values = [pair[0].strip() for pair in pairs], [_number_or_name(pair[2]) for pair in pairs] or values
    if not 0 < len(values) <= MOST_TREATMENTS or not all(isinstance(each, str | Real) for each in values):
        raise InputError("prob is a column's name or a number, or a list with one for each treatment, not each row.")
    if len(set(names)) < len(names) or "" in names:
        raise InputError(f"--prob names each treatment once, and was given: {', '.join(names)}.")
    return names, values


def default_probabilities(table: Table, planned: Sequence[str]) -> list[Probability]:
    by_name = [f"prob_{name}" for name in planned]
    named = by_name and table.find("prob") is None and all(table.find(name) is not None for name in by_name)
    return [*(by_name if named else probability_columns(len(planned) + 1))]


def read_arms(
    table: Table,
    name: str,
    computed: Floats | Categorical | None,
    available: Flags,
    prob: Any,
    untreated: str | None,
    planned: Sequence[str],
) -> Arms:
    """`name` is the action's column, unless its values are `computed`. `planned` are a study's treatments."""
    named, probabilities = given_probabilities(prob, table.names)
    if untreated is None and not any(map(str.isdecimal, named)):
        numbers = _numbers(table, name, [*named, *planned]) if computed is None else computed
        if isinstance(numbers, np.ndarray):
            treatments, probabilities = _in_planned_order(named, probabilities, planned)
            probabilities = probabilities or default_probabilities(table, planned)
            if len(probabilities) == len(treatments):
                return Arms((CONTROL, *treatments), tuple(probabilities), numbers)
            if treatments and not planned:
                raise InputError("Give one --prob for each treatment.")
            names = [f"arm {arm}" for arm in range(len(probabilities) + 1)]
            return Arms(("untreated", "treated") if len(names) == 2 else tuple(names), tuple(probabilities), numbers)
    known = [each for each in dict.fromkeys([untreated, *named, *planned]) if each]
    column = cells.text(table, name, known, "Name the column with --action.") if computed is None else _text(computed)
    cells.refuse_errors(table, name, column)
    given = [column.levels[code] for code in np.flatnonzero(np.bincount(column.codes[available] + 1)[1:])]
    control = _control(table, name, given, planned or named) if untreated is None else untreated
    blank_is_control = control.lower() in cells.MISSING_TEXT
    if not given:
        raise InputError(f"The action '{name}' is blank in every available row. Name the column with --action.")
    if control not in given and not blank_is_control:
        raise InputError(f"No available row has the action '{control}', in '{name}'. {suggest(control, given)}")
    if control in named:
        named, probabilities = _without_control(named, probabilities, control)
    treatments, probabilities = _in_planned_order(named, probabilities, planned)
    others = [level for level in given if level != control]
    if not named and len(others) == 1 and len(probabilities or planned) <= 1:
        treatments = others
    elif not named and probabilities and len(probabilities) != len(planned):
        treatments = []
    if not treatments:
        _refuse_slips(table, name, column, given)
        raise InputError(
            f"'{name}' has the treatments {', '.join(others[:8]) or 'none'}. Give each one's probability, as in --prob "
            f"{(others or ['NAME'])[0]}=0.3. To pool them, give --action '{name} != \"{control}\"' and no --untreated."
        )
    names = [control, *treatments]
    for level in set(others) - set(treatments):
        rows = table.rows[available & (column.codes == column.levels.index(level))]
        raise InputError(
            f"The action '{name}' is '{level}' in {listed(rows)}, which is not an arm with a probability. "
            f"{suggest(level, names)} For a further treatment, add --prob {level}=VALUE."
        )
    action = column.decoded(tuple(float(names.index(level)) if level in names else 0.0 for level in column.levels))
    return Arms(
        (control or CONTROL, *treatments),
        tuple(probabilities or default_probabilities(table, treatments if planned else ())),
        np.nan_to_num(action) if blank_is_control else action,
    )


def _refuse_slips(table: Table, name: str, column: Categorical, given: list[str]) -> None:
    """Two levels that differ only in case or punctuation are one arm, typed in two ways."""
    spellings = dict[str, str]()
    for level in given:
        plain = re.sub(r"\W", "", unicodedata.normalize("NFKC", level).casefold())
        if (other := spellings.setdefault(plain, level)) != level:
            rows = min((table.rows[column.codes == column.levels.index(each)] for each in (other, level)), key=len)
            raise InputError(
                f"The action '{name}' has both '{other}' and '{level}'. If they are one arm, correct {listed(rows)}. "
                "Otherwise give each treatment's probability as --prob NAME=VALUE."
            )


def _numbers(table: Table, name: str, treatments: Sequence[str]) -> Floats | None:
    """The action's numbers. None where it holds names, or has value labels that are the treatments' names."""
    table.column(name, "Name the column with --action.")
    if treatments and set(treatments) <= set(table.labels_of(name).values()):
        return None
    return None if cells.holds_words(table, name) else cells.numbers(table, name)


def _text(values: Floats | Categorical) -> Categorical:
    if isinstance(values, Categorical):
        return values
    distinct = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
    return Categorical(codes, tuple(map(cells.label, distinct)))


def _control(table: Table, name: str, given: list[str], treatments: Sequence[str]) -> str:
    """The one level that is not a treatment."""
    others = [level for level in given if level not in treatments]
    if CONTROL in others and treatments:
        return CONTROL
    if len(others) != 1 or not treatments or not set(treatments) <= set(given):
        raise InputError(
            f"The action '{name}' holds names: {', '.join(given[:8])}{', …' if len(given) > 8 else ''}. Say which is "
            "the control with --untreated, and give several treatments' probabilities as --prob NAME=VALUE."
        )
    if others[0].lower() not in ("0", "none", "untreated", CONTROL):
        table.note(f"In '{name}', '{others[0]}' was taken as the control. If it is not, give --untreated.")
    return others[0]


def _without_control(
    named: list[str], probabilities: list[Probability], control: str
) -> tuple[list[str], list[Probability]]:
    numbers = [each for each in probabilities if not isinstance(each, str)]
    if len(named) == 1 or len(numbers) < len(named) or abs(sum(numbers) - 1) > 0.011:
        raise InputError(f"'{control}' is the control, which has what the treatments leave. Remove it from --prob.")
    kept = {name: each for name, each in zip(named, probabilities, strict=True) if name != control}
    return list(kept), list(kept.values())


def _in_planned_order(
    named: list[str], probabilities: list[Probability], planned: Sequence[str]
) -> tuple[list[str], list[Probability]]:
    """The treatments and their probabilities. A study's arms keep its order, by which its contrasts know them."""
    if not (named and planned):
        return list(named or planned), probabilities
    if set(named) != set(planned):
        raise InputError(f"--prob names {', '.join(named)}, but the study's treatments are {', '.join(planned)}.")
    return list(planned), [probabilities[named.index(name)] for name in planned]
