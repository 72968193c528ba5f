"""What the hierarchical learner takes from the plan, once."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler.trees import Constants
from powerbandit.policies.base import Setting
from powerbandit.policies.hierarchical.mixture import Mixture


@dataclass(frozen=True, eq=False)
class Layout(Constants):
    """A *row* is x = [B, cZ for each treatment, cs, D, reward]. The model's columns are [1, x]."""

    setting: Setting
    controls: Ints
    """Those of a decision's controls that are in B."""
    size: float
    """The root mean square of the planned effect."""
    prior_sums: Floats
    """The normal prior, packed as if it were the products of earlier rows of [1, x] with a noise variance of 1."""
    slope_prior: Floats
    """The same for B alone, whatever the constant."""
    trend: Mixture
    carry_over: Mixture
    decay: float
    """r."""
    decayed: Floats
    """r to the power of each gap between two decisions."""
    progress: Floats
    """s at each decision."""
    reach: Floats
    """What a treatment's gain loads on κ at each decision."""
    displacement: Floats | None
    forgotten: Floats
    """What each gap leaves of the sums over recent decisions."""

    @property
    def width(self) -> int:
        """Of a row."""
        return len(self.controls) + self.effects + 3

    @property
    def effects(self) -> int:
        return (self.setting.arms - 1) * len(self.setting.moderator_moments)

    @property
    def baseline_columns(self) -> Ints:
        """[B, reward]."""
        return np.array([*range(len(self.controls)), self.width - 1])

    @property
    def response_columns(self) -> Ints:
        """[B, cZ, reward]."""
        return np.array([*range(self.width - 3), self.width - 1])

    @property
    def step_columns(self) -> Ints:
        """Where outcomes are planned to be autocorrelated, all. Otherwise, enough to find out whether they are."""
        return np.arange(self.width) if self.setting.autocorrelated else self.baseline_columns
