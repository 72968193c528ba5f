"""An MDP learner: optimistic value iteration on each participant's estimated rewards and transitions.

Its states are the levels of habituation. Under `flip` it learns the MDP that its own proposals see, as in the paper's
Corollary 1.
"""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Flags, Floats, inline, kernel, part
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, Told, View, state_of

LEVELS, OFFSET, DISCOUNT, BONUS = range(4)
"""The parameters."""
LAST_INDEX, LAST_PAIR, PAIRS = range(3)
"""Rows of the state: the last decision that was seen, and its pair's first row. The pairs (level, action) follow."""
VISITS, TOTAL, Q, MOVES = range(4)
"""A pair's rows. From MOVES on, they count each next level."""


@inline
def _pair(levels: int, level: int, action: int) -> int:
    return PAIRS + (2 * level + action) * (MOVES + levels)


@kernel
def _propose(state: State, view: View) -> Floats:
    numbers, levels, habituation = state.numbers, int(state.parameters[LEVELS]), view.habituation
    result = np.empty(len(view.number))
    for lane in range(len(result)):
        level = int(habituation[lane]) if levels > 1 else 0
        gain = numbers[_pair(levels, level, 1) + Q, lane] - numbers[_pair(levels, level, 0) + Q, lane]
        result[lane] = 0.5 + 0.5 * (gain > 0.0) - 0.5 * (gain < 0.0) + 0.0 * gain  # keeps NaN
    return result


@kernel
def _learn(state: State, view: View, told: Told) -> None:
    numbers, parameters = state
    levels, offset, index, habituation = int(parameters[LEVELS]), parameters[OFFSET], view.number, view.habituation
    action, _, outcome, seen = told
    for lane in range(len(index)):
        if seen[lane]:
            level = int(habituation[lane]) if levels > 1 else 0
            pair = _pair(levels, level, int(action[lane]))
            numbers[pair + VISITS, lane] += 1.0
            numbers[pair + TOTAL, lane] += outcome[lane] - offset
            if numbers[LAST_INDEX, lane] == index[lane] - 1:  # across a gap the level says little of the last action
                numbers[int(numbers[LAST_PAIR, lane]) + MOVES + level, lane] += 1.0
            numbers[LAST_INDEX, lane], numbers[LAST_PAIR, lane] = index[lane], pair
    _sweep(numbers, seen, levels, parameters[DISCOUNT], parameters[BONUS])


@part
def _sweep(numbers: Floats, seen: Flags, levels: int, discount: float, bonus: float) -> None:
    size = len(seen)
    values, moves, ahead = np.empty((levels, size)), np.empty(size), np.empty(size)
    for level in range(levels):
        untreated, treated = numbers[_pair(levels, level, 0) + Q], numbers[_pair(levels, level, 1) + Q]
        for lane in range(size):
            values[level, lane] = max(untreated[lane], treated[lane])
    for position in range(2 * levels):
        pair = _pair(levels, position // 2, position % 2)
        for lane in range(size):
            moves[lane], ahead[lane] = 1.0, values[position // 2, lane]  # one imagined move, which stays put
        for following in range(levels):
            count = numbers[pair + MOVES + following]
            for lane in range(size):
                moves[lane] += count[lane]
                ahead[lane] += count[lane] * values[following, lane]
        visits, total, q = numbers[pair + VISITS], numbers[pair + TOTAL], numbers[pair + Q]
        for lane in range(size):
            optimistic = (total[lane] + bonus * np.sqrt(visits[lane] + 1.0)) / (visits[lane] + 1.0)
            swept, before = optimistic + discount * ahead[lane] / moves[lane], q[lane]
            q[lane] = swept if seen[lane] else before


@dataclass(frozen=True)
class Ucbvi(Compiled):
    """Q(s, a) = mean outcome + bonus × sd / sqrt(visits + 1) + discount × E[max Q], swept once for each outcome."""

    discount: float = 0.8
    bonus: float = 0.5
    kernels = Kernels(_propose, _learn)

    def start(self, setting: Setting, size: int) -> State:
        levels, bonus = setting.habituation_levels, self.bonus * setting.outcome_sd
        numbers = np.zeros((PAIRS + 2 * levels * (MOVES + levels), size))
        numbers[LAST_INDEX], numbers[PAIRS + Q :: MOVES + levels] = -2, bonus / (1 - self.discount)
        return state_of(numbers, levels, setting.outcome_mean, self.discount, bonus)
