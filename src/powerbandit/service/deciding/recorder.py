"""One process's way of writing to a trial: a transaction at a time, with caches that are checked against the log."""

import json
import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import sqlalchemy as sa

from powerbandit.policies.base import Policy
from powerbandit.service.deciding.randomize import Decider
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.errors import UnavailableError
from powerbandit.service.storage import schema
from powerbandit.service.storage.store import Store, Writer

T = TypeVar("T")
SERVER = "powerbandit"
"""The operator of the events that nobody asked for."""
MOST_WAITING = 200

logger = logging.getLogger("powerbandit")

_SEAL_AT = sa.union_all(
    *(sa.select(table.c.seal).where(table.c.sequence == sa.bindparam("place")) for table in schema.LOGGED)
)


class Recorder:
    def __init__(self, store: Store, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.policy, self.limit = store, policy, limit
        self._lock, self._waiting = threading.Lock(), threading.Semaphore(MOST_WAITING)
        self._seen: tuple[int, str | None] = (0, None)
        """The place and seal of the last row that this process knows to be committed."""
        self.others_until = 0
        """No other process has written past this place."""
        self.forget()

    def forget(self) -> None:
        self.trial = TrialState(self.store.first_protocol)
        self._decider: Decider | None = None

    @property
    def decider(self) -> Decider:
        if self._decider is None or self._decider.protocol is not self.trial.now.protocol:
            self._decider = Decider(self.store, self.trial, self.policy, self.limit)
        return self._decider

    def expects(self, participant: str, number: int) -> bool:
        """Whether this process has been deciding for the participant, and has not seen that decision. It is a guess."""
        history = None if (decider := self._decider) is None else decider.histories.current(participant, 0)
        return history is not None and not history.made[number : number + 1].any()

    def write(self, work: Callable[[Writer], T], deadline: float | None = None) -> T:
        """Do `work` in one transaction, with `trial` up to date. It may be run again if the connection is lost."""
        deadline = deadline or time.monotonic() + self.store.patience
        if not self._waiting.acquire(blocking=False):
            raise UnavailableError("too many requests are waiting")
        try:
            if not self._lock.acquire(timeout=max(0.0, deadline - time.monotonic())):
                raise UnavailableError("earlier requests have not finished")
        finally:
            self._waiting.release()
        try:
            return self.store.retrying(lambda: self._attempt(work), deadline)
        finally:
            self._lock.release()

    def _attempt(self, work: Callable[[Writer], T]) -> T:
        while True:
            start = writer = None
            try:
                with self.store.writing() as writer:
                    start = writer.head.sequence
                    if intact := self._catch_up(writer):
                        self._seen = start, writer.head.last_seal
                        result = work(writer)
            except BaseException:
                if writer is not None and writer.head.sequence != start:  # the caches may hold what was rolled back
                    self.forget()
                raise
            self._seen = writer.head.sequence, writer.head.last_seal
            if intact:
                return result

    def _catch_up(self, writer: Writer) -> bool:
        """Read what other processes have written. False if the log has lost rows, which is then put on record."""
        head, (place, seal) = writer.head, self._seen
        if (place, seal) == (head.sequence, head.last_seal) and self.trial.last_event == (head.last_event or 0):
            return True
        self.others_until = head.sequence
        intact = place <= head.sequence and seal in (None, writer.connection.scalar(_SEAL_AT, {"place": place}))
        removals = len(self.trial.removals)
        if intact and self.trial.last_event != (head.last_event or 0):
            self.trial.catch_up(writer.connection)
        if not intact or len(self.trial.removals) > removals:
            self.forget()
            self.trial.catch_up(writer.connection)
        unseen = (each["details"] for each in self.trial.removals if each["sequence"] > place)
        if intact or any(place in details.get("removed", ()) or place in details["rewritten"] for details in unseen):
            return True
        reason = f"The log had reached place {place:,}, and has lost rows, as after a failover or a restore."
        logger.critical("%s Apply withdrawals again.", reason)
        self.add_event(writer, "rollback", SERVER, reason, details={"had_reached": place})
        return False

    def add_event(
        self,
        writer: Writer,
        kind: str,
        operator: str | None = SERVER,
        reason: str | None = None,
        participant: str | None = None,
        details: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        """Change the pool first, as an event may bring the learner up to date with it."""
        about = {"kind": kind, "operator": operator, "reason": reason, "participant": participant}
        row = writer.append(schema.events, about | {"details": json.dumps(details or {})})
        self.trial.apply(row)
        if self.trial.now.learned_until == row["sequence"]:
            writer.head.learned_pool = writer.head.pooled
        return parsed(row)
