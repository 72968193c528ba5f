"""One decision for a batch of whole trials: the only definition of what happens at a decision in a simulation.

It is plain NumPy. An `Engine` either calls it at each step, or traces it once and compiles it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import lookup, stack, sum_by_trial
from powerbandit.inference.sums import added, centered_row, empty_sums
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.fixed import Oracle
from powerbandit.policies.wrappers import Assignment
from powerbandit.simulation.engines import Engine, Learning
from powerbandit.simulation.job import Job
from powerbandit.simulation.returns import MEASURES, measures
from powerbandit.simulation.verdicts import known_estimand, needs_rows
from powerbandit.study.past import HABITUATION, HELD_BACK, LAG_ACTION, LAG_OUTCOME, NO_LAG, Event, Past
from powerbandit.study.plausible import OUTCOME, declared_ranges, within
from powerbandit.world.cohort import entry_steps, retention
from powerbandit.world.draws import KeyedDraws
from powerbandit.world.environment import Situation
from powerbandit.world.world import World


@dataclass(eq=False)
class BatchState:
    """Arrays have the batch as their last axis. What a job does not need is None."""

    world: Any
    learning: Learning
    past: dict[str, Floats]
    learners_lag: dict[str, Floats]
    """`lag(outcome)` without the implausible outcomes."""
    sums: list[Floats]
    """For each analysis, as in `inference.sums`."""
    entry: Floats | None = None
    last: Floats | None = None
    """The last decision before dropping out."""
    column: Floats | None = None
    """The participant's place in given draws, or in the log that is replayed."""
    floors: Floats | None = None
    review: Floats | None = None
    totals: Floats | None = None
    estimand: list[Floats] | None = None
    """For each treatment, the sums of its true effect on the primary analysis's moderators."""


class Scene(NamedTuple):
    """All that is settled before the action. Flags are 1 or 0."""

    situation: Situation
    context: dict[str, Any]
    available: Any
    """Before the trial's rules."""
    recorded: Any


class Step:
    def __init__(self, job: Job) -> None:
        self.job, self.model, self.randomizer = job, job.model, job.randomizer
        study, world = job.model.study, job.environment
        self.traceable = job.randomizer.built_in and isinstance(world, World)
        on_calendar = job.randomizer.pools or study.policy.update_days or job.replanning or not self.traceable
        self.entry = entry_steps(job.model) * bool(on_calendar)  # otherwise all may as well start at once
        self.steps = job.model.decisions + int(self.entry.max())
        self.past = world.past if isinstance(world, World) else self._logged_past(LAG_OUTCOME, LAG_ACTION)
        self.learners_lag = Past(job.model.learner_variables & {LAG_OUTCOME} if OUTCOME in job.plausible else ())
        self.screened_contexts = sorted(declared_ranges(study).keys() & job.plausible.keys() - {OUTCOME})

    def _logged_past(self, *variables: str) -> Past:
        terms = [terms for analysis in self.model.analyses for terms in (analysis.moderators, analysis.controls)]
        return Past(
            self.model.learner_variables.union(variables, *(each.variables for each in terms)), self.model.study.trial
        )

    def start(self, draws: KeyedDraws) -> BatchState:
        job, model, size = self.job, self.model, draws.size
        state = self._fresh(draws)
        state.world, state.totals = job.environment.start(draws), np.zeros((len(MEASURES), size))
        if model.study.trial.dropout:
            state.last = np.searchsorted(-retention(model), -draws.uniform("dropout")) - 1.0
        if job.uniforms is not None:
            state.column = np.arange(size, dtype=float)
        if job.tested and model.estimator.scale.additive and known_estimand(job) is None:
            state.estimand = [empty_sums(model.analyses[0].moderators.width, size) for _ in range(1, model.arms)]
        return state

    def _fresh(self, draws: KeyedDraws) -> BatchState:
        job, model, size = self.job, self.model, draws.size
        sums = [empty_sums(each.k + each.controls.marked, size) for each in model.analyses if job.tested]
        learning = Learning.start(self.randomizer.policy, job.setting, size, model.study)
        state = BatchState(None, learning, self.past.start(size), self.learners_lag.start(size), sums)
        if self.entry.any():
            state.entry = np.tile(self.entry, draws.trials).astype(float)
        if job.replanning is not None:
            state.floors = np.repeat(job.bounds.floors.T, size, axis=1)
            state.review = np.zeros((job.replanning.height(model.blind_width), size))
        return state

    def __call__(self, state: BatchState, engine: Engine) -> None:
        job, model, size = self.job, self.model, engine.size
        index, present = self._whereabouts(state, engine.step)
        known = model.clock(index) | self.past.variables(state.past, index, job.stand_in)
        scene = self._observe(state, known, present, engine)
        values = known | model.typed(scene.context)
        available = scene.available * (1.0 - known[HELD_BACK])
        floors = self._floors(state, index, size)

        shown = values | self.learners_lag.variables(state.learners_lag, index, job.stand_in)
        effects = [scene.situation.effect] if model.arms == 2 else _treatments(scene.situation.effect, model.arms, size)
        gains = [model.sign * effect - model.cost(values) for effect in effects]
        advantages = self._advantages(gains, index, scene)
        sound: Any = 1.0
        for name in self.screened_contexts:
            sound = sound * within(job.plausible, name, scene.context[name])
        decision, given = self._randomize(state, engine, index, shown, scene.context, floors, advantages, sound)
        action = given.action * available
        outcome = self._respond(state, scene, action, engine)
        outcome, used = np.where(scene.recorded, outcome, 0.0), available * scene.recorded

        if job.tested:
            self._add_to_tests(state, engine, values, scene, effects, action, given.prob.T, outcome, used)
        self._account(state, engine, scene, gains, advantages, action, given.prob, outcome, floors, present, available)

        plausible = scene.recorded * within(job.plausible, OUTCOME, outcome)
        reward = _row(np.where(plausible, model.reward(outcome, action, shown), 0.0), size)
        seen = _row(available * plausible * sound * (1.0 if given.told is None else given.told), size) > 0
        news = {"lesson": (decision, Feedback(given.told_action, given.told_prob, reward, seen))}
        news |= {"outcome": stack([outcome, scene.recorded, plausible * outcome, plausible], size)}
        if job.replanning is not None:
            controls, usable = model.blind_controls(values, size), scene.available * plausible * sound
            news["review"] = job.replanning.sums(index, present, usable, controls, outcome, floors)
        self._take_in(state, engine, index, action, *engine.delayed(news, model.study.outcome.delay))

    def _whereabouts(self, state: BatchState, step: Any) -> tuple[Any, Any]:
        """Each participant's own decision number, and whether they are in the trial."""
        index, present = step, 1.0
        if state.entry is not None:
            index = np.clip(step - state.entry, 0, self.model.decisions - 1)
            present = 1.0 * (index == step - state.entry)
        return index, present if state.last is None else present * (index <= state.last)

    def _observe(self, state: BatchState, known: dict[str, Any], present: Any, engine: Engine) -> Scene:
        situation = self.job.environment.observe(state.world, known, engine.draws)
        context = {name: _row(situation.context[name], engine.size) for name in self.model.supports}
        chances = {"available": situation.availability, "recorded": 1.0 - np.positive(situation.missing)}
        flags = [
            present
            if isinstance(chance, float | int) and chance >= 1
            else present * (engine.draws.uniform(name) < chance)
            for name, chance in chances.items()
        ]
        return Scene(situation, context, *flags)

    def _respond(self, state: BatchState, scene: Scene, action: Any, engine: Engine) -> Any:
        return self.job.environment.respond(state.world, scene.situation, action, engine.draws)

    def _floors(self, state: BatchState, index: Any, size: int) -> Any:
        """Each arm's least probability, control first."""
        if state.floors is not None:
            return state.floors
        return [lookup(table, index if self.job.bounds.scheduled else 0) for table in self.job.bounds.floors.T]

    def _advantages(self, gains: list[Any], index: Any, scene: Scene) -> list[list[Any]]:
        """Each treatment's gain with what it does to later rewards, under the three policies of `returns.measures`."""
        if (tables := self.job.carryover) is None:
            return [[gain - (self.job.price or 0.0) for gain in gains]] * 3
        at = index * tables.shape[2] + scene.context[HABITUATION]
        return [[gains[0] - (self.job.price or 0.0) + lookup(table.ravel(), at)] for table in tables]

    def _randomize(
        self,
        state: BatchState,
        engine: Engine,
        index: Any,
        values: Any,
        context: Any,
        floors: Any,
        advantages: Any,
        sound: Any,
    ) -> tuple[Decision, Assignment]:
        job, model, size, randomizer = self.job, self.model, engine.size, self.randomizer
        pi_min, pi_max = job.bounds.ends(stack(floors, size))
        acting, advantage = engine.acting(state.learning), advantages[2 if randomizer.kind.keeps_bounds else 1]
        decision = Decision(
            engine.whole(_row(index, size)),
            model.moderators(values, size).T,
            model.controls(values, size).T,
            context,
            *randomizer.apparent_bounds(pi_min, pi_max),
            sum_by_trial(randomizer.contribution(acting).T, engine.trials).T if randomizer.pools else None,
            advantage[0] if model.arms == 2 else stack(advantage, size).T,
            engine.seeds,
        )
        if job.uniforms is None:
            uniform = engine.draws.uniform("action")
        else:
            uniform = lookup(job.uniforms.ravel(), index + state.column * model.decisions)  # type: ignore[operator]
        even = model.warming_up(values) if job.warms_up else False
        if self.screened_contexts:
            even = np.logical_or(even, sound == 0)
        return decision, randomizer.assign(randomizer.propose(acting, decision), pi_min, pi_max, uniform, even)

    def _add_to_tests(
        self,
        state: BatchState,
        engine: Engine,
        values: Any,
        scene: Scene,
        effects: Any,
        action: Any,
        prob: Any,
        outcome: Any,
        used: Any,
    ) -> None:
        size = engine.size
        for at, analysis in enumerate(self.model.analyses):
            b, z = analysis.controls(values, size), analysis.moderators(values, size)
            own = used * (1.0 - values[NO_LAG]) if analysis.moderators.lagged else used
            rows, weights = centered_row(b, z, action, prob, _row(outcome, size), own)
            state.sums[at] = added(state.sums[at], rows, weights)
            if state.totals is not None and needs_rows(self.job, analysis):
                facts = [action, prob] * (self.model.arms == 2) + [scene.situation.baseline, effects[0]]
                engine.record(f"rows {at}", stack([weights, *rows, *z, *facts], size))
            if state.estimand is not None and not at:
                pairs = zip(state.estimand, effects, strict=True)
                state.estimand = [added(sums, stack([*z, effect], size), own) for sums, effect in pairs]

    def _account(
        self,
        state: BatchState,
        engine: Engine,
        scene: Scene,
        gains: Any,
        advantages: Any,
        action: Any,
        prob: Any,
        outcome: Any,
        floors: Any,
        present: Any,
        available: Any,
    ) -> None:
        """Add to the returns, and record the decision for a log or for replays."""
        job, size, situation = self.job, engine.size, scene.situation
        treatments = [prob] if self.model.arms == 2 else list(prob.T[1:])
        gained = measures(
            self.model.sign * np.positive(situation.baseline), gains, advantages, treatments, floors, present, available
        )
        state.totals = state.totals + stack(gained, size)
        logged = [np.where(scene.recorded, outcome, np.nan), *scene.context.values()]
        if job.collect is not None:
            engine.record("log", stack([present, available, scene.available - available, action, *logged], size))
            engine.record("probabilities", stack([prob] if self.model.arms == 2 else prob.T, size))
        if job.exact:
            effects = (
                [situation.effect] if self.model.arms == 2 else _treatments(situation.effect, self.model.arms, size)
            )
            engine.record("replay", stack([scene.available, *logged, *effects * self._sees_truth], size))

    @property
    def _sees_truth(self) -> bool:
        return isinstance(self.randomizer.policy, Oracle) or not self.randomizer.built_in

    def _take_in(self, state: BatchState, engine: Engine, index: Any, action: Any, news: Any, due: Any) -> None:
        """The outcomes that are `due` reach the learner, the lags and the reviews. Until then `news` may be None."""
        outcome, arrived, sound_outcome, plausible = [0.0] * 4 if news is None else due * news["outcome"]
        if news is not None:
            decision, feedback = news["lesson"]
            engine.teach(
                state.learning, decision, feedback if due is True else replace(feedback, seen=feedback.seen * due)
            )
            if state.review is not None:
                state.review = state.review + due * news["review"]
        uniform = engine.draws.uniform("habituation") if HABITUATION in state.past else None
        state.past = self.past.after(state.past, Event(index, action, outcome, arrived), uniform)
        state.learners_lag = self.learners_lag.after(state.learners_lag, Event(index, action, sound_outcome, plausible))


def _row(value: Any, size: int) -> Any:
    return stack([value], size)[0]


def _treatments(effect: Any, arms: int, size: int) -> list[Any]:
    return list(np.broadcast_to(effect, (size, arms - 1)).T)
