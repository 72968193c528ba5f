"""The trial's calendar, which times the learner's updates and the reviews of the bounds.

A decision's day is its participant's entry day plus their own day. The calendar follows the decisions, not a clock, so
a rehearsal can run a trial in a minute. Each move is an event, so the audit and a replay see the same days.
"""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from powerbandit.service.deciding.history import History
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions

_FURTHEST = sa.select(
    decisions.c.participant, sa.func.max(decisions.c.calendar_day), sa.func.max(decisions.c.decision)
).group_by(decisions.c.participant)


def _days_at_rest(connection: sa.Connection, state: TrialState) -> int:
    """Whole days, by the clock, since the calendar last moved or else since the first decision on it."""
    first = sa.select(decisions.c.recorded_at).where(decisions.c.calendar_day.is_not(None))
    first = first.where(decisions.c.participant.not_in(list(state.excluded)))
    began = state.day_began or connection.scalar(first.order_by(decisions.c.sequence).limit(1))
    return 0 if began is None else max(0, (datetime.now(UTC) - datetime.fromisoformat(began)).days)


def day_of(connection: sa.Connection, state: TrialState, history: History, number: int) -> int:
    """A participant who was given no entry day gets the one that puts their first decision on the present day."""
    own_day = number // state.now.protocol.study.trial.decisions_per_day
    if history.entry_day is not None:
        return history.entry_day + own_day
    return max(own_day, state.now.day + _days_at_rest(connection, state))


def taken_back(connection: sa.Connection, state: TrialState) -> dict[str, Any] | None:
    """The details of a move backwards, if only excluded or erased participants came within a day of the calendar.

    Otherwise a test or a mistake that ran ahead would hold up every update and review until the others passed it.
    """
    included = decisions.c.participant.not_in(list(state.excluded))
    day = connection.scalar(sa.select(sa.func.max(decisions.c.calendar_day)).where(included)) or 0
    if day >= state.now.day - 1:
        return None
    began = sa.select(sa.func.min(decisions.c.recorded_at)).where(included, decisions.c.calendar_day == day)
    return {"day": day, "began": connection.scalar(began)}


def day_reached(connection: sa.Connection, state: TrialState, participant: str, day: int) -> int:
    """The calendar's day once a decision on `day` is requested.

    One wrong decision number must not move everyone's calendar. So a leap of more than a day needs a witness: the
    clock, or another participant who has got as far. Someone who is alone in the trial needs none.
    """
    today = state.now.day
    if day <= today + 1 or day <= today + 1 + _days_at_rest(connection, state):
        return max(today, day)
    last = state.now.protocol.model.decisions - 1
    others = [
        furthest or 0
        for who, furthest, number in connection.execute(_FURTHEST)
        if who != participant and number < last and who not in state.withdrawn and who not in state.excluded
    ]
    return max(today, min(day, max(others, default=day)))
