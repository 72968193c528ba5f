"""Policies that do not learn: a fixed probability, the oracle, and the worst cases that a plan is checked against."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, kernel
from powerbandit.policies.base import Decision, Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, View, state_of


@kernel
def _constant(state: State, view: View) -> Floats:
    return np.full(len(view.number), state.parameters[1])


class Constant(Compiled):
    """The parameters are the arms' probabilities, control first."""

    kernels = Kernels(_constant)

    def probability(self, state: State, decision: Decision) -> Floats:
        if len(state.parameters) == 2:
            return super().probability(state, decision)
        return np.repeat(state.parameters[:, None], len(decision.index), axis=1).T


@dataclass(frozen=True)
class Fixed(Constant):
    """Treat with probability `prob`, split evenly among the treatments. By default every arm is equally likely."""

    prob: float | None = None

    def start(self, setting: Setting, size: int) -> State:
        treatments = setting.arms - 1
        prob = treatments / setting.arms if self.prob is None else self.prob
        return state_of(np.empty((0, size)), 1 - prob, *[prob / treatments] * treatments)


@dataclass(frozen=True)
class Always(Constant):
    """Propose one arm at every decision."""

    arm: int

    def start(self, setting: Setting, size: int) -> State:
        return state_of(np.empty((0, size)), *np.eye(setting.arms)[self.arm])


@kernel
def _best(state: State, view: View) -> Floats:
    contrary, blind, planned = state.parameters[0] > 0, state.parameters[1] > 0, state.parameters[2:]
    gains, result = view.advantage, np.empty(len(view.number))
    if blind or not len(gains):
        gains = np.zeros(len(result))
        for i in range(len(planned)):
            for lane in range(len(result)):
                gains[lane] += planned[i] * view.moderators[i, lane]
    for lane in range(len(result)):
        result[lane] = 1.0 if (gains[lane] > 0) != contrary else 0.0
    return result


@kernel
def _best_arm(gains: Floats, sign: float) -> Floats:
    """A certain proposal, (arms, batch), from the treatments' gains. A tie goes to the earlier arm."""
    result = np.zeros((len(gains) + 1, gains.shape[1]))
    for lane in range(gains.shape[1]):
        best, most = 0, 0.0
        for arm in range(len(gains)):
            best, most = (arm + 1 if sign * gains[arm, lane] > most else best), max(most, sign * gains[arm, lane])
        result[best, lane] = 1.0
    return result


@dataclass(frozen=True)
class Oracle(Compiled):
    """Propose the best arm, or with `contrary` the worst. A live or `blind` oracle follows the plan, not the truth."""

    contrary: bool = False
    blind: bool = False
    kernels = Kernels(_best)

    def start(self, setting: Setting, size: int) -> State:
        return state_of(np.empty((0, size)), self.contrary, self.blind, *setting.coefficients.ravel())

    def probability(self, state: State, decision: Decision) -> Floats:
        planned = state.parameters[2:].reshape(-1, decision.moderators.shape[1])
        if len(planned) == 1:
            return super().probability(state, decision)
        follows_plan = self.blind or decision.advantage is None
        gains = decision.moderators @ planned.T if follows_plan else decision.advantage
        gains = np.broadcast_to(gains, (len(decision.index), len(planned))).T.copy()
        return _best_arm(gains, -1.0 if self.contrary else 1.0).T
