"""The policy that leaves a test the least power within given floors.

The variance is a sum over decisions, and convex in the probabilities. So the worst policy is always at a *corner*: one
arm gets all the slack s that the floors f leave, and the others keep their floors. With two arms the corners are the
bounds. For a combination v_a of the arms' scores, the noisiest corner c at a decision has the least *relief*,

    (v_c'Z)² σ_c² / (f_c (f_c + s))

With one contrast that choice is the same for every v, and is the worst case. A joint test can lean on whichever arm is
measured best, so its worst case also spreads the decisions over several such rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from powerbandit.arrays import ArrayLike, Floats, Ints
from powerbandit.design.power import Target

JOINT_ROUNDS = 4
"""The most rules that look at the context in a joint test's worst case."""
NOTICEABLE = 0.005
"""A rule that looks at the context counts if it takes this share of the noncentrality, or 0.2 points of power.

Less than that is within the error of the sample from which it is worked out.
"""


def corner(floors: Floats, arm: int) -> Floats:
    """The probabilities that favour one arm. The last axis is the arms."""
    probs = floors.copy()
    probs[..., arm] = 1 - np.delete(floors, arm, axis=-1).sum(axis=-1)
    return probs


def reliefs(loads: Sequence[ArrayLike], floors: Sequence[ArrayLike]) -> list[ArrayLike]:
    """How much favouring each arm lowers the variance, for a unit of slack. `loads` are the (v_a'Z)² σ_a²."""
    slack = 1 - sum(floors)
    return [load / (floor * (floor + slack)) for load, floor in zip(loads, floors, strict=True)]


@dataclass(frozen=True)
class Favour:
    """The rule that stays at one corner."""

    arm: int

    def weighted_noise(self, target: Target, floors: Floats) -> Floats:
        return target.weighted_noise(corner(floors, self.arm))


@dataclass(frozen=True, eq=False)
class Noisiest:
    """The rule that takes the noisiest corner at each decision."""

    loadings: Floats
    """v, (arms, p)."""

    def corners(self, target: Target, floors: Floats) -> Ints:
        """The arm that it favours at each of the target's points."""
        points = target.points
        loads = np.square(self.loadings @ points.moderators) * points.expected_noise
        relief = np.array(reliefs(list(loads), list(_at_points(target, floors))))
        return np.asarray(np.argmax(relief <= relief.min(axis=0) * (1 + 1e-9), axis=0))

    def weighted_noise(self, target: Target, floors: Floats) -> Floats:
        """Exact for its usual corner. The points give what its other choices add to that."""
        points, chosen = target.points, self.corners(target, floors)
        usual = int(np.bincount(chosen, points.weight, 1).argmax())
        least, arms = _at_points(target, floors), np.arange(target.arms)[:, None]
        saved = 1 / least - 1 / (least + 1 - least.sum(axis=0))
        added = points.noise * saved * (1.0 * (arms == usual) - (arms == chosen))
        extra = (points.moderators * added[:, None]) @ points.moderators.T
        return np.asarray(Favour(usual).weighted_noise(target, floors) + extra)


def _at_points(target: Target, floors: Floats) -> Floats:
    return (floors if len(floors) == 1 else floors[target.points.decision]).T


class MixedRule(NamedTuple):
    """A policy that follows each of its rules at a share of the decisions."""

    rules: tuple[Favour | Noisiest, ...]
    shares: Floats

    @classmethod
    def of(cls, rule: Favour | Noisiest) -> "MixedRule":
        return cls((rule,), np.ones(1))

    def weighted_noise(self, target: Target, floors: Floats) -> Floats:
        return np.tensordot(self.shares, [rule.weighted_noise(target, floors) for rule in self.rules], axes=1)

    def noncentrality(self, target: Target, floors: Floats) -> float:
        return target.noncentrality_of(target.covariance(self.weighted_noise(target, floors)))


class WorstCase(NamedTuple):
    policy: MixedRule
    noncentrality: float
    """What each participant adds under it."""


def worst_case(target: Target, floors: Floats) -> WorstCase:
    """`floors` is (1, arms), or has a row for each decision."""
    rules: list[Favour | Noisiest] = [Favour(arm) for arm in range(target.arms)]
    covariances = [target.covariance(rule.weighted_noise(target, floors)) for rule in rules]
    values = [target.noncentrality_of(covariance) for covariance in covariances]
    shares, least = np.eye(len(rules))[np.argmin(values)], min(values)
    joint = len(target.contrasts) > 1 and least > 0
    if joint:
        shares, least = _least_mixture(target, covariances, shares, least)
    for _ in range((JOINT_ROUNDS if joint else 1) if len(target.points.weight) else 0):
        rule = Noisiest(target.loadings(np.tensordot(shares, covariances, axes=1)))
        candidates = [*covariances, target.covariance(rule.weighted_noise(target, floors))]
        if joint:
            mixed, value = _least_mixture(target, candidates, np.append(shares, 0.0), least)
        else:
            mixed, value = np.eye(len(candidates))[-1], target.noncentrality_of(candidates[-1])
        if not value < least * (1 - NOTICEABLE):
            break
        rules, covariances, shares, least = [*rules, rule], candidates, mixed, value
    used = np.flatnonzero(shares > 1e-9)
    return WorstCase(MixedRule(tuple(rules[at] for at in used), shares[used]), least)


def _least_mixture(target: Target, covariances: list[Floats], start: Floats, at_start: float) -> tuple[Floats, float]:
    """The shares of these rules with the least noncentrality, which is convex in them."""
    scale = np.sqrt(np.diag(np.mean(covariances, axis=0)))
    scaled, tested = np.array(covariances) / np.outer(scale, scale), target.matrix @ target.effects / scale

    def relative(shares: Floats) -> tuple[float, Floats]:
        direction = np.linalg.solve(np.tensordot(shares, scaled, axes=1), tested)
        return tested @ direction / at_start, -(scaled @ direction @ direction) / at_start

    whole = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    result = optimize.minimize(
        relative, start, jac=True, method="SLSQP", bounds=[(0, 1)] * len(start), constraints=whole, tol=1e-10
    )
    shares = np.maximum(result.x, 0) / np.maximum(result.x, 0).sum()
    value = relative(shares)[0]
    return (shares, value * at_start) if value < 1 else (start, at_start)
