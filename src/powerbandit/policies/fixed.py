"""Policies that do not learn: a fixed probability, the oracle, and the worst cases that a plan is checked against."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.policies.base import Decision, Feedback, Setting


class Unlearning:
    def start(self, setting: Setting, size: int) -> Setting:
        return setting

    def update(self, state: Setting, decision: Decision, feedback: Feedback) -> None:
        """There is nothing to learn."""


@dataclass(frozen=True)
class Fixed(Unlearning):
    """Treat with probability `prob`, split evenly among the treatments. By default every arm is equally likely."""

    prob: float | None = None

    def probability(self, state: Setting, decision: Decision) -> Floats:
        size, treatments = len(decision.index), state.arms - 1
        prob = treatments / state.arms if self.prob is None else self.prob
        if treatments == 1:
            return np.full(size, prob)
        return np.tile([1 - prob, *[prob / treatments] * treatments], (size, 1))


@dataclass(frozen=True)
class Oracle(Unlearning):
    """Propose the best arm, or with `contrary` the worst. A live or `blind` oracle follows the plan, not the truth."""

    contrary: bool = False
    blind: bool = False

    def probability(self, state: Setting, decision: Decision) -> Floats:
        follows_plan = self.blind or decision.advantage is None
        gains = decision.moderators @ state.coefficients.T if follows_plan else decision.advantage
        if state.arms == 2:
            return np.full(len(decision.index), (np.ravel(gains) > 0) != self.contrary, dtype=float)
        values = np.column_stack([np.zeros(len(gains)), gains])
        return np.asarray(np.eye(state.arms)[(-values if self.contrary else values).argmax(axis=1)])


@dataclass(frozen=True)
class Always(Unlearning):
    """Propose one arm at every decision."""

    arm: int

    def probability(self, state: Setting, decision: Decision) -> Floats:
        size = len(decision.index)
        return np.full(size, float(self.arm)) if state.arms == 2 else np.tile(np.eye(state.arms)[self.arm], (size, 1))
