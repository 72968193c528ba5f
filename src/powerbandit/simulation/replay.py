"""A replay of a simulated trial, for the re-randomization test."""

from itertools import islice

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Ints
from powerbandit.compiler.batch import stack
from powerbandit.policies.forms import as_effect, effect_rows
from powerbandit.simulation import evidence
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.records import BatchState, Encounter, Happening, Response
from powerbandit.simulation.step import Step
from powerbandit.study.expression import Values
from powerbandit.world.draws import KeyedDraws
from powerbandit.world.environment import Situation


class Replay(Step):
    """The same policy, wrapper and rules with new draws, over the availability, contexts and outcomes of a log.

    The logged outcome takes the place of a situation's baseline, and any logged preference that of its effect.
    """

    def __init__(self, original: Step) -> None:
        super().__init__(original.job)
        self.past, self.traceable = self._logged_past(), isinstance(self.randomizer.wrapper, str)
        self.review_steps = []  # reviews read no action, so the log has the bounds that they would set

    def start_from(self, original: BatchState, columns: Ints, draws: KeyedDraws) -> BatchState:
        """`columns` gives each member's place in the batch that is replayed."""
        state = self._fresh(draws, evidence.empty_test_sums(self.job, draws.size, replay=True))
        state.column, state.last = columns.astype(float), None if original.last is None else original.last[columns]
        return state

    def _encounter(
        self, state: BatchState, engine: Engine, index: ArrayLike, in_trial: ArrayLike, known: Values
    ) -> Encounter:
        assert state.column is not None
        model, reweighted = self.model, evidence.reweighted(self.model)
        truths = model.arms - 1 if self.randomizer.sees_truth else 0
        floor_rows = model.arms if self.job.replanning else 0
        height = evidence.FIRST_WEIGHT + len(reweighted) + len(model.supports) + floor_rows + truths
        logged = iter(engine.replayed(height, state.column))
        offered, outcome = in_trial * (next(logged) > 0), next(logged)
        weights, context = ({name: next(logged) for name in names} for names in (reweighted, model.supports))
        floors = (
            stack(islice(logged, floor_rows), engine.size) if floor_rows else self._floors(state, index, engine.size)
        )
        situation = Situation(outcome, as_effect(list(logged) or [0.0] * (model.arms - 1), engine.size))
        values = {**known, **model.typed(context)}
        return Encounter(index, in_trial, offered, situation, context, values, weights, floors)

    def _preference(self, engine: Engine, encounter: Encounter) -> list[ArrayLike] | None:
        logged = effect_rows(encounter.situation.effect, self.model.arms, engine.size)
        return None if self.job.preference is None else logged

    def _respond(self, state: BatchState, engine: Engine, encounter: Encounter, action: Array) -> Response:
        outcome = encounter.situation.baseline
        recorded = encounter.present * np.equal(outcome, outcome)  # NaN where it was missing
        return Response(np.where(recorded, outcome, 0.0), recorded)

    def _account(self, state: BatchState, engine: Engine, happening: Happening) -> None:
        evidence.add_to_sums(self.job, state, happening, engine.size)
