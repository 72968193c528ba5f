"""What treating now costs later, when treatment raises habituation. Oracles and regret need it."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.simulation.cohort import History, retention
from powerbandit.simulation.population import EvenDraws
from powerbandit.simulation.world import World


def carryover(world: World, bounds: Bounds, stand_in: float) -> Floats:
    """The change that treatment makes to the rest of a participant's return, with shape (3, decisions, levels).

    The first axis is the policy that follows: even odds, the best policy, and the best policy within the bounds. They
    are found by backward induction on the level, averaged over contexts and personal effects.
    """
    model, draws = world.model, EvenDraws(world)
    assert model.study.habituation is not None
    levels = np.arange(model.study.habituation.levels)
    state, lags = world.start(draws), History(model, draws.size, stand_in).values
    draws.prefix = ""
    up, down = world.moves(levels.astype(float))
    floors, staying = np.broadcast_to(bounds.floors, (model.decisions, 2)), np.append(retention(model), 0.0)
    ahead, result = np.zeros((3, len(levels))), np.empty((3, model.decisions, len(levels)))
    for index in reversed(range(model.decisions)):
        ahead *= staying[index + 1] / staying[index]
        untreated = ahead + down * (ahead[:, np.maximum(levels - 1, 0)] - ahead)
        treated = ahead + up * (ahead[:, np.minimum(levels + 1, levels[-1])] - ahead)
        result[:, index] = treated - untreated
        ranges = (0.5, 0.5), (0.0, 1.0), (floors[index, 1], 1 - floors[index, 0])
        for level in levels:
            state.habituation = np.full(draws.size, float(level))
            situation = world.observe(state, model.clock(index) | lags, draws)
            for policy, (low, high) in enumerate(ranges):
                advantage = situation.effect + result[policy, index, level]
                gain = np.clip(situation.availability, 0, 1) * np.where(advantage > 0, high, low) * advantage
                ahead[policy, level] = untreated[policy, level] + np.mean(situation.baseline + gain)
    return result
