"""Power and sample size for one planned test (the paper's Theorem 2, for the test that will be run)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from powerbandit.arrays import Floats
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.variances import Variance

MOST_PARTICIPANTS = 10**9


@dataclass(frozen=True, eq=False)
class Target:
    """A test, and one participant's expected sums for it. τ is the chance that a decision is available and recorded."""

    name: str
    arm: int
    effects: Floats
    """δ, for every moderator."""
    terms: tuple[int, ...]
    """Which of the effects are tested."""
    usable: Floats
    """τ at each decision."""
    moments: Floats
    """τ E[ZZ'] at each decision."""
    treated: Floats
    """τ E[σ² ZZ'] at each decision, where σ² is what the controls leave of the outcome's variance in this arm."""
    control: Floats
    """The same without treatment."""
    personal: Floats
    """What personal effects add to the variance of the score."""
    k: int
    variance: Variance
    alpha: float
    power: float

    @cached_property
    def information(self) -> Floats:
        """M = Σ τ E[ZZ']."""
        return np.asarray(self.moments.sum(axis=0))

    def covariance(self, treated: Any, control: Any) -> Floats:
        """N times the covariance of δ̂, when the arm and control have these probabilities: numbers, or one a
        decision.
        """
        middle = self.personal.copy()
        for moments, prob in ((self.treated, treated), (self.control, control)):
            middle += np.tensordot(np.broadcast_to(1 / np.asarray(prob), len(moments)), moments, axes=1)
        return solve_scaled(self.information, solve_scaled(self.information, middle).T)

    def direction(self, treated: Any, control: Any) -> Floats:
        """The covariance's inverse times δ, over the tested terms, and 0 for the others."""
        terms, result = list(self.terms), np.zeros(len(self.effects))
        result[terms] = solve_scaled(self.covariance(treated, control)[np.ix_(terms, terms)], self.effects[terms])
        return result

    def noncentrality(self, treated: Any, control: Any) -> float:
        """What each participant adds to the noncentrality."""
        return float(self.effects @ self.direction(treated, control))

    def power_at(self, noncentrality: float, participants: int) -> float:
        p, df = len(self.terms), participants - self.k
        noncentrality = min(max(noncentrality, 1e-12), 1e8)
        miss = self.variance.miss(noncentrality, p, df, self.alpha)
        return 1.0 if np.isnan(miss) and noncentrality > 100 else 1 - miss  # SciPy gives NaN on underflow

    def needed(self, participants: int, power: float | None = None) -> float:
        """The noncentrality c at which the test has this power; by default, the power that the study asks for."""
        goal = self.power if power is None else power
        if self.power_at(1e8, participants) < goal:
            return np.inf
        logarithm = optimize.brentq(lambda x: self.power_at(np.exp(x), participants) - goal, -28, 19, xtol=1e-13)
        return float(np.exp(logarithm))

    def participants_needed(self, each: float, power: float | None = None) -> int | None:
        """The least N that has the power, if each participant adds `each`. None if no practical N does."""
        goal = self.power if power is None else power
        low, high = self.k, MOST_PARTICIPANTS
        if self.power_at(high * each, high) < goal:
            return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self.power_at(middle * each, middle) >= goal else (middle, high)
        return high
