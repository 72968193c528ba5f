"""The rows of a log, made again one at a time by the code that first made them."""

import json
from bisect import bisect_left
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.analysis.events import is_reported
from powerbandit.policies.base import Policy
from powerbandit.service.auditing.export import summary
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


class Replay:
    def __init__(self, store: Store, connection: sa.Connection, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.connection, self._policy, self._limit = store, connection, policy, limit
        self.trial, self.head = TrialState(store.first_protocol), Head()
        self.decider = Decider(store, self.trial, policy, limit)
        self.contributions: dict[str, list[float]] = {}
        self.actions: list[dict[str, Any]] = []
        self.partly_checked: dict[str, list[int]] = defaultdict(list)
        self.timed_out, self._why_partly, self._reviews_as_logged = False, Counter[str](), 0
        self._erasures = []
        for row in connection.execute(sa.select(schema.events).where(schema.events.c.kind == "erase")).mappings():
            if row["seal"] == store.seal(schema.events, row):
                self._erasures.append(parsed(row))
        self._removed = sorted(place for each in self._erasures for place in each["details"]["removed"])

    def erased_between(self, start: int, stop: int) -> int:
        return bisect_left(self._removed, stop) - bisect_left(self._removed, start)

    def total_of(self, contributions: dict[str, list[float]]) -> str:
        return pool.total_of(own for who, own in contributions.items() if who not in self.trial.excluded)

    def warnings(self) -> tuple[str, ...]:
        partly = [
            f"{count:,} of the decisions could be checked only by their seal and draw, as {why}. With --json, "
            "seal_and_draw_only lists them."
            for why, count in self._why_partly.items()
        ]
        if count := self._reviews_as_logged:
            partly.append(f"{count:,} of the reviews of the bounds could be checked only by their seal, as {ERASED}.")
        return (*partly, *(each["reason"] for each in self.actions if each["kind"] == "rollback"))

    def problems(self, table: sa.Table, row: Row) -> list[str]:
        """Rows must come in order."""
        self.head.sequence = row["sequence"] - 1
        steps = {schema.decisions: self._decision, schema.outcomes: self._outcome, schema.events: self._event}
        try:
            return steps[table](row) if table in steps else []
        except DAMAGE as error:
            return [f"it cannot be replayed ({type(error).__name__})"]

    def _event(self, row: Row) -> list[str]:
        found = self._review(row) if row["kind"] == "replan" else []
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
        return found

    def _review(self, row: Row) -> list[str]:
        if any(each["details"]["enrolment"][0] < row["sequence"] < each["sequence"] for each in self._erasures):
            self._reviews_as_logged += 1
            return []
        logged, again = (
            parsed(row)["details"]["floors"],
            replanned(self.connection, self.trial, self.decider.learners.scheme, self.head.sequence),
        )
        return [f"the log has the floors {logged}, and the replay {again['floors']}"] * (logged != again["floors"])

    def _outcome(self, row: Row) -> list[str]:
        who, learners = row["participant"], self.decider.learners
        if learners.randomizer.pools and not row["unshared"]:
            try:
                new = learners.contribution(self.connection, who, row["sequence"])
            except LearnerError as error:
                self.timed_out |= Fallback.of(str(error)) is Fallback.timeout
            else:
                if who not in self.trial.excluded:
                    self.head.pooled = pool.replaced(self.head.pooled, self.contributions.get(who, []), new)
                self.contributions[who] = new
        wrong = bool(row["screened"]) != is_screened(self.decider.protocol, row["value"])
        return ["the outcome's screening does not follow from the protocol"] * wrong

    def _decision(self, row: Row) -> list[str]:
        who, now = row["participant"], self.trial.now
        found = ["the participant had withdrawn"] * (who in self.trial.withdrawn)
        if row["calendar_day"] == now.day + 1 and who not in self.trial.excluded:
            found.append("the calendar should have moved to its day")
        if self.trial.review_due:
            found.append("the bounds should have been solved again before it")
        history = self.decider.histories.at(self.connection, who, self.head.sequence)
        failure = row["fallback"] if row["fallback"] and Fallback.of(row["fallback"]).blames_learner else None
        again = self.decider.decide(self.connection, self.head, history, row, failure)
        failed_now = failure is None and again["fallback"] and Fallback.of(again["fallback"]).blames_learner
        self.timed_out |= bool(failed_now) and Fallback.of(again["fallback"]) is Fallback.timeout
        logged, replayed = json.loads(row["workings"]), json.loads(again["workings"])
        if "proposal" in logged and not row["fallback"] and (why := self._beyond_replay(row, bool(failed_now))):
            self.partly_checked[who].append(row["decision"])
            self._why_partly[why] += 1
            proposal = np.array([logged["proposal"]], dtype=float)
            again = self.decider.decide(self.connection, self.head, history, row, proposal=proposal)
            replayed = json.loads(again["workings"])
        return found + _differences(row, logged, again, replayed)

    def _beyond_replay(self, row: Row, failed_now: bool) -> str | None:
        """Why the learner's proposal must be taken as logged, if it must."""
        known, place = self.trial.now.known_to_learner(row["sequence"]), row["sequence"]
        for details in (each["details"] for each in self._erasures if self.decider.learners.randomizer.pools):
            if (
                details["first_outcome"] is not None
                and details["first_outcome"] <= known
                and place < details["left_pool"]
            ):
                return ERASED
        return BROKE_DOWN if failed_now and row["calendar_day"] is None and self._policy is None else None


def _differences(row: Row, logged: Row, again: Row, replayed: Row) -> list[str]:
    def agree(one: Any, other: Any) -> bool:
        with suppress(ValueError):
            return bool(np.max(np.abs(np.subtract(one, other)), initial=0.0) <= TOLERANCE)
        return False

    found = []
    if row["action"] != again["action"]:
        found.append(f"the log has the action {row['action']}, and the replay {again['action']}")
    if row["withheld"] != again["withheld"]:
        found.append(f"the log has it withheld as {row['withheld']}, and the replay as {again['withheld']}")
    if not agree([row["prob"], *logged.get("probs", [])], [again["prob"], *replayed.get("probs", [])]):
        found.append(f"the log has the probability {row['prob']!r}, and the replay {again['prob']!r}")
    elif row["calendar_day"] is not None and not agree(logged.get("proposal", 0), replayed.get("proposal", 0)):
        found.append(f"the log has the proposal {logged.get('proposal')}, and the replay {replayed.get('proposal')}")
    return found
