"""What a simulated decision adds to the trial's tests: to running sums where those will do, and else to the tape."""

from collections.abc import Mapping

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats, Ints
from powerbandit.compiler.batch import row, stack
from powerbandit.errors import InputError
from powerbandit.inference.exact import ExactStatistic
from powerbandit.inference.sums import added, centered_row, empty_sums
from powerbandit.inference.trials import Decisions, missing_weights
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.job import Job
from powerbandit.simulation.records import BatchState, Happening
from powerbandit.study.formula import INTERCEPT
from powerbandit.study.model import Model, PlannedAnalysis
from powerbandit.study.past import ACTION, NO_LAG
from powerbandit.study.terms import TIME, Terms

FIRST_WEIGHT = 2
"""A replay's source has the availability, the outcome, and then each `missing_model`'s weights."""


def exact_statistics_of(model: Model, analysis: PlannedAnalysis) -> list[ExactStatistic]:
    constant = analysis.moderators.names == analysis.controls.names[:1] == (INTERCEPT,)
    return [ExactStatistic(each, model.estimator.scale, constant) for each in analysis.hypotheses.values()]


def needs_fit(job: Job, analysis: PlannedAnalysis) -> bool:
    """Whether the estimator is fitted. The re-randomization test mostly does without."""
    if not job.exact or not all(each.exact for each in exact_statistics_of(job.model, analysis)):
        return True
    for_intervals = job.intervals and not job.model.estimator.from_sums
    return analysis is job.model.analyses[0] and (job.collect is not None or for_intervals)


def needs_rows(job: Job, analysis: PlannedAnalysis) -> bool:
    """Whether the analysis reads each decision again, and not only their sums."""
    by_decision = not job.model.estimator.from_sums or analysis.variance.by_decision
    return analysis.missing_model is not None or (by_decision and needs_fit(job, analysis))


def reweighted(model: Model) -> list[str]:
    return [analysis.name for analysis in model.analyses if analysis.missing_model is not None]


def empty_test_sums(job: Job, size: int, *, replay: bool) -> dict[str, Array]:
    """Weights for missing outcomes are known only once a trial has ended, so only its replays can sum as they go."""

    def keeps_sums(analysis: PlannedAnalysis) -> bool:
        return replay or (analysis.missing_model is None and (job.exact or not needs_rows(job, analysis)))

    analyses = filter(keeps_sums, job.model.analyses if job.tested else ())
    return {each.name: empty_sums(each.k + each.controls.marked, size) for each in analyses}


def eligible(analysis: PlannedAnalysis, happening: Happening) -> ArrayLike:
    """A randomized decision is left out only where a moderator needs a lagged outcome, and there is none."""
    no_lag = happening.encounter.values[NO_LAG] if analysis.moderators.lagged else 0.0
    return happening.randomized * (1.0 - no_lag)


def add_to_sums(job: Job, state: BatchState, happening: Happening, size: int) -> None:
    encounter, response = happening.encounter, happening.response
    for analysis in job.model.analyses:
        if analysis.name in state.sums:
            b, z = analysis.controls(encounter.values, size), analysis.moderators(encounter.values, size)
            used = eligible(analysis, happening) * response.recorded * encounter.weights.get(analysis.name, 1.0)
            rows, weights = centered_row(b, z, happening.action, happening.prob, row(response.outcome, size), used)
            state.sums[analysis.name] = added(state.sums[analysis.name], rows, weights)


def of_time_alone(terms: Terms) -> bool:
    return terms.variables <= TIME


def record_rows(job: Job, engine: Engine, happening: Happening) -> None:
    """What `Tape` reads."""
    analyses, size = [each for each in job.model.analyses if needs_rows(job, each)], engine.size
    if not analyses:
        return
    values, response = {**happening.encounter.values, ACTION: happening.action}, happening.response
    engine.record("action and outcome", stack([happening.action, response.outcome], size))
    engine.record("prob", stack(happening.prob, size))
    if reweighted(job.model):
        engine.record("recorded and randomized", stack([response.recorded, happening.randomized], size))
    for analysis in analyses:
        engine.record(f"used {analysis.name}", stack([eligible(analysis, happening) * response.recorded], size))
        for role in ("controls", "moderators", "missing_model"):
            if (terms := getattr(analysis, role)) is not None and not of_time_alone(terms):
                engine.record(f"{role} {analysis.name}", terms(values, size))


class Tape:
    """What a batch's steps recorded, in each participant's own time. Arrays end in (decisions, batch)."""

    def __init__(self, model: Model, recorded: Mapping[str, Floats], entry: Ints, trials: int) -> None:
        self.model, self.trials, self._recorded = model, trials, recorded
        self._steps = np.arange(model.decisions)[:, None] + np.tile(entry, trials) if entry.any() else None

    def rows(self, name: str) -> Floats:
        rows = self._recorded[name].transpose(1, 0, 2)
        if not np.isfinite(rows.sum()):
            raise not_finite()
        return rows if self._steps is None else np.take_along_axis(rows, self._steps[None], axis=1)

    def terms(self, analysis: PlannedAnalysis, role: str) -> Floats:
        """Terms of time alone have one column, which the batch shares."""
        terms, decisions = getattr(analysis, role), self.model.decisions
        if of_time_alone(terms):
            return np.asarray(terms(self.model.clock(np.arange(decisions)), decisions)[..., None])
        return self.rows(f"{role} {analysis.name}")

    def decisions(self, analysis: PlannedAnalysis) -> Decisions:
        """It also gives the replays the weights for missing outcomes, which they keep."""
        (action, outcome), prob = self.rows("action and outcome"), self.rows("prob")
        (weights,) = self.rows(f"used {analysis.name}")
        if analysis.missing_model is not None:
            recorded, randomized = self.rows("recorded and randomized") > 0
            inverse_chances = missing_weights(self.terms(analysis, "missing_model"), recorded, randomized, self.trials)
            self._give_replays(FIRST_WEIGHT + reweighted(self.model).index(analysis.name), inverse_chances)
            weights = weights * inverse_chances
        controls, moderators = self.terms(analysis, "controls"), self.terms(analysis, "moderators")
        return Decisions(self.trials, controls, moderators, action, prob, outcome, weights)

    def _give_replays(self, position: int, values: Floats) -> None:
        if (source := self._recorded.get("replay")) is None:
            return
        if self._steps is None:
            source[:, position] = values
        else:
            np.put_along_axis(source[:, position], self._steps, values, axis=0)


def not_finite() -> InputError:
    return InputError("A simulated outcome or term was not a finite number. Check the study's arithmetic.")


def record_for_replays(job: Job, engine: Engine, happening: Happening) -> None:
    """What `replay.Replay` reads."""
    if not job.exact:
        return
    encounter, foresight, response = happening.encounter, happening.foresight, happening.response
    rows = [encounter.offered, np.where(response.recorded, response.outcome, np.nan)]
    rows += [1.0 for _ in reweighted(job.model)]
    rows += encounter.context.values()
    if job.replanning:
        rows += list(encounter.floors)
    if job.randomizer.sees_truth:
        rows += foresight.preference or foresight.effects
    engine.record("replay", stack(rows, engine.size))
