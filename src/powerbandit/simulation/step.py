"""One step of a batch of simulated trials: the world offers a decision, `trial` makes it, and the world responds.

It is plain NumPy. An `Engine` either calls it at each step, or traces it once and compiles it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.batch import lookup, row, stack, sum_by_trial
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.forms import arm_rows, as_effect, effect_rows, of_action
from powerbandit.simulation import accounts, evidence
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.estimand import add_to_estimand, empty_estimand
from powerbandit.simulation.job import Job
from powerbandit.simulation.records import Advantages, BatchState, Encounter, Foresight, Happening, Response
from powerbandit.simulation.returns import MEASURES
from powerbandit.study.expression import Values
from powerbandit.study.past import HABITUATION, HELD_BACK, LAG_ACTION, LAG_OUTCOME, Event, Past
from powerbandit.study.plausible import OUTCOME
from powerbandit.trial.decision import Choice, Presented, choose, feedback, present
from powerbandit.trial.review import Cohort, review, review_sums
from powerbandit.world.cohort import entry_steps, retention
from powerbandit.world.draws import KeyedDraws
from powerbandit.world.world import World, missing_by_arm


class Disclosure(NamedTuple):
    """What becomes known once a decision's outcome has arrived."""

    decision: Decision
    feedback: Feedback
    outcome: Array
    recorded: Array
    plausible: Array
    review: Array | None


class Step:
    def __init__(self, job: Job) -> None:
        self.job, self.model, self.randomizer = job, job.model, job.randomizer
        world = job.environment
        self.traceable = isinstance(job.randomizer.wrapper, str) and isinstance(world, World)
        independent = not job.randomizer.pools and job.timetable.learns_at_once and job.replanning is None
        self.entry = entry_steps(job.model)
        if independent and job.randomizer.built_in and isinstance(world, World):  # then all may as well start at once
            self.entry = 0 * self.entry
        self.steps = job.model.decisions + int(self.entry.max())
        self.past = world.past if isinstance(world, World) else self._logged_past(LAG_OUTCOME, LAG_ACTION)
        self.learners_lag = Past(job.model.learner_variables & {LAG_OUTCOME} if OUTCOME in job.plausible else ())
        self.review_steps = job.timetable.review_steps(self.steps)
        self.reviewed: dict[int, Floats] = {}
        """The floors that each review set, (arms, batch), by its step."""

    def _logged_past(self, *variables: str) -> Past:
        model = self.model
        return Past(model.learner_variables.union(variables, model.analysed_variables), model.study.trial)

    def start(self, draws: KeyedDraws, price: float | None = None) -> BatchState:
        job, model, size = self.job, self.model, draws.size
        state = self._fresh(draws, evidence.empty_test_sums(job, size, replay=False))
        if price is not None:
            state.price = np.full(size, price)
        state.world, state.totals = job.environment.start(draws), np.zeros((len(MEASURES), size))
        state.estimand = empty_estimand(job, size)
        if model.study.trial.dropout:
            state.last = np.searchsorted(-retention(model), -draws.uniform("dropout")) - 1.0
        if job.replanning is not None:
            state.review = np.zeros((job.replanning.height(model.blind_width), size))
            state.floors = np.repeat(job.bounds.floors.T, size, axis=1)
        if job.uniforms is not None:
            state.column = np.arange(size, dtype=float)
        return state

    def _fresh(self, draws: KeyedDraws, sums: dict[str, Array]) -> BatchState:
        job, size = self.job, draws.size
        state = BatchState(None, self.past.start(size), self.learners_lag.start(size), sums)
        if job.price is not None:
            state.price = np.full(size, job.price)
        if self.entry.any():
            state.entry = np.tile(self.entry, draws.trials).astype(float)
        return state

    def review(self, state: BatchState, step: int) -> None:
        """Solve each trial's bounds again, before the decisions of this step."""
        assert state.review is not None and state.floors is not None
        model, shape = self.model, (state.floors.shape[1] // self.model.participants, self.model.participants)
        stays_for = np.full(shape, model.decisions) if state.last is None else state.last.reshape(shape) + 1
        cohort = Cohort.on_timetable(step, self.entry, stays_for.astype(np.int64), model.decisions)
        floors = review(self.job, sum_by_trial(state.review, shape[0]), cohort).floors
        state.floors[:] = np.repeat(floors.T, model.participants, axis=1)
        self.reviewed[step] = state.floors.copy()

    def __call__(self, state: BatchState, engine: Engine) -> None:
        job = self.job
        index, in_trial = self._whereabouts(state, engine.step)
        known = self.model.clock(index) | self.past.variables(state.past, index, job.stand_in)
        encounter = self._encounter(state, engine, index, in_trial, known)
        foresight = self._foresight(state, engine, encounter)

        learners_lag = self.learners_lag.variables(state.learners_lag, index, job.stand_in)
        presented = present(job, known | learners_lag, encounter.context, encounter.floors)
        shown, proposal = engine.propose(state, self._for_oracles(presented.decision, foresight, engine.size))
        randomized = encounter.offered * (1.0 - known[HELD_BACK])
        choice = choose(job, presented, proposal, self._uniform(state, engine, index), randomized)

        response = self._respond(state, engine, encounter, choice.action)
        prob = arm_rows(choice.assignment.prob)
        happening = Happening(encounter, foresight, randomized, choice.action, prob, response)
        self._account(state, engine, happening)
        disclosure = self._disclosure(state, happening, presented._replace(decision=shown), choice)
        self._take_in(state, engine, happening, *engine.delayed(disclosure, self.model.study.outcome.delay))

    def _whereabouts(self, state: BatchState, step: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """Each participant's own decision number, and whether they are in the trial."""
        index, in_trial = step, 1.0
        if state.entry is not None:
            index = np.clip(step - state.entry, 0, self.model.decisions - 1)
            in_trial = 1.0 * (index == step - state.entry)
        return index, in_trial if state.last is None else in_trial * (index <= state.last)

    def _encounter(
        self, state: BatchState, engine: Engine, index: ArrayLike, in_trial: ArrayLike, known: Values
    ) -> Encounter:
        situation = self.job.environment.observe(state.world, known, engine.draws)
        context = {name: row(situation.context[name], engine.size) for name in self.model.supports}
        offered = in_trial * _happens(engine, "available", situation.availability)
        values, floors = {**known, **self.model.typed(context)}, self._floors(state, index, engine.size)
        return Encounter(index, in_trial, offered, situation, context, values, {}, floors)

    def _floors(self, state: BatchState, index: ArrayLike, size: int) -> Array:
        """Each arm's least probability, control first."""
        if state.floors is not None:
            return state.floors
        bounds = self.job.bounds
        return stack([lookup(table, index if bounds.scheduled else 0) for table in bounds.floors.T], size)

    def _foresight(self, state: BatchState, engine: Engine, encounter: Encounter) -> Foresight:
        job, model = self.job, self.model
        effects = effect_rows(encounter.situation.effect, model.arms, engine.size)
        gains = [model.sign * effect - model.cost(encounter.values) for effect in effects]
        priced = gains if state.price is None else [gain - state.price for gain in gains]
        advantages = Advantages(priced, priced, priced)
        if job.carryover is not None:
            at = encounter.number * job.carryover.shape[2] + encounter.context[HABITUATION]
            advantages = Advantages(*([priced[0] + lookup(table.ravel(), at)] for table in job.carryover))
        return Foresight(effects, gains, advantages, self._preference(engine, encounter))

    def _preference(self, engine: Engine, encounter: Encounter) -> list[ArrayLike] | None:
        preference = self.job.preference
        return None if preference is None else list(preference(encounter.values, encounter.situation, encounter.floors))

    def _for_oracles(self, decision: Decision, foresight: Foresight, size: int) -> Decision:
        advantages = foresight.advantages
        best = advantages.clipped_oracle if self.randomizer.kind.keeps_bounds else advantages.oracle
        return replace(decision, advantage=as_effect([row(each, size) for each in foresight.preference or best], size))

    def _uniform(self, state: BatchState, engine: Engine, index: ArrayLike) -> Array:
        """The draw that settles the action."""
        if self.job.uniforms is None or state.column is None:
            return engine.draws.uniform("action")
        return lookup(self.job.uniforms.ravel(), index + state.column * self.model.decisions)

    def _respond(self, state: BatchState, engine: Engine, encounter: Encounter, action: Array) -> Response:
        outcome = self.job.environment.respond(state.world, encounter.situation, action, engine.draws)
        missing = of_action(missing_by_arm(encounter.situation), action)
        recorded = encounter.present * _happens(engine, "recorded", 1.0 - np.positive(missing))
        return Response(np.where(recorded, outcome, 0.0), recorded)

    def _account(self, state: BatchState, engine: Engine, happening: Happening) -> None:
        accounts.add_returns(self.job, state, happening, engine.size)
        accounts.record_log(self.job, engine, happening)
        if self.job.tested:
            evidence.add_to_sums(self.job, state, happening, engine.size)
            evidence.record_rows(self.job, engine, happening)
            add_to_estimand(self.job, state, engine, happening)
            evidence.record_for_replays(self.job, engine, happening)

    def _disclosure(self, state: BatchState, happening: Happening, presented: Presented, choice: Choice) -> Disclosure:
        job, encounter, (outcome, recorded) = self.job, happening.encounter, happening.response
        plausible = recorded * job.outcome_is_plausible(outcome)
        told = choice.assignment.told_action, choice.assignment.told_prob
        lesson = feedback(job, presented.values, choice.action, told, outcome, choice.teaches * plausible)
        sums, size = None, len(choice.action)
        if state.review is not None:
            counts = encounter.offered * presented.context_passes * plausible
            sums = review_sums(job, encounter.values, encounter.present, counts, outcome, encounter.floors)
        return Disclosure(presented.decision, lesson, outcome, row(recorded, size), row(plausible, size), sums)

    def _take_in(
        self, state: BatchState, engine: Engine, happening: Happening, disclosure: Disclosure | None, due: ArrayLike
    ) -> None:
        """An outcome that is `due` reaches the learner, the lags and the reviews. Until then it may be None."""
        event = screened = Event(happening.encounter.number, happening.action, outcome=0.0, arrived=0.0)
        if disclosure is not None:
            lesson = (
                replace(disclosure.feedback, seen=np.logical_and(disclosure.feedback.seen, due))
                if due is not True
                else disclosure.feedback
            )
            engine.teach(state, disclosure.decision, lesson)
            if state.review is not None and disclosure.review is not None:
                state.review = state.review + due * disclosure.review
            if LAG_OUTCOME in state.past:
                event = replace(event, outcome=due * disclosure.outcome, arrived=due * disclosure.recorded)
                screened = replace(
                    event, outcome=disclosure.plausible * event.outcome, arrived=due * disclosure.plausible
                )
        uniform = engine.draws.uniform("habituation") if HABITUATION in state.past else None
        state.past = self.past.after(state.past, event, uniform)
        state.learners_lag = self.learners_lag.after(state.learners_lag, screened)


def _happens(engine: Engine, stream: str, chance: ArrayLike) -> ArrayLike:
    return 1.0 if isinstance(chance, float | int) and chance >= 1 else engine.draws.uniform(stream) < chance
