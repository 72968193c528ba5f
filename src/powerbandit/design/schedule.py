"""Bounds that change over time: the least regret for the clipped oracle at the same noncentrality."""

from collections.abc import Sequence

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.design.bounds import Bounds, Demand, least, widest_symmetric
from powerbandit.design.power import Target

ROUNDS = 40


def least_regret(demands: Sequence[Demand], regret_rates: Floats, period: int, floor: float) -> Bounds | None:
    """Minimise Σ regret_rates × π_min over schedules that are constant within each `period` of decisions.

    A regret rate is τ E|Z'δ| at a decision. The noncentrality is the maximum over v of 2v'Mδ − v'Vv. With v held, the
    best schedule has one multiplier; with the schedule held, v has a closed form. Rounds alternate the two from the
    constant bounds, and the best schedule that meets every demand is kept.
    """
    constant = widest_symmetric(demands)
    if constant is None:
        return None
    groups = np.arange(len(regret_rates)) // period
    costs = np.bincount(groups, regret_rates)
    costs = np.maximum(costs, 1e-9 * costs.max())
    best = current = np.full(len(regret_rates), max(floor, constant.pi_min))
    shares = np.ones(len(demands))
    for _ in range(ROUNDS):
        values = sum(share * _value(*demand, current) for share, demand in zip(shares, demands, strict=True))
        current = _meet(demands, np.bincount(groups, values) / costs, groups, floor)
        slack = _slack(demands, current)
        shares = np.maximum(shares / (1 + slack) ** 2, 1e-12)  # attention moves to the tests that bind
        if slack.min() > -1e-9 and regret_rates @ current < regret_rates @ best:
            best = current
    return Bounds.of(best)


def _value(target: Target, each: float, pi_min: Floats) -> Floats:
    """How much of the demand each decision loses for a unit of 1 / (π(1 − π))."""
    covariance = target.covariance(target.weighted_noise(np.column_stack([1 - pi_min, pi_min])))
    return np.asarray(target.loads(target.loadings(covariance)).sum(axis=0) / each)


def _slack(demands: Sequence[Demand], pi_min: Floats) -> Floats:
    return np.array([Bounds.of(pi_min).worst_case(target) / each - 1 for target, each in demands])


_GRID = np.concatenate([np.geomspace(1e-6, 0.4, 1500), 0.5 - np.geomspace(0.0999, 1e-9, 500)])
_PRICE = np.log((_GRID * (1 - _GRID)) ** 2 / (1 - 2 * _GRID))


def _meet(demands: Sequence[Demand], worth: Floats, groups: Ints, floor: float) -> Floats:
    """The schedule with π²(1 − π)² / (1 − 2π) proportional to `worth` that just meets the demands."""
    logarithm = np.log(np.maximum(worth / worth.max(), 1e-30))

    def schedule(multiplier: float) -> Floats:
        return np.asarray(np.maximum(floor, np.interp(multiplier + logarithm, _PRICE, _GRID, right=0.5))[groups])

    def slack(multiplier: float) -> float:
        return float(_slack(demands, schedule(multiplier)).min())

    return schedule(least(slack, -40.0, 100.0) or 100.0)
