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
        return chance_positive(*self.belief(state, decision))

    def update(self, state: Floats, decision: Decision, feedback: Feedback) -> None:
        ridge.learn(state, ridge.lanes(decision.moderators), *centred_terms(feedback, expected=True))


def centred_terms(feedback: Feedback, *, expected: bool) -> tuple[Floats, Floats]:
    """The weight (A − π)², or its expectation π(1 − π), and the target (A − π)R."""
    return _centred_terms(feedback.action, feedback.prob, feedback.outcome, feedback.seen, expected)


@kernel
def _centred_terms(action: Floats, prob: Floats, outcome: Floats, seen: Flags, expected: bool) -> tuple[Floats, Floats]:
    weight, target = np.empty(len(prob)), np.empty(len(prob))
    for lane in range(len(prob)):
        centred = action[lane] - prob[lane]
        square, product = prob[lane] * (1.0 - prob[lane]) if expected else centred * centred, centred * outcome[lane]
        weight[lane] = square if seen[lane] else 0.0
        target[lane] = product if seen[lane] else 0.0
    return weight, target
