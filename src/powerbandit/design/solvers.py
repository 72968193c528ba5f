"""The widest bounds that keep the power, within a study's limits, in the two cases that arise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import interpolate, optimize

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds, arm_floors, least, narrowest_bounds, widest
from powerbandit.design.power import Target

LOWER, UPPER, EITHER = "lower", "upper", "either"


class Check(NamedTuple):
    """A test, with every probability on one of the bounds."""

    test: str
    side: str


class Solver(Protocol):
    @property
    def narrowest(self) -> Bounds:
        """The allocation with the most power."""

    def targets(self, bounds: Bounds) -> dict[Check, Target]:
        """The expected sums for each check at these bounds."""

    def noncentralities(self, bounds: Bounds) -> dict[Check, float]:
        """What each participant adds."""

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        """The widest constant bounds at which each participant adds what each check needs, or None."""


@dataclass(frozen=True, eq=False)
class Symmetric:
    """π_max = 1 − π_min, or with several arms a floor for each. `all_targets` may hold each test more than once."""

    all_targets: tuple[Target, ...]
    arms: int
    limits: Floats
    """The least floor that the study allows each arm."""

    @cached_property
    def narrowest(self) -> Bounds:
        floors = narrowest_bounds(self.arms).floors[0]
        if (floors >= self.limits).all():
            return Bounds(floors[None])
        control = float(np.clip(floors[0], self.limits[0], 1 - self.limits[1:].sum()))
        return Bounds(np.array([[control, *[(1 - control) / (self.arms - 1)] * (self.arms - 1)]]))

    def targets(self, bounds: Bounds) -> dict[Check, Target]:
        return {Check(each.name, EITHER): self._worst(each.name, bounds) for each in self.all_targets}

    def _worst(self, name: str, bounds: Bounds) -> Target:
        return min((each for each in self.all_targets if each.name == name), key=bounds.worst_case)

    def noncentralities(self, bounds: Bounds) -> dict[Check, float]:
        return {check: bounds.worst_case(target) for check, target in self.targets(bounds).items()}

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        demands = [(target, needs[Check(target.name, EITHER)]) for target in self.all_targets]
        if self.arms == 2:
            return widest(demands, 2, floor)
        return arm_floors(demands, self.arms, max(floor, self.limits[1]), max(floor, self.limits[0]))


@dataclass(frozen=True, eq=False)
class Separate:
    """Two arms, with each bound solved for alone, as the power may depend on the rate of treatment in any way."""

    curve: Callable[[float], tuple[Target, ...]]
    """The tests' expected sums at a rate of treatment."""
    lowest: float
    highest: float
    shares: Mapping[str, float]
    """What each test needs, by which the single best probability is judged."""

    def _each(self, rate: float) -> dict[str, float]:
        return {target.name: target.noncentrality(rate, 1 - rate) for target in self.curve(rate)}

    @cached_property
    def best(self) -> float:
        """The probability with the most power. Even odds, within the limits, if they have nearly as much."""

        def worth(rate: float) -> float:
            return min(each / self.shares[name] for name, each in self._each(rate).items())

        low, high = max(self.lowest, min(0.01, self.highest)), min(self.highest, max(0.99, self.lowest))
        even = float(np.clip(0.5, low, high))
        if high - low < 1e-3:
            return even
        found = optimize.minimize_scalar(lambda x: -worth(x), bounds=(low, high), options={"xatol": 2e-3}).x
        return even if worth(even) > 0.995 * worth(found) else float(np.clip(round(found, 3), low, high))

    @property
    def narrowest(self) -> Bounds:
        return Bounds.between(self.best, self.best)

    def _rates(self, bounds: Bounds) -> dict[str, Floats]:
        return {LOWER: bounds.floors[:, 1], UPPER: bounds.ceilings[:, 1]}

    def targets(self, bounds: Bounds) -> dict[Check, Target]:
        rates = self._rates(bounds).items()
        return {Check(each.name, side): each for side, rate in rates for each in self.curve(float(rate.mean()))}

    def noncentralities(self, bounds: Bounds) -> dict[Check, float]:
        rates = self._rates(bounds)
        pairs = self.targets(bounds).items()
        return {check: target.noncentrality(rates[check.side], 1 - rates[check.side]) for check, target in pairs}

    def widest(self, needs: Mapping[Check, float], floor: float) -> Bounds | None:
        def slack(rate: float, side: str) -> float:
            return min(each / needs[Check(name, side)] for name, each in self._each(rate).items()) - 1

        low, high = min(max(self.lowest, floor), self.best), max(min(self.highest, 1 - floor), self.best)
        lower = least(lambda rate: slack(rate, LOWER), low, self.best)
        upper = least(lambda rate: slack(-rate, UPPER), -high, -self.best)
        return None if lower is None or upper is None else Bounds.between(lower, -upper)


def smooth_curve(
    rates: Sequence[float], targets: Sequence[tuple[Target, ...]]
) -> Callable[[float], tuple[Target, ...]]:
    """The expected sums between the rates at which they were worked out, and level beyond them."""
    names = ("effects", "usable", "moments", "treated", "control", "personal")
    tables = [
        {name: np.array([getattr(each, name) for each in test]) for name in names}
        for test in zip(*targets, strict=True)
    ]
    basis = interpolate.CubicSpline(rates, np.eye(len(rates))) if len(rates) > 1 else lambda rate: np.ones(1)

    def curve(rate: float) -> tuple[Target, ...]:
        weights = basis(np.clip(rate, rates[0], rates[-1]))
        return tuple(
            replace(target, **{name: np.tensordot(weights, table, axes=1) for name, table in own.items()})  # type: ignore[arg-type]
            for target, own in zip(targets[0], tables, strict=True)
        )

    return curve
