"""What is in force in a trial, as a function of its events. The server, the audit and the export all get it here."""

import json
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.design.bounds import Bounds
from powerbandit.service.storage.schema import events
from powerbandit.service.storage.store import Row, Store
from powerbandit.trial.protocol import Protocol
from powerbandit.trial.timetable import Timetable

_AFTER = sa.select(events).where(events.c.sequence > sa.bindparam("after")).order_by(events.c.sequence)


@dataclass(frozen=True, eq=False)
class InForce:
    """What holds for the rows after the place `since`."""

    since: int
    protocol: Protocol
    bounds: Bounds
    day: int = 0
    learned_until: int = 0
    """The place of the learner's last update. It matters only with `policy.update_days`."""

    @cached_property
    def timetable(self) -> Timetable:
        return Timetable.of(self.protocol.study)

    def known_to_learner(self, sequence: int) -> int:
        """The last place whose outcome the learner of the decision at `sequence` has taken in."""
        return sequence - 1 if self.timetable.learns_at_once else self.learned_until


class TrialState:
    def __init__(self, first: Protocol) -> None:
        self.timeline = [InForce(0, first, first.bounds)]
        self.last_event = 0
        self.day_began: str | None = None
        self._moves: list[int] = []
        self.paused: Row | None = None
        self.withdrawn: dict[str, Row] = {}
        self.excluded: dict[str, Row] = {}
        self.review: Row | None = None
        """The latest solving of the bounds under the protocol in force."""
        self.review_due = False
        self.erasures: list[Row] = []
        self.anonymized: dict[str, Row] = {}
        """By their pseudonyms."""
        self.removals: list[Row] = []
        """The erasures and the anonymizations, which changed earlier rows."""

    @property
    def now(self) -> InForce:
        return self.timeline[-1]

    @property
    def day_moved(self) -> int:
        """The place of the calendar's last move."""
        return self.day_moved_before(0)

    def day_moved_before(self, moves: int) -> int:
        """The place of the move that came so many before the last, or 0."""
        return self._moves[-1 - moves] if moves < len(self._moves) else 0

    def seed(self, store: Store, participant: str) -> int | None:
        """What a user's learner is given for the participant. It follows from their id, so anonymizing keeps it."""
        event = self.anonymized.get(participant)
        return store.seed(participant) if event is None else event["details"]["seed"]

    def at(self, sequence: int) -> InForce:
        return self.timeline[max(0, bisect_left(self.timeline, sequence, key=lambda each: each.since) - 1)]

    def catch_up(self, connection: sa.Connection) -> "TrialState":
        for row in connection.execute(_AFTER, {"after": self.last_event}).mappings():
            self.apply(row)
        return self

    def apply(self, row: Row) -> None:
        self.last_event = row["sequence"]
        if effect := _EFFECTS.get(row["kind"]):
            effect(self, parsed(row))

    def _change(self, event: Row, *, update_learner: bool = False, **changes: Any) -> None:
        place = event["sequence"]
        learned_until = place if update_learner else self.now.learned_until
        self.timeline.append(replace(self.now, since=place, learned_until=learned_until, **changes))

    def _pause(self, event: Row) -> None:
        self.paused = event

    def _resume(self, event: Row) -> None:
        self.paused = None

    def _withdraw(self, event: Row) -> None:
        self.withdrawn[event["participant"]] = event

    def _exclude(self, event: Row) -> None:
        if event["participant"] is not None:  # else they have since been erased
            self.excluded[event["participant"]] = event
        self._change(event, update_learner=True)

    def _reinstate(self, event: Row) -> None:
        if event["details"]["undoes"] == "withdraw":
            self.withdrawn.pop(event["participant"], None)
        else:
            self.excluded.pop(event["participant"], None)
            self._change(event, update_learner=True)

    def _erase(self, event: Row) -> None:
        self.erasures.append(event)
        self.removals.append(event)
        self._change(event, update_learner=True)

    def _anonymize(self, event: Row) -> None:
        self.removals.append(event)
        if (pseudonym := event["participant"]) is not None:  # else they have since been erased
            self.anonymized[pseudonym] = event
            self.withdrawn.setdefault(pseudonym, event)

    def _amend(self, event: Row) -> None:
        protocol, self.review = _protocol(json.dumps(event["details"]["protocol"])), None
        self._change(event, update_learner=True, protocol=protocol, bounds=protocol.bounds)

    def _day(self, event: Row) -> None:
        day, self.day_began = event["details"]["day"], event["details"].get("began", event["recorded_at"])
        self._moves.append(event["sequence"])
        due = self.now.timetable.updates_between(self.now.day, day)
        self.review_due = self.now.timetable.reviews_between(self.now.day, day)
        self._change(event, update_learner=due, day=day)

    def _replan(self, event: Row) -> None:
        self.review, self.review_due = event, False
        self._change(event, bounds=Bounds(np.array([event["details"]["floors"]], dtype=float)))


_EFFECTS: dict[str, Callable[[TrialState, Row], None]] = {
    "pause": TrialState._pause,
    "resume": TrialState._resume,
    "withdraw": TrialState._withdraw,
    "exclude": TrialState._exclude,
    "reinstate": TrialState._reinstate,
    "erase": TrialState._erase,
    "anonymize": TrialState._anonymize,
    "amend": TrialState._amend,
    "day": TrialState._day,
    "replan": TrialState._replan,
}


def parsed(row: Row) -> dict[str, Any]:
    """An event as its readers see it."""
    return {key: value for key, value in row.items() if key != "seal"} | {"details": json.loads(row["details"])}


@lru_cache(maxsize=16)
def _protocol(text: str) -> Protocol:
    return Protocol(json.loads(text))
