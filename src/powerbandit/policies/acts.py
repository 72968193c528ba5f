"""Action-centred Thompson sampling (Greenewald et al. 2017), as the paper prints it."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, kernel
from powerbandit.policies import ridge
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, Told, View, state_of
from powerbandit.policies.normal import chance_positive

SCALE, EXPECTED = range(2)
"""The parameters."""


@kernel
def learn_centred(state: State, view: View, told: Told) -> None:
    """b += (A − π)RZ, and V += (A − π)²ZZ' or, if EXPECTED, π(1 − π)ZZ'."""
    expected = state.parameters[EXPECTED] > 0
    action, prob, outcome, seen = told
    weight, target = np.empty(len(prob)), np.empty(len(prob))
    for lane in range(len(prob)):
        centred = action[lane] - prob[lane]
        square, product = prob[lane] * (1.0 - prob[lane]) if expected else centred * centred, centred * outcome[lane]
        weight[lane] = square if seen[lane] else 0.0
        target[lane] = product if seen[lane] else 0.0
    ridge.learn(state.numbers, view.moderators, weight, target)


@kernel
def _believe(state: State, view: View) -> tuple[Floats, Floats, float]:
    mean, variance = ridge.predict(state.numbers, len(view.moderators), view.moderators)
    return mean, variance, state.parameters[SCALE]


@kernel
def _propose(state: State, view: View) -> Floats:
    return chance_positive(*_believe(state, view))


@dataclass(frozen=True)
class Acts(Compiled):
    """V starts at I, and δ has the posterior N(V⁻¹b, σ²V⁻¹)."""

    sigma: float
    kernels = Kernels(_propose, learn_centred, believe=_believe)

    def start(self, setting: Setting, size: int) -> State:
        return state_of(ridge.start(np.eye(len(setting.moderator_moments)), size), self.sigma, True)
