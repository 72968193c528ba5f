"""Where the closed form cannot answer: its bounds may leave much less power than it says, and `plan` must find them.

The formula is for large samples, which very wide bounds do not give. It also takes every participant to be treated at
one rate. Where treatment changes later decisions, a policy that treats some people or contexts more than others changes
which decisions count, and so the effect that is estimated. The population is then walked through the trial once more,
under a few such policies.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.expectation.population import targets_at
from powerbandit.expectation.walk import Walk
from powerbandit.planning.cautions import missing_warnings
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.solving import CURVE_POINTS
from powerbandit.policies.forms import effect_rows
from powerbandit.study.model import Model
from powerbandit.study.terms import INDEX
from powerbandit.world.world import Truth

TOLERATED_LOSS = 0.07
"""Of power. A small trial loses a little more than any formula shows."""
FEW_DECISIONS = 20
"""With fewer in an arm, the sandwich variance is so unsteady that the test has far less power than the formula's.

Skewed noise needs 1 + skewness² / 3 times as many.
"""
FEW_EVENTS = 30
"""The same for a ratio, in decisions × mean² / variance: the events, if they are rare. The two shortfalls add up."""


@dataclass(frozen=True, eq=False)
class SteeringRules:
    """One rule for each copy of the points. Each favours the arm whose gain, less a price, is greatest or least."""

    model: Model
    floors: Floats
    prices: tuple[float, ...]

    @property
    def count(self) -> int:
        """The last rule takes turns between control and the treatments, whatever the gains."""
        return 2 * len(self.prices) + 1

    def __call__(self, values: Mapping[str, Any], situation: Truth, size: int) -> Floats:
        model, scores = self.model, np.zeros((self.model.arms, size))
        for arm, effect in enumerate(effect_rows(situation.effect, model.arms, size), start=1):
            scores[arm] = model.sign * effect - model.cost(values)
        by_rule = scores.reshape(model.arms, self.count, -1)
        by_rule[1:, :-1] -= np.repeat(self.prices, 2)[:, None]
        by_rule[:, 1::2] *= -1
        favoured = by_rule.argmax(axis=0)
        turn = values[INDEX] + np.arange(favoured.shape[1])
        favoured[-1] = turn % 2 * (1 + turn // 2 % (model.arms - 1))
        slack = 1 - self.floors.sum()
        return np.asarray(self.floors[:, None] + slack * (favoured.ravel() == np.arange(model.arms)[:, None]))


def steered_powers(prepared: Prepared, bounds: Bounds) -> dict[str, float]:
    """Each test's least power under those rules, with personal effects as they are planned."""
    model, population = prepared.model, prepared.population
    rules = SteeringRules(model, bounds.floors[0], (0.0, float(population.average_gains.max())))
    rates = [1 - 1 / model.arms] * rules.count
    walk = Walk(prepared.world(), rates, population.stand_in, CURVE_POINTS, rules)
    count, certain = model.participants, np.ones(model.arms)  # a steered walk has already divided by its probabilities
    return {
        test[0].name: min(target.power_at(count * target.noncentrality(certain), count) for target in test)
        for test in zip(*targets_at(walk, rates), strict=True)
    }


def cannot_answer(prepared: Prepared, bounds: Bounds) -> str | None:
    """Why these bounds, which the closed form gave, cannot be trusted. None if there is no known reason."""
    if missing_warnings(prepared.model, prepared.population):
        return (
            "The closed form cannot answer for this study, as it leaves out the bias from outcomes that go missing "
            "with the action. Give a missing_model that captures it, or use plan."
        )
    if prepared.world().steerable:
        powers = steered_powers(prepared, bounds)
        test = min(powers, key=lambda name: powers[name] - prepared.targets[name].power)
        if powers[test] < prepared.targets[test].power - TOLERATED_LOSS:
            return (
                "The closed form cannot answer for this study. Treatment changes which later decisions count, or what "
                "they show, so a policy that treats some people or moments more than others also changes what is "
                f"estimated. At the formula's bounds, such a policy leaves the test '{test}' a power of roughly "
                f"{powers[test]:.0%}. Use plan, which finds the bounds by simulation."
            )
    return None


def thin_arm_warnings(prepared: Prepared, bounds: Bounds) -> list[str]:
    """Where an arm on its floor would get too little data for a formula that is made for large samples."""
    model, population = prepared.model, prepared.population
    compared = np.any([target.compared for target in population.targets], axis=0)
    decisions = model.participants * population.usable * bounds.floors[0]
    too_few = np.full(model.arms, FEW_DECISIONS * (1 + _skewness(prepared) ** 2 / 3))
    if not model.estimator.scale.additive:
        means = model.sign * population.setting.outcome_mean + np.append(0.0, population.average_effects)
        too_few += FEW_EVENTS * model.outcome.variance(means, 0.0) / np.maximum(means, 1e-100) ** 2
    arm = int(np.argmax(compared * too_few / decisions))
    if decisions[arm] >= too_few[arm]:
        return []
    return [
        f"On its floor, the arm '{model.arm_names[arm]}' would get only about {decisions[arm]:,.0f} decisions in the "
        "whole trial. With this outcome that is too few for the closed form, whose power can then be more than 10 "
        "points too high. Use plan, which finds the bounds by simulation."
    ]


def _skewness(prepared: Prepared) -> float:
    """Of noise that has an sd of its own. Where the variance follows the mean, the worst case already pays for it."""
    outcome, world = prepared.model.outcome, prepared.world()
    if not outcome.has_sd:
        return 0.0
    latents = special.ndtri((np.arange(4096) + 0.5) / 4096)
    noise = np.asarray(outcome.draw(0.0, 1.0, world.pilot.noise if world.pilot and world.real_noise else latents))
    return float(np.mean((noise - noise.mean()) ** 3) / noise.std() ** 3)
