"""What a simulated decision adds to the trial's tests, and to the true value of what they estimate."""

import numpy as np

from powerbandit.arrays import Array, Floats
from powerbandit.compiler.batch import row, stack
from powerbandit.inference.sums import added, centered_row, empty_sums
from powerbandit.policies.fixed import Oracle
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.job import Job
from powerbandit.simulation.records import BatchState, Happening
from powerbandit.study.model import PlannedAnalysis
from powerbandit.study.past import NO_LAG
from powerbandit.world.world import World


def needs_wald(job: Job, analysis: PlannedAnalysis) -> bool:
    asked = job.collect is not None or not job.model.estimator.from_sums
    return not job.exact or (analysis is job.model.analyses[0] and asked)


def needs_rows(job: Job, analysis: PlannedAnalysis) -> bool:
    """Whether the analysis reads each decision again, and not only their sums."""
    return needs_wald(job, analysis) and (not job.model.estimator.from_sums or analysis.variance.by_decision)


def known_estimand(job: Job) -> Floats | None:
    """The primary analysis's true effects, where they are simply the study's coefficients."""
    world, model = job.environment, job.model
    if not isinstance(world, World) or world.bounded or world.changes.keys() & {"effect_scale", "extra_effect"}:
        return None
    if model.analyses[0].moderators.names != model.effect.names or (world.between_sd and world.steerable):
        return None
    return model.coefficients.ravel() * world.effect_scale


def empty_test_sums(job: Job, size: int) -> dict[str, Array]:
    return {each.name: empty_sums(each.k + each.controls.marked, size) for each in job.model.analyses if job.tested}


def empty_estimand(job: Job, size: int) -> list[Array] | None:
    model = job.model
    if not (job.tested and model.estimator.scale.additive and known_estimand(job) is None):
        return None
    return [empty_sums(model.analyses[0].moderators.width, size) for _ in range(1, model.arms)]


def _in_test(analysis: PlannedAnalysis, happening: Happening) -> Array:
    """A decision is left out where a moderator needs a lagged outcome, and there is none."""
    used: Array = happening.randomized * happening.response.recorded
    return used * (1.0 - happening.encounter.values[NO_LAG]) if analysis.moderators.lagged else used


def add_to_tests(job: Job, state: BatchState, engine: Engine, happening: Happening) -> None:
    size, values, action, prob = engine.size, happening.encounter.values, happening.action, happening.prob
    outcome = row(happening.response.outcome, size)
    for analysis in job.model.analyses:
        b, z = analysis.controls(values, size), analysis.moderators(values, size)
        rows, weights = centered_row(b, z, action, prob.T, outcome, _in_test(analysis, happening))
        state.sums[analysis.name] = added(state.sums[analysis.name], rows, weights)
        if state.totals is not None and needs_rows(job, analysis):
            facts = [action, prob] * (job.model.arms == 2)
            facts += [happening.encounter.situation.baseline, happening.foresight.effects[0]]
            engine.record(f"rows {analysis.name}", stack([weights, *rows, *z, *facts], size))


def add_to_estimand(job: Job, state: BatchState, engine: Engine, happening: Happening) -> None:
    if state.estimand is None:
        return
    primary = job.model.analyses[0]
    z, weight = primary.moderators.rows(happening.encounter.values), _in_test(primary, happening)
    pairs = zip(state.estimand, happening.foresight.effects, strict=True)
    state.estimand = [added(sums, stack([*z, effect], engine.size), weight) for sums, effect in pairs]


def sees_truth(job: Job) -> bool:
    """Whether the policy may read `Decision.advantage`, so that its replays need it too."""
    return isinstance(job.randomizer.policy, Oracle) or not job.randomizer.built_in


def record_for_replays(job: Job, engine: Engine, happening: Happening) -> None:
    """What `replay.Replay` reads."""
    if not job.exact:
        return
    encounter, foresight, response = happening.encounter, happening.foresight, happening.response
    rows = [encounter.offered, np.where(response.recorded, response.outcome, np.nan), *encounter.context.values()]
    if sees_truth(job):
        rows += foresight.preference or foresight.effects
    engine.record("replay", stack(rows, engine.size))
