"""A study made ready for the closed form and the simulator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from powerbandit.design.bounds import Bounds, Demand, narrowest_bounds, widest
from powerbandit.design.power import Target
from powerbandit.errors import InputError, suggest
from powerbandit.planning.pilot import Calibration, calibrate
from powerbandit.policies.base import Policy
from powerbandit.policies.catalog import POLICIES, build_policy, default_parameters
from powerbandit.policies.randomizer import Randomizer
from powerbandit.policies.wrappers import Wrapper
from powerbandit.simulation.carryover import carryover
from powerbandit.simulation.job import Job
from powerbandit.simulation.population import Population, survey
from powerbandit.simulation.world import PilotSample, World
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import Model, declared_supports
from powerbandit.study.spec import Scenario, Study


@dataclass(frozen=True, eq=False)
class Prepared:
    model: Model
    pilot: Calibration | None
    population: Population

    @property
    def study(self) -> Study:
        return self.model.study

    @property
    def sample(self) -> PilotSample | None:
        return self.pilot.sample if self.pilot else None

    @property
    def warnings(self) -> tuple[str, ...]:
        found = [*self.model.warnings, *(self.pilot.warnings if self.pilot else ())]
        variances = {analysis.variance for analysis in self.model.analyses}
        if "martingale" in variances and self.study.effect.between_sd:
            found.append(
                "The martingale test rejects too often when effects differ between participants. Prefer cluster."
            )
        if "asymptotic" in variances and self.model.participants < 100:
            found.append("The asymptotic test rejects too often with this few participants. Prefer cluster.")
        return tuple(found)

    def changed(self, changes: Mapping[str, Any], *, same_population: bool = False) -> "Prepared":
        """The study with other keys, on the same pilot."""
        model = _model(load_study(self.study, changes), self.pilot)
        return replace(self, model=model, population=self.population if same_population else survey(model, self.sample))

    def targets_at(self, *probs: float) -> tuple[Target, ...]:
        """The tests' expected sums when treatment is given at each of these rates, where the rate matters."""
        if self.model.arms > 2 or not World(self.model, self.sample).steerable:
            return self.population.targets
        return tuple(target for prob in set(probs) for target in survey(self.model, self.sample, prob).targets)

    @cached_property
    def targets(self) -> tuple[Target, ...]:
        """The sums with every probability on the closed form's bounds."""
        if self.targets_at() is self.population.targets:
            return self.population.targets
        found = {}

        def excess(pi_min: float) -> float:
            if pi_min not in found:
                found[pi_min] = self.targets_at(pi_min, 1 - pi_min)
            bounds = widest(self.demands(found[pi_min]), 2)
            return (0.51 if bounds is None else bounds.pi_min) - pi_min

        if excess(0.5) >= 0:
            return found[0.5]
        return found[0.01 if excess(0.01) <= 0 else optimize.brentq(excess, 0.01, 0.5, xtol=1e-3)]

    def demands(self, targets: tuple[Target, ...]) -> list[Demand]:
        count = self.model.participants
        return [(target, target.needed(count) / count) for target in targets]

    def participants_needed(self) -> int | None:
        """The least N at which some allocation has the power, by the closed form."""
        control, treated = narrowest_bounds(self.model.arms).floors[0, :2]
        return most_needed(self.population.targets, treated, control)

    def closed_form_bounds(self) -> Bounds | None:
        return widest(self.demands(self.targets), self.model.arms)

    def infeasible(self) -> str:
        needed = self.participants_needed()
        remedy = "The effect is too small for any practical trial."
        if needed is not None:
            remedy = (
                f"It needs at least {needed:,} participants by the closed form; or add days, or controls "
                "that remove noise."
            )
        return (
            f"With {self.model.participants:,} participants, no policy reaches the power that the study "
            f"asks for. {remedy}"
        )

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
            _check_pilot_terms(self.pilot, self.model)
            given |= {
                "prior_mean": self.pilot.fit.effects.tolist(),
                "prior_covariance": self.pilot.fit.covariance.tolist(),
            }
        return default_parameters(name, self.population.setting) | given

    def randomizer(self, policy: str | Policy | None = None, wrapper: str | Wrapper | None = None) -> Randomizer:
        policy = self.study.policy.name if policy is None else policy
        if isinstance(policy, str):
            if policy not in POLICIES:
                raise InputError(f"There is no policy '{policy}'. {suggest(policy, POLICIES)}")
            policy = build_policy(policy, self.parameters(policy), self.model.arms)
        return Randomizer(policy, wrapper or self.study.policy.wrapper, self.model.arms)

    def job(
        self,
        bounds: Bounds,
        randomizer: Randomizer,
        seed: int,
        scenario: Scenario | None = None,
        effect_scale: float = 1.0,
    ) -> Job:
        world, population = World(self.model, self.sample, scenario, effect_scale), self.population
        later = carryover(world, bounds, population.stand_in) if self.study.habituation else None
        return Job(self.model, population.setting, population.stand_in, world, randomizer, bounds, seed, later)


def most_needed(targets: tuple[Target, ...], treated: float, control: float) -> int | None:
    counts = [target.participants_needed(target.noncentrality(treated, control)) for target in targets]
    return None if None in counts else max(filter(None, counts))


def _check_pilot_terms(pilot: Calibration, model: Model) -> None:
    if tuple(pilot.effects.term) != model.moderators.names:
        raise InputError(
            f"The pilot estimates effects for {', '.join(pilot.effects.term)}, but the study has "
            f"{', '.join(model.moderators.names)}. Give the values in the study, or use moderators that both have."
        )


def _model(study: Study, pilot: Calibration | None) -> Model:
    if pilot is None:
        return Model(study, declared_supports(study))
    model = Model(study, pilot.supports, pilot.fit.effects.tolist())
    if pilot.supplies_effect:
        _check_pilot_terms(pilot, model)
    return model


def prepare(source: StudySource, check: Any = None) -> Prepared:
    """Load, calibrate and check a study. `check` may refuse its model before anything slow is done with it."""
    study = load_study(source)
    pilot = calibrate(study) if study.pilot else None
    model = _model(study, pilot)
    if check is not None:
        check(model)
    prepared = Prepared(model, pilot, survey(model, pilot.sample if pilot else None))
    for analysis in model.analyses:
        if model.participants <= analysis.k:
            needed = prepared.participants_needed()
            raise InputError(
                f"Too few participants for the test: the {analysis.name} analysis has {analysis.k} "
                "terms, so it needs more "
                f"than {analysis.k} participants, and the study has {model.participants}."
                + (f" For its power it needs at least {needed:,}." if needed else "")
            )
    for scenario in study.scenario.values():
        World(model, prepared.sample, scenario)
    prepared.randomizer()
    return prepared
