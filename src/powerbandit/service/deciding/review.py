"""Solving the bounds again from a live trial's log, by the protocol's rule. It reads no action."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.design.power_curve import PowerCurve
from powerbandit.design.replan import Review
from powerbandit.service.auditing.export import with_latest
from powerbandit.service.deciding.learners import coded_contexts
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions, enrolments, outcomes
from powerbandit.trial.review import Cohort, LoggedDecisions, review, totals_of_log
from powerbandit.trial.scheme import Scheme

DAYS_BEHIND = 2
"""A participant whose decisions are further behind the calendar than this is taken to have left."""


def replanned(connection: sa.Connection, trial: TrialState, scheme: Scheme, until: int) -> dict[str, Any]:
    """The details of a `replan` event, from the log up to the place `until`."""
    names = "participant", "decision", "sequence", "calendar_day", "available", "withheld", "implausible", "context"
    query = sa.select(*decisions.c[names], *outcomes.c["value", "screened"]).where(decisions.c.sequence <= until)
    rows = sorted(connection.execute(query.select_from(with_latest(outcomes, until))), key=lambda row: row[:2])
    enrolled = connection.scalars(sa.select(enrolments.c.participant).where(enrolments.c.sequence <= until)).all()
    progress = _progress(trial, sorted(enrolled), rows)
    rows = [row for row in rows if row.participant not in trial.excluded]
    reached = np.array([progress[row.participant][0] for row in rows], dtype=np.int64)
    totals = totals_of_log(scheme, _logged(trial, rows), reached)
    people = [*progress.values(), *((0, each["details"]["decisions"], True) for each in trial.erasures)]
    cohort = Cohort(*(np.array([column]) for column in zip(*people or [(0, 0, False)], strict=True)))
    result = review(scheme, totals[:, None], cohort)
    projection = _projection(scheme, result, max(len(people), scheme.model.participants))
    return {"day": trial.now.day, "floors": result.floors[0].tolist(), **projection}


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


def _logged(trial: TrialState, rows: Sequence[Any]) -> LoggedDecisions:
    """`rows` are sorted by participant and decision."""
    model, starts = trial.now.protocol.model, dict[str, int]()
    contexts, in_force = [json.loads(row.context) for row in rows], [trial.at(row.sequence).bounds for row in rows]
    offered = [
        row.available and row.withheld not in (PAUSED, EXCLUDED) and context.keys() >= model.supports.keys()
        for row, context in zip(rows, contexts, strict=True)
    ]
    floors = [
        bounds.floors[row.decision if bounds.scheduled else 0] for bounds, row in zip(in_force, rows, strict=True)
    ]
    return LoggedDecisions(
        first=np.array([starts.setdefault(row.participant, at) for at, row in enumerate(rows)], dtype=np.int64),
        number=np.array([row.decision for row in rows], dtype=np.int64),
        made=np.array([row.withheld != PAUSED for row in rows], dtype=bool),
        offered=np.array(offered, dtype=bool),
        passes=np.array([not (row.screened or row.implausible) for row in rows], dtype=bool),
        context=coded_contexts(model, contexts),
        outcome=np.array([row.value for row in rows], dtype=float),
        floors=np.array(floors).reshape(len(rows), model.arms).T,
    )


def _projection(scheme: Scheme, found: Review, participants: int) -> dict[str, Any]:
    """The noncentrality that the plan confirmed is taken to give the power that it asked for."""
    model, rule = scheme.model, scheme.replanning
    assert rule is not None
    shares, primary = found.noncentrality[0] / rule.needed, model.analyses[0]
    sized = next(each for each in primary.hypotheses.values() if each.sized)
    test = len(sized.matrix), bool(sized.direction), primary.k, primary.variance
    curve = PowerCurve(*test, primary.alpha, primary.power)
    more = float(np.max((1 - shares) / np.maximum(found.newcomer[0], 1e-12)))
    return {
        "reachable": bool(found.reachable[0]),
        "power": curve.power_at(curve.needed(participants) * shares.min(), participants),
        "noise": float(np.sqrt(found.noise[0])),
        "participants_needed": participants + max(0, math.ceil(more - 1e-6)) if more < 1e9 else None,
    }
