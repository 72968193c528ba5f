"""Whatever follows from a participant's past, for the simulator, the live trial and the analysis alike.

Each such thing is a *memory*: one number, which each decision changes to keep × number + add. The simulator takes one
decision at a time. A log is done all at once, as such steps compose.

- `lag(outcome)` is the latest recorded outcome from an earlier decision, available or not. With a delay of d, the last
  d decisions are too recent to count.
- `lag(action)` is the action at the previous decision, and 0 at the first.
- `dose(r)` starts at 0, and after each decision becomes r × dose + (1 − r) × treated.
- The cooldown and the daily maximum hold decisions back from being randomized.
- Habituation is simulated here. In a log or a live trial it is a context.

A decision that is absent from a log counts as one without treatment, except for `lag(action)`.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.study.tables import HabituationTable, TrialTable

ACTION = "action"
LAG_OUTCOME = "lag(outcome)"
LAG_ACTION = "lag(action)"
NO_LAG = "(no lagged outcome)"
HABITUATION = "habituation"
HELD_BACK = "(held back)"
_FREE_FROM, _GIVEN_TODAY = "(first decision after the cooldown)", "(treatments today)"


Change = tuple[ArrayLike, ArrayLike]
"""(keep, add)."""


@dataclass(frozen=True)
class Event:
    """One decision of each member of a batch."""

    index: ArrayLike
    action: ArrayLike
    outcome: ArrayLike
    """The one that has just become known, which is an earlier decision's if there is a delay. 0 where none has."""
    arrived: ArrayLike
    elapsed: ArrayLike = 1
    """Decisions from this one to the participant's next."""
    habituation_step: ArrayLike = 0.0


@dataclass(frozen=True)
class Memory:
    change: Callable[[Event], Change]
    start: float = 0.0
    delayed: bool = False
    """Whether it reads outcomes."""


def _lag_outcome(event: Event) -> Change:
    return 1.0 - event.arrived, event.outcome


def _no_lag(event: Event) -> Change:
    return 1.0 - event.arrived, 0.0


def _lag_action(event: Event) -> Change:
    return 0.0, event.action


def _dose(rate: float, event: Event) -> Change:
    return rate**event.elapsed, (1 - rate) * rate ** (event.elapsed - 1) * (event.action > 0)


def _free_from(cooldown: int, event: Event) -> Change:
    return 1.0 - (event.action > 0), (event.action > 0) * (event.index + (1.0 + cooldown))


def _given_today(per_day: int, event: Event) -> Change:
    same_day = 1.0 * (np.floor((event.index + event.elapsed) / per_day) == np.floor(event.index / per_day))
    return same_day, same_day * (event.action > 0)


def _habituation(event: Event) -> Change:
    return 1.0, event.habituation_step


def habituation_moves(table: HabituationTable, level: Array) -> tuple[Array, Array]:
    """The chance that habituation rises after treatment, and that it falls after none."""
    return table.rise * (level < table.levels - 1), table.recovery * (level > 0)


def _memories_of(variable: str) -> dict[str, Memory]:
    if variable == LAG_OUTCOME:
        return {LAG_OUTCOME: Memory(_lag_outcome, delayed=True), NO_LAG: Memory(_no_lag, 1.0, delayed=True)}
    if dose := re.fullmatch(r"dose\(([\d.e-]+)\)", variable):
        return {variable: Memory(partial(_dose, float(dose[1])))}
    return {variable: Memory(_lag_action)} if variable == LAG_ACTION else {}


def remembered(variables: Iterable[str]) -> set[str]:
    """Those of the variables that follow from the past."""
    return {name for name in variables if _memories_of(name)}


class Past:
    """The memories that these variables need, with the rules of `trial`, and `habituation` if it is to be simulated."""

    def __init__(
        self, variables: Iterable[str], trial: TrialTable | None = None, habituation: HabituationTable | None = None
    ) -> None:
        self.memories = {name: each for variable in sorted(variables) for name, each in _memories_of(variable).items()}
        self._habituation, self._most = habituation, np.inf
        if habituation is not None:
            self.memories[HABITUATION] = Memory(_habituation)
        if trial is not None and trial.cooldown:
            self.memories[_FREE_FROM] = Memory(partial(_free_from, trial.cooldown))
        if trial is not None and trial.max_per_day is not None and trial.max_per_day < trial.decisions_per_day:
            self.memories[_GIVEN_TODAY] = Memory(partial(_given_today, trial.decisions_per_day))
            self._most = trial.max_per_day
        self.has_rules = bool(self.memories.keys() & {_FREE_FROM, _GIVEN_TODAY})

    def start(self, size: int) -> dict[str, Array]:
        return {name: np.full(size, memory.start) for name, memory in self.memories.items()}

    def after(self, state: Mapping[str, Array], event: Event, uniform: Array | None = None) -> dict[str, Array]:
        """The state after one more decision. `uniform` is a draw for the habituation, if it is simulated."""
        if self._habituation is not None and uniform is not None:
            up, down = habituation_moves(self._habituation, state[HABITUATION])
            event = replace(event, habituation_step=np.where(event.action > 0, uniform < up, -1.0 * (uniform < down)))
        changes = {name: memory.change(event) for name, memory in self.memories.items()}
        return {name: keep * state[name] + add for name, (keep, add) in changes.items()}

    def variables(self, state: Mapping[str, Array], index: ArrayLike, stand_in: float) -> dict[str, Any]:
        """What formulas see at decision `index`, and `HELD_BACK`. `stand_in` is lag(outcome) where there is none."""
        values: dict[str, Any] = {
            name: value for name, value in state.items() if name not in (_FREE_FROM, _GIVEN_TODAY)
        }
        if LAG_OUTCOME in state:
            values[LAG_OUTCOME] = np.where(state[NO_LAG], stand_in, state[LAG_OUTCOME])
        cooling = index < state[_FREE_FROM] if _FREE_FROM in state else False
        values[HELD_BACK] = cooling | (state[_GIVEN_TODAY] >= self._most) if _GIVEN_TODAY in state else cooling
        return values

    def along(
        self, first: Array, index: Array, action: Array, outcome: Array, delay: int, stand_in: float = np.nan
    ) -> dict[str, Any]:
        """`variables` at every row of a log, whose outcomes are NaN where they are missing.

        Rows are sorted by participant and then by `index`, the decision's number. `first` is the position of each
        row's participant's first row.
        """
        rows, arrived = np.arange(len(index)), ~np.isnan(outcome)
        elapsed = np.maximum(np.diff(index, append=0), 1)
        event = Event(index, action, np.where(arrived, outcome, 0.0), arrived, elapsed)
        known = rows - 1
        if delay:
            key = first * (np.ptp(index) + delay + 2) + index
            known = np.searchsorted(key, key - delay) - 1
        state = {}
        for name, memory in self.memories.items():
            after = _composed(*memory.change(event), memory.start, first == rows)
            source = known if memory.delayed else rows - 1
            state[name] = np.where(source >= first, after[source], memory.start)
        return self.variables(state, index, stand_in)


def _composed(keep: ArrayLike, add: ArrayLike, start: float, begins: Array) -> Floats:
    """The memory after each row. Each round doubles the number of rows that (keep, add) stands for."""
    add, keep = add + np.where(begins, keep * start, 0.0), np.where(begins, 0.0, keep)
    reach = 1
    while keep.any():
        add[reach:] += keep[reach:] * add[:-reach]
        keep[reach:] = keep[reach:] * keep[:-reach]
        reach *= 2
    return np.asarray(add)
