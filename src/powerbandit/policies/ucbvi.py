"""An MDP learner: optimistic value iteration on each participant's estimated rewards and transitions."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import stack
from powerbandit.keys import Question, Share, Spread
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import BuiltIn


@dataclass(eq=False)
class UcbviState:
    """Tables are (level, action, batch)."""

    visits: Floats
    rewards: Floats
    """Their sum, each less the planned mean."""
    q: Floats
    moves: Floats
    """How often each level followed: (next level, level, action, batch)."""
    last_pair: Floats
    """1 at the level and action of the last decision that was seen."""
    last_index: Floats
    mean_reward: float
    bonus: float

    def level(self, decision: Decision) -> Any:
        """1 at each member's level of habituation, (level, batch)."""
        levels = len(self.q)
        own = decision.context["habituation"] if levels > 1 else 0
        return stack((own == level for level in range(levels)), len(decision.index))


@dataclass(frozen=True)
class Ucbvi(BuiltIn):
    """Propose the action with the greater Q(s, a), where s is the level of habituation. Each outcome sweeps

        Q(s, a) = mean reward + bonus × sd / sqrt(visits + 1) + discount × E[max Q(next level, ·)]

    once. Under `flip` it learns the MDP that its own proposals see, as in Corollary 1 of Yao et al. (2021).

    Source: after Azar, Osband and Munos (2017), "Minimax Regret Bounds for Reinforcement Learning", ICML.
    """

    discount: float = 0.8
    bonus: float = 0.5

    name, tuned, needs_habituation = "ucbvi", "bonus", True
    title = "Planning for habituation (UCBVI)"
    words = "optimistic value iteration, run separately for each participant"
    keys: ClassVar[dict[str, Any]] = {
        "discount": Annotated[Share, Question("Discount")],
        "bonus": Annotated[Spread, Question("Exploration bonus")],
    }

    def describe(self, setting: Setting) -> str:
        return f"It discounts the future by {self.discount:g}, with a bonus of {self.bonus:g} standard deviations."

    def start(self, setting: Setting, size: int) -> UcbviState:
        shape, bonus = (setting.habituation_levels, 2, size), self.bonus * setting.outcome_sd
        return UcbviState(
            visits=np.zeros(shape),
            rewards=np.zeros(shape),
            q=np.full(shape, bonus / (1 - self.discount)),
            moves=np.zeros((shape[0], *shape)),
            last_pair=np.zeros(shape),
            last_index=np.full(size, -2.0),
            mean_reward=setting.outcome_mean,
            bonus=bonus,
        )

    def probability(self, state: UcbviState, decision: Decision) -> Any:
        return 0.5 + 0.5 * np.sign((state.level(decision) * (state.q[:, 1] - state.q[:, 0])).sum(axis=0))

    def update(self, state: UcbviState, decision: Decision, feedback: Feedback) -> None:
        seen, level = feedback.seen, state.level(decision)
        pair = level[:, None] * (seen * np.stack([1.0 - feedback.action, feedback.action]))
        state.visits = state.visits + pair
        state.rewards = state.rewards + pair * (feedback.outcome - state.mean_reward)
        following = seen * (state.last_index == decision.index - 1)  # across a gap a level says little of the action
        state.moves = state.moves + (following * level)[:, None, None] * state.last_pair
        state.last_pair = np.where(seen, pair, state.last_pair)
        state.last_index = np.where(seen, decision.index, state.last_index)

        values = np.maximum(state.q[:, 0], state.q[:, 1])
        moves, ahead = 1.0, values[:, None]  # one imagined move, which stays put
        for counts, value in zip(state.moves, values, strict=True):
            moves, ahead = moves + counts, ahead + counts * value
        visits = state.visits + 1.0
        optimistic = (state.rewards + state.bonus * np.sqrt(visits)) / visits
        state.q = np.where(seen, optimistic + self.discount * ahead / moves, state.q)
