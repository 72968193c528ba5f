"""One live decision, as a function of the log and the trial's secret. The server makes it; the audit makes it again."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.planning.protocol import Protocol
from powerbandit.policies.base import Decision, Policy
from powerbandit.policies.randomizer import Randomizer
from powerbandit.service import pool
from powerbandit.service.errors import RefusedError
from powerbandit.service.fallbacks import Fallback
from powerbandit.service.history import Histories, History
from powerbandit.service.information import information
from powerbandit.service.learners import LearnerError, Learners
from powerbandit.service.state import TrialState
from powerbandit.service.store import Head, Row, Store
from powerbandit.service.timeouts import TimeLimit
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME

NOT_RANDOMIZED = {"prob": 0.0, "action": 0, "fallback": None, "information": 0.0, "workings": "{}", "withheld": None}
PAUSED, EXCLUDED = "paused", "excluded"
"""Why treatment was withheld, other than by a rule."""


def is_implausible(protocol: Protocol, name: str, value: float | None) -> bool:
    low, high = getattr(protocol, "plausible", {}).get(name, (-np.inf, np.inf))
    return value is not None and not low <= value <= high


def implausible_contexts(protocol: Protocol, context: dict[str, Any]) -> list[str]:
    model = protocol.model
    numeric = (name for name in model.supports if name not in model.levels)
    return [name for name in numeric if is_implausible(protocol, name, context.get(name))]


def is_screened(protocol: Protocol, outcome: float | None) -> bool:
    return getattr(protocol, "screens", False) and is_implausible(protocol, "outcome", outcome)


class Decider:
    """Makes decisions under the protocol in force. It caches what it has read, so build another if that changes."""

    def __init__(self, store: Store, trial: TrialState, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.trial, self.protocol = store, trial, trial.now.protocol
        self.histories, self.learners = Histories(self.protocol.model), Learners(self.protocol, policy, trial, limit)

    def decide(
        self, connection: sa.Connection, head: Head, history: History, request: Row, failure: str | None = None
    ) -> dict[str, Any]:
        """The columns of the decision that follows `head`. With a `failure`, the learner is not asked."""
        who, number, now = request["participant"], request["decision"], self.trial.now
        context = json.loads(request["context"])
        flags = {"implausible": ", ".join(implausible_contexts(self.protocol, context)) or None}
        if not request["available"]:
            return NOT_RANDOMIZED | flags
        if self.trial.paused or who in self.trial.excluded:
            return NOT_RANDOMIZED | flags | {"withheld": PAUSED if self.trial.paused else EXCLUDED}

        def ask(decision: Decision) -> Floats:
            if failure is not None:
                raise LearnerError(failure)
            until = min(now.known_to_learner(head.sequence + 1), history.last_outcome)
            pooled = head.pooled if now.learns_at_once else head.learned_pool or pool.EMPTY
            return self.learners.propose(connection, who, until, decision, pooled)

        lags = history.lags(self.protocol.model, number)
        decision, fallback = self._features(number, context, lags)
        worth = 0.0 if decision is None else information(self.protocol, now.bounds, number, decision.moderators)
        if rule := history.rule_against(self.protocol.model, number):
            return NOT_RANDOMIZED | flags | {"withheld": rule, "information": worth}
        proposal, fallback = (None, fallback) if decision is None else _attempt(ask, decision)
        drawn = assign(self.learners.randomizer, proposal, now.bounds, number, self.store.draw(who, number))
        made = {"prob": drawn["probs"][1], "action": drawn.pop("action"), "fallback": fallback, "withheld": None}
        return made | flags | {"information": worth, "workings": json.dumps(lags | drawn)}

    def _features(
        self, number: int, context: dict[str, Any], lags: dict[str, Any]
    ) -> tuple[Decision | None, str | None]:
        """What the learner is shown, or else why it cannot be."""
        model = self.protocol.model
        if absent := model.supports.keys() - context.keys():
            return None, Fallback.missing_context.naming(absent)
        if getattr(self.protocol, "screens", False) and (wild := implausible_contexts(self.protocol, context)):
            return None, Fallback.implausible_context.naming(wild)
        decision = self.learners.decision(number, context, lags, self.trial.now.bounds)
        for terms, values in ((model.moderators, decision.moderators[0]), (model.controls, decision.controls[0])):
            for column, value in zip(terms.columns, values, strict=False):
                if abs(value) < 1e100:
                    continue
                if column.variables & {LAG_OUTCOME, LAG_ACTION}:
                    return None, f"{Fallback.undefined_term.value}{column.name} is not finite"
                raise RefusedError(  # the request alone makes it so
                    f"With this context, the term '{column.name}' is not a finite number. Check the values.",
                    f"the term {column.name} is not finite",
                )
        return decision, None


def _attempt(ask: Callable[[Decision], Floats], decision: Decision) -> tuple[Floats | None, str | None]:
    try:
        return ask(decision), None
    except LearnerError as error:
        return None, str(error)


def assign(
    randomizer: Randomizer, proposal: Floats | None, bounds: Bounds, number: int, uniform: float
) -> dict[str, Any]:
    """The action and its workings. Without a proposal it is a fallback: equal odds, within the bounds."""
    arms, told = randomizer.arms, proposal is not None
    if proposal is None:
        randomizer = Randomizer(randomizer.policy, "clip", arms)
        proposal = np.full(1 if arms == 2 else (1, arms), 1 / arms)
    given = randomizer.assign(proposal, *bounds.at(number, 1), np.array([uniform]))
    return {
        "action": int(given.action[0]),
        "proposal": proposal[0].tolist(),
        "probs": [1 - float(given.prob[0]), float(given.prob[0])] if arms == 2 else given.prob[0].tolist(),
        "told": told and (given.told is None or bool(given.told[0])),
        "told_action": int(given.told_action[0]),
        "told_prob": given.told_prob[0].tolist(),
    }
