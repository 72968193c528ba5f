"""A null hypothesis about an analysis's effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from powerbandit.arrays import Floats


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The null is Lδ = 0, where δ holds each treatment's p effects in turn, and L is `matrix`."""

    name: str
    treatment_weights: Floats
    """(contrasts, treatments). Each row is one contrast's weights on the treatments' effects against control."""
    terms: tuple[int, ...]
    """The moderators in which each contrast is tested."""
    moderators: int
    """p."""
    direction: float = 0.0
    """0 for a two-sided test. Otherwise L has one row, and this is the sign of Lδ under the alternative."""
    sized: bool = True
    """Whether the trial must have its power for this test. If not, the test is only reported."""

    @cached_property
    def matrix(self) -> Floats:
        return np.kron(self.treatment_weights, np.eye(self.moderators)[list(self.terms)])

    @cached_property
    def on_any_scale(self) -> bool:
        """Whether it says only that some arms have equal means. Then it is the same null for ratios and differences."""
        every_arm = np.column_stack([-self.treatment_weights.sum(axis=1), self.treatment_weights])
        pairs = (abs(every_arm) > 1e-12 * abs(every_arm).max()).sum(axis=1) == 2
        return bool(pairs.all()) and len(self.terms) == self.moderators
