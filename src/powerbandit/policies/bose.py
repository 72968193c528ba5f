"""Bandit orthogonalized semiparametric estimation (Krishnamurthy et al. 2018), for two actions."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, kernel
from powerbandit.policies import ridge
from powerbandit.policies.acts import learn_centred
from powerbandit.policies.base import Decision, Feedback, Setting


@dataclass(frozen=True)
class Bose:
    """Randomize evenly until |Z'δ̂| exceeds η·sqrt(Z'V⁻¹Z), and then commit."""

    eta: float

    def start(self, setting: Setting, size: int) -> Floats:
        return ridge.start(np.eye(len(setting.moderator_moments)), size)

    def probability(self, state: Floats, decision: Decision) -> Floats:
        z = ridge.lanes(decision.moderators)
        return _commit(*ridge.predict(state, len(z), z), self.eta)

    def update(self, state: Floats, decision: Decision, feedback: Feedback) -> None:
        learn_centred(state, decision, feedback, expected=False)


@kernel
def _commit(mean: Floats, variance: Floats, eta: float) -> Floats:
    result = np.empty(len(mean))
    for lane in range(len(mean)):
        width = eta * np.sqrt(abs(variance[lane]))
        result[lane] = 0.5 + 0.5 * (mean[lane] > width) - 0.5 * (-mean[lane] > width) + 0.0 * mean[lane]  # keeps NaN
    return result
