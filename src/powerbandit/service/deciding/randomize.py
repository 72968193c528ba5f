"""One live decision, as a function of the log and the trial's secret. The server makes it; the audit makes it again."""

import json
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.policies.base import Decision, Policy
from powerbandit.policies.randomizer import Randomizer
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.history import Histories, History
from powerbandit.service.deciding.information import information
from powerbandit.service.deciding.learners import LearnerError, Learners
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.errors import RefusedError
from powerbandit.service.storage import pool
from powerbandit.service.storage.store import Head, Row, Store
from powerbandit.study.past import remembered
from powerbandit.study.plausible import OUTCOME
from powerbandit.trial.protocol import Protocol

NOT_RANDOMIZED = {"prob": 0.0, "action": 0, "fallback": None, "information": 0.0, "workings": "{}", "withheld": None}
PAUSED, EXCLUDED = "paused", "excluded"
"""Why treatment was withheld, other than by a rule."""


def is_implausible(protocol: Protocol, name: str, value: float | None) -> bool:
    low, high = protocol.plausible.get(name, (-np.inf, np.inf))
    return value is not None and not low <= value <= high


def implausible_contexts(protocol: Protocol, context: dict[str, Any]) -> list[str]:
    model = protocol.model
    numeric = (name for name in model.supports if name not in model.levels)
    return [name for name in numeric if is_implausible(protocol, name, context.get(name))]


def is_screened(protocol: Protocol, outcome: float | None) -> bool:
    return protocol.screens and is_implausible(protocol, OUTCOME, outcome)


class Decider:
    """Makes decisions under the protocol in force. It caches what it has read, so build another if that changes."""

    def __init__(self, store: Store, trial: TrialState, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.trial, self.protocol = store, trial, trial.now.protocol
        self.histories, self.learners = (
            Histories(self.protocol.model),
            Learners(store, self.protocol, policy, trial, limit),
        )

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

        model, (lags, rule) = self.protocol.model, history.recall(self.protocol.model, number)
        decision, fallback = self._features(who, number, context, lags)
        worth = 0.0 if decision is None else information(self.protocol, now.bounds, number, decision.moderators)
        if rule is not None:
            return NOT_RANDOMIZED | flags | {"withheld": rule, "information": worth}
        proposal = None
        if decision is not None and not model.warming_up(model.clock(number)):
            try:
                proposal = ask(decision)
            except LearnerError as error:
                fallback = str(error)
        drawn = assign(self.learners.randomizer, proposal, now.bounds, number, self.store.draw(who, number))
        drawn["told"] &= fallback is None
        made = {"prob": drawn["probs"][1], "action": drawn.pop("action"), "fallback": fallback, "withheld": None}
        return made | flags | {"information": worth, "workings": json.dumps(lags | drawn)}

    def _features(
        self, who: str, number: int, context: dict[str, Any], lags: dict[str, Any]
    ) -> tuple[Decision | None, str | None]:
        """What the learner is shown, or else why it cannot be."""
        model = self.protocol.model
        if absent := model.supports.keys() - context.keys():
            return None, Fallback.missing_context.naming(absent)
        if self.protocol.screens and (wild := implausible_contexts(self.protocol, context)):
            return None, Fallback.implausible_context.naming(wild)
        decision, values = self.learners.decision(who, number, context, lags, self.trial.now.bounds)
        shown = ((model.moderators, decision.moderators[0]), (model.controls, decision.controls[0]))
        terms = [
            (column.name, column.variables, value)
            for own, row in shown
            for column, value in zip(own.columns, row, strict=False)
        ]
        for name, variables, value in [*terms, ("effect.cost", model.cost.variables, model.cost(values))]:
            if abs(value) < 1e100:
                continue
            if remembered(variables):
                return None, f"{Fallback.undefined_term.value}{name} is not finite"
            raise RefusedError(  # the request alone makes it so
                f"With this context, the term '{name}' is not a finite number. Check the values.",
                f"the term {name} is not finite",
            )
        return decision, None


def assign(
    randomizer: Randomizer, proposal: Floats | None, bounds: Bounds, number: int, uniform: float
) -> dict[str, Any]:
    """The action and its workings. Without a proposal, as in a warm-up or a fallback, the odds are even."""
    arms, even = randomizer.arms, proposal is None
    asked = np.full(1 if arms == 2 else (1, arms), 1 / arms) if proposal is None else proposal
    given = randomizer.assign(asked, *bounds.at(number, 1), np.array([uniform]), even)
    return ({} if even else {"proposal": asked[0].tolist()}) | {
        "action": int(given.action[0]),
        "probs": [1 - float(given.prob[0]), float(given.prob[0])] if arms == 2 else given.prob[0].tolist(),
        "told": given.told is None or bool(given.told[0]),
        "told_action": int(given.told_action[0]),
        "told_prob": given.told_prob[0].tolist(),
    }
