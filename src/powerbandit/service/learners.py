"""Each participant's learner, as a function of the log. The server and the audit both get it from here.

A learner has seen its participant's outcomes as they stood at some place in the log's sequence, in the order of the
decisions. What is held in memory is only a cache of that, so a restart or another process gives the same answer.
"""

import json
import logging
from collections import OrderedDict
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.planning.protocol import Protocol
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.randomizer import Randomizer
from powerbandit.service.schema import decisions, outcomes
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, NO_LAG

CACHED_PARTICIPANTS = 20_000
CACHED_DECISIONS = 20_000_000

logger = logging.getLogger("powerbandit")

_ARRIVALS = (
    sa.select(outcomes.c.decision, outcomes.c.value, outcomes.c.sequence, decisions.c.context, decisions.c.workings)
    .join(decisions)
    .where(outcomes.c.participant == sa.bindparam("who"))
    .where(outcomes.c.sequence > sa.bindparam("after"), outcomes.c.sequence <= sa.bindparam("until"))
    .order_by(outcomes.c.sequence)
)


@dataclass(eq=False)
class Learner:
    state: Any
    outcomes: Floats
    """The latest value for each decision, NaN where there is none."""
    sequence: int = 0
    last_decision: int = -1
    failure: str | None = None


def describe_failure(error: Exception) -> str:
    """Words for the log. They name the kind of failure only, as a message could reveal what was learned."""
    logger.error("The learner failed.", exc_info=error)
    return f"the learner failed ({ascii(type(error).__name__)[1:-1]})"


class Learners:
    def __init__(self, protocol: Protocol, randomizer: Randomizer) -> None:
        self.protocol, self.model, self.randomizer = protocol, protocol.model, randomizer
        self._cache: OrderedDict[str, Learner] = OrderedDict()
        self._room = min(CACHED_PARTICIPANTS, CACHED_DECISIONS // self.model.decisions)

    def fresh(self) -> Learner:
        learner = Learner(None, np.full(self.model.decisions, np.nan))
        try:
            learner.state = self.randomizer.policy.start(self.protocol.setting, 1)
        except Exception as error:
            learner.failure = describe_failure(error)
        return learner

    def forget(self, participant: str) -> None:
        self._cache.pop(participant, None)

    def at(self, connection: sa.Connection, participant: str, until: int) -> Learner:
        """The participant's learner once the log has reached `until`. A correction or a straggler rebuilds it."""
        learner = self._cache.pop(participant, None) or self.fresh()
        rows = connection.execute(_ARRIVALS, {"who": participant, "after": learner.sequence, "until": until}).all()
        if learner.sequence and any(row.decision <= learner.last_decision for row in rows):
            learner = self.fresh()
            rows = connection.execute(_ARRIVALS, {"who": participant, "after": 0, "until": until}).all()
        for number, row in sorted({row.decision: row for row in rows}.items()):
            learner.sequence, learner.last_decision = max(learner.sequence, row.sequence), number
            if row.value is not None:
                learner.outcomes[number] = row.value
                self.teach(learner, number, json.loads(row.context), json.loads(row.workings), row.value)
        if learner.failure is None:  # a failure may pass, so the next request tries again
            self._cache[participant] = learner
            if len(self._cache) > self._room:
                self._cache.popitem(last=False)
        return learner

    def teach(
        self, learner: Learner, number: int, context: dict[str, Any], workings: dict[str, Any], value: float
    ) -> None:
        if learner.failure or not workings.get("told"):
            return
        told = (np.array([each], dtype=float) for each in (workings["told_action"], workings["told_prob"], value))
        try:
            decision = self.decision(number, context, workings)
            self.randomizer.policy.update(learner.state, decision, Feedback(*told, np.ones(1, dtype=bool)))  # type: ignore[call-arg]
        except Exception as error:
            learner.failure = describe_failure(error)

    def decision(
        self, number: int, context: dict[str, Any], lags: dict[str, Any], pooled: Floats | None = None
    ) -> Decision:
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
        bounds = self.randomizer.apparent_bounds(*self.protocol.bounds.at(number, 1))
        return Decision(
            np.array([number]), model.moderators(values, 1).T, model.controls(values, 1).T, arrays, *bounds, pooled
        )

    def contribution(self, learner: Learner) -> list[float] | None:
        """What the learner adds to the pool. None if it has failed, so that its last good contribution stays."""
        try:
            numbers = None if learner.failure else self.randomizer.contribution(learner.state)[0]
        except Exception as error:
            describe_failure(error)
            return None
        return numbers.tolist() if numbers is not None and np.isfinite(numbers).all() else None


def replace_in_pool(pooled: str, old: list[float], new: list[float]) -> str:
    """The total with one contribution replaced.

    It is exact, so a wild value that is later corrected leaves no trace.
    """
    totals = [Fraction(*pair) for pair in json.loads(pooled)] or [Fraction(0)] * len(new)
    pairs = zip(totals, old or [0.0] * len(new), new, strict=True)
    return json.dumps(
        [(total - Fraction(before) + Fraction(after)).as_integer_ratio() for total, before, after in pairs]
    )


def pool_values(pooled: str) -> Floats | None:
    pairs = json.loads(pooled)
    return np.array([[top / bottom for top, bottom in pairs]]) if pairs else None
