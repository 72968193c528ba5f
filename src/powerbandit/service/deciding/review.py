"""Solving the bounds again from a live trial's log, by the protocol's rule. It reads no action."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa
from scipy import optimize

from powerbandit.arrays import Floats
from powerbandit.design.replan import Replanning, Review
from powerbandit.service.auditing.export import with_latest
from powerbandit.service.deciding.learners import coded_contexts
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions, enrolments, outcomes
from powerbandit.study.model import Model
from powerbandit.study.past import Past

DAYS_BEHIND = 2
"""A participant whose decisions are further behind the calendar than this is taken to have left."""


def review(connection: sa.Connection, trial: TrialState, until: int) -> dict[str, Any]:
    """The details of a `replan` event, from the log up to the place `until`."""
    model, rule = trial.now.protocol.model, trial.now.protocol.replanning
    if rule is None:
        raise ValueError("The protocol has no rule for solving its bounds again.")
    names = "participant", "decision", "sequence", "calendar_day", "available", "withheld", "implausible", "context"
    query = sa.select(*decisions.c[names], *outcomes.c["value", "screened"]).where(decisions.c.sequence <= until)
    rows = sorted(connection.execute(query.select_from(with_latest(outcomes, until))), key=lambda row: row[:2])
    enrolled = connection.scalars(sa.select(enrolments.c.participant).where(enrolments.c.sequence <= until)).all()
    progress = _progress(trial, sorted(enrolled), rows)
    delay = model.study.outcome.delay
    due = [
        row
        for row in rows
        if row.participant not in trial.excluded and row.decision < progress[row.participant][0] - delay
    ]
    people = [*progress.values(), *((0, each["details"]["decisions"], True) for each in trial.erasures)]
    people += [(0, 0, False)] * (model.participants - len(people))
    reached, made, left = (np.array([column]) for column in zip(*people, strict=True))
    found = rule.review(_totals(trial, rule, due)[:, None], reached, made, left, delay)
    return {"day": trial.now.day, "floors": found.floors[0].tolist(), **_projection(model, rule, found, len(people))}


def _progress(trial: TrialState, enrolled: Sequence[str], rows: Sequence[Any]) -> dict[str, tuple[int, int, bool]]:
    """For each participant: the decision that the calendar has reached, how many they made, and whether they left."""
    model, progress = trial.now.protocol.model, {}
    per_day, last = model.study.trial.decisions_per_day, {row.participant: row for row in rows}
    for who in enrolled:
        if (row := last.get(who)) is None:
            progress[who] = 0, 0, who in trial.withdrawn or who in trial.excluded
            continue
        entry_day = 0 if row.calendar_day is None else row.calendar_day - row.decision // per_day
        reached = max(0, trial.now.day - entry_day) * per_day
        behind = min(reached, model.decisions) - (made := row.decision + 1)
        left = who in trial.excluded or behind > (0 if who in trial.withdrawn else DAYS_BEHIND * per_day)
        progress[who] = made if behind > 0 and not left else reached, min(made, reached), left
    return progress


def _totals(trial: TrialState, rule: Replanning, rows: Sequence[Any]) -> Floats:
    """`rows` are sorted by participant and decision."""
    protocol, model = trial.now.protocol, trial.now.protocol.model
    if not rows:
        return np.zeros(rule.height(model.blind_width))
    starts: dict[str, int] = {}
    first = np.array([starts.setdefault(row.participant, at) for at, row in enumerate(rows)])
    index, outcome = np.array([row.decision for row in rows]), np.array([row.value for row in rows], dtype=float)
    contexts, no_actions = [json.loads(row.context) for row in rows], np.zeros(len(rows))
    past = Past(model.analyses[0].controls.variables)
    values = past.along(first, index, no_actions, outcome, model.study.outcome.delay, protocol.stand_in)
    with np.errstate(all="ignore"):
        controls = model.blind_controls(
            values | model.clock(index) | model.typed(coded_contexts(model, contexts)), len(rows)
        )
    used = np.isfinite(controls).all(axis=0) & [
        row.available
        and row.value is not None
        and row.withheld not in (PAUSED, EXCLUDED)
        and not (row.screened or row.implausible)
        and context.keys() >= model.supports.keys()
        for row, context in zip(rows, contexts, strict=True)
    ]
    made = np.array([row.withheld != PAUSED for row in rows], dtype=float)
    in_force = (trial.at(row.sequence).bounds for row in rows)
    floors = np.array([own.floors[number if own.scheduled else 0] for own, number in zip(in_force, index, strict=True)])
    sums = rule.sums(index, made, 1.0 * used, np.where(used, controls, 0.0), np.where(used, outcome, 0.0), floors.T)
    return np.asarray(sums.sum(axis=1))


def _projection(model: Model, rule: Replanning, found: Review, participants: int) -> dict[str, Any]:
    """The noncentrality that the plan confirmed is taken to give the power that it asked for."""
    shares, primary = found.noncentrality[0] / rule.needed, model.analyses[0]
    terms, df = len(primary.terms), participants - primary.k

    def power(noncentrality: float) -> float:
        miss = primary.variance.miss(max(noncentrality, 1e-9), terms, df, primary.alpha)
        return 1.0 if np.isnan(miss) else float(1 - miss)

    needed = optimize.brentq(lambda each: power(each) - primary.power, 0, 1e8)
    more = float(np.max((1 - shares) / np.maximum(found.newcomer[0], 1e-12)))
    return {
        "reachable": bool(found.reachable[0]),
        "power": power(needed * shares.min()),
        "noise": float(np.sqrt(found.noise[0])),
        "participants_needed": participants + max(0, math.ceil(more - 1e-6)) if more < 1e9 else None,
    }
