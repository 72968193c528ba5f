"""What phones did offline, in a live trial's export.

An offline decision is drawn again at its entry's probability. A phone applies the rules to what it really did before,
which is not always what the server had heard by then. And where a report replaced a stored answer, the server went by
that answer until the report came. So each such answer is replayed too, as a decision that no statistic reads.
"""

import json
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.data.log import Log
from powerbandit.exact_test.history import DecisionArrays, NotReplayableError, OnPhone
from powerbandit.study.model import Model
from powerbandit.study.spec import bound_columns, probability_columns
from powerbandit.trial.rationing import leaves_room, weights_before

SUSPECT_CHANCE = 1e-3


class UnusedAnswer(NamedTuple):
    row: int
    """That of the report which replaced it."""
    place: float
    learned_until: float
    offered: bool
    action: float
    probs: list[float]
    """Every arm's; zeros if it was not randomized."""
    bounds: list[float]
    """As the export's columns give them."""
    draw: float
    fallback_kind: str | None
    context: dict[str, float]
    """NaN where one is missing."""
    shared: bool
    """Whether the pool was brought up to date when the report came."""


def unused_answers(log: Log, model: Model, column: str) -> Iterator[UnusedAnswer]:
    cells = log.table.column(column).iloc[log.order]
    for row in np.flatnonzero(cells.notna().to_numpy()).tolist():
        try:
            if cell := cells.iloc[row].strip():
                yield _unused_answer(row, json.loads(cell), model)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise NotReplayableError(f"the column 'unused_answer' is damaged in {log.listed([row])}") from None


def _unused_answer(row: int, answer: dict[str, Any], model: Model) -> UnusedAnswer:
    treatments = [float(answer[name]) for name in probability_columns(model.arms)]
    given = {name: value for name, value in answer["context"].items() if value is not None}
    coded = {name: model.levels[name].index(value) if name in model.levels else value for name, value in given.items()}
    return UnusedAnswer(
        row=row,
        place=float(answer["sequence"]),
        learned_until=float(answer["learned_until"]),
        offered=bool(answer["available"] or answer["held_back"]),
        action=float(answer["action"]),
        probs=[float(answer["available"]) - sum(treatments), *treatments],
        bounds=[float(answer[name]) for name in bound_columns(model.arms)],
        draw=np.nan if answer["draw"] is None else float(answer["draw"]),
        fallback_kind=answer["fallback_kind"],
        context={name: float(coded.get(name, np.nan)) for name in model.supports},
        shared=not answer["unshared"],
    )


class PhoneRecord(NamedTuple):
    decisions: list[OnPhone]
    """Those that were offered, in an order in which each comes after all that it depends on."""
    against_rules: list[int]
    """The rows that were held back where no rule applied, or randomized where one did."""
    hidden: list[int]
    """Rows that were reported as unavailable where a rule applied, if there are too many of those for chance."""


def on_phones(log: Log, model: Model, decisions: DecisionArrays) -> PhoneRecord:
    """A phone that went against the rules is replayed as doing, at that decision, what it did."""
    rules, offline = model.study.trial, np.flatnonzero(decisions.offline)
    known_by, made, against_rules, ruled = _known_by(decisions, offline), [], [], []
    numbers, reach = decisions.number.tolist(), max(rules.cooldown, rules.decisions_per_day)
    for row in offline.tolist():
        counted: Ints = np.zeros(0, dtype=np.int64)
        weights: Floats = np.zeros(0)
        if model.past.has_rules:
            earlier = np.arange(bisect_left(numbers, numbers[row] - reach, int(log.first[row]), row), row)
            weights = weights_before(rules, numbers[row], decisions.number[earlier])
            counts = (weights > 0) & (decisions.offline[earlier] | (decisions.place[earlier] < known_by[row]))
            counted, weights = earlier[counts], weights[counts]
        if held_back := not leaves_room(weights @ (log.action[counted] > 0)):
            ruled.append(row)
        if not decisions.offered[row]:
            continue
        if held_back != log.available[row]:
            made.append(OnPhone(known_by[row], row, counted.tolist(), weights.tolist()))
        else:
            against_rules.append(row)
            if log.available[row]:
                made.append(OnPhone(known_by[row], row, [], []))
    unavailable = 1 - decisions.offered.mean()
    is_hidden = not decisions.offered[ruled].any() and unavailable ** len(ruled) < SUSPECT_CHANCE
    return PhoneRecord(sorted(made), against_rules, ruled if is_hidden else [])


def _known_by(decisions: DecisionArrays, offline: Ints) -> dict[int, float]:
    """For each offline decision, a place by which it had happened: that of its report, or of a later decision's."""
    earliest, places = dict[int, float](), {}
    for row in reversed(offline.tolist()):
        who = int(decisions.participant[row])
        places[row] = earliest[who] = min(float(decisions.place[row]), earliest.get(who, np.inf))
    return places
