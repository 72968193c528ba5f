"""Learners with a posterior for the effect, and how they choose among several arms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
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


@dataclass(frozen=True)
class PerArm:
    """One copy of a learner for each treatment's contrast with control.

    Each arm is proposed in proportion to the product of its chances of beating each other arm. With one treatment,
    that is the learner's own proposal.
    """

    learner: Any

    def start(self, setting: Setting, size: int) -> list[Any]:
        return [self.learner.start(setting, size) for _ in range(1, setting.arms)]

    def probability(self, state: list[Any], decision: Decision) -> Floats:
        beliefs: list[Any] = [Belief(np.zeros(1), np.zeros(1), 0.0)]
        for at, own in enumerate(state):
            width = 0 if decision.pooled is None else decision.pooled.shape[1] // len(state)
            pooled = None if decision.pooled is None else decision.pooled[:, at * width : (at + 1) * width]
            beliefs.append(self.learner.believe(own, replace(decision, pooled=pooled)))
        weights: list[Any] = [1.0] * len(beliefs)
        for arm, belief in enumerate(beliefs):
            for rival, other in enumerate(beliefs[:arm]):
                wins = Belief(
                    belief.mean - other.mean, belief.variance + other.variance, belief.scale
                ).chance_positive()
                weights[arm], weights[rival] = weights[arm] * wins, weights[rival] * (1 - wins)
        return (np.stack(weights) / sum(weights)).T

    def update(self, state: list[Any], decision: Decision, feedback: Feedback) -> None:
        for arm, own in enumerate(state, start=1):
            given = feedback.action == arm
            either = feedback.prob[:, arm] + feedback.prob[:, 0]
            prob = feedback.prob[:, arm] / np.where(either > 0, either, 1.0)
            seen = feedback.seen * (given | (feedback.action == 0))
            self.learner.update(own, decision, Feedback(1.0 * given, prob, feedback.outcome, seen))


class PooledPerArm(PerArm):
    def contribution(self, state: list[Any]) -> Floats:
        return np.concatenate([self.learner.contribution(own).T for own in state]).T
