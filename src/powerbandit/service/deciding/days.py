"""The trial's calendar, which times the learner's updates and the reviews of the bounds.

A decision's day is its participant's entry day plus their own day. The calendar follows the decisions, not a clock, so
a rehearsal can run a trial in a minute. Each move is an event, so the audit and the exact test see the same days.

Someone must be first on a new day, so one participant may lead the others by a day. No one can take it further alone,
and the clock never takes it anywhere that a decision has not asked for.
"""

from datetime import date, datetime
from statistics import median_low
from typing import NamedTuple

import sqlalchemy as sa

from powerbandit.service import clock
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions, enrolments

DATED_WITNESSES = 9
"""How many participants' start dates are asked for the date of day 0. The middle answer is taken."""
STALLED_DAYS = 2
"""Once the calendar has stood still for this long, newcomers are not made to wait for anyone."""

_OWN = decisions.c.participant == enrolments.c.participant


class Placement(NamedTuple):
    day: int
    """The decision's."""
    calendar: int
    """The day that the calendar reaches with it."""


class _Heard(NamedTuple):
    furthest_day: int
    has_finished: bool


class DayFinder:
    """The calendar as one participant's decision finds it. A decision of the present day needs no query."""

    def __init__(self, connection: sa.Connection, trial: TrialState, participant: str) -> None:
        self.connection, self.trial, self.participant, self.today = connection, trial, participant, trial.now.day
        self.per_day = trial.now.protocol.study.trial.decisions_per_day

    def place(self, number: int, entry_day: int | None) -> Placement:
        """`entry_day` is the enrolment's, or the one that the participant's latest decision had."""
        own_day, today = number // self.per_day, self.today
        if entry_day is None and (entry_day := self._given_entry_day()) is None:
            entry_day = max(0, today - own_day)
        if (day := entry_day + own_day) <= today or self.participant in self.trial.excluded:
            return Placement(day, today)
        if own_day <= today and self._is_sending_backlog():
            return Placement(today, today)
        return Placement(day, max(today, self._witnessed(day)))

    def _given_entry_day(self) -> int | None:
        """None where it must be guessed: with no start date, or none to compare it with, or one before day 0."""
        query = sa.select(*enrolments.c["entry_day", "start"]).where(enrolments.c.participant == self.participant)
        entry_day, start = self.connection.execute(query).one()
        if start is None or (origin := self._origin()) is None:
            return None if entry_day is None else int(entry_day)
        days = date.fromisoformat(start).toordinal() - origin
        return days if days >= 0 else None

    def _origin(self) -> int | None:
        """The date of day 0, as an ordinal: by the others who have a start date, or at first the earliest of those."""
        dated = enrolments.c.start.is_not(None) & enrolments.c.participant.not_in(list(self.trial.excluded))
        if self.connection.scalar(sa.select(decisions.c.sequence).limit(1)) is None:
            earliest = self.connection.scalar(sa.select(sa.func.min(enrolments.c.start)).where(dated))
            return None if earliest is None else date.fromisoformat(earliest).toordinal()
        entry_day = sa.select(decisions.c.calendar_day - decisions.c.decision // self.per_day).where(_OWN)
        latest = entry_day.order_by(decisions.c.sequence.desc()).limit(1).scalar_subquery()
        others = sa.select(enrolments.c.start, latest).where(dated, enrolments.c.participant != self.participant)
        others = others.where(sa.exists().where(_OWN)).order_by(enrolments.c.sequence).limit(DATED_WITNESSES)
        origins = [date.fromisoformat(start).toordinal() - day for start, day in self.connection.execute(others)]
        return median_low(origins) if origins else None

    def _is_sending_backlog(self) -> bool:
        """Whether the participant was first heard today, and so must have begun earlier than was guessed.

        That takes others who were there before, and who are no fewer than the newcomers.
        """
        earlier = sa.exists().where(_OWN, decisions.c.sequence < self.trial.day_moved)
        if self.connection.scalar(
            sa.select(earlier).select_from(enrolments).where(enrolments.c.participant == self.participant)
        ):
            return False
        if self._given_entry_day() is not None or self._days_at_rest() >= STALLED_DAYS:
            return False
        active = self._active(self._others_since(self.trial.day_moved_before(1)))
        established = active.keys() & set(self.connection.scalars(sa.select(enrolments.c.participant).where(earlier)))
        return 2 * len(established) > len(active)

    def _witnessed(self, day: int) -> int:
        """How far towards `day` the calendar may move."""
        on_today = sa.select(decisions.c.sequence).where(
            self._from_others_since(self.trial.day_moved), decisions.c.calendar_day >= self.today
        )
        if day == self.today + 1 and self.connection.scalar(on_today.limit(1)) is not None:
            return day
        previous = sa.select(sa.func.max(decisions.c.sequence)).where(decisions.c.participant == self.participant)
        if heard := self._active(self._others_since(self.connection.scalar(previous) or self.trial.day_moved)):
            return min(day, median_low([day, *heard.values()]))
        return day if self._is_alone() else min(day, self.today + self._days_at_rest())

    def _from_others_since(self, place: int) -> sa.ColumnElement[bool]:
        return (decisions.c.sequence > place) & decisions.c.participant.not_in([self.participant, *self.trial.excluded])

    def _others_since(self, place: int) -> dict[str, _Heard]:
        last, heard = self.trial.now.protocol.model.decisions - 1, dict[str, _Heard]()
        query = sa.select(*decisions.c["participant", "calendar_day", "decision"]).where(self._from_others_since(place))
        for who, day, number in self.connection.execute(query):
            before = heard.get(who, _Heard(0, False))
            heard[who] = _Heard(max(before.furthest_day, day or 0), before.has_finished or number == last)
        return heard

    def _active(self, heard: dict[str, _Heard]) -> dict[str, int]:
        """The furthest day of each of those who have more decisions to make."""
        return {
            who: each.furthest_day
            for who, each in heard.items()
            if not (each.has_finished or who in self.trial.withdrawn)
        }

    def _is_alone(self) -> bool:
        """Whether everyone else has finished, has left or has yet to begin."""
        finished = sa.exists().where(_OWN, decisions.c.decision == self.trial.now.protocol.model.decisions - 1)
        begun = self.connection.scalars(sa.select(enrolments.c.participant).where(sa.exists().where(_OWN), ~finished))
        return set(begun) <= {self.participant, *self.trial.withdrawn, *self.trial.excluded}

    def _days_at_rest(self) -> int:
        """Whole days, by the clock, since the calendar last moved or else since the first decision on it."""
        first = sa.select(decisions.c.recorded_at).where(decisions.c.calendar_day.is_not(None), _included(self.trial))
        began = self.trial.day_began or self.connection.scalar(first.order_by(decisions.c.sequence).limit(1))
        return 0 if began is None else max(0, (clock.now() - datetime.fromisoformat(began)).days)


def _included(trial: TrialState) -> sa.ColumnElement[bool]:
    return decisions.c.participant.not_in(list(trial.excluded))


def taken_back(connection: sa.Connection, trial: TrialState) -> dict[str, int | str | None] | None:
    """The details of a move backwards, if only excluded or erased participants came within a day of the calendar.

    Otherwise a test or a mistake that ran ahead would hold up every update and review until the others passed it.
    """
    day = connection.scalar(sa.select(sa.func.max(decisions.c.calendar_day)).where(_included(trial))) or 0
    if day >= trial.now.day - 1:
        return None
    began = sa.select(sa.func.min(decisions.c.recorded_at)).where(_included(trial), decisions.c.calendar_day == day)
    return {"day": day, "began": connection.scalar(began)}
