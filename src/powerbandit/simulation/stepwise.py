"""One decision at a time, from Python: for users' own code, several arms, and worlds that the actions steer."""

from collections import deque
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, lanes
from powerbandit.errors import InputError
from powerbandit.inference.sums import sum_by_trial
from powerbandit.policies.base import Decision, Feedback
from powerbandit.simulation.batch import Batch, Scene
from powerbandit.simulation.cohort import History
from powerbandit.simulation.returns import add_arm_returns, add_returns
from powerbandit.study.terms import NO_LAG


class Stepwise:
    def __init__(self, batch: Batch) -> None:
        self.batch, self.job, self.model, self.size = batch, batch.job, batch.model, batch.size
        self.indices = np.broadcast_to(np.arange(batch.steps)[:, None], (batch.steps, batch.size))
        self.history = History(batch.model, batch.size, batch.job.stand_in)
        self.untold: deque[tuple[Decision, Feedback]] = deque()
        self.oracle = 1 if batch.job.randomizer.wrapper == "none" else 2
        self.limits: tuple[Floats, ...] = ()

    def advance(self, step: int) -> int:
        """Make one decision, and give the next step."""
        batch, job, model, size = self.batch, self.job, self.model, self.size
        scene = batch.observe(step, self.history.values)
        values, available, recorded = scene.values, scene.available, scene.recorded
        controls, moderators = model.controls(values, size), model.moderators(values, size)
        pi_min, pi_max, low, high = self._limits(scene.index)
        advantages = self._advantages(scene)
        indices = self.indices[step] if batch.entries is None else scene.index
        shown = scene.context, low, high, self._pooled(), advantages[self.oracle]
        decision = Decision(indices, moderators.T, controls.T, *shown)

        uniform = (
            batch.draws.uniform("action") if (given_uniform := batch.given_uniforms(scene)) is None else given_uniform
        )
        given = job.randomizer.assign(job.randomizer.propose(batch.state, decision), pi_min, pi_max, uniform)
        action = given.action if available is batch.everyone else given.action * available
        baseline, effect = _dense(scene.baseline), _dense(scene.situation.effect)
        if model.arms == 2:
            add_returns(batch.totals, baseline, effect, advantages, given.prob, available, pi_min, pi_max)
        else:
            effects = lanes(np.broadcast_to(effect, (size, model.arms - 1)))
            add_arm_returns(batch.totals, baseline, effects, lanes(given.prob), available, lanes(pi_min))
        outcome = batch.own(job.environment.respond(batch.world, scene.situation, action, batch.draws), dtype=float)
        if outcome.shape != action.shape:
            raise InputError(f"The environment's respond must return one outcome for each of {size} participants.")

        used = batch.both(available, recorded)
        for which, own in enumerate(model.analyses):
            b = controls if own.controls is model.controls else own.controls(values, size)
            z = moderators if own.moderators is model.moderators else own.moderators(values, size)
            rows = used & np.logical_not(values[NO_LAG]) if own.moderators.lagged else used
            batch.tests.add(which, step, (b, z, action, lanes(given.prob), outcome, rows))
        if job.collect is not None:
            logged = np.where(recorded, outcome, np.nan)
            batch.log.append((scene.present, available, given.prob, action, logged, scene.context))

        seen = used if given.told is None else batch.both(used, given.told)
        told_outcome = outcome if recorded is batch.everyone else np.where(recorded, outcome, 0.0)
        self.untold.append((decision, Feedback(given.told_action, given.told_prob, told_outcome, seen)))
        if len(self.untold) > model.study.outcome.delay:
            job.randomizer.policy.update(batch.state, *self.untold.popleft())
        self.history.record(action, outcome, None if recorded is batch.everyone else recorded)
        return step + 1

    def _limits(self, index: Any) -> tuple[Floats, ...]:
        bounds = self.job.bounds
        if bounds.scheduled or not self.limits:
            limits = bounds.at(index, self.size)
            self.limits = *limits, *self.job.randomizer.apparent_bounds(*limits)
        return self.limits

    def _advantages(self, scene: Scene) -> tuple[Any, Any, Any]:
        effect = _dense(scene.situation.effect)
        if self.job.carryover is None:
            return effect, effect, effect
        at = scene.index * self.job.carryover.shape[2] + scene.context["habituation"].astype(np.intp)
        even, best, clipped = (table.take(at) for table in self.job.carryover)
        return effect + even, effect + best, effect + clipped

    def _pooled(self) -> Floats | None:
        if not self.job.randomizer.pools:
            return None
        shares = self.job.randomizer.contribution(self.batch.state)
        return sum_by_trial(lanes(shares), self.batch.trials).T


def _dense(value: Any) -> Any:
    """A float, or an array of floats."""
    return float(value) if isinstance(value, float) or not np.ndim(value) else np.asarray(value, dtype=float)
