"""Bandit orthogonalized semiparametric estimation (Krishnamurthy et al. 2018), for two actions."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, kernel
from powerbandit.policies import ridge
from powerbandit.policies.acts import SCALE, learn_centred
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, View, state_of


@kernel
def _propose(state: State, view: View) -> Floats:
    mean, variance = ridge.predict(state.numbers, len(view.moderators), view.moderators)
    result, eta = np.empty(len(mean)), state.parameters[SCALE]
    for lane in range(len(mean)):
        width = eta * np.sqrt(abs(variance[lane]))
        result[lane] = 0.5 + 0.5 * (mean[lane] > width) - 0.5 * (-mean[lane] > width) + 0.0 * mean[lane]  # keeps NaN
    return result


@dataclass(frozen=True)
class Bose(Compiled):
    """Randomize evenly until |Z'δ̂| exceeds η·sqrt(Z'V⁻¹Z), and then commit."""

    eta: float
    kernels = Kernels(_propose, learn_centred)

    def start(self, setting: Setting, size: int) -> State:
        return state_of(ridge.start(np.eye(len(setting.moderator_moments)), size), self.eta, False)
