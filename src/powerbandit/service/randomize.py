"""One live decision, as a function of the log and the trial's secret. The server makes it; the audit makes it again."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.planning.protocol import information_weights
from powerbandit.policies.base import Decision
from powerbandit.policies.randomizer import Randomizer
from powerbandit.service.learners import Learner, Learners, describe_failure, pool_values
from powerbandit.service.schema import decisions
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, latest_outcome

_PREVIOUS_ACTION = (
    sa.select(decisions.c.action)
    .where(decisions.c.participant == sa.bindparam("who"), decisions.c.decision < sa.bindparam("number"))
    .where(decisions.c.sequence <= sa.bindparam("until"))
    .order_by(decisions.c.decision.desc())
    .limit(1)
)
UNAVAILABLE = {"prob": 0.0, "action": 0, "fallback": None, "information": 0.0, "workings": "{}"}


def lags_at(
    learners: Learners, connection: sa.Connection, learner: Learner, who: str, number: int, until: int
) -> dict[str, Any]:
    """lag(outcome) and lag(action), from what was known when the log had reached `until`."""
    model, known = learners.model, learner.outcomes[: number + 1]
    lag = latest_outcome(np.zeros(len(known), dtype=int), np.arange(len(known)), known, model.study.outcome.delay)[-1]
    action = None
    if LAG_ACTION in model.controls.variables | model.moderators.variables:
        action = connection.scalar(_PREVIOUS_ACTION, {"who": who, "number": number, "until": until})
    return {"lag_outcome": None if np.isnan(lag) else float(lag), "lag_action": action or 0}


def randomize(
    learners: Learners,
    learner: Learner,
    number: int,
    context: dict[str, Any],
    lags: dict[str, Any],
    pooled: str,
    uniform: float,
    failure: str | None = None,
) -> dict[str, Any]:
    """The columns of an available decision. A fallback gives the arms equal odds, within the bounds."""
    model, protocol, randomizer = learners.model, learners.protocol, learners.randomizer
    information, failure, proposal = 0.0, failure or learner.failure, None
    if absent := sorted(model.supports.keys() - context.keys()):
        failure = f"the context lacks {', '.join(absent)}"
    elif term := _undefined_term(learners, decision := learners.decision(number, context, lags)):
        failure = f"the term {term} is not finite"
    else:
        weight = information_weights(protocol.bounds)[number if protocol.bounds.scheduled else 0]
        if not (model.moderators.lagged and lags["lag_outcome"] is None):
            information = float(
                weight * np.sum((decision.moderators @ model.coefficients.T / protocol.setting.noise_sd) ** 2)
            )
        try:
            if failure is None:
                proposal = randomizer.propose(learner.state, _with_pool(learners, learner, decision, pooled))
        except Exception as error:
            failure = describe_failure(error)
    if proposal is None:
        randomizer = Randomizer(randomizer.policy, "clip", model.arms)
        proposal = np.full(1 if model.arms == 2 else (1, model.arms), 1 / model.arms)
    given = randomizer.assign(proposal, *protocol.bounds.at(number, 1), np.array([uniform]))
    probs = [1 - given.prob[0], given.prob[0]] if model.arms == 2 else given.prob[0].tolist()
    workings = lags | {"proposal": proposal[0].tolist(), "probs": probs}
    workings |= {"told": failure is None and (given.told is None or bool(given.told[0]))}
    workings |= {"told_action": int(given.told_action[0]), "told_prob": given.told_prob[0].tolist()}
    row = {"prob": float(probs[1]), "action": int(given.action[0]), "fallback": failure, "information": information}
    return row | {"workings": json.dumps(workings)}


def _undefined_term(learners: Learners, decision: Decision) -> str | None:
    """The first term that is not finite. If the request alone makes it so, the request is refused."""
    model = learners.model
    for terms, values in ((model.moderators, decision.moderators[0]), (model.controls, decision.controls[0])):
        for column, value in zip(terms.columns, values, strict=False):
            if not abs(value) < 1e100:
                if not column.variables & {LAG_OUTCOME, LAG_ACTION}:
                    raise InputError(
                        f"With this context, the term '{column.name}' is not a finite number. Check the values."
                    )
                return column.name
    return None


def _with_pool(learners: Learners, learner: Learner, decision: Decision, pooled: str) -> Decision:
    if not learners.randomizer.pools:
        return decision
    totals = pool_values(pooled)
    return replace(decision, pooled=0.0 * learners.randomizer.contribution(learner.state) if totals is None else totals)
