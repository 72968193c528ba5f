"""A running trial, for a Python back end or for the HTTP server."""

import json
import logging
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.planning.protocol import Protocol, ProtocolSource, load_protocol
from powerbandit.policies.base import Policy
from powerbandit.service import requests
from powerbandit.service.audit import Audit, audit
from powerbandit.service.export import export
from powerbandit.service.learners import Learners, replace_in_pool
from powerbandit.service.randomize import UNAVAILABLE, lags_at, randomize
from powerbandit.service.schema import contributions, decisions, enrolments, outcomes, withdrawals
from powerbandit.service.status import status
from powerbandit.service.store import Store, Writer

logger = logging.getLogger("powerbandit")


class ConflictError(InputError):
    """The request contradicts what is already stored."""


class NotFoundError(InputError):
    """The request names a participant or a decision that is not stored."""


def _rows_of(table: sa.Table, *keys: str) -> Any:
    return sa.select(table).where(*(table.c[key] == sa.bindparam(key) for key in keys))


_MEMBER = (
    sa.select(enrolments.c.recorded_at.label("enrolled_at"), withdrawals.c.recorded_at.label("withdrawn_at"))
    .outerjoin(withdrawals)
    .where(enrolments.c.participant == sa.bindparam("participant"))
)
_DECISION = _rows_of(decisions, "participant", "decision")
_REVISIONS = _rows_of(outcomes, "participant", "decision").order_by(outcomes.c.revision)
_CONTRIBUTION = _rows_of(contributions, "participant")
_RECONTRIBUTE = contributions.update().where(contributions.c.participant == sa.bindparam("who"))


class Trial:
    """The planned policy and wrapper, run on a database. Threads may share one; processes may share the database.

    `db` is a SQLite file or a database URL; by default, `trial.db` beside the protocol. `policy` is your own, if the
    protocol was planned with it. Every method that writes is safe to repeat, and returns only once its row is durable.
    """

    def __init__(
        self,
        protocol: ProtocolSource,
        db: str | os.PathLike[str] | None = None,
        *,
        policy: Policy | None = None,
        read_only: bool = False,
    ) -> None:
        self._protocol, self._policy = load_protocol(protocol), policy
        if db is None:
            if isinstance(protocol, Protocol):
                raise InputError("Give db, the SQLite file or database URL for the trial.")
            db = Path(protocol).with_name("trial.db")
        self._lock = threading.Lock()
        if not read_only:
            self._learners = Learners(self._protocol, self._protocol.randomizer(policy))
        self._store = Store(db, self._protocol, read_only)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._store.engine.dispose()

    def enroll(self, participant: str) -> dict[str, Any]:
        with self._writing(participant) as writer:
            if writer.connection.execute(_MEMBER, {"participant": participant}).first() is None:
                writer.append(enrolments, {"participant": participant})
            return _member(writer, participant)

    def withdraw(self, participant: str) -> dict[str, Any]:
        """Make no more decisions for the participant.

        Their log stays, and outcomes of earlier decisions may still come.
        """
        with self._writing(participant) as writer:
            if _member(writer, participant)["withdrawn_at"] is None:
                writer.append(withdrawals, {"participant": participant})
            return _member(writer, participant)

    def decide(
        self, participant: str, decision: int, *, available: bool = True, context: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Randomize once. `decision` counts the participant's own decision times from 0, available or not."""
        model = self._protocol.model
        if not isinstance(available, bool | np.bool_):
            raise InputError(f"available must be true or false. Got {ascii(available)[:40]}.")
        key = {"participant": participant, "decision": requests.check_decision(model, decision)}
        request = {
            "available": bool(available),
            "context": requests.canonical_context(model, {} if context is None else context),
        }
        with self._writing(participant) as writer:
            if (stored := writer.connection.execute(_DECISION, key).mappings().first()) is not None:
                if differing := [name for name, value in request.items() if stored[name] != value]:
                    raise ConflictError(
                        f"Decision {decision} was already made with a different '{differing[0]}'. It "
                        "stands; repeat the "
                        "first request to get its answer."
                    )
                return self._answer(stored)
            if _member(writer, participant)["withdrawn_at"] is not None:
                raise ConflictError("The participant has withdrawn, so no new decision is made.")
            made = (
                self._randomize(writer, participant, int(decision), str(request["context"]))
                if available
                else UNAVAILABLE
            )
            row = writer.append(decisions, key | request | made)
        if row["fallback"]:
            logger.warning(
                "Decision %d of participant %r used the fallback: %s.", decision, participant, row["fallback"]
            )
        return self._answer(row)

    def record_outcome(
        self, participant: str, decision: int, value: float | None, *, revision: int | None = None
    ) -> dict[str, Any]:
        """Store an outcome, or correct it. None means missing.

        Every revision is kept, and repeating the latest adds none.
        With `revision`, counted from 1, a delayed retry cannot undo a later correction.
        """
        model = self._protocol.model
        key = {"participant": participant, "decision": requests.check_decision(model, decision)}
        value = requests.check_number(value, "The outcome", (0, 1) if model.study.outcome.type == "binary" else None)
        with self._writing(participant) as writer:
            stored: Any = writer.connection.execute(_REVISIONS, key).mappings().all()
            if not stored and writer.connection.execute(_DECISION, key).first() is None:
                raise NotFoundError(
                    f"Decision {decision} has not been made for this participant. Request it before its outcome."
                )
            if revision is None:
                revision = len(stored) + (not stored or stored[-1]["value"] != value)
            if type(revision) is not int or not 1 <= revision <= len(stored) + 1:
                raise ConflictError(
                    f"The next revision of this outcome is {len(stored) + 1}, not {ascii(revision)[:20]}."
                )
            if revision <= len(stored):
                if (row := stored[revision - 1])["value"] != value:
                    raise ConflictError(
                        f"Revision {revision} has another value. Send a correction as revision {len(stored) + 1}."
                    )
            else:
                row = writer.append(outcomes, key | {"revision": revision, "value": value})
                if self._learners.randomizer.pools:
                    self._share(writer, participant)
            return {name: row[name] for name in ("participant", "decision", "revision", "value", "recorded_at")}

    def status(self) -> dict[str, Any]:
        """Accrual, data quality, information and alerts. Nothing in it depends on an action or an outcome's value."""
        with self._store.reading() as connection:
            return status(connection, self._protocol)

    def export(self) -> pd.DataFrame:
        """The scientist's log: one row for each decision, with its latest outcome."""
        with self._store.reading() as connection:
            return export(connection, self._protocol.model)

    def audit(self) -> Audit:
        """Check every row's seal, and make every decision again from the log alone."""
        return audit(self._store, Learners(self._protocol, self._protocol.randomizer(self._policy)))

    def _warm_up(self) -> None:
        """Compile the policy on a scratch learner, so that no participant waits for it."""
        learners, model = self._learners, self._protocol.model
        context = {name: support[0] if support else 1.0 for name, support in model.supports.items()}
        with suppress(InputError):
            made = randomize(
                learners, learner := learners.fresh(), 0, context, {"lag_outcome": 1.0, "lag_action": 0}, "[]", 0.0
            )
            learners.teach(learner, 0, context, json.loads(made["workings"]), 1.0)

    @contextmanager
    def _writing(self, participant: str) -> Iterator[Writer]:
        requests.check_id(participant)
        with self._lock:
            try:
                with self._store.writing() as writer:
                    yield writer
            except InputError:
                raise
            except BaseException:  # the cache may now hold what was never committed
                self._learners.forget(participant)
                raise

    def _randomize(self, writer: Writer, participant: str, number: int, context: str) -> dict[str, Any]:
        learner = self._learners.at(writer.connection, participant, writer.sequence)
        lags = lags_at(self._learners, writer.connection, learner, participant, number, writer.sequence)
        uniform = self._store.draw(participant, number)
        return randomize(self._learners, learner, number, json.loads(context), lags, writer.pooled, uniform)

    def _share(self, writer: Writer, participant: str) -> None:
        """Bring the participant's contribution to the pool up to date, in the same transaction as their outcome."""
        connection = writer.connection
        new = self._learners.contribution(self._learners.at(connection, participant, writer.sequence))
        if new is None:
            return
        old = connection.execute(_CONTRIBUTION, {"participant": participant}).first()
        if old is None:
            connection.execute(contributions.insert(), {"participant": participant, "numbers": json.dumps(new)})
        else:
            connection.execute(_RECONTRIBUTE, {"who": participant, "numbers": json.dumps(new)})
        writer.set_pooled(replace_in_pool(writer.pooled, json.loads(old.numbers) if old else [], new))

    def _answer(self, row: Mapping[Any, Any]) -> dict[str, Any]:
        answer = {name: row[name] for name in ("participant", "decision", "available", "action", "prob")}
        if (arms := self._protocol.model.arms) > 2:
            probs = json.loads(row["workings"]).get("probs", [1.0] + [0.0] * (arms - 1))
            answer |= {"arm": self._protocol.model.arm_names[row["action"]], "probs": probs}
        return answer | {
            "fallback": row["fallback"] is not None,
            "fallback_reason": row["fallback"],
            "decided_at": row["recorded_at"],
        }


def _member(writer: Writer, participant: str) -> dict[str, Any]:
    row = writer.connection.execute(_MEMBER, {"participant": participant}).mappings().first()
    if row is None:
        raise NotFoundError("The participant is not enrolled. Enrol them first.")
    return {"participant": participant, **row}
