"""Which solver a study's bounds need, and the expected sums that it works from."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np
from scipy import optimize

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds, least
from powerbandit.design.power import Target, split_evenly
from powerbandit.design.solvers import EITHER, LOWER, UPPER, Check, Curve, Separate, SmoothCurve, Solver, Symmetric
from powerbandit.expectation.population import Population, planned_world, targets_at
from powerbandit.expectation.walk import Walk
from powerbandit.study.model import Model
from powerbandit.world.world import PilotSample

CURVE_POINTS = 2**16
"""About how many points, over all decisions, stand for the population at each rate of a curve."""


def limits_of(model: Model) -> Floats:
    """The least probability that the study's limits allow each arm, control first."""
    limits = model.study.bounds
    control = 0.0 if limits.highest is None else Bounds.between(0.0, limits.highest).floors[0, 0]
    return np.array([control, *[limits.lowest or 0.0] * (model.arms - 1)])


def needs_of(targets: Sequence[Target], participants: int) -> dict[Check, float]:
    needs = {target.name: target.needed(participants) / participants for target in targets}
    return {Check(name, side): each for name, each in needs.items() for side in (EITHER, LOWER, UPPER)}


def _shares(model: Model, population: Population) -> dict[str, float]:
    """What each test needs, as finite numbers to weigh the tests by."""
    return {check.test: min(each, 1e100) for check, each in needs_of(population.targets, model.participants).items()}


def sums_at(
    model: Model, pilot: PilotSample | None, population: Population, rates: Sequence[float], most: int = 2**21
) -> list[tuple[Target, ...]]:
    """The tests' expected sums at each rate of any treatment. Most studies have the same at any rate."""
    world = planned_world(model, pilot)
    varies = world.rationed if model.arms > 2 else world.steerable or not model.estimator.scale.additive
    if not varies or list(rates) == [1 - 1 / model.arms]:
        return [population.targets] * len(rates)
    return targets_at(Walk(world, rates if world.steerable else [0.5], population.stand_in, most), rates)


def rates_between(low: float, high: float, count: int) -> list[float]:
    """Closer at the ends, where the sums and the power change fastest."""
    return list(dict.fromkeys((low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2).tolist()))


@lru_cache(maxsize=1)  # the closed form asks again, for its power curve
def curve_between(model: Model, pilot: PilotSample | None, population: Population, low: float, high: float) -> Curve:
    """The tests' expected sums at any rate of treatment from `low` to `high`, interpolated between a few."""
    rates = rates_between(low, high, 1 if high - low < 0.01 else 9 if model.past.has_rules else 5)
    return SmoothCurve(rates, sums_at(model, pilot, population, rates, CURVE_POINTS))


def solver_for(model: Model, pilot: PilotSample | None, population: Population) -> Solver:
    """Bounds are symmetric, unless the study has limits, rules or a dose, or concerns a ratio."""
    world, limits, shares = planned_world(model, pilot), limits_of(model), _shares(model, population)
    if model.arms > 2:
        return (
            _rationed_arms(model, pilot, population)
            if world.rationed
            else Symmetric(population.targets, limits, shares)
        )
    if limits.any() or world.rationed or model.ratio or not model.estimator.scale.additive:
        lowest, highest = model.study.bounds.lowest or 0.0, model.study.bounds.highest or 1.0
        low, high = max(lowest, min(0.01, highest)), min(highest, max(0.99, lowest))
        curve = curve_between(model, pilot, population, low, high)
        return Separate(curve, lowest, highest, shares)
    if not world.steerable or model.participants <= max(each.k for each in model.analyses):
        return Symmetric(population.targets, limits, shares)
    return (_on_a_curve if model.study.format >= 2 else _by_repeated_walks)(model, pilot, population)


def _rationed_arms(model: Model, pilot: PilotSample | None, population: Population) -> Symmetric:
    """Several arms under a rule or a dose, where the sums depend on how often any treatment is given.

    Each candidate keeps that rate within a range, and must have its power with the sums at both ends. The one whose
    floors are least is taken; or, if none has the power, the single rate that comes nearest.
    """
    limits, treatments, shares = limits_of(model), model.arms - 1, _shares(model, population)
    needs = needs_of(population.targets, model.participants)
    high = min(1 - limits[0], 0.99)
    low = min(max(limits[1:].sum(), 0.01), high)
    curve = curve_between(model, pilot, population, low, high)

    def worth(rate: float) -> float:
        return min(each.noncentrality(split_evenly(rate, model.arms)) / shares[each.name] for each in curve(rate))

    def within(lowest: float, highest: float) -> Symmetric:
        floors = np.array([1 - highest, *[lowest / treatments] * treatments])
        return Symmetric((*curve(lowest), *curve(highest)), np.maximum(floors, limits), shares)

    best = max(np.linspace(low, high, 50).tolist(), key=worth)
    chosen, least_sum = within(best, best), np.inf
    for share in np.linspace(0, 0.9, 7):  # the floors fall as the range closes in, until the range itself sets them
        candidate = within(low + share * (best - low), high + share * (best - high))
        if candidate.limits.sum() >= least_sum:
            break
        if (bounds := candidate.widest(needs, 1e-9)) and bounds.floors.sum() < least_sum:
            chosen, least_sum = candidate, bounds.floors.sum()
    return chosen


def _on_a_curve(model: Model, pilot: PilotSample | None, population: Population) -> Symmetric:
    """Symmetric bounds where the sums depend on the rate of treatment, with the sums taken at those bounds."""
    curve, needs = curve_between(model, pilot, population, 0.01, 0.99), needs_of(population.targets, model.participants)
    shares = _shares(model, population)

    def at(pi_min: float) -> Symmetric:
        targets = population.targets if pi_min == 0.5 else (*curve(pi_min), *curve(1 - pi_min))
        return Symmetric(targets, np.zeros(2), shares)

    def slack(pi_min: float) -> float:
        return min(each / needs[check] for check, each in at(pi_min).noncentralities(Bounds.of(pi_min)).items()) - 1

    return at(least(slack, 0.01, 0.5) or 0.5)


def _by_repeated_walks(model: Model, pilot: PilotSample | None, population: Population) -> Symmetric:
    """`_on_a_curve` with a new walk for each rate tried. It is slower, and keeps format 1's released numbers."""
    needs, solvers = needs_of(population.targets, model.participants), dict[float, Symmetric]()

    def excess(pi_min: float) -> float:
        """How far the bounds are from those at whose rates the sums were taken."""
        if pi_min not in solvers:
            sums = sums_at(model, pilot, population, sorted({pi_min, 1 - pi_min}))
            solvers[pi_min] = Symmetric(tuple(chain(*sums)), np.zeros(2), _shares(model, population))
        bounds = solvers[pi_min].widest(needs, 1e-9)
        return (0.51 if bounds is None else bounds.pi_min) - pi_min

    if excess(0.5) >= 0:
        return solvers[0.5]
    return solvers[0.01 if excess(0.01) <= 0 else optimize.brentq(excess, 0.01, 0.5, xtol=1e-3)]
