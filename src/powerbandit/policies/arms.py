"""Several arms from a two-arm learner: one copy learns each treatment's contrast with control."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.compiled import view_of
from powerbandit.policies.normal import chance_positive


@dataclass(frozen=True)
class PerArm:
    """Propose each arm in proportion to the product of its chances of beating each other arm.

    The learner must have a `believe` kernel. With one treatment, the proposal is the learner's own.
    """

    learner: Any

    def start(self, setting: Setting, size: int) -> list[Any]:
        return [self.learner.start(setting, size) for _ in range(1, setting.arms)]

    def probability(self, state: list[Any], decision: Decision) -> Floats:
        size = len(decision.index)
        pools = [None] * len(state) if decision.pooled is None else np.split(decision.pooled, len(state), axis=1)
        beliefs = [(np.zeros(size), np.zeros(size), 0.0)]
        beliefs += [
            self.learner.kernels.believe(own, view_of(replace(decision, pooled=pool)))
            for own, pool in zip(state, pools, strict=True)
        ]
        weights = np.ones((len(beliefs), size))
        for arm, (mean, variance, scale) in enumerate(beliefs):
            for rival, (rival_mean, rival_variance, _) in enumerate(beliefs[:arm]):
                wins = chance_positive(mean - rival_mean, variance + rival_variance, scale)
                weights[arm] *= wins
                weights[rival] *= 1 - wins
        return np.asarray(weights / weights.sum(axis=0)).T

    def update(self, state: list[Any], decision: Decision, feedback: Feedback) -> None:
        for arm, own in enumerate(state, start=1):
            given = feedback.action == arm
            either = feedback.prob[:, arm] + feedback.prob[:, 0]
            prob = feedback.prob[:, arm] / np.where(either > 0, either, 1.0)
            seen = feedback.seen & (given | (feedback.action == 0))
            self.learner.update(own, decision, Feedback(given.astype(float), prob, feedback.outcome, seen))


class PooledPerArm(PerArm):
    def contribution(self, state: list[Any]) -> Floats:
        return np.concatenate([self.learner.contribution(own).T for own in state]).T
