"""An MDP learner: optimistic value iteration on each participant's estimated rewards and transitions.

Its states are the levels of habituation. Under `flip` it learns the MDP that its own proposals see, as in the paper's
Corollary 1.
"""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints, kernel
from powerbandit.policies.base import Decision, Feedback, Setting


@dataclass(frozen=True, eq=False)
class UcbviState:
    table: Floats
    """(batch, states, 2, 3 + states): visits, summed outcome, Q, and the counts of each next state."""
    previous: Ints
    """(batch, 3): the number, state and action of the last decision that was seen."""
    setting: Setting


@dataclass(frozen=True)
class Ucbvi:
    """Q(s, a) = mean outcome + bonus × sd / sqrt(visits + 1) + discount × E[max Q], swept once for each outcome."""

    discount: float = 0.8
    bonus: float = 0.5

    def start(self, setting: Setting, size: int) -> UcbviState:
        states = setting.habituation_levels
        table = np.zeros((size, states, 2, 3 + states))
        table[..., 2] = self.bonus * setting.outcome_sd / (1 - self.discount)
        return UcbviState(table, np.full((size, 3), -2), setting)

    def probability(self, state: UcbviState, decision: Decision) -> Floats:
        return _greedy(state.table, _states(decision))

    def update(self, state: UcbviState, decision: Decision, feedback: Feedback) -> None:
        reward = feedback.outcome - state.setting.outcome_mean
        bonus = self.bonus * state.setting.outcome_sd
        seen = decision.index, _states(decision), feedback.action, reward, feedback.seen
        _learn(state.table, state.previous, *seen, self.discount, bonus)


def _states(decision: Decision) -> Floats:
    return np.asarray(decision.context.get("habituation", np.zeros(len(decision.index))), dtype=float)


@kernel
def _greedy(table: Floats, states: Floats) -> Floats:
    result = np.empty(len(states))
    for lane in range(len(states)):
        gain = table[lane, int(states[lane]), 1, 2] - table[lane, int(states[lane]), 0, 2]
        result[lane] = 0.5 + 0.5 * np.sign(gain)
    return result


@kernel
def _learn(
    table: Floats,
    previous: Ints,
    index: Ints,
    states: Floats,
    action: Floats,
    reward: Floats,
    seen: Flags,
    discount: float,
    bonus: float,
) -> None:
    count = table.shape[1]
    values = np.empty(count)
    for lane in range(len(index)):
        if not seen[lane]:
            continue
        state, arm = int(states[lane]), int(action[lane])
        table[lane, state, arm, 0] += 1.0
        table[lane, state, arm, 1] += reward[lane]
        if previous[lane, 0] == index[lane] - 1:  # across a gap the next state says little about the last action
            table[lane, previous[lane, 1], previous[lane, 2], 3 + state] += 1.0
        previous[lane, 0], previous[lane, 1], previous[lane, 2] = index[lane], state, arm
        for s in range(count):
            values[s] = max(table[lane, s, 0, 2], table[lane, s, 1, 2])
        for s in range(count):
            for a in range(2):
                moves, ahead = 1.0, values[s]  # one imagined move, which stays put
                for following in range(count):
                    moves += table[lane, s, a, 3 + following]
                    ahead += table[lane, s, a, 3 + following] * values[following]
                visits = table[lane, s, a, 0] + 1.0
                optimistic = (table[lane, s, a, 1] + bonus * np.sqrt(visits)) / visits
                table[lane, s, a, 2] = optimistic + discount * ahead / moves
