"""The true value of what the primary analysis estimates, under the job's own policy.

It is the true effect, projected on the moderators over the decisions that the analysis stands for. Those are the
randomized ones. Where outcomes go missing whatever the action, and are not weighted for, they are the recorded ones.
"""

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.batch import stack
from powerbandit.inference.cholesky import positions
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.estimands import log_linear
from powerbandit.inference.sums import added, empty_sums
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.evidence import Tape, eligible
from powerbandit.simulation.job import Job
from powerbandit.simulation.records import BatchState, Happening
from powerbandit.world.world import World


def _as_stated(job: Job) -> Floats | None:
    """The true effects, where they are simply the study's coefficients."""
    world, model = job.environment, job.model
    if not isinstance(world, World) or world.bounded or world.changes.keys() & {"effect_scale", "extra_effect"}:
        return None
    if model.analyses[0].moderators.names != model.effect.names or (world.between_sd and world.steerable):
        return None
    return model.coefficients.ravel() * world.effect_scale


def empty_estimand(job: Job, size: int) -> list[Array] | None:
    """Differences are summed as the trial goes. Ratios are solved for at its end, from the tape."""
    model = job.model
    if not (job.tested and job.intervals and model.estimator.scale.additive and _as_stated(job) is None):
        return None
    return [empty_sums(model.analyses[0].moderators.width, size) for _ in range(1, model.arms)]


def _weight(job: Job, happening: Happening) -> ArrayLike:
    primary, world = job.model.analyses[0], job.environment
    stands_for_all = primary.missing_model is not None or (isinstance(world, World) and world.missing_follows_action)
    return eligible(primary, happening) * (1.0 if stands_for_all else happening.response.recorded)


def add_to_estimand(job: Job, state: BatchState, engine: Engine, happening: Happening) -> None:
    effects, weight = happening.foresight.effects, _weight(job, happening)
    if state.estimand is not None:
        z = job.model.analyses[0].moderators.rows(happening.encounter.values)
        pairs = zip(state.estimand, effects, strict=True)
        state.estimand = [added(sums, stack([*z, effect], engine.size), weight) for sums, effect in pairs]
    elif job.intervals and not job.model.estimator.scale.additive:
        baseline = happening.encounter.situation.baseline
        engine.record("means", stack([weight * (baseline + effect) for effect in (0.0, *effects)], engine.size))


def estimand_of(job: Job, state: BatchState, tape: Tape) -> Floats:
    """What the primary analysis would find in this batch without noise."""
    primary = job.model.analyses[0]
    if not job.intervals:
        return np.full(primary.k - len(primary.controls.names), np.nan)
    if state.estimand is not None:
        p, totals = primary.moderators.width, [sums.sum(axis=1) for sums in state.estimand]
        return np.concatenate([solve_scaled(total[positions(p)], total[-p:]) for total in totals])
    if (stated := _as_stated(job)) is not None:
        return stated
    z, means = tape.terms(primary, "moderators"), tape.rows("means")
    if z.shape[-1] == 1:
        means = means.sum(axis=-1)
    z, (untreated, *treated) = z.reshape(len(z), -1), means.reshape(len(means), -1)
    counted = 1.0 * (untreated + sum(treated) > 0)
    return np.concatenate([log_linear(z, counted, mean, untreated) for mean in treated])
