"""Where the closed form cannot answer: its bounds may leave much less power than it says, and `plan` must find them.

The formula takes every participant to be treated at one rate. Where treatment changes later decisions, a policy that
treats some people or contexts more than others also changes which decisions count, and so the effect that is
estimated. The population is therefore walked through the trial once more, under a few such policies.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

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
