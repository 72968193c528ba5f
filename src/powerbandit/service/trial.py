"""A running trial, for a Python back end or for the HTTP server."""

import logging
import os
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import pandas as pd
import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.policies.base import Policy
from powerbandit.service import answers
from powerbandit.service.auditing.audit import Audit, audit, check_policy
from powerbandit.service.auditing.export import export, summary
from powerbandit.service.auditing.listing import export_events
from powerbandit.service.deciding import record, requests
from powerbandit.service.deciding.randomize import BY_PHONE
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.errors import ConflictError as ConflictError
from powerbandit.service.errors import NotFoundError as NotFoundError
from powerbandit.service.errors import RefusedError, UnavailableError
from powerbandit.service.managing import erasure, reapply, restoration
from powerbandit.service.managing.manage import Actions, Signature, prepare_amendment
from powerbandit.service.monitoring.refusals import Refusals
from powerbandit.service.monitoring.status import Monitor
from powerbandit.service.storage import schema
from powerbandit.service.storage.store import Row, Store, Writer, timestamp
from powerbandit.trial.protocol import Protocol, ProtocolSource, load_protocol

T = TypeVar("T")
POLICY_TIMEOUT = 2.0
SLACK = 6.0
"""Seconds that a request may wait for the database, beyond the policy's own limit."""

logger = logging.getLogger("powerbandit")


class Trial:
    """The planned policy and wrapper, run on a database. Threads may share one; processes may share the database.

    Every method that writes is safe to repeat, and returns only once its row is durable. If the database does not
    answer in time, it raises a `TimeoutError`.

    Parameters
    ----------
    protocol
        The protocol that the trial began with, or any that it was amended to. The latest is the one that runs.
    db
        A SQLite file or a database URL. By default, `trial.db` beside the protocol.
    policy
        Your own, if the protocol was planned with it. It must give back the decisions that are already logged.
    read_only
        Change nothing in the database, whatever its format.
    resume
        Refuse to start a new trial.
    policy_timeout
        Seconds after which a decision falls back from your own policy to even odds.

    Examples
    --------
    >>> from powerbandit import plan
    >>> study = {"trial": {"participants": 20, "days": 10}, "effect": {"coefficients": [0.8]}, "outcome": {"sd": 1}}
    >>> with Trial(plan(study, trials=20).protocol, "trial.db") as trial:
    ...     enrolment = trial.enroll("0071")
    ...     answer = trial.decide("0071", 0)
    ...     stored = trial.record_outcome("0071", 0, 1.2)
    >>> answer["prob"], stored["revision"]
    (0.5, 1)
    """

    def __init__(
        self,
        protocol: ProtocolSource,
        db: str | os.PathLike[str] | None = None,
        *,
        policy: Policy | None = None,
        read_only: bool = False,
        resume: bool = False,
        policy_timeout: float = POLICY_TIMEOUT,
    ) -> None:
        self._protocol, self._policy, self._probed = load_protocol(protocol), policy, 0.0
        if db is None:
            if isinstance(protocol, Protocol):
                raise InputError("Give db, the SQLite file or database URL for the trial.")
            db = Path(protocol).with_name("trial.db")
        if not 0 < policy_timeout <= 60:
            raise InputError(f"The policy's timeout must be above 0 and at most 60 seconds, not {policy_timeout}.")
        if policy is not None or (self._decides and not read_only):
            self._protocol.randomizer(policy)  # a wrong one is refused before a database is made
        create, patience = not (read_only or resume), policy_timeout + SLACK
        self._store = Store(db, self._protocol, read_only=read_only, create=create, patience=patience)
        self._recorder = Recorder(self._store, policy, TimeLimit(None if policy is None else policy_timeout))
        self._refusals = Refusals(self._recorder)
        self._monitor = Monitor(self._recorder, self._refusals)
        self._close = weakref.finalize(self, _close, self._refusals, self._store, os.getpid())
        if policy is not None and not read_only:
            try:
                check_policy(self._store, policy, TimeLimit(policy_timeout))
            except BaseException:
                self.close()
                raise

    _decides = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave a SQLite trial whole, in one file."""
        if self._close.alive:
            self._close()
        else:  # it was used again after it was closed
            self._store.backend.close(wrote=not self._store.read_only)

    def enroll(
        self, participant: str, *, entry_day: int | None = None, start: date | str | None = None
    ) -> dict[str, Any]:
        """`start` is the date of the participant's day 0 where they live. It puts them on the trial's calendar.

        Or `entry_day` is the day of that calendar on which their decision 0 falls. With neither, that is guessed from
        when their first decisions arrive.
        """
        recorder = self._recorder
        with self._request(participant):
            entry = requests.check_entry_day(entry_day), requests.check_start(start)
            if None not in entry:
                raise RefusedError("Give start or entry_day, not both. Each says when the participant begins.")
            return recorder.write(
                lambda writer: answers.enrolment(recorder.trial, record.enrolment(writer, participant, *entry))
            )

    def withdraw(self, participant: str) -> dict[str, Any]:
        """Make no more decisions for the participant. Their log stays, and earlier outcomes may still come."""

        def work(writer: Writer) -> dict[str, Any]:
            (actions := Actions(self._recorder, writer, Signature())).withdraw(participant)
            return answers.enrolment(actions.trial, actions.enrolment(participant))

        with self._request(participant):
            return self._recorder.write(work)

    def schedule(self, participant: str, first: int, count: int) -> list[dict[str, Any]]:
        """Actions for `count` decisions from `first` on, which a phone may use offline until each one's `expires_at`.

        A decision's entry is the same in every schedule. The list ends with the participant's last decision, and is
        empty while the trial is paused or they are excluded.
        """
        with self._request(participant):
            numbers = self._key(participant, first)["decision"], requests.check_count(count)
            entries = self._recorder.write(
                lambda writer: record.schedule(self._recorder, writer, participant, *numbers)
            )
            return answers.schedule(self._protocol.model.arm_names, entries)

    def decide(
        self,
        participant: str,
        decision: int,
        *,
        available: bool = True,
        context: Mapping[str, Any] | None = None,
        offline: bool = False,
        held_back: bool = False,
    ) -> dict[str, Any]:
        """Randomize once. `decision` counts the participant's own decision times from 0, available or not.

        `offline` reports that the phone followed its schedule instead, which replaces any answer that never reached
        it. `held_back` adds that the participant was available, but the phone's cooldown or daily maximum applied.
        """
        model = self._recorder.trial.now.protocol.model
        with self._request(participant):
            request = self._key(participant, decision) | {
                "available": requests.check_flag(available, "available"),
                "context": requests.canonical_context(model, {} if context is None else context),
                "offline": requests.check_flag(offline, "offline") or None,
                "withheld": BY_PHONE if requests.check_flag(held_back, "held_back") else None,
            }
            if held_back and not (offline and available and model.past.has_rules):
                raise RefusedError(
                    "held_back is for an offline decision at which the participant was available, in a study with a "
                    "cooldown or a daily maximum."
                )
            return answers.decision(model.arm_names, record.decide(self._recorder, request))

    def record_outcome(
        self, participant: str, decision: int, value: float | None, *, revision: int | None = None
    ) -> dict[str, Any]:
        """Store an outcome, or correct it. None means missing.

        Every revision is kept, and repeating the latest adds none.
        With `revision`, counted from 1, a delayed retry cannot undo a later correction.
        """
        recorder = self._recorder
        with self._request(participant):
            key, value = self._key(participant, decision), requests.check_outcome(self._protocol.model, value)
            answer = recorder.write(
                lambda writer: answers.outcome(recorder.trial, record.outcome(recorder, writer, key, value, revision))
            )
        if answer["implausible"]:
            logger.warning("The outcome of decision %d of %r is implausible.", decision, participant)
        return answer

    def record_delivery(
        self, participant: str, decision: int, delivered: bool, *, revision: int | None = None
    ) -> dict[str, Any]:
        """Store whether the assigned action reached the participant. The learner and the analysis do not read it."""
        with self._request(participant):
            key, flag = self._key(participant, decision), requests.check_flag(delivered, "delivered")
            return answers.delivery(
                self._recorder.write(lambda writer: record.delivery(self._recorder, writer, key, flag, revision))
            )

    def participant(self, participant: str) -> dict[str, Any]:
        """What is stored of a participant, with their counts of decisions and treatments. It is not blind."""
        who = requests.check_id(participant)
        return self._read(lambda connection, trial: answers.read_participant(connection, trial, who), SLACK)

    def decision(self, participant: str, decision: int) -> dict[str, Any]:
        """A stored decision, with its context, its outcome's revisions and its delivery. It is not blind."""
        key = self._key(requests.check_id(participant), decision)
        return self._read(lambda connection, trial: answers.read_decision(connection, trial, key), SLACK)

    def pause(self, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """Answer every new decision with no treatment, without randomizing it, until `resume`.

        Like each action below, it returns its sealed event. `operator` is by default the name of the logged-in user.
        """
        return self._act(Signature.of(reason, operator), Actions.pause)

    def resume(self, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """End a pause."""
        return self._act(Signature.of(reason, operator), Actions.resume)

    def amend(self, to: ProtocolSource, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """Carry on under the protocol `to`, with other participants, days, bounds or parameters of the policy."""
        signature, learners = Signature.of(reason, operator), prepare_amendment(self._recorder, load_protocol(to))
        return self._act(signature, lambda actions: actions.amend(learners))

    def exclude(self, participant: str, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """Take the participant out of the learner and the analysis. Their log stays, and they get no more treatment."""
        who = requests.check_id(participant)
        return self._act(Signature.of(reason, operator), lambda actions: actions.exclude(who))

    def reinstate(
        self, participant: str, reason: str, *, operator: str | None = None, undo: str | None = None
    ) -> dict[str, Any]:
        """Undo the participant's "withdrawal" or "exclusion". If they have both, `undo` must say which."""
        who = requests.check_id(participant)
        return self._act(Signature.of(reason, operator), lambda actions: actions.reinstate(who, undo))

    def erase(self, participant: str, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """Remove the participant, id included, from the database and its files. It cannot be undone."""
        return self._take_out(erasure.erase, "erased", participant, Signature.of(reason, operator))

    def anonymize(self, participant: str, reason: str, *, operator: str | None = None) -> dict[str, Any]:
        """Remove the participant's id, undeclared contexts and free text, and keep their numbers. It cannot be undone.

        They are withdrawn, and stay in the learner and the analysis under a random name, which the event gives.
        """
        return self._take_out(erasure.anonymize, "anonymized", participant, Signature.of(reason, operator))

    def _take_out(
        self, how: Callable[[Recorder, Writer, Signature, str], Row], done: str, participant: str, signature: Signature
    ) -> dict[str, Any]:
        recorder, who = self._recorder, requests.check_id(participant)
        try:
            event = recorder.write(lambda writer: how(recorder, writer, signature, who))
        except NotFoundError:
            finished = " Clearing the files, which was interrupted, is now complete." if erasure.scrub(recorder) else ""
            raise NotFoundError(f"The participant was never enrolled, or is already {done}.{finished}") from None
        erasure.scrub(recorder)
        return summary(event)

    def reapply(self, source: Any, reason: str, *, operator: str | None = None) -> list[dict[str, Any]]:
        """After a restore or a failover, put back what it lost. Returns the events that say what was done.

        `source` is a file or a frame: a later `export_events`, or a column `participant` of those who have withdrawn.
        Rows go back if their seals hold and the database has added none since. Otherwise their loss is recorded, and
        the withdrawals, exclusions, anonymizations and erasures among them are applied again.
        """
        recorder, signature, records = self._recorder, Signature.of(reason, operator), reapply.read_records(source)

        def put_back(writer: Writer) -> tuple[list[Row], list[tuple[str, str]]]:
            restored = restoration.restore(recorder, writer, signature, records)
            return restored, reapply.lost_actions(writer.connection, recorder.trial, records)

        restored, undone = recorder.write(put_back)
        done = [*map(summary, restored), *(self._apply_again(kind, who, signature) for kind, who in undone)]
        erasure.scrub(recorder)
        return done

    def _apply_again(self, kind: str, participant: str, signature: Signature) -> dict[str, Any]:
        """The files are left to be cleared last, so that a failure there holds up no one's withdrawal."""
        recorder = self._recorder
        if kind in ("erase", "anonymize"):
            return summary(
                recorder.write(lambda writer: getattr(erasure, kind)(recorder, writer, signature, participant))
            )
        return self._act(signature, lambda actions: getattr(actions, kind)(participant))

    def status(self) -> dict[str, Any]:
        """Accrual, data quality, information and alerts. It is blind to the effect."""
        return self._monitor.status()

    def export(self) -> pd.DataFrame:
        """The scientist's log: one row for each decision, with its latest outcome and what it knew."""
        return self._read(partial(export, self._store))

    def export_events(self) -> pd.DataFrame:
        """Everything that happened, in order: a row for each row of the log. `reapply` can put them back."""
        return self._store.read(export_events)

    def audit(self) -> Audit:
        """Check every row's seal, and make every decision again from the log alone."""
        return audit(self._store, self._policy)

    def _ready(self, seconds: float) -> None:
        """Raise unless a decision could be stored now. At most once a second, that is tried with a real write."""

        def probe(writer: Writer) -> None:
            if time.monotonic() > self._probed + 1:
                writer.connection.execute(schema.trial.update().values(probed_at=timestamp()))

        self._recorder.write(probe, time.monotonic() + seconds)
        if time.monotonic() > self._probed + 1:
            self._probed = time.monotonic()

    def _key(self, participant: str, decision: int) -> dict[str, Any]:
        model = self._recorder.trial.now.protocol.model
        return {"participant": participant, "decision": requests.check_decision(model, decision, amendable=True)}

    def _act(self, signature: Signature, work: Callable[[Actions], Row]) -> dict[str, Any]:
        return summary(self._recorder.write(lambda writer: work(Actions(self._recorder, writer, signature))))

    def _read(self, work: Callable[[sa.Connection, TrialState], T], *seconds: float) -> T:
        first = self._store.first_protocol
        return self._store.read(lambda connection: work(connection, TrialState(first).catch_up(connection)), *seconds)

    @contextmanager
    def _request(self, participant: str) -> Iterator[None]:
        """A back end's request, which is counted if it is refused."""
        try:
            requests.check_id(participant)
            yield
        except sa.exc.SQLAlchemyError:
            self._refusals.note(UnavailableError.cause)
            raise
        except RefusedError as error:
            self._refusals.note(error.cause)
            self._refusals.save()
            raise
        self._refusals.save()


class Console(Trial):
    """A trial that is opened only to be managed, and so needs no copy of a user's policy unless it is amended."""

    _decides = False


def _close(refusals: Refusals, store: Store, process: int) -> None:
    if os.getpid() == process:  # a forked child must leave its parent's connections alone
        refusals.save()
        store.close()
