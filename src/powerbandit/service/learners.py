"""Each participant's learner, as a function of the log. The server and the audit both get it from here.

A learner has seen its participant's outcomes as they stood at some place in the log's sequence, in the order of the
decisions. What is held in memory is only a cache of that, so a restart or another process gives the same answer.
"""

import json
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.planning.protocol import Protocol
from powerbandit.policies.base import Decision, Feedback, Policy
from powerbandit.service import pool
from powerbandit.service.fallbacks import describe_failure
from powerbandit.service.history import Cache, between
from powerbandit.service.schema import decisions, outcomes
from powerbandit.service.state import TrialState
from powerbandit.service.timeouts import AbandonedError, OutOfTimeError, TimeLimit
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, NO_LAG

_ARRIVALS = (
    sa.select(
        *outcomes.c["decision", "value", "screened"],
        *decisions.c["sequence", "context", "workings"],
    )
    .join(decisions)
    .where(between(outcomes))
    .order_by(outcomes.c.sequence)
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

    def __init__(self, protocol: Protocol, policy: Policy | None, trial: TrialState, limit: TimeLimit) -> None:
        self.protocol, self.model, self.randomizer = protocol, protocol.model, protocol.randomizer(policy)
        self.trial, self._limit, self._cache = trial, limit, Cache[Learner](protocol.model)
        self._apart = getattr(protocol.study.policy, "update_days", None) is not None

    def propose(self, connection: sa.Connection, who: str, until: int, decision: Decision, pooled: str) -> Floats:
        """The policy's probabilities, from the participant's outcomes up to the place `until`, and the pool."""

        def ask(state: Any) -> Floats:
            if not self.randomizer.pools:
                return self.randomizer.propose(state, decision)
            totals = pool.values(pooled)
            totals = 0.0 * self.randomizer.contribution(state) if totals is None else totals
            return self.randomizer.propose(state, replace(decision, pooled=totals))

        return self._consult(connection, (who, False), until, ask)

    def contribution(self, connection: sa.Connection, who: str, until: int) -> list[float]:
        """What the participant adds to the pool. Between updates, this learner is ahead of the one that proposes."""

        def ask(state: Any) -> Floats:
            if not np.isfinite(numbers := self.randomizer.contribution(state)[0]).all():
                raise FloatingPointError("The learner's contribution is not finite.")
            return numbers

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
        rows = connection.execute(_ARRIVALS, {"who": who, "after": learner.sequence, "until": until}).all()
        if any(row.decision <= learner.last_decision for row in rows):
            return self._with_arrivals(connection, who, Learner(), until)
        for number, row in sorted({row.decision: row for row in rows}.items()):
            learner.last_decision = number
            if row.value is not None and not row.screened:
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
                bounds = self.trial.at(row.sequence).bounds
                decision = self.decision(row.decision, json.loads(row.context), workings, bounds)
                self._update(learner.state, decision, workings, row.value)

    def _update(self, state: Any, decision: Decision, workings: dict[str, Any], value: float) -> None:
        action, prob, outcome = (
            np.array([each], dtype=float) for each in (workings["told_action"], workings["told_prob"], value)
        )
        self.randomizer.policy.update(state, decision, Feedback(action, prob, outcome, np.ones(1, dtype=bool)))

    def decision(self, number: int, context: dict[str, Any], lags: dict[str, Any], bounds: Bounds) -> Decision:
        """A batch of one, built as the simulator builds it."""
        model, lag = self.model, lags["lag_outcome"]
        arrays = {
            name: np.array(
                [model.levels[name].index(context[name]) if name in model.levels else context[name]], dtype=float
            )
            for name in model.supports
        }
        values = (
            model.clock(number)
            | model.typed(arrays)
            | {NO_LAG: lag is None, LAG_ACTION: np.array([1.0 * lags["lag_action"]])}
        )
        values[LAG_OUTCOME] = np.array([self.protocol.stand_in if lag is None else lag])
        limits = self.randomizer.apparent_bounds(*bounds.at(number, 1))
        return Decision(np.array([number]), model.moderators(values, 1).T, model.controls(values, 1).T, arrays, *limits)
