"""What an operator does to a running trial. Each action is one sealed event, and is safe to repeat."""

import getpass
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from powerbandit.analysis.events import UNDONE
from powerbandit.errors import InputError
from powerbandit.service.deciding import days, requests
from powerbandit.service.deciding.history import ENROLMENT
from powerbandit.service.deciding.learners import LearnerError, Learners
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.errors import ConflictError, not_enrolled
from powerbandit.service.managing.amendment import changes, check_amendment
from powerbandit.service.storage import pool
from powerbandit.service.storage.schema import contributions, decisions, events, outcomes
from powerbandit.service.storage.store import Row, Writer
from powerbandit.trial.protocol import Protocol


@dataclass(frozen=True)
class Signature:
    """Who acts, and why. The back end's own withdrawals have neither."""

    operator: str | None = None
    reason: str | None = None

    @classmethod
    def of(cls, reason: str, operator: str | None) -> "Signature":
        if operator is None:
            with suppress(ImportError, KeyError, OSError):  # a container's or a service's user may have no name
                operator = getpass.getuser()
        return cls(requests.check_note(operator, "operator"), requests.check_note(reason, "reason"))


class Actions:
    """The actions of one transaction. Each returns its event, or the earlier one that it repeats."""

    def __init__(self, recorder: Recorder, writer: Writer, signature: Signature) -> None:
        self.recorder, self.writer, self.signature, self.trial = recorder, writer, signature, recorder.trial

    def add(self, kind: str, participant: str | None = None, /, **details: Any) -> Row:
        signature = self.signature
        return self.recorder.add_event(self.writer, kind, signature.operator, signature.reason, participant, details)

    def enrolment(self, participant: str) -> Row:
        if (row := self.writer.connection.execute(ENROLMENT, {"participant": participant}).mappings().first()) is None:
            raise not_enrolled()
        return row

    def _latest(self, kind: str, participant: str | None, otherwise: str) -> Row:
        query = sa.select(events).where(events.c.kind == kind, events.c.participant == participant)
        if (row := self.writer.connection.execute(query.order_by(-events.c.sequence)).mappings().first()) is None:
            raise ConflictError(otherwise)
        return parsed(row)

    def pause(self) -> Row:
        return self.trial.paused or self.add("pause")

    def resume(self) -> Row:
        return self.add("resume") if self.trial.paused else self._latest("resume", None, "The trial is not paused.")

    def withdraw(self, participant: str) -> Row:
        self.enrolment(participant)
        return self.trial.withdrawn.get(participant) or self.add("withdraw", participant)

    def exclude(self, participant: str) -> Row:
        self.enrolment(participant)
        if participant in self.trial.excluded:
            return self.trial.excluded[participant]
        self.leave_pool(participant)
        event = self.add("exclude", participant)
        self.settle_calendar()
        return event

    def settle_calendar(self) -> None:
        if details := days.taken_back(self.writer.connection, self.trial):
            self.recorder.add_event(self.writer, "day", details=details)

    def leave_pool(self, participant: str) -> None:
        share = pool.stored_contribution(self.writer.connection, participant) or []
        self.writer.head.pooled = pool.replaced(self.writer.head.pooled, share, [])

    def reinstate(self, participant: str, undo: str | None) -> Row:
        """It never guesses which of the two is meant, so a retry cannot go on to undo the other."""
        if undo not in (None, *UNDONE.values()):
            raise InputError(f"What is undone must be 'withdrawal' or 'exclusion', not {undo!r}.")
        self.enrolment(participant)
        states = {"withdraw": self.trial.withdrawn, "exclude": self.trial.excluded}
        in_force = [kind for kind, people in states.items() if participant in people]
        meant = [kind for kind in in_force if undo in (None, UNDONE[kind])]
        query = sa.select(events).where(events.c.kind == "reinstate", events.c.participant == participant)
        earlier = [parsed(row) for row in self.writer.connection.execute(query.order_by("sequence")).mappings()]
        if not meant:
            if repeated := [each for each in earlier if undo in (None, UNDONE[each["details"]["undoes"]])]:
                return repeated[-1]
            lacking = f"has no {undo} to undo" if undo else "is neither withdrawn nor excluded"
            raise ConflictError(f"The participant {lacking}.")
        undone, choose = meant[0], "Say which to undo, with --undo withdrawal or --undo exclusion."
        if len(meant) > 1:
            raise ConflictError(f"The participant is both withdrawn and excluded. {choose}")
        same = [each["details"]["undoes"] for each in earlier if each["reason"] == self.signature.reason]
        if undo is None and same and same[-1] != undone:
            raise ConflictError(
                f"Their {UNDONE[same[-1]]} was already undone for that reason, and their {UNDONE[undone]} stands. "
                f"{choose}"
            )
        if undone == "withdraw" and participant in self.trial.anonymized:
            raise ConflictError("The participant was anonymized, so no new decision can be made for them.")
        if undone == "exclude":
            share = pool.stored_contribution(self.writer.connection, participant) or []
            self.writer.head.pooled = pool.replaced(self.writer.head.pooled, [], share)
        remains = {"remains": next(kind for kind in in_force if kind != undone)} if len(in_force) > 1 else {}
        return self.add("reinstate", participant, undoes=undone, **remains)

    def amend(self, learners: Learners) -> Row:
        """Every learner is taught the whole log again, under the new protocol."""
        old, new, connection = self.trial.now.protocol, learners.protocol, self.writer.connection
        if new.checksum == old.checksum:
            return self._latest("amend", None, "That protocol is already in force.")
        self.writer.allow_long_work()
        check_amendment(old, new, connection.scalar(sa.select(sa.func.max(decisions.c.decision))) or 0)
        connection.execute(contributions.delete())
        learners.trial = self.trial  # it was prepared from a snapshot
        shares = every_contribution(connection, learners, self.writer.head.sequence)
        for who, numbers in shares.items():
            pool.store_contribution(connection, who, numbers)
        self.writer.head.pooled = pool.total_of(each for who, each in shares.items() if who not in self.trial.excluded)
        return self.add("amend", changes=changes(old, new), protocol=new.document)


def prepare_amendment(recorder: Recorder, new: Protocol) -> Learners:
    """The new protocol's learners, taught from a snapshot so that the trial's lock is held only for what came since."""

    def teach(connection: sa.Connection) -> Learners:
        trial = TrialState(recorder.store.first_protocol).catch_up(connection)
        check_amendment(trial.now.protocol, new, 0)
        learners = Learners(recorder.store, new, recorder.policy, trial, TimeLimit())
        every_contribution(connection, learners, connection.scalar(sa.select(sa.func.max(outcomes.c.sequence))) or 0)
        return learners

    return recorder.store.read(teach)


def every_contribution(connection: sa.Connection, learners: Learners, until: int) -> dict[str, list[float]]:
    """A participant whose learner fails has none."""
    shares = {}
    if learners.randomizer.pools:
        for who in connection.scalars(
            sa.select(outcomes.c.participant).where(outcomes.c.sequence <= until).distinct()
        ).all():
            with suppress(LearnerError):
                shares[who] = learners.contribution(connection, who, until)
    return shares
