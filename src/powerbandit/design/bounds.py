"""Bounds on the probability of treatment, and the widest constant ones that keep the power (Theorems 2 and 3)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.design.power import Target
from powerbandit.design.worst_case import worst_case
from powerbandit.errors import InputError

SMALLEST = 1e-9

Demand = tuple[Target, float]
"""A test, and the noncentrality that each participant must add to it."""


def _complement(floor: ArrayLike) -> Array:
    """1 − floor, without the rounding error that would put 1 − 0.7 above 0.3."""
    complement: Array = np.rint((1 - floor) * 1e15) / 1e15
    return complement


@dataclass(frozen=True, eq=False)
class Bounds:
    """The least probability of each arm, control first: one row, or one row for each decision."""

    floors: Floats

    @classmethod
    def of(cls, pi_min: ArrayLike | Sequence[float], arms: int = 2) -> "Bounds":
        """The same floor for every arm. `pi_min` is a number, or one number for each decision."""
        values = np.atleast_1d(np.asarray(pi_min, dtype=float))
        if values.ndim != 1 or not ((values > 0) & (values <= 1 / arms + 1e-12)).all():
            raise InputError(f"pi_min must be above 0 and at most {1 / arms:.4g}, not {pi_min}. It is the lower bound.")
        return cls(np.repeat(values[:, None], arms, axis=1))

    @classmethod
    def between(cls, pi_min: float, pi_max: float) -> "Bounds":
        return cls(np.array([[_complement(pi_max), pi_min]]))

    @property
    def scheduled(self) -> bool:
        return len(self.floors) > 1

    @property
    def ceilings(self) -> Floats:
        """The most that each arm can get while the others keep their floors."""
        if self.floors.shape[1] == 2:
            return _complement(self.floors[:, ::-1])
        return np.asarray(1 - (self.floors.sum(axis=1, keepdims=True) - self.floors))

    @property
    def pi_min(self) -> float:
        """The least probability of a treatment at any decision."""
        return float(self.floors[:, 1:].min())

    @property
    def pi_max(self) -> float:
        return round(float(self.ceilings[:, 1:].max()), 15)

    def at(self, index: int | Array, size: int) -> tuple[Floats, Floats]:
        """π_min and π_max for a batch at its decisions. With several arms, every arm's: (size, arms)."""
        return self.ends(self.floors[np.broadcast_to(index if self.scheduled else 0, size)].T.copy())

    @staticmethod
    def ends(floors: Array) -> tuple[Array, Array]:
        """`at`, from floors of shape (arms, batch)."""
        if len(floors) == 2:
            return floors[1], _complement(floors[0])
        return floors.T, (1 - (floors.sum(axis=0) - floors)).T

    def rounded(self, digits: int = 3) -> "Bounds":
        """Rounded inward, so that the power still holds."""
        floors = np.ceil(np.round(self.floors * 10**digits, 6)) / 10**digits
        return Bounds(floors) if (floors.sum(axis=1) <= 1 + 1e-12).all() else self

    def worst_case(self, target: Target) -> float:
        """The noncentrality that each participant adds under the worst policy within these bounds."""
        return worst_case(target, self.floors).noncentrality

    def describe(self, arm_names: Sequence[str]) -> str:
        if len(arm_names) > 2:
            floors = ", ".join(f"{name} {floor:.4g}" for name, floor in zip(arm_names, self.floors[0], strict=True))
            return f"each arm's probability at or above its floor ({floors})"
        if self.scheduled:
            low, high = self.floors[:, 1].max(), self.ceilings[:, 1].min()
            return (
                "the probability of treatment within the schedule, which runs from "
                f"{self.pi_min:.4g}–{self.pi_max:.4g} "
                f"at its widest to {low:.4g}–{high:.4g} at its narrowest"
            )
        return f"the probability of treatment between {self.pi_min:.4g} and {self.pi_max:.4g}"


def spare(demands: Sequence[Demand], bounds: Bounds) -> float:
    """The least share by which a test's worst case passes its demand. It is negative if one falls short."""
    return min(bounds.worst_case(target) / each for target, each in demands) - 1


def widest_symmetric(demands: Sequence[Demand], floor: float = SMALLEST) -> Bounds | None:
    """For two arms, the widest bounds with π_max = 1 − π_min that meet every demand, or None if no policy can."""
    pi_min = least(lambda pi_min: spare(demands, Bounds.of(pi_min)), floor, 0.5)
    return None if pi_min is None else Bounds.of(pi_min)


def least(slack: Callable[[float], float], low: float, high: float, tolerance: float = 1e-12) -> float | None:
    """The least value in the range at which an increasing function is not negative."""
    if slack(high) < 0:
        return None
    return low if slack(low) >= 0 else float(optimize.brentq(slack, low, high, xtol=tolerance))
