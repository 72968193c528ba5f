"""Finding the scheme under which a log's actions give back its probabilities. Without one, no test of it is exact."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from powerbandit.analysis.events import PREFIX
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.data import cells
from powerbandit.data.log import DEFAULT_COLUMNS, Log
from powerbandit.design.bounds import Bounds
from powerbandit.exact_test import exported, timetable
from powerbandit.exact_test.agenda import learns
from powerbandit.exact_test.history import (
    History,
    NotReplayableError,
    Phase,
    optional_column,
    read_floors,
)
from powerbandit.exact_test.runner import Replayer
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.solving import limits_of
from powerbandit.policies.base import Policy
from powerbandit.study.spec import bound_columns
from powerbandit.trial.protocol import Protocol
from powerbandit.trial.scheme import Scheme

TOLERANCE = 1e-5
"""A log that was stored in single precision still agrees."""
_COLUMNS = (
    *("held_back", "paused", "draw", "learner_seed", "sequence", "outcome_history", "fallback_kind"),
    *("offline", "unused_answer"),
)


@dataclass(frozen=True, eq=False)
class CheckedLog:
    runner: Replayer
    tape: Floats
    """Of the one replay that takes the logged actions."""
    bounds: str
    """Words for the bounds, and where they came from."""


class MismatchError(NotReplayableError):
    def __init__(self, message: str, place: float) -> None:
        super().__init__(message)
        self.place = place


def columns_needed(plan: Protocol | Prepared) -> list[str]:
    added = [*_COLUMNS, *bound_columns(plan.model.arms)]
    return [*plan.model.supports, "fallback", *added, *(PREFIX + name for name in added)]


def reproduce(source: Source, plan: Protocol | Prepared, policy: Policy | None) -> CheckedLog:
    """If nothing gives back the log, the error is that of the candidate which got furthest."""
    record, given = source.record, plan if isinstance(plan, Protocol) else None
    builders: list[Callable[..., History]]
    if record.is_export:
        log = exported.whole_log(record, source.log)
        if phases := exported.amended_phases(record, given, policy):
            return _checked(exported.exported(record, log, phases), "those of each protocol in its turn")
        builders = [lambda scheme, floors: exported.exported(record, log, [Phase(-1.0, scheme)], floors)]
    else:
        log = source.log
        builders = [partial(_timetabled, source, outcome) for outcome in _learned_outcomes(log)]
    mismatches = []
    for build in builders:
        for scheme, floors, whose in _candidates(source, log, plan, policy):
            try:
                found = _checked(build(scheme, floors), f"{whose}, which keep {_words(scheme, floors)}")
            except MismatchError as error:
                mismatches.append(error)
                continue
            if given is None and floors is None:
                _note_if_undetermined(found.runner.history, build)
            return found
    raise max(mismatches, key=lambda error: error.place)


def _timetabled(source: Source, outcome: Floats, scheme: Scheme, floors: Floats | None) -> History:
    return timetable.timetabled(source, scheme, outcome, floors)


def _learned_outcomes(log: Log) -> list[Floats]:
    """The learner may have had the trial's own outcome, where the analysis is of another."""
    table, name = log.table, DEFAULT_COLUMNS["outcome"]
    other = table.find(name) not in (None, table.find(log.names["outcome"])) and cells.is_numeric(table, name)
    return [log.numbers("outcome", name), log.outcome] if other else [log.outcome]


def _words(scheme: Scheme, floors: Floats | None) -> str:
    if floors is not None and np.ptp(floors, axis=1).any():
        return "the probability within those that it gives for each decision"
    words = scheme.bounds.describe(scheme.model.arm_names)
    return words if scheme.replanning is None else f"{words} at first"


def _candidates(
    source: Source, log: Log, plan: Protocol | Prepared, policy: Policy | None
) -> Iterator[tuple[Scheme, Floats | None, str]]:
    """Each scheme that may have been the trial's, with any floors for each row, and whose bounds they are."""
    if isinstance(plan, Protocol):
        yield plan.scheme(policy), None, "the protocol's"
        return
    model = plan.model
    when: Any = optional_column(log, "sequence", model.supports) if source.record.is_export else None
    if when is None:
        when = timetable.decision_numbers(source, model) + timetable.entries(log, model)[log.participant]
    if (floors := read_floors(log, model)) is not None:
        first = Bounds(floors[None, :, int(np.argmin(np.where(log.available, when, np.inf)))])
        yield _scheme_of_study(plan, policy, first), floors, "the log's own"
        if model.study.bounds.replan_days and model.past.has_rules:  # they may have begun as the closed form's
            yield _scheme_of_study(plan, policy, first, plan.needs()), floors, "the log's own"
        return
    if (closed := plan.closed_form_bounds()) is not None:
        yield _scheme_of_study(plan, policy, plan.within_limits(closed), plan.needs()), None, "the closed form's"
    before_review = when < (model.study.bounds.replan_days or np.inf) * model.study.trial.decisions_per_day
    rows = log.available & before_review if (log.available & before_review).any() else log.available
    least = log.arm_probs(rows).min(axis=1).round(12)
    equal = [least.min(), *(np.floor(least.min() * scale + 1e-9) / scale for scale in (1000, 100))]
    choices = [np.maximum(floor, limits_of(model)).ravel() for floor in equal if floor > 0]
    choices.insert(1, least)
    simulated = log.names["id"] == DEFAULT_COLUMNS["id"] and np.ptp(least) < TOLERANCE
    tried = 0
    for own in dict.fromkeys(map(tuple, choices)):
        if sum(own) < 1 - TOLERANCE or simulated:  # any learner gives back a pilot, if the bounds leave it no room
            tried += 1
            yield _scheme_of_study(plan, policy, Bounds(np.array([own]))), None, "the extremes in the log"
    if closed is None and not tried:
        raise NotReplayableError("its probabilities never change, and the study leaves no bounds to check them by")


def _scheme_of_study(
    prepared: Prepared, policy: Policy | None, bounds: Bounds, needs: Mapping[Any, float] | None = None
) -> Scheme:
    """`needs` is as `Prepared.replanning` takes it."""
    return Scheme(
        model=prepared.model,
        setting=prepared.population.setting,
        stand_in=prepared.population.stand_in,
        randomizer=prepared.randomizer(policy),
        bounds=bounds,
        plausible=prepared.population.plausible,
        replanning=prepared.replanning(bounds, needs),
    )


def _note_if_undetermined(history: History, build: Callable[..., History]) -> None:
    """Bounds that were not given count as found only if wider ones would not give back the log too."""
    scheme = history.scheme
    if not (learns(scheme.randomizer) and scheme.randomizer.kind.keeps_bounds):
        return
    try:
        _checked(build(replace(scheme, bounds=Bounds(0.99 * scheme.bounds.floors)), None), "")
    except MismatchError:
        return
    history.caveats.append(
        "The log does not show what its bounds were, as wider ones give back its probabilities too. Give the protocol, "
        f"or add the columns {', '.join(bound_columns(scheme.model.arms))}."
    )


def _checked(history: History, bounds: str) -> CheckedLog:
    decisions, draws, runner = history.decisions, history.logged_draws(), Replayer(history)
    tape = runner.with_draws(draws[:, None])
    action, prob = (runner.records.with_unused(tape, name)[..., 0] for name in ("action", "prob"))
    logged = decisions.probs[-len(np.atleast_2d(prob)) :]  # with two arms, the tape has only the treatment's
    differs = ~(abs(np.atleast_2d(prob) - logged) <= TOLERANCE).all(axis=0)
    if not (wrong := np.flatnonzero(differs | (action != decisions.action))).size:
        return CheckedLog(runner, tape, bounds)
    in_file = np.resize(history.log.table.rows[history.log.order], len(action))
    row = int(wrong[np.lexsort((in_file[wrong], decisions.place[wrong]))[0]])
    mismatch = f"the action {decisions.action[row]:g}, where its draw gives {action[row]:g}"
    if differs[row]:
        mismatch = f"{_chances(logged[:, row])}, where the earlier actions give {_chances(prob[..., row])}"
    raise MismatchError(
        f"the logged actions do not give back the logged probabilities. The first to differ is {history.name(row)}, "
        f"which has {mismatch}",
        decisions.place[row],
    )


def _chances(prob: Floats) -> str:
    if not np.any(prob):
        return "a decision that is held back"
    return f"the probabilit{'ies' if np.size(prob) > 1 else 'y'} {', '.join(f'{each:.6g}' for each in np.ravel(prob))}"
