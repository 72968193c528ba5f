"""All that the status needs to know of one participant, counted from their own rows.

Only the dose, a breach and a failure of the learner can follow from the actions. So a decision that a rule held back
counts like one that was randomized, and counts as a fallback if its context would have made it one.
"""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

import sqlalchemy as sa
from scipy.special import bdtr

from powerbandit.service.deciding.breaches import standing_breaches
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.information import stored_information
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED, implausible_contexts
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, is_of_format_1, outcomes, schedules
from powerbandit.study.plausible import OUTCOME

SILENT_AFTER = timedelta(days=2)
OVERDUE_AFTER = timedelta(days=1)
DOSE_CHANCE = 1e-4
DOSE_DAYS = 14
UNAVAILABLE_DAYS = 7
MOST_NAMED = 5

HOLDS_FROM, HOLDS_UNTIL = "holds from", "holds until"
"""The times between which a participant's tallies stay true, if nothing is added to their rows."""
FALLBACK, IMPLAUSIBLE_CONTEXT, ON_DAY = "fallback: ", "implausible context: ", "on day: "
"""The starts of names, which go on with a reason, with contexts, or with a day of the calendar."""
MEMBERS = "members"
"""Its total is the same in two trials just if they have the same participants, withdrawals and exclusions."""


@dataclass
class Accrual:
    amount: float = 0
    time: str = ""
    """When it last occurred."""
    examples: list[tuple[str, int]] = field(default_factory=list)
    """The times and numbers of the latest decisions that it counts, if an alert names them."""

    def add(self, time: str = "", amount: float = 1) -> None:
        self.amount += amount
        self.time = max(self.time, time)

    def add_example(self, time: str, decision: int) -> None:
        self.add(time)
        self.examples = sorted([*self.examples, (time, decision)])[-MOST_NAMED - 1 :]


Tallies = defaultdict[str, Accrual]


def _rows(table: sa.Table, *columns: Any) -> Any:
    query = sa.select(*columns or [table]).where(table.c.participant == sa.bindparam("who"))
    return query.order_by(*table.primary_key)


_ENROLMENT, _OUTCOMES, _DELIVERIES = map(_rows, (enrolments, outcomes, deliveries))
_LAST_SCHEDULE = sa.select(sa.func.max(schedules.c.recorded_at)).where(schedules.c.participant == sa.bindparam("who"))


class Counter:
    """Counts participants' rows as they stand at the time `now`."""

    def __init__(self, connection: sa.Connection, trial: TrialState, now: datetime) -> None:
        self.connection, self.trial, self.now = connection, trial, now.isoformat(timespec="microseconds")
        self.protocol, study = trial.now.protocol, trial.now.protocol.study
        self.per_day = study.trial.decisions_per_day
        self.outcome_wait = OVERDUE_AFTER + timedelta(days=study.outcome.delay / self.per_day)
        self.due = (now - self.outcome_wait).isoformat(timespec="microseconds")
        columns = [column for column in decisions.c if column.name not in ("information", "workings", "seal")]
        self._decisions = _rows(decisions, *columns, stored_information(trial).label("information"))
        floors = [each.floors for each in {id(then.bounds): then.bounds for then in trial.timeline}.values()]
        self.least_treated = min(each[:, 1:].sum(axis=1).min() for each in floors)
        self.least_spared = min(each[:, 0].min() for each in floors)

    def tallies(self, who: str) -> dict[str, Accrual]:
        def read(query: Any) -> Sequence[Any]:
            return self.connection.execute(query, {"who": who}).all()

        if not (enrolment := read(_ENROLMENT)):
            return {}
        tallies, rows, revisions = Tallies(Accrual), read(self._decisions), read(_OUTCOMES)
        latest = {row.decision: row for row in revisions}
        undelivered = {row.decision: None if row.delivered else row.recorded_at for row in read(_DELIVERIES)}
        self._standing(tallies, enrolment[0], rows)
        self._accrual(tallies, rows, latest, who in self.trial.excluded)
        self._order(tallies, rows)
        for row in (row for row in revisions if row.unshared):
            tallies["unshared"].add(row.recorded_at)
        if any(row.breach for row in rows):
            standing = standing_breaches(self.connection, self.protocol.study.trial, who)
            for row in (row for row in rows if row.sequence in standing):
                tallies["breach"].add(row.recorded_at)
        for time in filter(None, undelivered.values()):
            tallies["undelivered"].add(time)
        if rows and who not in self.trial.excluded:
            self._implausible(tallies, rows, list(latest.values()))
            self._dose(tallies, rows, undelivered)
            self._calendar(tallies, rows)
            if who not in self.trial.withdrawn:
                self._never_available(tallies, rows)
        return tallies

    def _has_passed(self, tallies: Tallies, time: str, wait: timedelta) -> bool:
        """Whether `wait` has passed since `time`. The tallies hold only while the answer does."""
        turn = (datetime.fromisoformat(time) + wait).isoformat(timespec="microseconds")
        if passed := turn < self.now:
            tallies[HOLDS_FROM].add(turn, 0)
        else:
            tallies[HOLDS_UNTIL].time = min(tallies[HOLDS_UNTIL].time or turn, turn)
        return passed

    def _standing(self, tallies: Tallies, enrolment: Any, rows: Sequence[Any]) -> None:
        who = enrolment.participant
        withdrawn, excluded = who in self.trial.withdrawn, who in self.trial.excluded
        finished = bool(rows) and rows[-1].decision == self.protocol.model.decisions - 1
        state = "excluded" if excluded else "withdrawn" if withdrawn else "finished" if finished else "active"
        tallies["enrolled"].add(enrolment.recorded_at)
        tallies[state].add()
        if who not in self.trial.anonymized:  # each trial gives its own pseudonym
            digest = hashlib.sha256(json.dumps([who, withdrawn, excluded]).encode()).digest()
            tallies[MEMBERS].add(amount=int.from_bytes(digest[:6]))
        if state != "active":
            return
        scheduled = self.connection.scalar(_LAST_SCHEDULE, {"who": who}) or ""
        heard = max(enrolment.recorded_at, scheduled, *(row.recorded_at for row in rows))
        began = f"{enrolment.start}T12:00:00+00:00" if enrolment.start else ""  # by then it has, in every time zone
        if self._has_passed(tallies, max(heard, began), SILENT_AFTER):
            tallies["silent"].add(heard)

    def _accrual(self, tallies: Tallies, rows: Sequence[Any], latest: dict[int, Any], excluded: bool) -> None:
        available = [row for row in rows if row.available]
        usable = [row for row in available if row.withheld not in (PAUSED, EXCLUDED)]
        counted = [] if excluded else usable
        values = {number for number, row in latest.items() if row.value is not None}
        missing = [row for row in counted if row.decision not in values]
        amounts = {
            "made": len(rows),
            "available": len(available),
            "paused": sum(row.withheld == PAUSED for row in available),
            "offline": sum(bool(row.offline) for row in rows),
            "counted": len(counted),
            "missing": len(missing),
            "corrected": sum(row.revision > 1 for row in latest.values()),
            "information": math.fsum(row.information for row in counted if row.decision in values),
        }
        tallies.update({name: Accrual(amount) for name, amount in amounts.items() if amount})
        for row in missing:
            if row.decision in latest or self._has_passed(tallies, row.recorded_at, self.outcome_wait):
                tallies["overdue"].add(row.recorded_at)
        for row in (row for row in usable if not row.offline):
            if reason := (self._would_fall_back(row) if row.withheld else row.fallback):
                tallies[FALLBACK + reason].add(row.recorded_at)

    def _would_fall_back(self, row: Any) -> str | None:
        protocol = self.trial.at(row.sequence).protocol
        if absent := protocol.model.supports.keys() - json.loads(row.context).keys():
            return Fallback.missing_context.naming(absent)
        if protocol.screens and row.implausible:
            return Fallback.implausible_context.naming(row.implausible.split(", "))
        return None

    def _order(self, tallies: Tallies, rows: Sequence[Any]) -> None:
        for row, following in pairwise(rows):
            if following.sequence < row.sequence and not row.offline:
                tallies["out of order"].add(row.recorded_at)
        for previous, row in zip([-1, *(row.decision for row in rows)], rows, strict=False):
            if row.decision - previous > self.per_day + 1:
                tallies["gap"].add_example(row.recorded_at, row.decision)

    def _implausible(self, tallies: Tallies, rows: Sequence[Any], latest: Sequence[Any]) -> None:
        low, high = self.protocol.plausible.get(OUTCOME, (-math.inf, math.inf))
        for row in latest:
            if row.screened or (row.value is not None and not low <= row.value <= high):
                name = "screened outcome" if row.screened else "implausible outcome"
                tallies[name].add_example(row.recorded_at, row.decision)
        for row in rows:
            names = row.implausible
            if is_of_format_1(row._mapping):  # its contexts were not checked
                names = ", ".join(implausible_contexts(self.protocol, json.loads(row.context)))
            if names:
                tallies[IMPLAUSIBLE_CONTEXT + names].add_example(row.recorded_at, row.decision)

    def _dose(self, tallies: Tallies, rows: Sequence[Any], undelivered: dict[int, str | None]) -> None:
        """Treatments received, against the binomial tails at the bounds.

        A learner that sits on a bound does not set it off, and it does not say which tail, so it shows no effect.
        """
        randomized = [row for row in rows if row.available and not row.withheld]
        recent = [row for row in randomized if row.decision > rows[-1].decision - DOSE_DAYS * self.per_day]
        for period in (randomized, recent):
            received = sum(row.action > 0 and not undelivered.get(row.decision) for row in period)
            too_few = bdtr(received, len(period), self.least_treated)
            too_many = bdtr(len(period) - received, len(period), self.least_spared)
            if min(too_few, too_many) < DOSE_CHANCE:
                tallies["dose"] = Accrual(1, max(row.recorded_at for row in rows))

    def _never_available(self, tallies: Tallies, rows: Sequence[Any]) -> None:
        since = next((row.decision for row in reversed(rows) if row.available), rows[0].decision - 1)
        if rows[-1].decision - since >= UNAVAILABLE_DAYS * self.per_day:
            tallies["never available"].add(max(row.recorded_at for row in rows))

    def _calendar(self, tallies: Tallies, rows: Sequence[Any]) -> None:
        if days := [row.calendar_day for row in rows if row.calendar_day is not None]:
            heard = max(row.recorded_at for row in rows)
            tallies["days reached"].add(heard, max(days) + 1)
            if "active" in tallies and "silent" not in tallies:
                tallies[f"{ON_DAY}{max(days)}"].add(heard)
