"""One live decision, as a function of the log and the trial's secret. The server makes it; the audit makes it again."""

import json
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.policies.base import Policy
from powerbandit.policies.forms import arm_rows
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.history import Histories, PersonalLog
from powerbandit.service.deciding.information import information
from powerbandit.service.deciding.learners import LearnerError, Learners
from powerbandit.service.deciding.schedules import entry_for
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.errors import ConflictError, RefusedError
from powerbandit.service.storage import pool
from powerbandit.service.storage.store import Head, Row, Store
from powerbandit.study.past import remembered
from powerbandit.study.plausible import OUTCOME, within
from powerbandit.trial.decision import Choice, Presented, asks_learner, choose
from powerbandit.trial.protocol import Protocol
from powerbandit.trial.rationing import rule_broken

NOT_RANDOMIZED = {"prob": 0.0, "action": 0, "fallback": None, "information": 0.0, "workings": "{}", "withheld": None}
PAUSED, EXCLUDED = "paused", "excluded"
"""Why treatment was withheld, other than by a rule."""
BY_PHONE = "phone"
"""Withheld by one of the rules, as a phone that was offline reports."""


def uniform_for(store: Store, request: Row) -> float:
    """The draw that settles a decision. The row of an anonymized participant has it stored."""
    if (stored := request.get("draw")) is not None:
        return float(stored)
    return (store.offline_draw if request["offline"] else store.draw)(request["participant"], request["decision"])


def uniform_of(store: Store, row: Row) -> float | None:
    """The draw of a stored decision, if it was randomized."""
    return uniform_for(store, row) if row["available"] and not row["withheld"] else None


def is_implausible(protocol: Protocol, name: str, value: float | None) -> bool:
    return value is not None and not within(protocol.plausible, name, value)


def implausible_contexts(protocol: Protocol, context: dict[str, Any]) -> list[str]:
    model = protocol.model
    numeric = (name for name in model.supports if name not in model.levels)
    return [name for name in numeric if is_implausible(protocol, name, context.get(name))]


def is_screened(protocol: Protocol, outcome: float | None) -> bool:
    return outcome is not None and not within(protocol.screened, OUTCOME, outcome)


class Decider:
    """Makes decisions under the protocol in force. It caches what it has read, so build another if that changes."""

    def __init__(self, store: Store, trial: TrialState, policy: Policy | None, limit: TimeLimit) -> None:
        self.store, self.trial, self.protocol = store, trial, trial.now.protocol
        self.histories, self.learners = (
            Histories(self.protocol.model),
            Learners(store, self.protocol, policy, trial, limit),
        )

    def decide(
        self,
        connection: sa.Connection,
        head: Head,
        history: PersonalLog,
        request: Row,
        failure: str | None = None,
        proposal: Floats | None = None,
    ) -> dict[str, Any]:
        """The columns of the decision that follows `head`. A `failure` or a `proposal` stands for the learner's."""
        who, number, now = request["participant"], request["decision"], self.trial.now
        context = json.loads(request["context"])
        flags = {"implausible": ", ".join(implausible_contexts(self.protocol, context)) or None}
        if not request["available"]:
            return NOT_RANDOMIZED | flags
        if request["offline"]:
            return self._as_scheduled(connection, head, history, request, context) | flags
        if self.trial.paused or who in self.trial.excluded:
            return NOT_RANDOMIZED | flags | {"withheld": PAUSED if self.trial.paused else EXCLUDED}

        scheme, (lags, rule) = self.learners.scheme, history.recall(self.protocol.model, number)
        presented = self.learners.present(who, number, context, lags, now.bounds)
        fallback = None if presented.passes else self._why_not_shown(presented, context)
        worth = 0.0 if fallback else information(self.protocol, now.bounds, number, presented.decision.moderators)
        if rule is not None:
            return NOT_RANDOMIZED | flags | {"withheld": rule, "information": worth}
        failed = False
        if proposal is None and asks_learner(scheme, presented.values["day"], presented.passes):
            try:
                if failure is not None:
                    raise LearnerError(failure)
                until = min(now.known_to_learner(head.sequence + 1), history.last_lesson)
                pooled = head.pooled if now.timetable.learns_at_once else head.learned_pool or pool.EMPTY
                proposal = self.learners.propose(connection, who, until, presented.decision, pooled)
            except LearnerError as error:
                fallback, failed = str(error), True
        choice = choose(scheme, presented, proposal, np.array([uniform_for(self.store, request)]), failed=failed)
        workings = workings_of(choice, proposal)
        self.learners.keep(head.sequence + 1, request, presented)
        made = {"prob": workings["probs"][1], "action": int(choice.action[0]), "fallback": fallback, "withheld": None}
        return made | flags | {"information": worth, "workings": json.dumps(lags | workings)}

    def _as_scheduled(
        self, connection: sa.Connection, head: Head, history: PersonalLog, report: Row, context: dict[str, Any]
    ) -> dict[str, Any]:
        """What a phone did offline. It has happened, so no rule, pause or context can change it."""
        who, number, bounds = report["participant"], report["decision"], self.trial.now.bounds
        if (entry := entry_for(connection, who, number, head.sequence)) is None:
            raise ConflictError(
                f"No schedule with decision {number} was issued to this participant. If the phone had none, report "
                "the decision as unavailable. After a restore, put the lost rows back, or ask for the schedule again.",
                "an offline decision was in no schedule",
            )
        presented = self.learners.present(who, number, context, history.recall(self.protocol.model, number)[0], bounds)
        worth = information(self.protocol, bounds, number, presented.decision.moderators) if presented.passes else 0.0
        made = NOT_RANDOMIZED | {"information": worth}
        if report["withheld"] == BY_PHONE:
            return made | {"withheld": BY_PHONE, "workings": json.dumps({"issued": entry.issued})}
        rules, workings = self.protocol.study.trial, json.dumps({"issued": entry.issued, "probs": entry.probs})
        breach = rule_broken(rules, number, history.treated_apart_from(number)) if entry.action else None
        return made | {"prob": entry.probs[1], "action": entry.action, "workings": workings, "breach": breach}

    def _why_not_shown(self, presented: Presented, context: dict[str, Any]) -> str:
        """The reason for a decision that does not pass. A term that the request alone leaves undefined is refused."""
        model, values = self.protocol.model, presented.values
        if absent := model.supports.keys() - context.keys():
            return Fallback.missing_context.naming(absent)
        if not presented.context_passes:
            return Fallback.implausible_context.naming(implausible_contexts(self.protocol, context))
        with np.errstate(all="ignore"):
            terms = [
                (column.name, column.variables, value)
                for shown in (model.moderators, model.controls)
                for column, value in zip(shown.columns, shown.rows(values), strict=False)
            ]
            terms.append(("effect.cost", model.cost.variables, model.cost(values)))
        name, variables, _ = max(terms, key=lambda term: np.nan_to_num(np.max(np.abs(term[2])), nan=np.inf))
        if remembered(variables):
            return f"{Fallback.undefined_term.value}{name} is not finite"
        raise RefusedError(
            f"With this context, the term '{name}' is not a finite number. Check the values.",
            f"the term {name} is not finite",
        )


def workings_of(choice: Choice, proposal: Floats | None) -> dict[str, Any]:
    """What the log keeps of a choice for one participant, beside its action."""
    assignment = choice.assignment
    return ({} if proposal is None else {"proposal": proposal[0].tolist()}) | {
        "probs": [float(prob[0]) for prob in arm_rows(assignment.prob)],
        "told": bool(choice.teaches),
        "told_action": int(assignment.told_action[0]),
        "told_prob": assignment.told_prob[0].tolist(),
    }
