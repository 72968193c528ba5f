"""A study made ready for the closed form and the simulator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.design.power import Target
from powerbandit.design.replan import Replanning
from powerbandit.design.solvers import Check, Solver
from powerbandit.errors import InputError
from powerbandit.expectation.population import Population, planned_world, population_of
from powerbandit.expectation.walk import Walk
from powerbandit.planning.cautions import routine_warnings, serious_warnings, truth_warnings
from powerbandit.planning.hard_policies import hard_policies
from powerbandit.planning.pilot import Calibration, calibrate
from powerbandit.planning.replanning import replanning_rule
from powerbandit.planning.solving import limits_of, needs_of, solver_for, sums_at
from powerbandit.planning.uncertainty import unclear_effect
from powerbandit.policies.base import Policy
from powerbandit.policies.catalog import build_policy, policy_named
from powerbandit.policies.randomizer import Randomizer
from powerbandit.policies.wrappers import Wrapper
from powerbandit.simulation.carryover import carryover
from powerbandit.simulation.job import Job, Preference
from powerbandit.simulation.yardsticks import best_price
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import Model, declared_supports
from powerbandit.study.spec import Study
from powerbandit.study.tables import Scenario
from powerbandit.study.terms import Terms
from powerbandit.study.truth import true_study
from powerbandit.world.world import PilotSample, World


@dataclass(frozen=True, eq=False)
class Prepared:
    model: Model
    pilot: Calibration | None
    population: Population
    _known: dict[Any, Any] = field(default_factory=dict, repr=False)
    """What has been worked out for this population."""

    @property
    def study(self) -> Study:
        return self.model.study

    @property
    def sample(self) -> PilotSample | None:
        return self.pilot.sample if self.pilot else None

    @property
    def serious_warnings(self) -> tuple[str, ...]:
        return (*unclear_effect(self), *serious_warnings(self.model, self.population))

    @property
    def warnings(self) -> tuple[str, ...]:
        routine = routine_warnings(self.model, self.population)
        return (*self.serious_warnings, *routine, *(self.pilot.warnings if self.pilot else ()))

    def changed(self, changes: Mapping[str, Any], *, same_population: bool = False) -> "Prepared":
        """The study with other keys, on the same pilot."""
        model = _model(load_study(self.study, changes), self.pilot)
        return (
            replace(self, model=model)
            if same_population
            else Prepared(model, self.pilot, population_of(model, self.sample))
        )

    @property
    def solver(self) -> Solver:
        if "solver" not in self._known:
            self._known["solver"] = solver_for(self.model, self.sample, self.population)
        solver: Solver = self._known["solver"]
        return solver

    @cached_property
    def targets(self) -> dict[str, Target]:
        """Each test that must have its power, at even odds."""
        return {target.name: target for target in self.population.targets}

    def targets_at(self, prob: float) -> tuple[Target, ...]:
        """The tests' expected sums when each treatment is given at this rate."""
        return sums_at(self.model, self.sample, self.population, [prob * (self.model.arms - 1)])[0]

    def needs(self) -> dict[Check, float]:
        """The noncentrality that each participant must add to each check, by the closed form."""
        return needs_of(self.population.targets, self.model.participants)

    def powers(self, bounds: Bounds, participants: int | None = None) -> dict[str, float]:
        """Each test's power by the closed form, with every probability on the worse bound."""
        count, found = participants or self.model.participants, dict[str, float]()
        for check, each in self.solver.noncentralities(bounds).items():
            found[check.test] = min(found.get(check.test, 1.0), self.targets[check.test].power_at(count * each, count))
        return found

    def hard_policies(self, bounds: Bounds) -> dict[str, Preference]:
        """What a search must try at these bounds, beside the oracles and each arm favoured throughout."""
        return hard_policies(self.model, self.population, self.solver.worst_cases(bounds), bounds)

    def participants_needed(self) -> int | None:
        """The least N at which some allocation within the limits has the power, by the closed form."""
        pairs = self.solver.noncentralities(self.solver.narrowest).items()
        return most_needed([(self.targets[check.test], each) for check, each in pairs])

    def closed_form_bounds(self) -> Bounds | None:
        return self.solver.widest(self.needs(), 1e-9)

    def within_limits(self, bounds: Bounds) -> Bounds:
        floors = np.maximum(bounds.floors, limits_of(self.model))
        if (floors.sum(axis=1) > 1 + 1e-12).any():
            raise InputError("No probability is within both those bounds and the study's limits. Widen one of them.")
        return Bounds(floors)

    def infeasible(self) -> str:
        needed, count = self.participants_needed(), self.model.participants
        remedy = "The effect is too small for any practical trial."
        if needed is not None:
            remedy = f"It needs at least {needed:,} participants by the closed form; "
            remedy += "or add days, or controls that remove noise."
        problem = f"With {count:,} participants, no policy reaches the power that the study asks for."
        limits = self.study.bounds
        if limits_of(self.model).any() and self.changed({"bounds": None}).closed_form_bounds() is not None:
            named = " and ".join(
                f"bounds.{key} = {getattr(limits, key):g}" for key in sorted(limits.given() - {"replan_days"})
            )
            problem = f"With {count:,} participants, the limits ({named}) leave too little power."
            problem += " Without them there is enough."
        return f"{problem} {remedy}"

    def parameters(self, name: str) -> dict[str, Any]:
        """All of a built-in policy's parameters. The study's own apply to the policy that it names."""
        given = self.study.policy.parameters() if name == self.study.policy.name else {}
        terms = self.model.moderators.names
        for key in given.keys() & {"prior_mean", "prior_sd"}:
            if len(given[key]) != len(terms):
                raise InputError(f"policy.{key} needs {len(terms)} values, one each for {', '.join(terms)}.")
        if "prior_sd" in given:
            given["prior_covariance"] = np.diag(np.square(given.pop("prior_sd"))).tolist()
        if given.pop("prior", None) == "pilot":
            assert self.pilot is not None
            if self.model.ratio:
                raise InputError(
                    'policy.prior = "pilot" needs effects that are differences, as the learner\'s are. '
                    "Give policy.prior_mean and prior_sd, in the outcome's units."
                )
            _check_pilot_terms(self.pilot, self.model.moderators)
            mean, covariance = self.pilot.prior()
            given |= {"prior_mean": mean, "prior_covariance": covariance.tolist()}
        if "prior_mean" in given:
            given["prior_mean"] = (self.model.sign * np.array(given["prior_mean"])).tolist()
        return policy_named(name, self.model.arms).defaults(self.population.setting) | given

    def randomizer(self, policy: str | Policy | None = None, wrapper: str | Wrapper | None = None) -> Randomizer:
        policy = self.study.policy.name if policy is None else policy
        own = (
            build_policy(policy, self.parameters(policy)).for_arms(self.model.arms)
            if isinstance(policy, str)
            else policy
        )
        return Randomizer(own, wrapper or self.study.policy.wrapper, self.model.arms)

    def replanning(
        self, bounds: Bounds, needs: Mapping[Check, float] | None = None, *, may_widen: bool = True
    ) -> Replanning | None:
        """The study's rule for solving these bounds again, if it has one.

        It keeps the noncentrality that they give, or what `needs` asks for if that is less.
        """
        if self.study.bounds.replan_days is None:
            return None
        return replanning_rule(self.model, self.sample, self.population, self.solver, bounds, needs, may_widen)

    def world(self, scenario: Scenario | None = None, effect_scale: float = 1.0) -> World:
        if (key := (repr(scenario or Scenario()), float(effect_scale))) not in self._worlds:
            model = self._true_model(scenario.set) if scenario and scenario.set else self.model
            self._worlds[key] = World(model, self.sample, scenario, effect_scale)
        return self._worlds[key]

    @cached_property
    def _worlds(self) -> dict[tuple[str, float], World]:
        """One for each truth, so that what was simulated in it can be looked up."""
        return {}

    def _true_model(self, changes: Mapping[str, Any]) -> Model:
        model = _model(true_study(self.study, changes), self.pilot)
        if _all_terms(model) != _all_terms(self.model) or model.arm_names != self.model.arm_names:
            raise InputError(
                "The truth cannot have other arms, or other levels of a context, than the test and the learner."
            )
        return model

    def check(self, scenario: Scenario) -> None:
        """Refuse a truth that is impossible, such as one with a probability above 1."""
        model = self.world(scenario).model
        if scenario.set:
            try:
                list(map(len, Walk(planned_world(model, self.sample), [0.5], self.population.stand_in, most=2**14)))
            except InputError as error:
                raise InputError(f"In the truth: {error}") from None

    def truth_warnings(self, scenario: Scenario, effect_scale: float) -> list[str]:
        if (scenario, effect_scale) in ((Scenario(), 1), (Scenario(), 0)):
            return []
        return truth_warnings(self.world(scenario, effect_scale), self.population)

    def job(
        self,
        bounds: Bounds,
        randomizer: Randomizer,
        seed: int,
        scenario: Scenario | None = None,
        effect_scale: float = 1.0,
        replanning: Replanning | None = None,
        *,
        priced: bool = True,
    ) -> Job:
        """A run whose benefit nobody reads need not be `priced`, which takes some simulations of its own."""
        world, population = self.world(scenario, effect_scale), self.population
        job = Job(
            model=world.model,
            setting=population.setting,
            stand_in=population.stand_in,
            environment=world,
            randomizer=randomizer,
            bounds=bounds,
            seed=seed,
            plausible=population.plausible,
            replanning=replanning,
            exact=self.study.analysis.exact,
            carryover=carryover(world, bounds, population.stand_in) if world.model.study.habituation else None,
        )
        if not (world.carries_over and priced):
            return job
        if (key := ("price", repr(scenario or Scenario()), effect_scale)) not in self._known:
            self._known[key] = best_price(job)
        return replace(job, price=self._known[key])


def most_needed(pairs: list[tuple[Target, float]]) -> int | None:
    """The least N at which every test has its power, given what each participant adds to it."""
    counts = [target.participants_needed(each) for target, each in pairs]
    return None if None in counts else max(filter(None, counts))


def _all_terms(model: Model) -> list[tuple[str, ...]]:
    return [terms.names for each in (model, *model.analyses) for terms in (each.moderators, each.controls)]  # type: ignore[attr-defined]


def _check_pilot_terms(pilot: Calibration, terms: Terms) -> None:
    if pilot.terms != terms.names:
        raise InputError(
            f"The pilot estimates effects for {', '.join(pilot.terms)}, but the study has "
            f"{', '.join(terms.names)}. Give the values in the study, or use moderators that both have."
        )


def _model(study: Study, pilot: Calibration | None) -> Model:
    if pilot is None:
        return Model(study, declared_supports(study))
    study = load_study(study, pilot.supplied_keys(study))
    model = Model(study, pilot.supports | declared_supports(study), pilot.fit.effects.tolist())
    if pilot.supplies_effect and study.effect.coefficients is None and study.effect.shape is None:
        _check_pilot_terms(pilot, model.effect)
    return model


def prepare(source: StudySource, check: Callable[[Model], None] | None = None) -> Prepared:
    """Load, calibrate and check a study. `check` may refuse its model before anything slow is done with it."""
    study = load_study(source)
    pilot = calibrate(study) if study.pilot else None
    model = _model(study, pilot)
    if check is not None:
        check(model)
    prepared = Prepared(model, pilot, population_of(model, pilot.sample if pilot else None))
    for analysis in model.analyses:
        if model.participants <= analysis.k:
            needed = most_needed(
                [(each, each.noncentrality(np.full(model.arms, 1 / model.arms))) for each in prepared.targets.values()]
            )
            raise InputError(
                f"Too few participants for the test: the {analysis.name} analysis has {analysis.k} terms, so it needs "
                f"more than {analysis.k} participants, and the study has {model.participants}."
                + (f" For its power it needs at least {needed:,}." if needed else "")
            )
    for name, scenario in study.scenario.items():
        try:
            prepared.check(scenario)
        except InputError as error:
            raise InputError(f"In the scenario '{name}': {error}") from None
    prepared.randomizer().policy.start(prepared.population.setting, 1)
    return prepared
