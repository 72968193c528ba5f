"""A batch of whole trials: its start, what the world shows it, and its tests at the end."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.errors import InputError
from powerbandit.policies.compiled import Compiled
from powerbandit.simulation.cohort import entry_steps, retention
from powerbandit.simulation.draws import KeyedDraws
from powerbandit.simulation.environment import Situation
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.logs import assemble
from powerbandit.simulation.returns import MEASURES, Returns
from powerbandit.simulation.testing import RunningAnalyses
from powerbandit.simulation.world import World


class Scene(NamedTuple):
    """All that is settled before the action. For several steps at once, arrays broadcast to (steps, batch)."""

    index: Any
    """Each participant's own decision number."""
    situation: Situation
    context: dict[str, Floats]
    values: dict[str, Any]
    """The variables, as formulas see them."""
    baseline: Any
    """It is 0 for those who are not present."""
    present: Flags
    available: Flags
    recorded: Flags


class Batch:
    """Flags that hold for the whole batch are the one array `everyone`, so the usual case skips their arithmetic."""

    def __init__(self, job: Job, first: int, trials: int) -> None:
        model = self.model = job.model
        self.job, self.trials, self.size = job, trials, trials * model.participants
        alone = isinstance(job.randomizer.policy, Compiled) and not job.randomizer.pools
        # The calendar matters only where participants can affect each other. Otherwise all start at once.
        self.entry = entry_steps(model) * (not (alone and isinstance(job.environment, World)))
        self.entries = np.tile(self.entry, trials) if self.entry.any() else None
        self.steps = model.decisions + int(self.entry.max())
        self.everyone = np.ones(self.size, dtype=bool)
        self.draws = KeyedDraws(job.seed, first, trials, self.entry)
        self.last = None
        if model.study.trial.dropout:
            self.last = np.searchsorted(-retention(model), -self.draws.uniform("dropout")) - 1
        self.own: Any = np.asarray if isinstance(job.environment, World) else np.array  # a user's may reuse its arrays
        self.world = job.environment.start(self.draws)
        self.state = job.randomizer.policy.start(job.setting, self.size)
        self.tests = RunningAnalyses(model.analyses, trials, self.size, self.steps)
        self.totals = np.zeros((len(MEASURES), self.size))
        self.log: list[tuple[Any, ...]] = []

    def observe(self, step: int, lags: Mapping[str, Any], steps: int | None = None) -> Scene:
        """The scene at a step, or at several from there on."""
        self.draws.step, self.draws.steps = step, steps
        index, present = self._whereabouts(step if steps is None else np.arange(step, step + steps)[:, None])
        known = self.model.clock(index) | dict(lags)
        situation = self.job.environment.observe(self.world, known, self.draws)
        context = self._context(situation)
        baseline = situation.baseline if present is self.everyone else situation.baseline * present
        available = self._narrow(present, situation.availability, "available")
        recorded = self._narrow(present, 1 - situation.missing, "recorded")
        values = known | self.model.typed(context)
        return Scene(index, situation, context, values, baseline, present, available, recorded)

    def given_uniforms(self, scene: Scene) -> Floats | None:
        return None if self.job.uniforms is None else self.job.uniforms[np.arange(self.size), scene.index]

    def both(self, first: Flags, second: Flags) -> Flags:
        return second if first is self.everyone else first if second is self.everyone else first & second

    def finish(self) -> Tally:
        results = [(analysis.alpha, self.tests.p_values(which)) for which, analysis in enumerate(self.model.analyses)]
        rejections = {name: int((p <= alpha).sum()) for alpha, tests in results for name, p in tests.items()}
        p_values = np.array([p for _, tests in results for p in tests.values()])
        collect = self.job.collect
        collected = () if collect is None else (collect(assemble(self.model, self.log, self.entry, p_values[0])),)
        untestable = int(np.isnan(p_values).any(axis=0).sum())
        return Tally(Returns.of(self.totals, self.trials), rejections, untestable, collected)

    def _whereabouts(self, step: Any) -> tuple[Any, Flags]:
        """Each participant's own decision number, and whether they are in the trial."""
        index, present = step, self.everyone
        if self.entries is not None:
            elapsed = step - self.entries
            index = np.clip(elapsed, 0, self.model.decisions - 1)
            present = index == elapsed
        return index, present if self.last is None else self.both(present, index <= self.last)

    def _context(self, situation: Situation) -> dict[str, Floats]:
        if absent := self.model.supports.keys() - situation.context.keys():
            raise InputError(f"The environment gave no value for the context '{min(absent)}'. Add it to the Situation.")
        arrays = {name: self.own(situation.context[name], dtype=float) for name in self.model.supports}
        return {name: each if each.ndim else np.full(self.size, each) for name, each in arrays.items()}

    def _narrow(self, present: Flags, chance: Any, stream: str) -> Flags:
        if isinstance(chance, float | int) and chance >= 1:
            return present
        return self.both(present, self.draws.uniform(stream) < chance)
