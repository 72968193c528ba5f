"""Floors for several arms: those of least sum that keep the power, which leave the learner the most to allocate."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import optimize

from powerbandit.arrays import Flags, Floats
from powerbandit.design.bounds import Bounds, Demand, least, spare
from powerbandit.design.power import split_evenly
from powerbandit.design.worst_case import worst_case

SHARE_OF_MEAN = 0.5
"""An arm that no test compares alone with control has at least this share of the mean floor.

The power may not need it at all. But its effect is still estimated, and a few rows with huge weights would spoil its
interval, a joint test's level, and what the learner knows of it. What the study's limits reserve for control is left
out of that mean.
"""
_STEP = 1e-6


def narrowest_floors(demands: Sequence[Demand], limits: Floats) -> Bounds:
    """The allocation with the most power, within the limits.

    If each treatment is tested against control, that gets √(treatments) times each one's share.
    """
    arms = len(limits)
    control = float(np.clip(1 / (1 + np.sqrt(arms - 1)), limits[0], 1 - limits[1:].sum()))
    usual = Bounds(split_evenly(1 - control, arms)[None])
    if _each_against_control(demands):
        return usual

    def margins(point: Floats) -> Floats:
        """The point is an allocation, and then the logarithm of the multiple of its demand that every test gets."""
        multiples = [max(target.noncentrality(point[:-1]) / each, 1e-300) for target, each in demands]
        return np.asarray(np.log(multiples) - point[-1])

    lowest = np.maximum(limits, np.minimum(_sound_floor(1.0, limits), usual.floors[0]))
    start = np.append(usual.floors[0], margins(np.append(usual.floors[0], 0.0)).min())
    result = optimize.minimize(
        lambda point: -point[-1],
        start,
        method="SLSQP",
        bounds=[*((low, 1) for low in lowest), (None, None)],
        constraints=[{"type": "ineq", "fun": margins}, {"type": "eq", "fun": lambda point: point[:-1].sum() - 1}],
        tol=1e-9,
    )
    floors = np.maximum(result.x[:-1].round(3), lowest)
    floors[np.argmax(floors - lowest)] += 1 - floors.sum()
    return max(usual, Bounds(floors[None]), key=lambda bounds: spare(demands, bounds))


def least_floors(demands: Sequence[Demand], limits: Floats) -> Bounds | None:
    """The floors of least sum that meet every demand, at or above the positive `limits`. None if there are none."""
    if _each_against_control(demands):
        return _sharing_control(demands, limits)
    narrowest = narrowest_floors(demands, limits)
    if not spare(demands, narrowest) >= 0:
        return None
    unprotected = ~_tested_alone(demands)

    def raised(floors: Floats) -> Floats:
        floors = np.maximum(floors, limits)
        for _ in range(30):
            floors = np.maximum(
                floors, unprotected * np.minimum(_sound_floor(floors.sum(), limits), narrowest.floors[0])
            )
        return floors

    def just_enough(path: Callable[[float], Floats]) -> Floats:
        along = least(lambda along: spare(demands, Bounds(path(along)[None])), 0.0, 1.0, 1e-9)
        return path(1.0 if along is None else min(along + 2e-9 * (along > 0), 1.0))

    scaled = just_enough(lambda along: raised(along * narrowest.floors[0]))
    best = raised(_descend(demands, scaled, limits, unprotected))
    if not best.sum() < scaled.sum():
        return Bounds(scaled[None])
    mended = just_enough(lambda along: raised(best + along * (narrowest.floors[0] - best)))
    return Bounds(min(scaled, mended, key=np.sum)[None])


def _sound_floor(total: float, limits: Floats) -> float:
    """The least floor of an arm that no test compares alone with control, when the floors have this sum."""
    return float(SHARE_OF_MEAN * (total - limits[0]) / len(limits))


def _tested_alone(demands: Sequence[Demand]) -> Flags:
    """Which arms are in a test of one treatment against control."""
    pairs = [target.compared for target, _ in demands if target.compared[0] and target.compared.sum() == 2]
    return np.asarray(np.any([np.zeros(demands[0][0].arms, bool), *pairs], axis=0))


def _each_against_control(demands: Sequence[Demand]) -> bool:
    pairwise = all(target.compared[0] and target.compared.sum() == 2 for target, _ in demands)
    return pairwise and bool(_tested_alone(demands).all())


def _descend(demands: Sequence[Demand], start: Floats, limits: Floats, unprotected: Flags) -> Floats:
    """Lower the floors' sum from `start`. The problem is convex. Slopes are taken with the worst policy held."""
    arms = len(start)

    @lru_cache(maxsize=1)
    def margins_and_slopes(*multiples: float) -> tuple[Floats, Floats]:
        floors = start * multiples
        nearby = [floors, *(floors + _STEP * np.diag(start))]
        rows = []
        for target, each in demands:
            policy = worst_case(target, floors[None]).policy
            rows.append([policy.noncentrality(target, probs[None]) / each - 1 for probs in nearby])
        table = np.array(rows)
        return table[:, 0], (table[:, 1:] - table[:, :1]) / _STEP

    above_share = (np.eye(arms) - SHARE_OF_MEAN / arms)[unprotected] * start / start.sum()
    linear = np.vstack([above_share, -start])
    offset = np.append(np.full(len(above_share), -_sound_floor(0.0, limits) / start.sum()), 1.0)
    result = optimize.minimize(
        lambda multiples: (start @ multiples / start.sum(), start / start.sum()),
        np.ones(arms),
        jac=True,
        method="SLSQP",
        bounds=[(max(low, 0.05), 1 / floor) for low, floor in zip(limits / start, start, strict=True)],
        constraints=[
            {"type": "ineq", "fun": lambda x: margins_and_slopes(*x)[0], "jac": lambda x: margins_and_slopes(*x)[1]},
            {"type": "ineq", "fun": lambda x: linear @ x + offset, "jac": lambda x: linear},
        ],
        options={"ftol": 1e-6, "maxiter": 40},
    )
    return np.asarray(start * result.x)


def _sharing_control(demands: Sequence[Demand], limits: Floats) -> Bounds | None:
    """Each treatment against control. An arm outside the pair takes the slack, so only control's floor is shared."""
    arms = len(limits)

    def slack(arm: int | None, treated: float, control: float) -> float:
        probs = np.array([control, *[treated] * (arms - 1)])
        own_tests = [(target, each) for target, each in demands if arm is None or target.compared[arm]]
        return min(target.noncentrality(probs) / each for target, each in own_tests) - 1

    def treatment_floor(arm: int, control: float) -> float:
        return least(lambda treated: slack(arm, treated, control), limits[arm], 1.0) or 1.0

    def floors(control: float) -> list[float]:
        return [control, *(treatment_floor(arm, control) for arm in range(1, arms))]

    lowest = least(lambda control: slack(None, 1.0, control), limits[0], 1.0)
    if lowest is None:
        return None
    best = optimize.minimize_scalar(lambda x: sum(floors(x)), bounds=(lowest, 1.0), options={"xatol": 1e-7})
    result = min(floors(best.x), floors(lowest), key=sum)
    return Bounds(np.array([result])) if sum(result) <= 1 else None
