"""Which solver a study's bounds need, and the expected sums that it works from."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.power import Target
from powerbandit.design.solvers import EITHER, LOWER, UPPER, Check, Separate, Solver, Symmetric, smooth_curve
from powerbandit.simulation.population import Population, planned_world, targets_at
from powerbandit.simulation.walk import Walk
from powerbandit.simulation.world import PilotSample
from powerbandit.study.model import Model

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


def sums_at(
    model: Model, pilot: PilotSample | None, population: Population, rates: Sequence[float], most: int = 2**21
) -> list[tuple[Target, ...]]:
    """The tests' expected sums at each rate of treatment. Most studies have the same at any rate."""
    world = planned_world(model, pilot)
    if model.arms > 2 or list(rates) == [0.5] or (not world.steerable and model.estimator.scale.additive):
        return [population.targets] * len(rates)
    return targets_at(Walk(world, rates if world.steerable else [0.5], population.stand_in, most), rates)


def solver_for(model: Model, pilot: PilotSample | None, population: Population) -> Solver:
    """Bounds are symmetric, unless the study has limits, rules or a dose, or concerns a ratio."""
    world, limits, needs = (
        planned_world(model, pilot),
        limits_of(model),
        needs_of(population.targets, model.participants),
    )
    if model.arms > 2:
        return Symmetric(population.targets, model.arms, limits)
    if limits.any() or world.carries_over or model.ratio or not model.estimator.scale.additive:
        lowest, highest = model.study.bounds.lowest or 0.0, model.study.bounds.highest or 1.0
        low, high = max(lowest, min(0.01, highest)), min(highest, max(0.99, lowest))
        count = 1 if high - low < 0.01 else 9 if model.past.has_rules else 5
        rates = (low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2).tolist()
        curve = smooth_curve(rates, sums_at(model, pilot, population, rates, CURVE_POINTS))
        return Separate(curve, lowest, highest, {check.test: min(each, 1e300) for check, each in needs.items()})
    found: dict[float, Symmetric] = {}

    def excess(pi_min: float) -> float:
        """How far the bounds are from those at whose rates the sums were taken."""
        if pi_min not in found:
            sums = sums_at(model, pilot, population, sorted({pi_min, 1 - pi_min}))
            found[pi_min] = Symmetric(tuple(target for own in sums for target in own), 2, limits)
        bounds = found[pi_min].widest(needs, 1e-9)
        return (0.51 if bounds is None else bounds.pi_min) - pi_min

    if not world.steerable or model.participants <= max(each.k for each in model.analyses) or excess(0.5) >= 0:
        return Symmetric(population.targets, 2, limits)
    return found[0.01 if excess(0.01) <= 0 else optimize.brentq(excess, 0.01, 0.5, xtol=1e-3)]
