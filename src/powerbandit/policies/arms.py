"""Learners with a posterior for the effect, and how they choose among several arms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from powerbandit.arrays import Array, Floats
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief, BuiltIn


class Sampler(BuiltIn):
    """A policy that treats with its posterior's chance that treatment helps."""

    several_arms = True

    def believe(self, state: Any, decision: Decision) -> Belief:
        raise NotImplementedError

    def probability(self, state: Any, decision: Decision) -> Any:
        return self.believe(state, decision).chance_positive()

    def for_arms(self, arms: int) -> Any:
        return self if arms == 2 else PooledPerArm(self) if hasattr(self, "contribution") else PerArm(self)


def by_contests(beats: Callable[[int, int], Array], arms: int) -> Array:
    """Each arm's proposal, (batch, arms), in proportion to the product of its chances of beating each other arm.

    `beats(arm, rival)` gives that chance for each earlier rival. With one treatment, it is the treatment's proposal.
    """
    weights: list[Any] = [1.0] * arms
    for arm in range(arms):
        for rival in range(arm):
            wins = beats(arm, rival)
            weights[arm], weights[rival] = weights[arm] * wins, weights[rival] * (1 - wins)
    shares: Array = np.stack(weights) / sum(weights)
    return shares.T


@dataclass(frozen=True)
class PerArm:
    """One copy of a learner for each treatment's contrast with control."""

    learner: Any

    def start(self, setting: Setting, size: int) -> list[Any]:
        return [self.learner.start(setting, size) for _ in range(1, setting.arms)]

    def probability(self, state: list[Any], decision: Decision) -> Floats:
        beliefs: list[Any] = [Belief(np.zeros(1), np.zeros(1), 0.0)]
        for at, arm_state in enumerate(state):
            width = 0 if decision.pooled is None else decision.pooled.shape[1] // len(state)
            pooled = None if decision.pooled is None else decision.pooled[:, at * width : (at + 1) * width]
            beliefs.append(self.learner.believe(arm_state, replace(decision, pooled=pooled)))

        def beats(arm: int, rival: int) -> Array:
            one, other = beliefs[arm], beliefs[rival]
            return Belief(one.mean - other.mean, one.variance + other.variance, one.scale).chance_positive()

        return by_contests(beats, len(beliefs))

    def update(self, state: list[Any], decision: Decision, feedback: Feedback) -> None:
        for arm, arm_state in enumerate(state, start=1):
            given = feedback.action == arm
            either = feedback.prob[:, arm] + feedback.prob[:, 0]
            prob = feedback.prob[:, arm] / np.where(either > 0, either, 1.0)
            seen = feedback.seen * (given | (feedback.action == 0))
            self.learner.update(arm_state, decision, Feedback(1.0 * given, prob, feedback.outcome, seen))


class PooledPerArm(PerArm):
    def contribution(self, state: list[Any]) -> Floats:
        return np.concatenate([self.learner.contribution(each).T for each in state]).T
