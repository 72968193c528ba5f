"""Each participant's learner, as a function of the log. The server and the audit both get it from here.

A learner has seen its participant's outcomes as they stood at some place in the log's sequence, in the order of the
decisions. What is held in memory is only a cache of that, so a restart or another process gives the same answer.
"""

import json
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.policies.base import Decision, Policy
from powerbandit.service.deciding.fallbacks import describe_failure
from powerbandit.service.deciding.history import Cache, between, recalled
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.deciding.timeouts import AbandonedError, OutOfTimeError, TimeLimit
from powerbandit.service.storage import pool
from powerbandit.service.storage.schema import decisions, outcomes, unused
from powerbandit.service.storage.store import Row, Store
from powerbandit.study.model import Model
from powerbandit.trial.decision import Presented, feedback, present
from powerbandit.trial.protocol import Protocol

KEPT_DECISIONS = 5_000

_DECIDED = "participant", "sequence", "action", "context", "workings"
_OUTCOME = outcomes.c.sequence.label("arrived"), *outcomes.c["decision", "value", "screened"]
_ARRIVALS = sa.union_all(
    sa.select(*_OUTCOME, *decisions.c[_DECIDED]).join(decisions).where(between(outcomes)),
    sa.select(decisions.c.sequence, decisions.c.decision, sa.null(), sa.null(), *decisions.c[_DECIDED]).where(
        between(decisions), decisions.c.replaces.is_not(None)
    ),
)
"""A report that replaces an answer counts as a correction, as the learner must forget what the answer taught it."""
_OF_UNUSED_ANSWER = sa.select(*_OUTCOME, *unused.c[_DECIDED]).where(
    outcomes.c.sequence == sa.bindparam("arrived"),
    unused.c.participant == outcomes.c.participant,
    unused.c.decision == outcomes.c.decision,
)


class LearnerError(Exception):
    """The policy failed or ran out of time. The message is the reason to log."""


@dataclass(eq=False)
class Learner:
    state: Any = None
    started: bool = False
    sequence: int = 0
    """Outcomes up to this place have been taught, or are waiting."""
    last_decision: int = -1
    waiting: deque[Any] = field(default_factory=deque)


class Learners:
    """The learners of one protocol. `trial` says which bounds were in force at each earlier decision."""

    def __init__(
        self, store: Store, protocol: Protocol, policy: Policy | None, trial: TrialState, limit: TimeLimit
    ) -> None:
        self.protocol, self.scheme = protocol, protocol.scheme(policy)
        self.model, self.randomizer = protocol.model, self.scheme.randomizer
        self.trial, self._limit, self._cache = trial, limit, Cache[Learner](protocol.model)
        self._store, self._presented = store, OrderedDict[tuple[int, str, int, str], Presented]()
        self._apart = not self.scheme.timetable.learns_at_once

    def propose(self, connection: sa.Connection, who: str, until: int, decision: Decision, pooled: str) -> Floats:
        """The policy's probabilities, from the participant's outcomes up to the place `until`, and the pool."""

        def ask(state: Any) -> Floats:
            if not self.randomizer.pools:
                return np.asarray(self.randomizer.propose(state, decision))
            totals = pool.values(pooled)
            totals = 0.0 * self.randomizer.contribution(state) if totals is None else totals
            return np.asarray(self.randomizer.propose(state, replace(decision, pooled=totals)))

        return self._consult(connection, (who, False), until, ask)

    def contribution(self, connection: sa.Connection, who: str, until: int) -> list[float]:
        """What the participant adds to the pool. Between updates, this learner is ahead of the one that proposes."""

        def ask(state: Any) -> Floats:
            if not np.isfinite(numbers := self.randomizer.contribution(state)[0]).all():
                raise FloatingPointError("The learner's contribution is not finite.")
            return np.asarray(numbers)

        return list(self._consult(connection, (who, self._apart), until, ask).tolist())

    def _consult(
        self, connection: sa.Connection, key: tuple[str, bool], until: int, ask: Callable[[Any], Floats]
    ) -> Floats:
        learner = self._with_arrivals(connection, key[0], self._cache.pop(key, Learner()), until)

        def work(deadline: float) -> Floats:
            with np.errstate(all="ignore"):  # a breakdown shows in the answer, which is checked
                self._teach(learner, deadline)
                return ask(learner.state)

        try:
            answer = self._limit.run(work)
        except Exception as error:  # a failure may pass, so the next request starts afresh
            if isinstance(error, OutOfTimeError) and not isinstance(error, AbandonedError):
                self._cache.keep(key, learner)
            raise LearnerError(describe_failure(error)) from None
        self._cache.keep(key, learner)
        return answer

    def _with_arrivals(self, connection: sa.Connection, who: str, learner: Learner, until: int) -> Learner:
        """A correction or a straggler starts the learner again."""
        if until <= learner.sequence:
            return learner
        window = {"who": who, "after": learner.sequence, "until": until}
        rows = sorted(connection.execute(_ARRIVALS, window), key=lambda row: row.arrived)
        if any(row.decision <= learner.last_decision for row in rows):
            return self._with_arrivals(connection, who, Learner(), until)
        for number, row in sorted({row.decision: row for row in rows}.items()):
            learner.last_decision = number
            if row.value is None or row.screened:
                continue
            if row.sequence > until:  # the report had yet to come
                learner.waiting.extend(connection.execute(_OF_UNUSED_ANSWER, {"arrived": row.arrived}))
            else:
                learner.waiting.append(row)
        learner.sequence = until
        return learner

    def _teach(self, learner: Learner, deadline: float) -> None:
        if not learner.started:
            learner.state, learner.started = self.randomizer.policy.start(self.protocol.setting, 1), True
        while learner.waiting:
            if time.monotonic() > deadline:
                raise OutOfTimeError
            row = learner.waiting.popleft()
            if (workings := json.loads(row.workings)).get("told"):
                self._update(learner.state, row, workings)

    def _update(self, state: Any, row: Any, workings: dict[str, Any]) -> None:
        if (presented := self._presented.get((row.sequence, row.participant, row.decision, row.context))) is None:
            bounds = self.trial.at(row.sequence).bounds
            presented = self.present(row.participant, row.decision, json.loads(row.context), workings, bounds)
        action, prob = (np.array([workings[name]], dtype=float) for name in ("told_action", "told_prob"))
        lesson = feedback(self.scheme, presented.values, row.action, (action, prob), row.value, 1.0)
        self.randomizer.policy.update(state, presented.decision, lesson)

    def keep(self, place: int, request: Row, presented: Presented) -> None:
        """Save presenting a decision again when its outcome comes. A user's policy might change what it is shown."""
        if self.randomizer.built_in:
            self._presented[place, request["participant"], request["decision"], request["context"]] = presented
            if len(self._presented) > KEPT_DECISIONS:
                self._presented.popitem(last=False)

    def present(
        self, who: str, number: int, context: dict[str, Any], lags: dict[str, Any], bounds: Bounds
    ) -> Presented:
        """One request, as a batch of one."""
        model, seed = self.model, self.trial.seed(self._store, who)
        return present(
            self.scheme,
            model.clock(number) | recalled(model, lags, self.protocol.stand_in),
            coded_contexts(model, [context]),
            bounds.floors[[number if bounds.scheduled else 0]].T,
            complete=context.keys() >= model.supports.keys(),
            seed=None if seed is None else np.array([seed]),
        )


def coded_contexts(model: Model, contexts: Sequence[dict[str, Any]]) -> dict[str, Floats]:
    """An array for each declared context, with text as positions in its levels. One that is absent is 0."""
    return {
        name: np.array(
            [
                model.levels[name].index(each[name]) if name in model.levels and name in each else each.get(name, 0)
                for each in contexts
            ],
            dtype=float,
        )
        for name in model.supports
    }
