"""The history of a plain log, which is taken to have kept to the study's timetable, as a simulated trial does.

Decisions are made in steps of the trial's calendar. An outcome arrives after the step that is `delay` steps later.
"""

import re
from typing import Any

import numpy as np

from powerbandit.analysis.source import Source
from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data import cells
from powerbandit.data.log import Log
from powerbandit.exact_test import history
from powerbandit.exact_test.history import Arrival, DecisionArrays, History, Phase
from powerbandit.study.model import Model
from powerbandit.study.past import LAG_OUTCOME, Past
from powerbandit.trial.review import Cohort, LoggedDecisions, review, totals_of_log
from powerbandit.trial.scheme import Scheme
from powerbandit.world.cohort import entry_steps


def decision_numbers(source: Source, model: Model) -> Ints:
    """A log whose least number is 1 counts from 1."""
    log = source.log
    number = np.arange(len(log.first)) - log.first if log.time is None else source.decisions
    number = number - (number.min() == 1)
    history.check_fits(log, model, number)
    return np.asarray(number, dtype=np.int64)


def entries(log: Log, model: Model) -> Ints:
    """Each participant's first step. They enter in the order of their ids, with numbers read as numbers."""
    planned, count = entry_steps(model), len(log.ids)
    if all(name.isdecimal() and 1 <= int(name) <= len(planned) for name in log.ids):
        return np.asarray(planned[[int(name) - 1 for name in log.ids]])

    def natural(at: int) -> list[Any]:
        return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"(\d{1,18})", log.ids[at]))]

    return np.asarray(planned[np.minimum(np.argsort(sorted(range(count), key=natural)), len(planned) - 1)])


def timetabled(source: Source, scheme: Scheme, outcome: Floats, floors: Floats | None = None) -> History:
    """`outcome` is the one that the learner was given. `floors`, for each row, replace the scheme's."""
    log, model, study = source.log, scheme.model, scheme.model.study
    number, entry, contexts = decision_numbers(source, model), entries(log, model), history.read_contexts(log, model)
    step, delay = entry[log.participant] + number, study.outcome.delay
    passes = history.contexts_pass(scheme, contexts, len(number))
    learned = np.where(scheme.outcome_is_plausible(outcome), outcome, np.nan)
    arrived = np.flatnonzero(~np.isnan(learned))
    arrived = arrived[np.argsort(step[arrived], kind="stable")]
    seeds = history.optional_column(log, "learner_seed", contexts)
    decisions = DecisionArrays(
        participant=log.participant,
        number=number,
        place=1.0 * step,
        learned_until=np.asarray(scheme.timetable.last_update(1.0 * step)),
        offered=history.read_offered(log, model),
        offline=np.zeros(len(number), dtype=bool),
        contexts={name: np.nan_to_num(values) for name, values in contexts.items()},
        fallback=~passes | _fell_back(log, model),
        lag=Past([LAG_OUTCOME]).along(log.first, number, log.action, learned, delay)[LAG_OUTCOME],
        floors=history.scheduled_floors(scheme, number) if floors is None else floors,
        seeds=np.zeros(len(number)) if seeds is None else np.nan_to_num(seeds),
        action=log.action,
        probs=log.arm_probs() * log.available,
        draws=None if scheme.randomizer.kind.tells_truth else history.optional_column(log, "draw", contexts),
    )
    if scheme.replanning is not None and floors is None:
        decisions.floors = _reviewed_floors(log, scheme, decisions, entry, outcome, passes & ~np.isnan(learned))
    arrivals = map(Arrival, (step[arrived] + delay + 0.5).tolist(), arrived.tolist(), learned[arrived].tolist())
    return History(log, [Phase(-1.0, scheme)], decisions, list(arrivals))


def _fell_back(log: Log, model: Model) -> Any:
    """An export of the first format is a plain log that says where the fallback was used."""
    if "fallback" in model.supports or log.table.find("fallback") is None or cells.is_numeric(log.table, "fallback"):
        return False
    return cells.text(log.table, "fallback").codes[log.order] >= 0


def _reviewed_floors(
    log: Log, scheme: Scheme, trial: DecisionArrays, entry: Ints, outcome: Floats, passes: Flags
) -> Floats:
    """The floors that the reviews set. They read no action, so every replay has the same."""
    floors = trial.floors.copy()
    made, stays_for = np.ones(len(passes), dtype=bool), np.zeros((1, len(entry)), dtype=np.int64)
    np.maximum.at(stays_for[0], log.participant, trial.number + 1)
    logged = LoggedDecisions(log.first, trial.number, made, trial.offered, passes, trial.contexts, outcome, floors)
    for step in scheme.timetable.review_steps(int(trial.place.max()) + 1):
        cohort = Cohort.on_timetable(step, entry, stays_for, scheme.model.decisions)
        totals = totals_of_log(scheme, logged, cohort.reached[0, log.participant])
        floors[:, trial.place >= step] = review(scheme, totals[:, None], cohort).floors.T
    return floors
