"""All that happened in a trial and would have happened under any other actions, if treatment changes nothing.

Everything has a *place* in one order of events. Arrays have an entry for each row of the log, in its order.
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


@dataclass(eq=False)
class History:
    log: Log
    phases: list[Phase]
    number: Ints
    """The participant's own decision number, from 0."""
    place: Floats
    learned_until: Floats
    """The learner had taken in the arrivals up to this place."""
    offered: Flags
    """Whether the decision was randomized, or would have been but for a cooldown or daily maximum."""
    contexts: dict[str, Floats]
    """0 where one is missing."""
    fallback: Flags
    """Whether the odds were even whatever the learner had seen, and it was never told of the decision."""
    lag: Floats
    """The learner's `lag(outcome)`, NaN where there was none."""
    floors: Floats
    """(arms, rows)."""
    arrivals: list[Arrival]
    seeds: Floats | None
    exclusions: list[Exclusion] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    """Why the test is not exact, though the log can be replayed."""

    @property
    def scheme(self) -> Scheme:
        """The first. An amendment changes neither the arms, the rules, the policy's kind nor its wrapper."""
        return self.phases[0].scheme

    def logged_draws(self) -> Floats:
        """For each row, a uniform draw that leads to the logged action."""
        log, randomizer = self.log, self.scheme.randomizer
        if not randomizer.kind.tells_truth:
            if (draws := optional_column(log, "draw", self.contexts)) is None or np.isnan(draws[log.available]).any():
                raise NotReplayableError(
                    f"under {randomizer.kind.words} the actions do not show what the learner was told, and the log "
                    "lacks the column 'draw', which does"
                )
            return np.nan_to_num(draws)
        ranges = np.roll(arm_probabilities(log), -1, axis=0)  # they run arm 1, arm 2, …, control
        given = (log.action.astype(np.intp) - 1) % log.arms
        return np.asarray((ranges.cumsum(axis=0) - ranges / 2)[given, np.arange(len(given))])


def arm_probabilities(log: Log) -> Floats:
    """(arms, rows), control first."""
    return np.array([1 - log.prob, log.prob]) if log.arms == 2 else log.prob


def name_row(log: Log, row: Any, number: Any) -> str:
    """Words for a row that its owner can find."""
    who = log.ids[log.participant[row]]
    return f"row {log.table.rows[log.order[row]]} (participant {who}, decision {number[row]:g})"


def optional_column(log: Log, name: str, contexts: Collection[str]) -> Floats | None:
    """One of the numeric columns that an export adds, or None. A context of the same name is not it."""
    own = column_in(log.table, name)
    return None if own in contexts or log.table.find(own) is None else cells.numbers(log.table, own)[log.order]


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
    ends = np.nan_to_num(np.array(columns), nan=1 / model.arms)
    return ends if model.arms > 2 else np.array([np.round(1 - ends[1], 15), ends[0]])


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
