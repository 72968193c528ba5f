"""The widest bounds that keep the power, within a study's limits, in the two cases that arise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import interpolate, optimize

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds, Demand, least, widest_symmetric
from powerbandit.design.floors import least_floors, narrowest_floors
from powerbandit.design.power import Points, Target, split_evenly
from powerbandit.design.worst_case import NOTICEABLE, Favour, MixedRule, Noisiest, worst_case

LOWER, UPPER, EITHER = "lower", "upper", "either"

Curve = Callable[[float], tuple[Target, ...]]
"""The tests' expected sums at a rate of treatment."""


class Check(NamedTuple):
    """A test, with every probability on the lower bound, on the upper one, or on whichever is worse each time."""

    test: str
    side: str


class Case(NamedTuple):
    """A check's expected sums at some bounds, and the policy that it stands for."""

    target: Target
    policy: MixedRule
    noncentrality: float
    """What each participant adds."""


class Solver(Protocol):
    @property
    def narrowest(self) -> Bounds:
        """The allocation with the most power."""

    def cases(self, bounds: Bounds) -> dict[Check, Case]:
        """The same checks at any bounds."""

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        """The widest constant bounds at which each participant adds what each check needs, or None."""

    def targets(self, bounds: Bounds) -> dict[Check, Target]:
        return {check: case.target for check, case in self.cases(bounds).items()}

    def noncentralities(self, bounds: Bounds) -> dict[Check, float]:
        return {check: case.noncentrality for check, case in self.cases(bounds).items()}

    def worst_cases(self, bounds: Bounds) -> dict[str, Case]:
        """The worst of each test's checks."""
        cases = self.cases(bounds)
        return {test: _worst([case for check, case in cases.items() if check.test == test]) for test, _ in cases}


def _worst(cases: Sequence[Case]) -> Case:
    return min(cases, key=lambda case: case.noncentrality)


@dataclass(frozen=True, eq=False)
class Symmetric(Solver):
    """π_max = 1 − π_min, or with several arms a floor for each. `all_targets` may hold each test more than once."""

    all_targets: tuple[Target, ...]
    limits: Floats
    """The least floor that the study allows each arm."""
    shares: Mapping[str, float]
    """What each test needs, by which the single best allocation is judged."""

    @cached_property
    def narrowest(self) -> Bounds:
        return narrowest_floors([(target, self.shares[target.name]) for target in self.all_targets], self.limits)

    def cases(self, bounds: Bounds) -> dict[Check, Case]:
        cases = [Case(target, *worst_case(target, bounds.floors)) for target in self.all_targets]
        names = dict.fromkeys(target.name for target in self.all_targets)
        return {Check(name, EITHER): _worst([case for case in cases if case.target.name == name]) for name in names}

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        demands: list[Demand] = [(target, needs[Check(target.name, EITHER)]) for target in self.all_targets]
        if not all(np.isfinite(each) for _, each in demands):
            return None
        if len(self.limits) == 2:
            return widest_symmetric(demands, floor)
        return least_floors(demands, np.maximum(self.limits, floor))


@dataclass(frozen=True, eq=False)
class Separate(Solver):
    """Two arms, with each bound solved for alone, as the power may depend on the rate of treatment in any way.

    Where the noisier bound depends on the context, both are then narrowed until the policy that takes it has the power.
    """

    curve: Curve
    lowest: float
    highest: float
    shares: Mapping[str, float]
    """What each test needs, by which the single best probability is judged."""

    def _each(self, rate: float) -> dict[str, float]:
        return {target.name: target.noncentrality(split_evenly(rate, 2)) for target in self.curve(rate)}

    @cached_property
    def best(self) -> float:
        """The probability with the most power. Even odds, within the limits, if they have nearly as much."""

        def worth(rate: float) -> float:
            return min(each / self.shares[name] for name, each in self._each(rate).items())

        low, high = max(self.lowest, min(0.01, self.highest)), min(self.highest, max(0.99, self.lowest))
        even = float(np.clip(0.5, low, high))
        if high - low < 1e-3:
            return even
        peak = optimize.minimize_scalar(lambda x: -worth(x), bounds=(low, high), options={"xatol": 2e-3}).x
        return even if worth(even) > 0.995 * worth(peak) else float(np.clip(round(peak, 3), low, high))

    @cached_property
    def narrowest(self) -> Bounds:
        return Bounds.between(self.best, self.best)

    def cases(self, bounds: Bounds) -> dict[Check, Case]:
        rates, cases = (float(bounds.floors[:, 1].mean()), float(bounds.ceilings[:, 1].mean())), {}
        for arm, side in enumerate((LOWER, UPPER)):
            for target in self.curve(rates[arm]):
                cases[Check(target.name, side)] = _under(Favour(arm), target, bounds)
        for at, target in enumerate(self.curve(self.best)):
            if len(target.points.weight):
                rule = Noisiest(np.ones((2, 1)) * target.influence[1, 0])  # with two arms, any loadings choose alike
                upper = np.average(rule.corners(target, bounds.floors), weights=target.points.weight)
                mixed = _under(rule, self.curve(rates[0] + upper * (rates[1] - rates[0]))[at], bounds)
                held = _worst([cases[Check(target.name, side)] for side in (LOWER, UPPER)])
                worse = mixed.noncentrality < (1 - NOTICEABLE) * held.noncentrality
                cases[Check(target.name, EITHER)] = mixed if worse else held
        return cases

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        low, high = min(max(self.lowest, floor), self.best), max(min(self.highest, 1 - floor), self.best)

        def worth(rate: float, side: str) -> float:
            return min(each / needs[Check(name, side)] for name, each in self._each(rate).items())

        def solved(multiple: float, tolerance: float) -> Bounds:
            """The bounds at which each one, held throughout, has this multiple of its need."""
            lower = least(lambda rate: worth(rate, LOWER) - multiple, low, self.best, tolerance)
            upper = least(lambda rate: worth(-rate, UPPER) - multiple, -high, -self.best, tolerance)
            return Bounds.between(lower or self.best, -upper if upper else self.best)

        def mixed_slack(bounds: Bounds) -> float:
            ratios = [case.noncentrality / needs[check] for check, case in self.cases(bounds).items()]
            return min(ratios) - 1 + 1e-6

        most = [worth(self.best, side) for side in (LOWER, UPPER)]
        if min(most) < 1 or mixed_slack(self.narrowest) < 0:
            return None
        if mixed_slack(bounds := solved(1.0, 1e-12)) >= 0:
            return bounds
        multiple = least(lambda multiple: mixed_slack(solved(multiple, 1e-7)), 1.0, max(most), 1e-6)
        return self.narrowest if multiple is None else solved(multiple + 1e-5, 1e-7)


def _under(rule: Favour | Noisiest, target: Target, bounds: Bounds) -> Case:
    policy = MixedRule.of(rule)
    return Case(target, policy, policy.noncentrality(target, bounds.floors))


class SmoothCurve:
    """A `Curve` through the expected sums at the rates at which they were worked out. It is level beyond them."""

    def __init__(self, rates: Sequence[float], targets: Sequence[tuple[Target, ...]]) -> None:
        self._rates, self._targets = rates, targets
        level = all(tests is targets[0] for tests in targets)
        self._spline = None if level else interpolate.CubicSpline(rates, np.eye(len(rates)))

    def __call__(self, rate: float) -> tuple[Target, ...]:
        if self._spline is None:
            return self._targets[0]
        rates = self._rates
        weights = self._spline(np.clip(rate, rates[0], rates[-1]))
        place = float(np.interp(rate, rates, np.arange(len(rates))))
        below = min(int(place), len(rates) - 2)

        def between(test: Sequence[Target]) -> Target:
            return replace(
                test[0],
                effects=weights @ [target.effects for target in test],
                moments=np.tensordot(weights, [target.moments for target in test], axes=1),
                noise=np.tensordot(weights, [target.noise for target in test], axes=1),
                personal=np.tensordot(weights, [target.personal for target in test], axes=1),
                points=Points.blend([test[below].points, test[below + 1].points], [below + 1 - place, place - below]),
            )

        return tuple(map(between, zip(*self._targets, strict=True)))
