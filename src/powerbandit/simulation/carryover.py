"""What treating now costs later, when treatment raises habituation. Oracles and regret need it."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.expectation.walk import EvenDraws
from powerbandit.study.past import HABITUATION, habituation_moves
from powerbandit.world.cohort import retention
from powerbandit.world.world import World


def carryover(world: World, bounds: Bounds, stand_in: float) -> Floats:
    """The change that treatment makes to the rest of a participant's return, with shape (3, decisions, levels).

    The first axis is the policy that follows: even odds, the best policy, and the best policy within the bounds. They
    are found by backward induction on the level, averaged over contexts and personal effects.
    """
    model, draws, table = world.model, EvenDraws(world), world.model.study.habituation
    assert table is not None
    levels = np.arange(table.levels)
    state, past = world.start(draws), world.past.variables(world.past.start(draws.size), 0, stand_in)
    draws.prefix = ""
    up, down = habituation_moves(table, levels)
    floors, staying = np.broadcast_to(bounds.floors, (model.decisions, 2)), np.append(retention(model), 0.0)
    ahead, result = np.zeros((3, len(levels))), np.empty((3, model.decisions, len(levels)))
    for index in reversed(range(model.decisions)):
        ahead *= staying[index + 1] / staying[index]
        untreated = ahead + down * (ahead[:, np.maximum(levels - 1, 0)] - ahead)
        treated = ahead + up * (ahead[:, np.minimum(levels + 1, levels[-1])] - ahead)
        result[:, index] = treated - untreated
        low, high = np.array([(0.5, 0.5), (0.0, 1.0), (floors[index, 1], 1 - floors[index, 0])]).T[:, :, None]
        for level in levels:
            known = model.clock(index) | past | {HABITUATION: float(level)}
            situation = world.observe(state, known, draws)
            gain = model.sign * situation.effect - model.cost(known | model.typed(situation.context))
            advantage = gain + result[:, index, level, None]
            added = np.clip(situation.availability, 0, 1) * np.where(advantage > 0, high, low) * advantage
            ahead[:, level] = untreated[:, level] + np.mean(model.sign * situation.baseline + added, axis=1)
    return result
