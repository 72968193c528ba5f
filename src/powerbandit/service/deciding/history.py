"""One participant's actions and outcomes so far, and what follows from them: their lags, and the trial's rules."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.service.errors import not_enrolled
from powerbandit.service.storage.schema import decisions, enrolments, outcomes, unused
from powerbandit.service.storage.store import rows_of
from powerbandit.study.model import Model
from powerbandit.study.past import HELD_BACK, LAG_ACTION, LAG_OUTCOME, NO_LAG, remembered
from powerbandit.trial.rationing import leaves_room, rule_broken, weights_against

CACHED_PARTICIPANTS = 20_000
CACHED_DECISIONS = 10_000_000

T = TypeVar("T")
_KEYS = {LAG_OUTCOME: "lag_outcome", LAG_ACTION: "lag_action"}
"""As format 1 named them in a decision's workings."""


def between(table: sa.Table) -> Any:
    """Selects the rows of the participant `who` whose places are above `after`, and at most `until`."""
    place = table.c.sequence
    return sa.and_(
        table.c.participant == sa.bindparam("who"), place > sa.bindparam("after"), place <= sa.bindparam("until")
    )


ENROLMENT = rows_of(enrolments, "participant")
_ADDED: Any = sa.union_all(
    *(
        sa.select(*table.c["sequence", "decision", "action", "calendar_day"], sa.cast(sa.null(), sa.Double)).where(
            between(table)
        )
        for table in (decisions, unused)
    ),
    sa.select(
        outcomes.c.sequence,
        outcomes.c.decision,
        sa.null(),
        sa.null(),
        sa.case((outcomes.c.screened, sa.null()), else_=outcomes.c.value),
    ).where(between(outcomes)),
)


class Cache(OrderedDict[Any, T], Generic[T]):
    """Keeps what was used last. Whatever it holds can be built again from the log."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._room = min(CACHED_PARTICIPANTS, CACHED_DECISIONS // model.decisions)

    def keep(self, key: Any, value: T) -> T:
        self[key] = value
        if len(self) > self._room:
            self.popitem(last=False)
        return value


@dataclass(eq=False)
class PersonalLog:
    """Each array has an entry for every decision of the trial."""

    decisions_per_day: int
    entry_day: int | None
    """As their latest decision had it, or else their enrolment."""
    made: Flags
    actions: Floats
    """0 where no decision was made."""
    outcomes: Floats
    """The latest revisions. NaN where there is none, or it was screened."""
    sequence: int = 0
    last_lesson: int = 0
    """The place of the latest row that could change their learner: an outcome, or a report that replaced an answer."""

    def add_decision(self, place: int, number: int, action: int, day: int | None) -> None:
        if self.made[number]:
            self.last_lesson = place
        self.sequence, self.made[number], self.actions[number] = place, True, action
        if day is not None:
            self.entry_day = day - number // self.decisions_per_day

    def add_outcome(self, place: int, number: int, value: float | None) -> None:
        self.sequence, self.last_lesson, self.outcomes[number] = place, place, np.nan if value is None else value

    def treated_apart_from(self, number: int) -> Ints:
        treated = np.flatnonzero(self.actions)
        return np.asarray(treated[treated != number])

    def _along(self, model: Model, numbers: Ints, actions: Floats) -> dict[str, Any]:
        first = np.zeros(len(numbers), dtype=np.intp)
        return model.past.along(first, numbers, actions[numbers], self.outcomes[numbers], model.study.outcome.delay)

    def recall(self, model: Model, number: int) -> tuple[dict[str, Any], str | None]:
        """What a new decision's formulas take from the past, as its workings keep it; and any rule against it."""
        if not model.past.memories:
            return {}, None
        along = self._along(model, np.append(np.flatnonzero(self.made[:number]), number), self.actions)
        held_back = np.ravel(along.pop(HELD_BACK))[-1] or self._would_break_rule_later(model, number)
        past = {name: float(column[-1]) for name, column in along.items() if name != NO_LAG}
        lags = {_KEYS.get(name, name): None if np.isnan(value) else value for name, value in past.items()}
        if not held_back:
            return lags, None
        return lags, rule_broken(model.study.trial, number, self.treated_apart_from(number))

    def _would_break_rule_later(self, model: Model, number: int) -> bool:
        """Whether treating now would put a later decision's treatment, which came out of order, against the rules."""
        if not (model.past.has_rules and self.actions[number:].any()):
            return False
        treated = np.flatnonzero(self.actions)
        return not leaves_room(weights_against(model.study.trial, number, treated).sum())


def recalled(model: Model, workings: dict[str, Any], stand_in: float) -> dict[str, Any]:
    """The variables that `PersonalLog.recall` gave, for a batch of one."""
    past = {name: workings.get(_KEYS.get(name, name)) for name in remembered(model.learner_variables)}
    values = {name: np.array([stand_in if value is None else value], dtype=float) for name, value in past.items()}
    return values | {NO_LAG: np.array([float(past.get(LAG_OUTCOME) is None)])}


class Histories:
    def __init__(self, model: Model) -> None:
        self.model, self._cache = model, Cache[PersonalLog](model)

    def at(self, connection: sa.Connection, participant: str, until: int) -> PersonalLog:
        """The participant's history once the log has reached `until`, which must never go back."""
        history = self._cache.pop(participant, None) or self._start(connection, participant)
        window = {"who": participant, "after": history.sequence, "until": until}
        for place, number, action, day, value in sorted(connection.execute(_ADDED, window), key=lambda row: row[0]):
            if action is None:
                history.add_outcome(place, number, value)
            else:
                history.add_decision(place, number, action, day)
        history.sequence = until
        return self._cache.keep(participant, history)

    def current(self, participant: str, others_until: int) -> PersonalLog | None:
        """The cached history, if it has been read past every row that this process did not add to it."""
        history = self._cache.get(participant)
        return history if history is not None and history.sequence >= others_until else None

    def _start(self, connection: sa.Connection, participant: str) -> PersonalLog:
        if (enrolment := connection.execute(ENROLMENT, {"participant": participant}).first()) is None:
            raise not_enrolled()
        size = self.model.decisions
        per_day = self.model.study.trial.decisions_per_day
        return PersonalLog(
            per_day, enrolment.entry_day, np.zeros(size, dtype=bool), np.zeros(size), np.full(size, np.nan)
        )
