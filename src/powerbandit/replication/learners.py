"""The learners and the dropping wrapper as the paper's experiments ran them, slips included, in plain NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit import Assignment, Decision, Feedback, Setting
from powerbandit.replication.environments import PaperEnvironment

HYPERPARAMETERS = {
    "acts": {"scb": 0.15, "ascb": 0.05, "mobile": 60.0},
    "bose": {"scb": 0.2, "ascb": 0.2, "mobile": 120.0},
    "linucb": {"scb": 0.03, "ascb": 0.02, "mobile": 95.0},
}


class Regression:
    """V⁻¹ and b for each member of a batch, which is the last axis."""

    def __init__(self, k: int, size: int, ridge: float) -> None:
        self.inverse, self.b = np.repeat(np.eye(k)[:, :, None] / ridge, size, axis=2), np.zeros((k, size))

    def predict(self, x: Any) -> tuple[Any, Any]:
        """x'V⁻¹b and x'V⁻¹x, for features that the whole batch shares."""
        gain = np.einsum("ijn,j->in", self.inverse, x)
        return np.einsum("in,in->n", gain, self.b), abs(np.einsum("in,i->n", gain, x))

    def add(self, x: Any, weight: Any, target: Any) -> None:
        x = np.broadcast_to(x.reshape(len(x), -1), self.b.shape)
        gain = np.einsum("ijn,jn->in", self.inverse, x)
        self.inverse -= gain[:, None] * (gain * (weight / (1 + weight * np.einsum("in,in->n", gain, x))))
        self.b += x * target


@dataclass(frozen=True)
class AsRun:
    """`h` is the paper's tuned hyperparameter."""

    world: PaperEnvironment
    h: float
    batch = 8_000


class ActsAsRun(AsRun):
    """Starts from V = h·I, and learns from treated rows only, so a positive baseline pushes it to treat."""

    def start(self, setting: Setting, size: int) -> Regression:
        return Regression(3, size, self.h)

    def probability(self, state: Regression, decision: Decision) -> Any:
        mean, variance = state.predict(self.world.z[decision.index[0]])
        return 1 - special.ndtr(-mean / (self.world.sd[0] * np.sqrt(variance)))

    def update(self, state: Regression, decision: Decision, feedback: Feedback) -> None:
        share = feedback.seen * feedback.action * (1 - feedback.prob)
        state.add(self.world.z[decision.index[0]], share * feedback.prob, share * feedback.outcome)


class BoseAsRun(AsRun):
    def start(self, setting: Setting, size: int) -> Regression:
        return Regression(3, size, 1.0)

    def probability(self, state: Regression, decision: Decision) -> Any:
        mean, variance = state.predict(self.world.z[decision.index[0]])
        return np.where(abs(mean) > self.h * np.sqrt(variance), mean > 0, 0.5)

    def update(self, state: Regression, decision: Decision, feedback: Feedback) -> None:
        centred = feedback.seen * (feedback.action - feedback.prob)
        state.add(self.world.z[decision.index[0]], centred**2, centred * feedback.outcome)


class LinUcbAsRun(AsRun):
    """Is given the true baseline as a feature, and gives the treated arm a fourth root as its bonus."""

    def start(self, setting: Setting, size: int) -> Regression:
        return Regression(4, size, 1.0)

    def probability(self, state: Regression, decision: Decision) -> Any:
        baseline, z = self.world.baseline[decision.index[0]], self.world.z[decision.index[0]]
        untreated, treated = state.predict(np.r_[baseline, 0 * z]), state.predict(np.r_[baseline, z])
        return treated[0] + self.h * np.sqrt(np.sqrt(treated[1])) > untreated[0] + self.h * np.sqrt(untreated[1])

    def update(self, state: Regression, decision: Decision, feedback: Feedback) -> None:
        baseline, z = self.world.baseline[decision.index[0]], self.world.z[decision.index[0]]
        x = np.vstack([np.full(len(feedback.action), baseline), z[:, None] * feedback.action])
        state.add(x, feedback.seen, feedback.seen * feedback.outcome)


LEARNERS = {"acts": ActsAsRun, "bose": BoseAsRun, "linucb": LinUcbAsRun}


def drop_as_run(proposal: Any, pi_min: Any, pi_max: Any, uniform: Any) -> Assignment:
    """Outside the bounds, draw the learner's action and the clipped one independently, and keep the row
    if they agree.
    """
    prob = np.clip(proposal, pi_min, pi_max)
    action = uniform < prob
    second_draw = np.where(action, uniform / prob, (uniform - prob) / (1 - prob))
    told_prob = proposal * prob / (proposal * prob + (1 - proposal) * (1 - prob))
    inside = prob == proposal
    kept = inside | ((second_draw < proposal) == action)
    return Assignment(1.0 * action, prob, 1.0 * action, np.where(inside, prob, told_prob), kept)
