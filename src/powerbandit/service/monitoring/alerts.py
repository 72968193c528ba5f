"""What the people who run a trial should look into. No alert tells which action is favoured, or an outcome's value."""

import json
import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa
from scipy.special import bdtr

from powerbandit.data.table import counted
from powerbandit.service.auditing.export import with_latest
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.randomize import implausible_contexts
from powerbandit.service.deciding.review import DAYS_BEHIND
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.managing.erasure import unscrubbed
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, outcomes
from powerbandit.study.plausible import OUTCOME

SEVERITIES = CRITICAL, WARNING, INFO = "critical", "warning", "info"
KINDS = (
    *("rollback", "erasure", "fallback", "refusal", "implausible_outcome", "implausible_context", "dose", "delivery"),
    *("power", "unavailable", "silent", "overdue", "enrolment", "out_of_order", "gap", "paused", "calendar"),
)
FRESH = timedelta(days=1)
"""An alert about something that happened, and cannot be put right, sinks to `info` after this."""
SILENT_AFTER = timedelta(days=2)
OVERDUE_SHARE = 0.1
DOSE_CHANCE = 1e-4
DOSE_WINDOW = timedelta(days=14)
UNAVAILABLE_DAYS = 7
MOST_NAMED = 5


class Alert(NamedTuple):
    kind: str
    severity: str
    time: str
    """When its cause last occurred."""
    message: str


def _named(items: Sequence[str]) -> str:
    return "; ".join(items[:MOST_NAMED]) + "; …" * (len(items) > MOST_NAMED)


def _rows(rows: Sequence[Any]) -> str:
    return _named([f"participant {row.participant}, decision {row.decision}" for row in rows[: MOST_NAMED + 1]])


class Watch:
    def __init__(self, connection: sa.Connection, trial: TrialState, now: datetime) -> None:
        self.connection, self.trial, self.now, self.protocol = connection, trial, now, trial.now.protocol
        self.included = decisions.c.participant.not_in(list(trial.excluded))

    def alerts(
        self, totals: Any, silent: list[dict[str, str]], refusals: list[dict[str, Any]], events: list[dict[str, Any]]
    ) -> list[Alert]:
        """The most severe first."""
        found = [
            *self._events(events),
            *self._power(),
            *self._calendar(),
            *self._fallbacks(),
            *self._refusals(refusals),
            *self._implausible_outcomes(),
            *self._implausible_contexts(),
            *self._doses(),
            *self._deliveries(),
            *self._never_available(),
            *self._accrual(totals, silent),
            *self._order(),
        ]
        return sorted(found, key=lambda alert: SEVERITIES.index(alert.severity))

    def _passing(self, kind: str, severity: str, time: str, message: str) -> Alert:
        return Alert(kind, severity if time > (self.now - FRESH).isoformat() else INFO, time, message)

    def _all(self, query: Any) -> Sequence[Any]:
        return self.connection.execute(query).all()

    def _events(self, events: list[dict[str, Any]]) -> Iterator[Alert]:
        if paused := self.trial.paused:
            yield Alert("paused", WARNING, paused["recorded_at"], "The trial is paused, so no one is being treated.")
        for event in (event for event in events if event["kind"] == "rollback"):
            advice = "Withdrawals, exclusions, erasures and a pause may have been undone. Apply them again."
            yield self._passing("rollback", CRITICAL, event["recorded_at"], f"{event['reason']} {advice}")
        if self.trial.erasures and unscrubbed(self.connection):
            message = "An erased participant may still be in the database's files. Run the erasure again."
            yield Alert("erasure", WARNING, self.trial.erasures[-1]["recorded_at"], message)

    def _power(self) -> Iterator[Alert]:
        if (review := self.trial.review) and not (details := review["details"])["reachable"]:
            needed = details["participants_needed"]
            remedy = (
                f"About {needed:,} participants in all would reach it" if needed else "More participants would not help"
            )
            message = (
                f"Even at the narrowest bounds, the projected power is {details['power']:.0%}, short of the plan's. "
                f"{remedy}."
            )
            yield Alert("power", WARNING, review["recorded_at"], message)

    def _calendar(self) -> Iterator[Alert]:
        """Whether most of those who have asked for a decision since the calendar last moved are far behind it."""
        study, today = self.protocol.study, self.trial.now.day
        timed = {"update of the learner": study.policy.update_days, "review of the bounds": study.bounds.replan_days}
        if not (waiting := " or ".join(name for name, every in timed.items() if every)):
            return
        furthest = sa.func.max(decisions.c.calendar_day)
        query = sa.select(decisions.c.participant, furthest, sa.func.max(decisions.c.recorded_at))
        query = query.where(self.included, decisions.c.calendar_day.is_not(None)).group_by(decisions.c.participant)
        recent = self._all(query.where(decisions.c.sequence > self.trial.day_moved))
        behind = [(day, time) for _, day, time in recent if day < today - DAYS_BEHIND]
        if 2 * len(behind) > len(recent):
            ahead = sorted(row.participant for row in self._all(query.having(furthest >= today - DAYS_BEHIND)))
            message = (
                f"The calendar is at day {today:,}, but the decisions of {counted(len(behind), 'participant')} have "
                f"reached only day {max(behind)[0]:,}. There is no {waiting} until they pass it. If those who took it "
                f"there ({_named(ahead)}) were a test or a mistake, exclude or erase them, which takes it back."
            )
            yield Alert("calendar", WARNING, max(time for _, time in behind), message)

    def _fallbacks(self) -> Iterator[Alert]:
        reasons = sa.select(decisions.c.fallback, sa.func.count(), sa.func.max(decisions.c.recorded_at))
        for reason, count, time in self._all(reasons.where(decisions.c.fallback != "").group_by(decisions.c.fallback)):
            message = f"The fallback was used for {counted(count, 'decision')}, as {reason}."
            if Fallback.of(reason) is not Fallback.implausible_context:  # that has an alert of its own
                severity = CRITICAL if Fallback.of(reason).blames_learner else WARNING
                yield self._passing("fallback", severity, time, message)
        unshared = sa.select(sa.func.count(), sa.func.max(outcomes.c.recorded_at)).where(outcomes.c.unshared)
        for count, time in self._all(unshared.having(sa.func.count() > 0)):
            message = f"The learner failed to take in {counted(count, 'outcome')} on arrival."
            yield self._passing("fallback", CRITICAL, time, message)

    def _refusals(self, refusals: list[dict[str, Any]]) -> Iterator[Alert]:
        for each in refusals:
            count = each["requests"]
            message = f"{counted(count, 'request')} {'were' if count > 1 else 'was'} refused, as {each['cause']}."
            yield self._passing("refusal", WARNING, each["last_at"], message)

    def _implausible_outcomes(self) -> Iterator[Alert]:
        low, high = self.protocol.plausible.get(OUTCOME, (-math.inf, math.inf))
        later = outcomes.alias()
        corrected = sa.exists().where(
            *(later.c[key] == outcomes.c[key] for key in ("participant", "decision")),
            later.c.revision > outcomes.c.revision,
        )
        query = sa.select(outcomes).where(outcomes.c.screened | ~outcomes.c.value.between(low, high), ~corrected)
        rows = self._all(query.where(outcomes.c.participant.not_in(list(self.trial.excluded))).order_by("sequence"))
        for screened in (True, False):
            if own := [row for row in reversed(rows) if bool(row.screened) == screened]:
                fate = "The learner has not been told" if screened else "This trial's learner has been told"
                message = (
                    f"The outcome is implausible, outside {low:.4g} to {high:.4g}, for {counted(len(own), 'decision')}"
                    f" ({_rows(own)}). {fate}. If it is wrong, send the right value, or null."
                )
                yield Alert("implausible_outcome", WARNING if screened else CRITICAL, own[0].recorded_at, message)

    def _implausible_contexts(self) -> Iterator[Alert]:
        unchecked = decisions.c.calendar_day.is_(None) if self.protocol.model.supports else sa.false()  # by format 1
        query = sa.select(*decisions.c["participant", "decision", "recorded_at", "context", "implausible"])
        query = query.where(decisions.c.implausible.is_not(None) | unchecked, self.included)
        by_name: dict[str, list[Any]] = {}
        for row in self.connection.execute(query.order_by(decisions.c.sequence.desc())):
            if names := row.implausible or ", ".join(implausible_contexts(self.protocol, json.loads(row.context))):
                by_name.setdefault(names, []).append(row)
        screens = self.protocol.screens
        fate = "The fallback is used for such a decision" if screens else "This trial's learner has been told"
        for names, rows in by_name.items():
            message = (
                f"The context {names} is implausible for {counted(len(rows), 'decision')} ({_rows(rows)}). {fate}."
            )
            yield self._passing("implausible_context", WARNING if screens else CRITICAL, rows[0].recorded_at, message)

    def _doses(self) -> Iterator[Alert]:
        """Treatments received, against the binomial tails at the bounds.

        A learner that sits on a bound does not set it off, and it does not say which tail, so it shows no effect.
        """
        floors = [each.bounds.floors for each in self.trial.timeline]
        treat, spare = min(each[:, 1:].sum(axis=1).min() for each in floors), min(each[:, 0].min() for each in floors)
        recent = decisions.c.recorded_at > (self.now - DOSE_WINDOW).isoformat()
        received, count = (decisions.c.action > 0) & sa.func.coalesce(deliveries.c.delivered, True), sa.func.count()
        counts = count, count.filter(received), count.filter(recent), count.filter(recent, received)
        query = sa.select(decisions.c.participant, sa.func.max(decisions.c.recorded_at), *counts)
        query = query.where(decisions.c.available, decisions.c.withheld.is_(None), self.included)
        odd = [
            (time, who)
            for who, time, *each in self._all(
                query.select_from(with_latest(deliveries)).group_by(decisions.c.participant)
            )
            if any(min(bdtr(k, n, treat), bdtr(n - k, n, spare)) < DOSE_CHANCE for n, k in (each[:2], each[2:]))
        ]
        if odd:
            message = (
                f"{counted(len(odd), 'participant')} had too many or too few treatments for the bounds "
                f"({_named(sorted(who for _, who in odd))}). Have someone who need not be blind read back their record."
            )
            yield self._passing("dose", WARNING, max(odd)[0], message)

    def _deliveries(self) -> Iterator[Alert]:
        """It gives no count, row or hour, as a back end may report on treatments alone."""
        failed = sa.select(sa.func.max(deliveries.c.recorded_at)).where(~deliveries.c.delivered)
        if self.connection.scalar(failed) and (
            time := self.connection.scalar(failed.select_from(with_latest(deliveries)))
        ):
            message = "The back end has reported a failed delivery. The export's column 'delivered' shows each one."
            yield self._passing("delivery", WARNING, f"{time[:10]}T23:59:59+00:00", message)._replace(
                time=f"{time[:10]}T00:00:00+00:00"
            )

    def _never_available(self) -> Iterator[Alert]:
        last, per_day = sa.func.max(decisions.c.decision), self.protocol.study.trial.decisions_per_day
        since = sa.func.coalesce(last.filter(decisions.c.available), sa.func.min(decisions.c.decision) - 1)
        query = sa.select(decisions.c.participant, sa.func.max(decisions.c.recorded_at)).where(self.included)
        query = (
            query.group_by(decisions.c.participant)
            .having(last - since >= UNAVAILABLE_DAYS * per_day)
            .order_by("participant")
        )
        if rows := [row for row in self._all(query) if row.participant not in self.trial.withdrawn]:
            message = (
                f"{counted(len(rows), 'participant')} had no treatment, as they were never available in their last "
                f"{UNAVAILABLE_DAYS} days ({_named([who for who, _ in rows])})."
            )
            yield self._passing("unavailable", WARNING, max(time for _, time in rows), message)

    def _accrual(self, totals: Any, silent: list[dict[str, str]]) -> Iterator[Alert]:
        if silent:
            since = (datetime.fromisoformat(silent[-1]["last_heard"]) + SILENT_AFTER).isoformat()
            message = (
                f"No decision has been requested for {SILENT_AFTER.days} days by {len(silent):,} of the participants."
            )
            yield Alert("silent", WARNING, since, message)
        if totals.overdue > OVERDUE_SHARE * totals.counted:
            share = f"{totals.overdue:,} of {totals.counted:,} available decisions"
            message = f"The outcome is overdue or reported missing for {share}."
            yield Alert("overdue", WARNING, totals.last_overdue, message)
        [(enrolled, time)] = self._all(sa.select(sa.func.count(), sa.func.max(enrolments.c.recorded_at)))
        if (enrolled := enrolled - len(self.trial.excluded)) > (planned := self.protocol.study.trial.participants):
            message = f"{enrolled:,} participants are enrolled, and the plan has {planned:,}."
            yield Alert("enrolment", WARNING, time, message)

    def _order(self) -> Iterator[Alert]:
        window: dict[str, Any] = {"partition_by": decisions.c.participant, "order_by": decisions.c.decision}
        neighbours = (
            sa.func.lead(decisions.c.sequence).over(**window).label("following"),
            sa.func.lag(decisions.c.decision, 1, -1).over(**window).label("previous"),
        )
        rows = sa.select(*decisions.c["participant", "decision", "sequence", "recorded_at"], *neighbours).subquery()
        more_than_a_day = rows.c.decision - rows.c.previous > self.protocol.study.trial.decisions_per_day + 1
        query = sa.select(rows, more_than_a_day.label("leaps"))
        found = self._all(
            query.where((rows.c.following < rows.c.sequence) | more_than_a_day).order_by(-rows.c.sequence)
        )
        if late := [row for row in found if row.following is not None and row.following < row.sequence]:
            message = (
                f"{len(late):,} of the decisions came after a later one of the same participant. "
                "Their lags may be unsound."
            )
            yield self._passing("out_of_order", WARNING, late[0].recorded_at, message)
        if leaps := [row for row in found if row.leaps]:
            message = (
                f"The decision's number jumped, skipping more than a day, for {counted(len(leaps), 'decision')} "
                f"({_rows(leaps)}). Check how the back end counts them."
            )
            yield self._passing("gap", WARNING, leaps[0].recorded_at, message)
