"""The one runner. It owns time, and steps a batch of whole trials through their decisions."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.inference.sums import sum_by_trial
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.cohort import History, entry_steps, retention
from powerbandit.simulation.draws import KeyedDraws
from powerbandit.simulation.environment import Environment, Situation
from powerbandit.simulation.logs import Logs, assemble
from powerbandit.simulation.returns import MEASURES, Returns, add_arm_returns, add_returns
from powerbandit.simulation.testing import RunningAnalysis
from powerbandit.simulation.world import World
from powerbandit.study.model import Model
from powerbandit.study.terms import NO_LAG


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that determines a simulated trial, given its number."""

    model: Model
    setting: Setting
    stand_in: float
    environment: Environment
    randomizer: Randomizer
    bounds: Bounds
    seed: int
    carryover: Floats | None = None
    collect: Callable[[Logs], Any] | None = None
    uniforms: Floats | None = None
    """(participants, decisions) draws that settle the actions, in place of the seed's. For a rehearsal."""


@dataclass(frozen=True, eq=False)
class Tally:
    """What some trials came to."""

    returns: Returns
    rejections: dict[str, int]
    untestable: int
    collected: tuple[Any, ...]

    def __add__(self, other: "Tally") -> "Tally":
        rejections = {name: count + other.rejections[name] for name, count in self.rejections.items()}
        untestable, collected = self.untestable + other.untestable, self.collected + other.collected
        return Tally(self.returns + other.returns, rejections, untestable, collected)


def run_chunk(job: Job, first: int, trials: int, stop: threading.Event | None = None) -> Tally:
    """Run and test the trials numbered from `first`."""
    batch = _Batch(job, first, trials)
    for step in range(batch.steps):
        if stop is not None and stop.is_set():
            raise InterruptedError
        batch.advance(step)
    return batch.finish()


class _Batch:
    """Flags that hold for the whole batch are the one array `everyone`, so the usual case skips their arithmetic."""

    def __init__(self, job: Job, first: int, trials: int) -> None:
        model = self.model = job.model
        self.job, self.trials, self.size = job, trials, trials * model.participants
        self.entry = entry_steps(model)
        self.entries = np.tile(self.entry, trials) if self.entry.any() else None
        self.steps = model.decisions + int(self.entry.max())
        self.everyone = np.ones(self.size, dtype=bool)
        self.indices = np.broadcast_to(np.arange(self.steps)[:, None], (self.steps, self.size))
        self.draws = KeyedDraws(job.seed, first, trials, self.entry)
        self.last = None
        if model.study.trial.dropout:
            self.last = np.searchsorted(-retention(model), -self.draws.uniform("dropout")) - 1
        self.own: Any = np.asarray if isinstance(job.environment, World) else np.array  # a user's may reuse its arrays
        self.world = job.environment.start(self.draws)
        self.state = job.randomizer.policy.start(job.setting, self.size)
        self.history = History(model, self.size, job.stand_in)
        self.untold: deque[tuple[Decision, Feedback]] = deque()
        self.analyses = [RunningAnalysis(analysis, trials, self.size, self.steps) for analysis in model.analyses]
        self.totals = np.zeros((len(MEASURES), self.size))
        self.oracle = 1 if job.randomizer.wrapper == "none" else 2
        self.limits: tuple[Floats, ...] = ()
        self.log: list[tuple[Any, ...]] = []

    def advance(self, step: int) -> None:
        job, model, draws = self.job, self.model, self.draws
        draws.step = step
        index, present = self._whereabouts(step)
        known = model.clock(index) | self.history.values
        situation = job.environment.observe(self.world, known, draws)
        context = self._context(situation)
        values = known | model.typed(context)
        available = self._narrow(present, situation.availability, "available")
        recorded = self._narrow(present, 1 - situation.missing, "recorded")
        controls, moderators = model.controls(values, self.size), model.moderators(values, self.size)
        pi_min, pi_max, *apparent = self._limits(index)
        advantages = self._advantages(situation, index)
        indices = self.indices[step] if self.entries is None else index
        decision = Decision(
            indices, moderators.T, controls.T, context, *apparent, self._pooled(), advantages[self.oracle]
        )  # type: ignore[call-arg]

        uniform = draws.uniform("action") if job.uniforms is None else job.uniforms[np.arange(self.size), index]
        given = job.randomizer.assign(job.randomizer.propose(self.state, decision), pi_min, pi_max, uniform)
        action = given.action if available is self.everyone else given.action * available
        baseline = situation.baseline if present is self.everyone else situation.baseline * present
        if model.arms == 2:
            add_returns(
                self.totals,
                _dense(baseline),
                _dense(situation.effect),
                advantages,
                given.prob,
                available,
                pi_min,
                pi_max,
            )
        else:
            add_arm_returns(
                self.totals,
                baseline,
                np.broadcast_to(situation.effect, (self.size, model.arms - 1)),
                given.prob,
                available,
                pi_min,
            )
        outcome = self.own(job.environment.respond(self.world, situation, action, draws), dtype=float)
        if outcome.shape != action.shape:
            raise InputError(f"The environment's respond must return one outcome for each of {self.size} participants.")

        used = self._both(available, recorded)
        for running in self.analyses:
            own = running.analysis
            b = controls if own.controls is model.controls else own.controls(values, self.size)
            z = moderators if own.moderators is model.moderators else own.moderators(values, self.size)
            rows = used & np.logical_not(values[NO_LAG]) if own.moderators.lagged else used
            running.add((b, z, action, given.prob.T, outcome, rows))
        if job.collect is not None:
            self.log.append((present, available, given.prob, action, np.where(recorded, outcome, np.nan), context))

        seen = used if given.told is None else self._both(used, given.told)
        told_outcome = outcome if recorded is self.everyone else np.where(recorded, outcome, 0.0)
        self.untold.append((decision, Feedback(given.told_action, given.told_prob, told_outcome, seen)))
        if len(self.untold) > model.study.outcome.delay:
            job.randomizer.policy.update(self.state, *self.untold.popleft())
        self.history.record(action, outcome, None if recorded is self.everyone else recorded)

    def finish(self) -> Tally:
        results = [(running.analysis.alpha, running.p_values()) for running in self.analyses]
        rejections = {name: int((p <= alpha).sum()) for alpha, tests in results for name, p in tests.items()}
        p_values = np.array([p for _, tests in results for p in tests.values()])
        collect = self.job.collect
        collected = () if collect is None else (collect(assemble(self.model, self.log, self.entry, p_values[0])),)
        return Tally(
            Returns.of(self.totals, self.trials), rejections, int(np.isnan(p_values).any(axis=0).sum()), collected
        )

    def _whereabouts(self, step: int) -> tuple[Any, Flags]:
        """Each participant's own decision number, and whether they are in the trial."""
        index: Any = step
        present = self.everyone
        if self.entries is not None:
            index = np.clip(step - self.entries, 0, self.model.decisions - 1)
            present = index == step - self.entries
        return index, present if self.last is None else present & (index <= self.last)

    def _context(self, situation: Situation) -> dict[str, Floats]:
        if absent := self.model.supports.keys() - situation.context.keys():
            raise InputError(f"The environment gave no value for the context '{min(absent)}'. Add it to the Situation.")
        arrays = {name: self.own(situation.context[name], dtype=float) for name in self.model.supports}
        return {name: each if each.ndim else np.full(self.size, each) for name, each in arrays.items()}

    def _narrow(self, present: Flags, chance: Any, stream: str) -> Flags:
        if isinstance(chance, float | int) and chance >= 1:
            return present
        return self._both(present, self.draws.uniform(stream) < chance)

    def _both(self, first: Flags, second: Flags) -> Flags:
        return second if first is self.everyone else first if second is self.everyone else first & second

    def _limits(self, index: Any) -> tuple[Floats, ...]:
        bounds = self.job.bounds
        if bounds.scheduled or not self.limits:
            limits = bounds.at(index, self.size)
            self.limits = *limits, *self.job.randomizer.apparent_bounds(*limits)
        return self.limits

    def _advantages(self, situation: Situation, index: Any) -> tuple[Any, Any, Any]:
        effect = _dense(situation.effect)
        if self.job.carryover is None:
            return effect, effect, effect
        even, best, clipped = self.job.carryover[:, index, situation.context["habituation"].astype(np.intp)]
        return effect + even, effect + best, effect + clipped

    def _pooled(self) -> Floats | None:
        if not self.job.randomizer.pools:
            return None
        return sum_by_trial(np.ascontiguousarray(self.job.randomizer.contribution(self.state).T), self.trials).T


def _dense(value: Any) -> Any:
    """A float, or an array of floats."""
    return float(value) if isinstance(value, float) or not np.ndim(value) else np.asarray(value, dtype=float)
