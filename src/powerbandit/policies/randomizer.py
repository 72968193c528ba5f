"""A policy under a wrapper: the one step from features to an action, for the simulator and the live trial alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, brief_kernel
from powerbandit.errors import InputError, suggest
from powerbandit.policies.arm_wrappers import ARM_WRAPPERS
from powerbandit.policies.base import Decision, Policy
from powerbandit.policies.wrappers import WRAPPERS, Assignment, Wrapper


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
    def pools(self) -> bool:
        return hasattr(self.policy, "contribution")

    def contribution(self, state: Any) -> Floats:
        policy: Any = self.policy
        return np.asarray(policy.contribution(state), dtype=float)

    def apparent_bounds(self, pi_min: Floats, pi_max: Floats) -> tuple[Floats, Floats]:
        """The bounds as the learner experiences them. Only `clip` lets it see that it is constrained."""
        if self.wrapper in ("drop", "flip", "none"):
            return np.zeros_like(pi_min), np.ones_like(pi_max)
        return pi_min, pi_max

    def propose(self, state: Any, decision: Decision) -> Floats:
        """The policy's probabilities, checked. Clipping would hide a broken learner, so a bad one is an error."""
        size, name = len(decision.index), type(self.policy).__name__
        shape = (size,) if self.arms == 2 else (size, self.arms)
        answer = self.policy.probability(state, decision)
        try:
            built_in = type(self.policy).__module__.startswith("powerbandit.")
            proposal = np.asarray(answer, dtype=float) if built_in else np.array(answer, dtype=float)  # it may be state
            if proposal.shape != shape:
                proposal = np.broadcast_to(proposal, shape).copy()
        except (TypeError, ValueError):
            raise InputError(f"{name}.probability must return numbers of shape {shape}.") from None
        if (at := first_improbable(flat := proposal.ravel(order="K"))) >= 0:
            raise self.refusal(flat[at])
        if self.arms > 2 and not (abs(proposal.sum(axis=1) - 1) < 1e-9).all():
            raise InputError(f"{name}.probability returned probabilities of the arms that do not sum to 1.")
        return proposal

    def refusal(self, proposal: float) -> InputError:
        name = type(self.policy).__name__
        return InputError(f"{name}.probability returned {proposal}. A probability must be a number from 0 to 1.")

    def assign(self, proposal: Floats, pi_min: Floats, pi_max: Floats, uniform: Floats) -> Assignment:
        wrapper = self.wrapper
        if isinstance(wrapper, str):
            wrapper = (WRAPPERS if self.arms == 2 else ARM_WRAPPERS)[wrapper]
        return wrapper(proposal, pi_min, pi_max, uniform)


@brief_kernel
def first_improbable(values: Floats) -> int:
    """The position of the first value that is not a probability, or −1."""
    good = 0
    for at in range(len(values)):  # without a branch, so that the usual case vectorises
        good += (values[at] >= 0.0) & (values[at] <= 1.0)
    for at in range(len(values) * (good < len(values))):
        if not 0.0 <= values[at] <= 1.0:
            return at
    return -1
