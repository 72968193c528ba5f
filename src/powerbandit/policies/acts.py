"""Action-centred Thompson sampling (Greenewald et al. 2017), as the paper prints it."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Flags, Floats, kernel
from powerbandit.policies import ridge
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.normal import chance_positive


@dataclass(frozen=True)
class Acts:
    """V starts at I, and δ has the posterior N(V⁻¹b, σ²V⁻¹)."""

    sigma: float

    def start(self, setting: Setting, size: int) -> Floats:
        return ridge.start(np.eye(len(setting.moderator_moments)), size)

    def belief(self, state: Floats, decision: Decision) -> tuple[Floats, Floats, float]:
        z = ridge.lanes(decision.moderators)
        return *ridge.predict(state, len(z), z), self.sigma

    def probability(self, state: Floats, decision: Decision) -> Floats:
        return _probability(state, ridge.lanes(decision.moderators), self.sigma)

    def update(self, state: Floats, decision: Decision, feedback: Feedback) -> None:
        learn_centred(state, decision, feedback, expected=True)


def learn_centred(state: Floats, decision: Decision, feedback: Feedback, *, expected: bool) -> None:
    """b += (A − π)RZ, and V += (A − π)²ZZ' or, if `expected`, π(1 − π)ZZ'."""
    z = ridge.lanes(decision.moderators)
    _learn_centred(state, z, feedback.action, feedback.prob, feedback.outcome, feedback.seen, expected)


@kernel
def _probability(state: Floats, z: Floats, sigma: float) -> Floats:
    mean, variance = ridge.predict(state, len(z), z)
    return chance_positive(mean, variance, sigma)


@kernel
def _learn_centred(
    state: Floats, z: Floats, action: Floats, prob: Floats, outcome: Floats, seen: Flags, expected: bool
) -> None:
    weight, target = np.empty(len(prob)), np.empty(len(prob))
    for lane in range(len(prob)):
        centred = action[lane] - prob[lane]
        square, product = prob[lane] * (1.0 - prob[lane]) if expected else centred * centred, centred * outcome[lane]
        weight[lane] = square if seen[lane] else 0.0
        target[lane] = product if seen[lane] else 0.0
    ridge.learn(state, z, weight, target)
