"""What the people who run a trial should look into. No alert tells which action is favoured, or an outcome's value."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from math import inf
from typing import Any, NamedTuple

from powerbandit.data.table import counted
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.review import DAYS_BEHIND
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.monitoring.progress import (
    FALLBACK,
    IMPLAUSIBLE_CONTEXT,
    MOST_NAMED,
    ON_DAY,
    SILENT_AFTER,
    UNAVAILABLE_DAYS,
)
from powerbandit.service.monitoring.totals import LogTotals
from powerbandit.study.past import LAG_OUTCOME, remembered
from powerbandit.study.plausible import OUTCOME
from powerbandit.trial.protocol import Protocol

SEVERITIES = CRITICAL, WARNING, INFO = "critical", "warning", "info"
KINDS = (
    *("rollback", "erasure", "fallback", "refusal", "implausible_outcome", "implausible_context", "dose", "delivery"),
    *("power", "unavailable", "silent", "overdue", "enrolment", "out_of_order", "gap", "paused", "calendar"),
    *("loss", "breach", "components"),
)
FRESH = timedelta(days=1)
"""An alert about something that happened, and cannot be put right, sinks to `info` after this."""
OVERDUE_SHARE = 0.1


class Alert(NamedTuple):
    kind: str
    severity: str
    time: str
    """When its cause last occurred."""
    message: str


def named(items: Sequence[str]) -> str:
    return "; ".join([*items[:MOST_NAMED], "…"] if len(items) > MOST_NAMED else items)


def by_severity(alerts: Sequence[Alert]) -> list[Alert]:
    return sorted(alerts, key=lambda alert: SEVERITIES.index(alert.severity))


def is_countable(protocol: Protocol, kind: Fallback) -> bool:
    """Whether the number of such fallbacks tells nothing of the actions.

    A context's fault shows whether or not a rule held the decision back. The others show only where none did.
    """
    if kind in (Fallback.missing_context, Fallback.implausible_context):
        return True
    from_actions = remembered(protocol.model.learner_variables) - {LAG_OUTCOME}
    return not protocol.model.past.has_rules and not (kind is Fallback.undefined_term and from_actions)


class Watch:
    def __init__(self, totals: LogTotals, trial: TrialState, now: datetime) -> None:
        self.totals, self.trial, self.now, self.protocol = totals, trial, now, trial.now.protocol

    def alerts(
        self, refusals: list[dict[str, Any]], events: list[dict[str, Any]], unscrubbed: int | None
    ) -> list[Alert]:
        """`unscrubbed` is the place of an event whose id may still lie in the database's files."""
        alerts = [
            *self._events(events, unscrubbed),
            *self._power(),
            *self._calendar(),
            *self._fallbacks(),
            *self._refusals(refusals),
            *self._implausible_outcomes(),
            *self._implausible_contexts(),
            *self._treatments(),
            *self._accrual(),
            *self._order(),
        ]
        return by_severity(alerts)

    def _passing(self, kind: str, severity: str, time: str, message: str) -> Alert:
        return Alert(kind, severity if time > (self.now - FRESH).isoformat() else INFO, time, message)

    def _by_day(self, kind: str, severity: str, time: str, message: str) -> Alert:
        """For what may follow from an action. Its hour would point to the decision."""
        alert = self._passing(kind, severity, f"{time[:10]}T23:59:59+00:00", message)
        return alert._replace(time=f"{time[:10]}T00:00:00+00:00")

    def _participants(self, name: str) -> str:
        return named(sorted(who for who, _ in self.totals.latest(name, MOST_NAMED + 1)))

    def _decisions(self, name: str) -> str:
        """How many there are, and the latest of them."""
        having = self.totals.latest(name, MOST_NAMED + 1)
        examples = sorted(((time, number, who) for who, tally in having for time, number in tally.examples))
        listed = named([f"participant {who}, decision {number}" for _, number, who in reversed(examples)])
        return f"{counted(self.totals[name], 'decision')} ({listed})"

    def _events(self, events: list[dict[str, Any]], unscrubbed: int | None) -> Iterator[Alert]:
        if paused := self.trial.paused:
            yield Alert("paused", WARNING, paused["recorded_at"], "The trial is paused, so no one is being treated.")
        advice = "Withdrawals, exclusions, erasures and a pause may have been undone. Apply them again."
        for event in events:
            if event["kind"] == "rollback":
                yield self._passing("rollback", CRITICAL, event["recorded_at"], f"{event['reason']} {advice}")
            elif event["kind"] == "loss":
                message = f"{event['text']} The re-randomization test is no longer exact."
                yield self._passing("loss", CRITICAL, event["recorded_at"], message)
            elif event["sequence"] == unscrubbed:
                message = (
                    "The id of someone who was erased or anonymized may still be in the database's files. Run that "
                    "command again, until it succeeds."
                )
                yield Alert("erasure", WARNING, event["recorded_at"], message)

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
        moved, level = self.trial.day_began or "", today - DAYS_BEHIND
        days = [day for day in map(int, self.totals.starting(ON_DAY)) if day < level]
        behind = [(day, tally.time) for day in days for _, tally in self.totals.latest(f"{ON_DAY}{day}")]
        if not (behind := [(day, time) for day, time in behind if time > moved]):
            return
        ahead = {who: tally.time for who, tally in self.totals.latest("days reached") if tally.amount > level}
        if len(behind) > sum(time > moved for time in ahead.values()):
            message = (
                f"The calendar is at day {today:,}, but the decisions of {counted(len(behind), 'participant')} have "
                f"reached only day {max(behind)[0]:,}. There is no {waiting} until they pass it. Check the enrolment "
                f"and the numbering of those who took it there ({named(sorted(ahead))}). If one is "
                "a test account, exclude it, which takes the calendar back."
            )
            yield Alert("calendar", WARNING, max(time for _, time in behind), message)

    def _fallbacks(self) -> Iterator[Alert]:
        for reason, count in self.totals.starting(FALLBACK).items():
            if (kind := Fallback.of(reason)) is Fallback.implausible_context:  # that has an alert of its own
                continue
            severity, time = CRITICAL if kind.blames_learner else WARNING, self.totals.time(FALLBACK + reason)
            if is_countable(self.protocol, kind):
                message = f"The fallback was used for {counted(count, 'decision')}, as {reason}."
                yield self._passing("fallback", severity, time, message)
            else:
                yield self._by_day("fallback", severity, time, f"The fallback was used, as {reason}.")
        if count := self.totals["unshared"]:
            time = self.totals.time("unshared")
            if is_countable(self.protocol, Fallback.learner_failure):
                message = f"The learner failed to take in {counted(count, 'outcome')} on arrival."
                yield self._passing("fallback", CRITICAL, time, message)
            else:
                yield self._by_day("fallback", CRITICAL, time, "The learner failed to take in an outcome on arrival.")

    def _refusals(self, refusals: list[dict[str, Any]]) -> Iterator[Alert]:
        for each in refusals:
            count = each["requests"]
            message = f"{counted(count, 'request')} {'were' if count > 1 else 'was'} refused, as {each['cause']}."
            yield self._passing("refusal", WARNING, each["last_at"], message)

    def _implausible_outcomes(self) -> Iterator[Alert]:
        low, high = self.protocol.plausible.get(OUTCOME, (-inf, inf))
        for name, severity, fate in (
            ("screened outcome", WARNING, "The learner has not been told"),
            ("implausible outcome", CRITICAL, "This trial's learner has been told"),
        ):
            if self.totals[name]:
                message = (
                    f"The outcome is implausible, outside {low:.4g} to {high:.4g}, for {self._decisions(name)}. "
                    f"{fate}. If it is wrong, send the right value, or null."
                )
                yield Alert("implausible_outcome", severity, self.totals.time(name), message)

    def _implausible_contexts(self) -> Iterator[Alert]:
        severity, fate = CRITICAL, "This trial's learner has been told"
        if self.protocol.screens:
            severity, fate = WARNING, "The fallback is used for such a decision"
        for contexts in self.totals.starting(IMPLAUSIBLE_CONTEXT):
            name = IMPLAUSIBLE_CONTEXT + contexts
            message = f"The context {contexts} is implausible for {self._decisions(name)}. {fate}."
            yield self._passing("implausible_context", severity, self.totals.time(name), message)

    def _treatments(self) -> Iterator[Alert]:
        totals = self.totals
        if totals["dose"]:
            message = (
                f"{counted(totals['dose'], 'participant')} had too many or too few treatments for the bounds "
                f"({self._participants('dose')}). Have someone who need not be blind read back their record."
            )
            yield self._passing("dose", WARNING, totals.time("dose"), message)
        if totals["breach"]:
            message = (
                "A phone that was offline broke the cooldown or the daily maximum, or used a schedule that had "
                "expired. Have someone who need not be blind read the export's column 'breach'."
            )
            yield self._by_day("breach", WARNING, totals.time("breach"), message)
        if totals["undelivered"]:  # a back end may report on treatments alone
            message = "The back end has reported a failed delivery. The export's column 'delivered' shows each one."
            yield self._by_day("delivery", WARNING, totals.time("undelivered"), message)
        if count := totals["never available"]:
            message = (
                f"{counted(count, 'participant')} had no treatment, as they were never available in their last "
                f"{UNAVAILABLE_DAYS} days ({self._participants('never available')})."
            )
            yield self._passing("unavailable", WARNING, totals.time("never available"), message)

    def _accrual(self) -> Iterator[Alert]:
        totals = self.totals
        if count := totals["silent"]:
            since = (datetime.fromisoformat(totals.time("silent")) + SILENT_AFTER).isoformat()
            message = f"No decision has been requested for {SILENT_AFTER.days} days by {count:,} of the participants."
            yield Alert("silent", WARNING, since, message)
        if totals["overdue"] > OVERDUE_SHARE * totals["counted"]:
            share = f"{totals['overdue']:,} of {totals['counted']:,} available decisions"
            message = f"The outcome is overdue or reported missing for {share}."
            yield Alert("overdue", WARNING, totals.time("overdue"), message)
        enrolled, planned = totals["enrolled"] - totals["excluded"], self.protocol.study.trial.participants
        if enrolled > planned:
            message = f"{enrolled:,} participants are enrolled, and the plan has {planned:,}."
            yield Alert("enrolment", WARNING, totals.time("enrolled"), message)

    def _order(self) -> Iterator[Alert]:
        if count := self.totals["out of order"]:
            message = (
                f"{count:,} of the decisions came after a later one of the same participant. Their lags may be unsound."
            )
            yield self._passing("out_of_order", WARNING, self.totals.time("out of order"), message)
        if self.totals["gap"]:
            message = (
                f"The decision's number jumped, skipping more than a day, for {self._decisions('gap')}. Check how the "
                "back end counts them."
            )
            yield self._passing("gap", WARNING, self.totals.time("gap"), message)
