"""One participant's actions and outcomes so far, and what follows from them: their lags, and the trial's rules."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Flags, Floats
from powerbandit.service.errors import not_enrolled
from powerbandit.service.schema import decisions, enrolments, outcomes
from powerbandit.service.store import rows_of
from powerbandit.study.model import Model
from powerbandit.study.terms import latest_outcome

CACHED_PARTICIPANTS = 20_000
CACHED_DECISIONS = 10_000_000

T = TypeVar("T")


def between(table: sa.Table) -> Any:
    """Selects the rows of the participant `who` whose places are above `after`, and at most `until`."""
    place = table.c.sequence
    return sa.and_(
        table.c.participant == sa.bindparam("who"), place > sa.bindparam("after"), place <= sa.bindparam("until")
    )


ENROLMENT = rows_of(enrolments, "participant")
_NEWS = sa.union_all(
    sa.select(
        decisions.c.sequence,
        decisions.c.decision,
        decisions.c.action,
        decisions.c.calendar_day,
        sa.cast(sa.null(), sa.Double),
    ).where(between(decisions)),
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
class History:
    """Each array has an entry for every decision of the trial."""

    entry_day: int | None
    made: Flags
    actions: Floats
    """0 where no decision was made."""
    outcomes: Floats
    """The latest revisions. NaN where there is none, or it was screened."""
    sequence: int = 0
    last_outcome: int = 0
    """The place of the participant's latest outcome."""

    def lags(self, model: Model, number: int) -> dict[str, Any]:
        """What a decision's formulas take from the past."""
        known, delay = self.outcomes[: number + 1], model.study.outcome.delay
        lag = latest_outcome(np.zeros(len(known), dtype=int), np.arange(len(known)), known, delay)[-1]
        earlier = self.actions[:number][self.made[:number]]
        return {"lag_outcome": None if np.isnan(lag) else float(lag), "lag_action": int(earlier[-1:].sum())}

    def rule_against(self, model: Model, number: int) -> str | None:
        return None


class Histories:
    def __init__(self, model: Model) -> None:
        self.model, self._cache = model, Cache[History](model)

    def at(self, connection: sa.Connection, participant: str, until: int) -> History:
        """The participant's history once the log has reached `until`, which must never go back."""
        history = self._cache.pop(participant, None) or self._start(connection, participant)
        window = {"who": participant, "after": history.sequence, "until": until}
        for place, number, action, day, value in sorted(connection.execute(_NEWS, window), key=lambda row: row[0]):
            if action is None:
                history.outcomes[number], history.last_outcome = np.nan if value is None else value, place
                continue
            history.made[number], history.actions[number] = True, action
            if history.entry_day is None and day is not None:
                history.entry_day = day - number // self.model.study.trial.decisions_per_day
        history.sequence = until
        return self._cache.keep(participant, history)

    def _start(self, connection: sa.Connection, participant: str) -> History:
        if (enrolment := connection.execute(ENROLMENT, {"participant": participant}).first()) is None:
            raise not_enrolled()
        size = self.model.decisions
        return History(enrolment.entry_day, np.zeros(size, dtype=bool), np.zeros(size), np.full(size, np.nan))
