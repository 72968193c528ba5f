"""Solving the bounds again from a live trial's log, by the protocol's rule. It reads no action."""

import json
import math
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import groupby, pairwise
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from powerbandit.design.power_curve import PowerCurve
from powerbandit.design.replan import Review
from powerbandit.service.auditing.export import with_latest
from powerbandit.service.deciding.learners import coded_contexts
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED
from powerbandit.service.deciding.schedules import LIFETIME
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions, enrolments, outcomes, schedules, unused
from powerbandit.service.storage.store import Row
from powerbandit.trial.review import Cohort, LoggedDecisions, review, totals_of_log
from powerbandit.trial.scheme import Scheme

DAYS_BEHIND = 2
"""Someone who is further behind the calendar than this, and has been silent for as long, is taken to have left."""


class _Decided(NamedTuple):
    """A decision with its latest outcome. The defaults are those of one that was skipped."""

    participant: str
    decision: int
    sequence: int
    calendar_day: int | None = None
    available: bool = False
    withheld: str | None = None
    implausible: str | None = None
    context: str = "{}"
    value: float | None = None
    screened: bool | None = None


class _Progress(NamedTuple):
    """One participant's part of a `Cohort`."""

    reached: int = 0
    made: int = 0
    left: bool = False


def replanned(connection: sa.Connection, trial: TrialState, scheme: Scheme, until: int) -> dict[str, Any]:
    """The details of a `replan` event, from the log up to the place `until`."""
    decided = {who: list(rows) for who, rows in groupby(_rows(connection, until), key=lambda row: row.participant)}
    query = sa.select(enrolments).where(enrolments.c.sequence <= until)
    enrolled = {row["participant"]: row for row in connection.execute(query).mappings()}
    latest = {who: theirs[-1] for who, theirs in decided.items()}
    awaited = _awaited(trial, enrolled, latest) if scheme.counts_skipped else {}
    in_touch = _in_touch(connection, trial, latest | awaited, until) if scheme.counts_skipped else set()
    people, rows, reached = [], list[_Decided](), list[int]()
    for who in sorted(enrolled):
        if not (theirs := decided.get(who)):
            never_began = who in awaited and _progress(trial, awaited[who], who in in_touch).left
            people.append(_Progress(left=never_began or who in trial.withdrawn or who in trial.excluded))
            continue
        if scheme.counts_skipped and not _progress(trial, theirs[-1], who in in_touch).left:
            theirs = _with_last_skip(trial, theirs)
        people.append(progress := _progress(trial, theirs[-1], who in in_touch))
        if who not in trial.excluded:
            rows += theirs
            reached += [progress.reached] * len(theirs)
    people += [_Progress(0, each["details"]["decisions"], True) for each in trial.erasures]
    totals = totals_of_log(scheme, _logged(trial, rows), np.array(reached, dtype=np.int64))
    cohort = Cohort(*(np.array([column]) for column in zip(*people or [_Progress()], strict=True)))
    result = review(scheme, totals[:, None], cohort)
    projection = _projection(scheme, result, max(len(people), scheme.model.participants))
    return {"day": trial.now.day, "floors": result.floors[0].tolist(), **projection}


def _rows(connection: sa.Connection, until: int) -> list[_Decided]:
    """Sorted by participant and decision. An answer that was replaced only after `until` still stands."""
    names, outcome, joined = _Decided._fields[:-2], outcomes.c[_Decided._fields[-2:]], with_latest(outcomes, until)
    standing = sa.select(*decisions.c[names], *outcome).select_from(joined).where(decisions.c.sequence <= until)
    replaced = sa.select(*unused.c[names], *outcome).where(unused.c.sequence <= until, decisions.c.sequence > until)
    replaced = replaced.select_from(joined.join(unused, unused.c.sequence == decisions.c.replaces))
    return sorted(_Decided(*row) for query in (standing, replaced) for row in connection.execute(query))


def _reached(trial: TrialState, last: _Decided) -> int:
    """The number of the decision that the calendar has reached for a participant."""
    per_day = trial.now.protocol.study.trial.decisions_per_day
    entry_day = 0 if last.calendar_day is None else last.calendar_day - last.decision // per_day
    return max(0, trial.now.day - entry_day) * per_day


def _awaited(trial: TrialState, enrolled: Mapping[str, Row], latest: dict[str, _Decided]) -> dict[str, _Decided]:
    """Those with no decision whose enrolment says when they begin. Each is put at decision -1, on the day before."""
    per_day = trial.now.protocol.study.trial.decisions_per_day
    starts = {who: date.fromisoformat(row["start"]).toordinal() for who, row in enrolled.items() if row["start"]}
    origins = [
        starts[who] - (last.calendar_day - last.decision // per_day)
        for who, last in latest.items()
        if who in starts and who not in trial.excluded and last.calendar_day is not None
    ]
    origin, awaited = median_low(origins) if origins else None, {}
    for who, row in enrolled.items():
        entry_day = starts[who] - origin if who in starts and origin is not None else row["entry_day"]
        if who not in latest and entry_day is not None:
            awaited[who] = _Decided(who, -1, row["sequence"], max(entry_day, trial.at(row["sequence"]).day) - 1)
    return awaited


def _in_touch(connection: sa.Connection, trial: TrialState, latest: dict[str, _Decided], until: int) -> set[str]:
    """Those who sent something lately, or whose phones may be offline with a schedule for today."""
    since, heard = trial.day_moved_before(DAYS_BEHIND), set[str]()
    for table in (decisions, unused, outcomes, schedules):
        recent = sa.select(table.c.participant).where(table.c.sequence > since, table.c.sequence <= until)
        heard.update(connection.scalars(recent.distinct()))
    ends = sa.select(schedules.c.participant, sa.func.max(schedules.c.first + schedules.c["count"]))
    ends = ends.where(schedules.c.sequence > trial.day_moved_before(LIFETIME.days), schedules.c.sequence <= until)
    last_number = trial.now.protocol.model.decisions - 1
    for who, end in connection.execute(ends.group_by(schedules.c.participant)):
        if who in latest and end > min(_reached(trial, latest[who]), last_number):
            heard.add(who)
    return heard


def _progress(trial: TrialState, last: _Decided, in_touch: bool) -> _Progress:
    """Someone who is behind and has not left is taken to have the rest of their decisions still to come."""
    model, who, reached, made = trial.now.protocol.model, last.participant, _reached(trial, last), last.decision + 1
    behind = min(reached, model.decisions) - made
    if who in trial.withdrawn:
        left = behind > 0
    else:
        left = behind > DAYS_BEHIND * model.study.trial.decisions_per_day and not in_touch
    left |= who in trial.excluded
    return _Progress(made if behind > 0 and not left else reached, min(made, reached), left)


def _with_last_skip(trial: TrialState, rows: list[_Decided]) -> list[_Decided]:
    """The numbers after a participant's last may be skipped or only late. As many as they have ever skipped count."""
    last, model = rows[-1], trial.now.protocol.model
    longest = max(later - earlier - 1 for earlier, later in pairwise([-1, *(row.decision for row in rows)]))
    number = min(last.decision + longest, _reached(trial, last) - 1, model.decisions - 1)
    if number <= last.decision or last.calendar_day is None:
        return rows
    per_day = model.study.trial.decisions_per_day
    day = last.calendar_day + number // per_day - last.decision // per_day
    return [*rows, _Decided(last.participant, number, last.sequence, day)]


def _logged(trial: TrialState, rows: Sequence[_Decided]) -> LoggedDecisions:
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
