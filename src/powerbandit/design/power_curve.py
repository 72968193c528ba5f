"""The power of one planned test at a noncentrality, and the noncentrality or the participants that it needs."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from powerbandit.inference.variances import Variance

MOST_PARTICIPANTS = 10**9


@dataclass(frozen=True)
class PowerCurve:
    """The Wald test of `tested` coefficients together, in a regression of k terms.

    A two-sided test has the noncentral distribution of its `variance`. A one-sided one has the noncentral t, or the
    normal, shifted by the root of the noncentrality.
    """

    tested: int
    one_sided: bool
    k: int
    variance: Variance
    alpha: float
    power: float
    """What the study asks for."""

    def power_at(self, noncentrality: float, participants: int) -> float:
        residual, noncentrality = participants - self.k, min(max(noncentrality, 1e-12), 1e8)
        if not self.one_sided:
            miss = self.variance.miss(noncentrality, self.tested, residual, self.alpha)
        elif self.variance.small_sample:
            miss = special.nctdtr(residual, np.sqrt(noncentrality), special.stdtrit(residual, 1 - self.alpha))
        else:
            miss = special.ndtr(special.ndtri(1 - self.alpha) - np.sqrt(noncentrality))
        return 1.0 if np.isnan(miss) and noncentrality > 25 else float(1 - miss)  # SciPy gives NaN on underflow

    def needed(self, participants: int, power: float | None = None) -> float:
        """The noncentrality c at which the test has this power; by default, the power that the study asks for."""
        goal = self.power if power is None else power
        if not self.power_at(1e8, participants) >= goal:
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
