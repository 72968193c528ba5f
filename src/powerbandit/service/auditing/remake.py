"""The rows of a log, made again one at a time by the code that first made them."""

import json
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.analysis.events import LOSSES, is_reported
from powerbandit.policies.base import Policy
from powerbandit.service.auditing.export import summary
from powerbandit.service.deciding import schedules
from powerbandit.service.deciding.breaches import EXPIRED
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.learners import LearnerError
from powerbandit.service.deciding.randomize import Decider, is_screened
from powerbandit.service.deciding.review import replanned
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.managing.manage import every_contribution
from powerbandit.service.storage import pool, schema
from powerbandit.service.storage.store import Head, Row, Store

TOLERANCE = 1e-9
"""Another machine may round a logarithm differently. Edits of any size are found by the seals."""
DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError, ArithmeticError)
"""An edit by hand can leave anything behind."""

ERASED = "they drew on a participant who has since been erased"
BROKE_DOWN = "format 1 made them after the learner's arithmetic had broken down"


class Remake:
    """Give it every row in order: to `problems`, or to `follow` if only the working totals are wanted."""

    def __init__(self, store: Store, connection: sa.Connection, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.connection, self._policy, self._limit = store, connection, policy, limit
        self.trial, self.head = TrialState(store.first_protocol), Head()
        self.decider = Decider(store, self.trial, policy, limit)
        self.contributions: dict[str, list[float]] = {}
        self.actions: list[dict[str, Any]] = []
        self.partly_checked: dict[str, list[int]] = defaultdict(list)
        self.timed_out, self._why_partly, self._reviews_as_logged = False, Counter[str](), 0
        removals = sa.select(schema.events).where(schema.events.c.kind.in_(["erase", "anonymize"]))
        sealed = [
            parsed(row)
            for row in connection.execute(removals).mappings()
            if row["seal"] == store.seal(schema.events, row)
        ]
        self._erasures = [event for event in sealed if event["kind"] == "erase"]
        self.trial.anonymized = {event["participant"]: event for event in sealed if event["kind"] == "anonymize"}
        self._removed = sorted(place for each in self._erasures for place in each["details"]["removed"])

    def erased_between(self, start: int, stop: int) -> int:
        return bisect_left(self._removed, stop) - bisect_left(self._removed, start)

    def total_of(self, contributions: dict[str, list[float]]) -> str:
        return pool.total_of(each for who, each in contributions.items() if who not in self.trial.excluded)

    def warnings(self) -> tuple[str, ...]:
        partly = [
            f"{count:,} of the decisions could be checked only by their seal and draw, as {why}. With --json, "
            "seal_and_draw_only lists them."
            for why, count in self._why_partly.items()
        ]
        if count := self._reviews_as_logged:
            partly.append(f"{count:,} of the reviews of the bounds could be checked only by their seal, as {ERASED}.")
        losses = [each for each in self.actions if each["kind"] in LOSSES]
        return (*partly, *(each["reason" if each["kind"] == "rollback" else "text"] for each in losses))

    def problems(self, table: sa.Table, row: Row) -> list[str]:
        self.head.sequence = row["sequence"] - 1
        checks = {
            schema.schedules: self._check_schedule,
            schema.decisions: self._check_decision,
            schema.unused: self._check_decision,
            schema.outcomes: self._check_outcome,
            schema.events: self._check_review,
        }
        problems: list[str] = []
        try:
            if table in checks:
                problems += checks[table](row)
            self.follow(table, row)
        except DAMAGE as error:
            problems.append(f"it cannot be made again ({type(error).__name__})")
        return problems

    def follow(self, table: sa.Table, row: Row) -> None:
        """Bring the trial's state and the pool up to this row."""
        if table is schema.events:
            self._follow_event(row)
        elif _changed_the_pool(table, row):
            self._share(row)

    def _follow_event(self, row: Row) -> None:
        excluded = len(self.trial.excluded)
        self.trial.apply(row)
        if is_reported(row):
            self.actions.append(summary(parsed(row)))
        if amended := self.trial.now.protocol is not self.decider.protocol:
            self.decider = Decider(self.store, self.trial, self._policy, self._limit)
            self.contributions = every_contribution(self.connection, self.decider.learners, row["sequence"])
        if amended or excluded != len(self.trial.excluded):
            self.head.pooled = self.total_of(self.contributions)
        if self.trial.now.learned_until == row["sequence"]:
            self.head.learned_pool = self.head.pooled

    def _share(self, row: Row) -> None:
        who, learners = row["participant"], self.decider.learners
        if not learners.randomizer.pools:
            return
        try:
            new = learners.contribution(self.connection, who, row["sequence"])
        except LearnerError as error:
            self.timed_out |= Fallback.of(str(error)) is Fallback.timeout
            return
        if who not in self.trial.excluded:
            self.head.pooled = pool.replaced(self.head.pooled, self.contributions.get(who, []), new)
        self.contributions[who] = new

    def _check_review(self, row: Row) -> Iterator[str]:
        if row["kind"] != "replan":
            return
        if any(each["details"]["enrolment"][0] < row["sequence"] < each["sequence"] for each in self._erasures):
            self._reviews_as_logged += 1
            return
        logged = parsed(row)["details"]["floors"]
        remade = replanned(self.connection, self.trial, self.decider.learners.scheme, self.head.sequence)["floors"]
        if logged != remade:
            yield f"the log has the floors {logged}, and the audit {remade}"

    def _check_outcome(self, row: Row) -> Iterator[str]:
        if bool(row["screened"]) != is_screened(self.decider.protocol, row["value"]):
            yield "the outcome's screening does not follow from the protocol"

    def _check_schedule(self, row: Row) -> Iterator[str]:
        """An anonymized participant's draws cannot be made again, as they followed from the id."""
        who, logged = row["participant"], list(schedules.entries_in(row).values())
        if self.trial.paused or who in self.trial.withdrawn or who in self.trial.excluded:
            yield "the schedule was issued while treatment was withheld"
        numbers = range(row["first"], row["first"] + row["count"])
        earlier = schedules.overlapping(self.connection, who, numbers, self.head.sequence)
        standing = schedules.standing(self.connection, earlier, numbers)
        remade = schedules.draw_entries(self.store, self.trial.now.bounds, who, numbers, standing, row["sequence"], "")
        if not _agree([entry.probs for entry in logged], [entry.probs for entry in remade]):
            yield "the schedule's probabilities do not follow from the bounds"
        if who not in self.trial.anonymized and [each.action for each in logged] != [each.action for each in remade]:
            yield "the schedule does not follow from its draws"

    def _check_decision(self, row: Row) -> Iterator[str]:
        who = row["participant"]
        if who in self.trial.withdrawn and not row["offline"]:
            yield "the participant had withdrawn"
        if self.trial.review_due:
            yield "the bounds should have been solved again before it"
        history = self.decider.histories.at(self.connection, who, self.head.sequence)
        failure = row["fallback"] if row["fallback"] and Fallback.of(row["fallback"]).blames_learner else None
        remade = self.decider.decide(self.connection, self.head, history, row, failure)
        failed_now = failure is None and remade["fallback"] and Fallback.of(remade["fallback"]).blames_learner
        self.timed_out |= bool(failed_now) and Fallback.of(remade["fallback"]) is Fallback.timeout
        logged = json.loads(row["workings"])
        if "proposal" in logged and not row["fallback"] and (why := self._why_as_logged(row, bool(failed_now))):
            self.partly_checked[who].append(row["decision"])
            self._why_partly[why] += 1
            proposal = np.array([logged["proposal"]], dtype=float)
            remade = self.decider.decide(self.connection, self.head, history, row, proposal=proposal)
        yield from _differences(row, remade)

    def _why_as_logged(self, row: Row, failed_now: bool) -> str | None:
        """Why the learner's proposal must be taken as logged, if it must."""
        known, place = self.trial.now.known_to_learner(row["sequence"]), row["sequence"]
        for details in (each["details"] for each in self._erasures if self.decider.learners.randomizer.pools):
            if (
                details["first_outcome"] is not None
                and details["first_outcome"] <= known
                and place < details["left_pool"]
            ):
                return ERASED
        return BROKE_DOWN if failed_now and schema.is_of_format_1(row) and self._policy is None else None


def _changed_the_pool(table: sa.Table, row: Row) -> bool:
    """An outcome does, and a report that replaces an answer, unless the learner failed on it."""
    if table is schema.decisions and row["replaces"] is not None:
        return not json.loads(row["workings"]).get("unshared")
    return table is schema.outcomes and not row["unshared"]


def _agree(one: Any, other: Any) -> bool:
    with suppress(ValueError):
        return bool(np.max(np.abs(np.subtract(one, other)), initial=0.0) <= TOLERANCE)
    return False


def _differences(row: Row, remade: Row) -> Iterator[str]:
    logged, workings = json.loads(row["workings"]), json.loads(remade["workings"])
    if row["action"] != remade["action"]:
        yield f"the log has the action {row['action']}, and the audit {remade['action']}"
    if row["withheld"] != remade["withheld"]:
        yield f"the log has it withheld as {row['withheld']}, and the audit as {remade['withheld']}"
    if remade.get("breach") != (None if row["breach"] == EXPIRED else row["breach"]):
        yield f"the log has the breach {row['breach']}, and the audit {remade.get('breach')}"
    if not _agree([row["prob"], *logged.get("probs", [])], [remade["prob"], *workings.get("probs", [])]):
        yield f"the log has the probability {row['prob']!r}, and the audit {remade['prob']!r}"
    elif not schema.is_of_format_1(row) and not _agree(logged.get("proposal", 0), workings.get("proposal", 0)):
        yield f"the log has the proposal {logged.get('proposal')}, and the audit {workings.get('proposal')}"
