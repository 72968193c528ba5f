"""A replay of a simulated trial, for the re-randomization test."""

from typing import Any

import numpy as np

from powerbandit.compiler.batch import stack
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.job import Job
from powerbandit.simulation.step import BatchState, Scene, Step
from powerbandit.world.draws import KeyedDraws
from powerbandit.world.environment import Situation


class Replay(Step):
    """The same policy, wrapper and rules with new draws, over the availability, contexts and outcomes of a log."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.past, self.traceable = self._logged_past(), job.randomizer.built_in

    def start_from(self, original: BatchState, columns: Any, draws: KeyedDraws) -> BatchState:
        """`columns` gives each member's place in the batch that is replayed."""
        state = self._fresh(draws)
        state.column, state.last = columns.astype(float), None if original.last is None else original.last[columns]
        return state

    def _observe(self, state: BatchState, known: dict[str, Any], present: Any, engine: Engine) -> Scene:
        model, treatments = self.model, (self.model.arms - 1) * self._sees_truth
        available, outcome, *others = engine.replayed(2 + len(model.supports) + treatments, state.column)
        effects = others[len(model.supports) :] or [0.0] * (model.arms - 1)
        situation = Situation(outcome, effects[0] if model.arms == 2 else stack(effects, engine.size).T)
        return Scene(situation, dict(zip(model.supports, others, strict=False)), available, 1.0 - np.isnan(outcome))

    def _respond(self, state: BatchState, scene: Scene, action: Any, engine: Engine) -> Any:
        return scene.situation.baseline

    def _account(self, *arguments: Any) -> None:
        """A replay is only tested."""
