"""A policy under a wrapper: the one step from features to an action, for the simulator and the live trial alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.symbols import Symbol
from powerbandit.errors import InputError, suggest
from powerbandit.policies import arm_wrappers, wrappers
from powerbandit.policies.base import Decision, Policy
from powerbandit.policies.catalog import is_built_in
from powerbandit.policies.fixed import Oracle
from powerbandit.policies.wrappers import Assignment, Wrapper


@dataclass(frozen=True)
class BuiltInWrapper:
    two_arms: Wrapper
    several_arms: Wrapper
    words: str
    shows_bounds: bool = False
    """Whether the learner can tell that it is constrained."""
    keeps_bounds: bool = True
    tells_truth: bool = False
    """Whether the learner gets every row, with the very action and probability that are logged."""

    def for_arms(self, arms: int) -> Wrapper:
        return self.two_arms if arms == 2 else self.several_arms


CLIP = BuiltInWrapper(wrappers.clip, arm_wrappers.clip, "probability clipping", shows_bounds=True, tells_truth=True)
WRAPPERS = {
    "clip": CLIP,
    "drop": BuiltInWrapper(wrappers.drop, arm_wrappers.drop, "data dropping"),
    "flip": BuiltInWrapper(wrappers.flip, arm_wrappers.flip, "action flipping"),
    "none": BuiltInWrapper(wrappers.none, arm_wrappers.none, "no wrapper", keeps_bounds=False, tells_truth=True),
}


@dataclass(frozen=True)
class Randomizer:
    policy: Policy
    wrapper: str | Wrapper
    arms: int

    def __post_init__(self) -> None:
        if isinstance(self.wrapper, str) and self.wrapper not in WRAPPERS:
            raise InputError(f"There is no wrapper '{self.wrapper}'. {suggest(self.wrapper, WRAPPERS)}")
        if isinstance(self.policy, type):
            raise InputError(f"Give an instance of the policy, as in {self.policy.__name__}().")
        for method in ("start", "probability", "update"):
            if not callable(getattr(self.policy, method, None)):
                raise InputError(f"A policy needs start, probability and update methods; this one lacks {method}.")

    @property
    def kind(self) -> BuiltInWrapper:
        """The wrapper's record. A user's function sees the bounds, and is trusted to keep them."""
        if isinstance(self.wrapper, str):
            return WRAPPERS[self.wrapper]
        return BuiltInWrapper(self.wrapper, self.wrapper, "the study team's own wrapper", shows_bounds=True)

    @property
    def built_in(self) -> bool:
        return isinstance(self.wrapper, str) and is_built_in(self.policy)

    @property
    def sees_truth(self) -> bool:
        """Whether the policy may read `Decision.advantage`."""
        return isinstance(self.policy, Oracle) or not self.built_in

    @property
    def pools(self) -> bool:
        return hasattr(self.policy, "contribution")

    def contribution(self, state: Any) -> Any:
        policy: Any = self.policy
        shares = policy.contribution(state)
        return shares if isinstance(shares, Symbol) else np.asarray(shares, dtype=float)

    def apparent_bounds(self, pi_min: Floats, pi_max: Floats) -> tuple[Floats, Floats]:
        """The bounds as the learner experiences them."""
        return (pi_min, pi_max) if self.kind.shows_bounds else (np.zeros_like(pi_min), np.ones_like(pi_max))

    def propose(self, state: Any, decision: Decision) -> Any:
        """The policy's probabilities, checked. Clipping would hide a broken learner, so a bad one is an error.

        A compiled loop cannot stop to check. There a NaN spreads to the returns, where the simulator finds it.
        """
        size, name = len(decision.index), type(self.policy).__name__
        shape = (size,) if self.arms == 2 else (size, self.arms)
        if isinstance(answer := self.policy.probability(state, decision), Symbol):
            return answer
        try:
            proposal = np.array(np.broadcast_to(np.asarray(answer, dtype=float), shape), order="F")  # it may be state
        except (TypeError, ValueError):
            raise InputError(f"{name}.probability must return numbers of shape {shape}.") from None
        if not (probable := (proposal >= 0) & (proposal <= 1)).all():
            raise self.refusal(proposal[~probable][0])
        if self.arms > 2 and not (abs(proposal.sum(axis=1) - 1) < 1e-9).all():
            raise InputError(f"{name}.probability returned probabilities of the arms that do not sum to 1.")
        return proposal

    def refusal(self, proposal: float) -> InputError:
        name = type(self.policy).__name__
        return InputError(f"{name}.probability returned {proposal}. A probability must be a number from 0 to 1.")

    def even_odds(self, size: int) -> Floats:
        """As a proposal."""
        return np.full(size if self.arms == 2 else (size, self.arms), 1 / self.arms)

    def assign(
        self, proposal: Array, pi_min: Array, pi_max: Array, uniform: Array, even: ArrayLike = False
    ) -> Assignment:
        """Where `even` is true, as in a warm-up, the proposal is set aside for even odds, clipped to the bounds."""
        wrapper, clip = self.kind.for_arms(self.arms), CLIP.for_arms(self.arms)
        if not isinstance(even, Symbol) and not np.any(even):
            return wrapper(proposal, pi_min, pi_max, uniform)
        if wrapper is clip:
            return clip(np.where(even, 1 / self.arms, proposal.T).T, pi_min, pi_max, uniform)
        given = wrapper(proposal, pi_min, pi_max, uniform)
        odds = clip(self.even_odds(len(uniform)), pi_min, pi_max, uniform)

        def either(new: Array, old: Array) -> Array:
            return np.where(even, new.T, old.T).T

        return Assignment(
            action=either(odds.action, given.action),
            prob=either(odds.prob, given.prob),
            told_action=either(odds.told_action, given.told_action),
            told_prob=either(odds.told_prob, given.told_prob),
            told=None if given.told is None else np.logical_or(even, given.told),
        )
