"""All that happened in a trial and would have happened under any other actions, if treatment changes nothing.

Everything has a *place* in one order of events.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from powerbandit.analysis.events import column_in
from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data import cells
from powerbandit.data.log import Log
from powerbandit.study.model import Model
from powerbandit.study.spec import bound_columns
from powerbandit.trial.scheme import Scheme


class NotReplayableError(Exception):
    """The log cannot have come from the scheme, or lacks what a replay needs. The message completes a sentence."""


class Arrival(NamedTuple):
    """One revision of an outcome."""

    place: float
    row: int
    value: float
    """NaN if it is missing or screened."""
    shared: bool = True
    """False where the learner failed on it, so that the pool waited for the participant's next outcome."""


class Exclusion(NamedTuple):
    place: float
    participant: int
    excluded: bool
    """False for a reinstatement."""


class Phase(NamedTuple):
    """A scheme, which holds after a place. Its learners are taught the whole log afresh."""

    since: float
    scheme: Scheme


class OnPhone(NamedTuple):
    """An offline decision, with the earlier ones whose treatments the phone counted against it."""

    place: float
    """It had been made by then."""
    row: int
    counted: list[int]
    weights: list[float]


@dataclass(eq=False, kw_only=True)
class DecisionArrays:
    """Arrays have an entry for each row of the log, in its order, and then for each answer that went unused."""

    participant: Ints
    number: Ints
    """The participant's own decision number, from 0."""
    place: Floats
    learned_until: Floats
    """The learner had taken in the arrivals up to this place."""
    offered: Flags
    """Whether the decision was randomized, or would have been but for a cooldown or daily maximum."""
    offline: Flags
    contexts: dict[str, Floats]
    """0 where one is missing."""
    fallback: Flags
    """Whether the odds were even whatever the learner had seen, and it was never told of the decision."""
    lag: Floats
    """The learner's `lag(outcome)`, NaN where there was none."""
    floors: Floats
    """(arms, rows)."""
    seeds: Floats | None
    action: Floats
    probs: Floats
    """(arms, rows), as they were logged. They are 0 where the decision was not randomized."""
    draws: Floats | None
    """As they were logged, if they were."""


@dataclass(eq=False)
class History:
    log: Log
    phases: list[Phase]
    decisions: DecisionArrays
    arrivals: list[Arrival]
    on_phones: list[OnPhone] = field(default_factory=list)
    exclusions: list[Exclusion] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    """Why the test is not exact, though the log can be replayed."""

    @property
    def scheme(self) -> Scheme:
        """The first. An amendment changes neither the arms, the rules, the policy's kind nor its wrapper."""
        return self.phases[0].scheme

    @property
    def number(self) -> Ints:
        """For the log's own rows, as is `offered`."""
        return self.decisions.number[: len(self.log.order)]

    @property
    def offered(self) -> Flags:
        return self.decisions.offered[: len(self.log.order)]

    def logged_draws(self) -> Floats:
        """For each of the `decisions`, a uniform draw that leads to the logged action."""
        decisions, wrapper = self.decisions, self.scheme.randomizer.kind
        if not wrapper.tells_truth:
            if decisions.draws is None or np.isnan(decisions.draws[decisions.probs.any(axis=0)]).any():
                raise NotReplayableError(
                    f"under {wrapper.words} the actions do not show what the learner was told, and the log "
                    "lacks the column 'draw', which does"
                )
            return np.nan_to_num(decisions.draws)
        ranges = np.roll(decisions.probs, -1, axis=0)  # they run arm 1, arm 2, …, control
        given = (decisions.action.astype(np.intp) - 1) % len(ranges)
        return np.asarray((ranges.cumsum(axis=0) - ranges / 2)[given, np.arange(len(given))])

    def name(self, row: int) -> str:
        """Words for one of the `decisions`."""
        if row < len(self.log.order):
            return name_row(self.log, row, self.number)
        decisions = self.decisions
        same = (self.log.participant == decisions.participant[row]) & (self.number == decisions.number[row])
        return f"the unused answer of {name_row(self.log, np.argmax(same), self.number)}"


def name_row(log: Log, row: Any, number: Any) -> str:
    """Words for a row that its owner can find."""
    who = log.ids[log.participant[row]]
    return f"row {log.table.rows[log.order[row]]} (participant {who}, decision {number[row]:g})"


def optional_column(log: Log, name: str, contexts: Collection[str]) -> Floats | None:
    """One of the numeric columns that an export adds, or None. A context of the same name is not it."""
    column = column_in(log.table, name)
    return None if column in contexts or log.table.find(column) is None else cells.numbers(log.table, column)[log.order]


def read_contexts(log: Log, model: Model) -> dict[str, Floats]:
    """NaN where one is missing. A context that no formula of the learner uses need not be in the log."""
    contexts: dict[str, Floats] = {}
    for name in model.supports:
        if log.table.find(name) is None:
            if name in model.learner_variables:
                raise NotReplayableError(f"the log has no column '{name}', which the learner sees")
            contexts[name] = np.zeros(len(log.order))
        elif levels := model.levels.get(name):
            codes = cells.text(log.table, name, levels).codes[log.order]
            contexts[name] = np.where((codes >= 0) & (codes < len(levels)), codes, np.nan)
        else:
            contexts[name] = cells.numbers(log.table, name)[log.order]
    return contexts


def contexts_pass(scheme: Scheme, contexts: dict[str, Floats], rows: int) -> Flags:
    """Whether each row has all its contexts, and they are plausible."""
    given = ~np.isnan(np.reshape(list(contexts.values()), (-1, rows))).any(axis=0)
    return np.asarray(given & (scheme.context_is_plausible(contexts) > 0))


def read_offered(log: Log, model: Model) -> Flags:
    if not model.past.has_rules:
        return log.available
    if (held_back := optional_column(log, "held_back", model.supports)) is None:
        raise NotReplayableError(
            "the study has a cooldown or a daily maximum, and the log lacks the column 'held_back', which tells the "
            "decisions that they held back from those that were unavailable"
        )
    return np.asarray(log.available | (held_back == 1))


def read_floors(log: Log, model: Model) -> Floats | None:
    """The bounds that the log itself gives, (arms, rows)."""
    columns = [optional_column(log, name, model.supports) for name in bound_columns(model.arms)]
    if any(column is None or np.isnan(column[log.available]).any() for column in columns):
        return None
    return floors_of(np.nan_to_num(np.array(columns), nan=1 / model.arms))


def floors_of(ends: Floats) -> Floats:
    """From the columns that give a log's bounds."""
    return ends if len(ends) > 2 else np.array([np.round(1 - ends[1], 15), ends[0]])


def scheduled_floors(scheme: Scheme, number: Ints) -> Floats:
    return np.asarray(scheme.bounds.floors[number * scheme.bounds.scheduled].T)


def check_fits(log: Log, model: Model, number: Any, rows: Any = True) -> None:
    """Whether the study has the log's arms, and the decisions of these rows."""
    if log.arms != model.arms:
        raise NotReplayableError(f"the log has {log.arms} arms, and the study {model.arms}")
    if (outside := rows & ((number < 0) | (number >= model.decisions) | (number % 1 != 0))).any():
        raise NotReplayableError(
            f"{name_row(log, np.argmax(outside), number)} is not one of the study's decisions, 0 to "
            f"{model.decisions - 1}"
        )
