"""The form of a built-in policy: kernels over one array of state.

The simulator's compiled loop calls the kernels directly. Everything else reaches the same kernels through the methods
of the `Policy` protocol, which are written once, here.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, kernel, lanes
from powerbandit.policies.base import Decision, Feedback


class State(NamedTuple):
    numbers: Floats
    """What is learned, (m, batch)."""
    parameters: Floats
    """What is not. Each policy says what they are."""


class View(NamedTuple):
    """A `Decision` for the kernels. The batch is the last axis, and what does not apply is empty."""

    number: Floats
    """The decision's index."""
    controls: Floats
    moderators: Floats
    habituation: Floats
    pi_min: Floats
    pi_max: Floats
    advantage: Floats
    pooled: Floats


class Told(NamedTuple):
    """`Feedback` for the kernels."""

    action: Floats
    prob: Floats
    outcome: Floats
    seen: Flags


@kernel
def learn_nothing(state: State, view: View, told: Told) -> None:
    """For the policies that do not learn."""


@kernel
def share_nothing(state: State) -> Floats:
    return state.numbers[:0]


class Kernels(NamedTuple):
    propose: Callable[[State, View], Floats]
    learn: Callable[[State, View, Told], None] = learn_nothing
    contribute: Callable[[State], Floats] = share_nothing
    believe: Any = None
    """For a posterior sampler: the effect's mean, its variance and a scale for its sd."""


class Compiled:
    kernels: ClassVar[Kernels]

    def probability(self, state: State, decision: Decision) -> Floats:
        return self.kernels.propose(state, view_of(decision))

    def update(self, state: State, decision: Decision, feedback: Feedback) -> None:
        if self.kernels.learn is not learn_nothing:
            told = Told(lanes(feedback.action), lanes(feedback.prob), lanes(feedback.outcome), feedback.seen)
            self.kernels.learn(state, view_of(decision), told)


def state_of(numbers: Floats, *parameters: float) -> State:
    return State(numbers, np.array(parameters, dtype=float))


def view_of(decision: Decision) -> View:
    size, nothing = len(decision.index), np.empty(0)
    two_arms = decision.pi_min.ndim == 1
    advantage = decision.advantage if two_arms and decision.advantage is not None else nothing
    return View(
        lanes(decision.index),
        lanes(decision.controls),
        lanes(decision.moderators),
        lanes(decision.context.get("habituation", nothing)),
        lanes(decision.pi_min) if two_arms else nothing,
        lanes(decision.pi_max) if two_arms else nothing,
        lanes(advantage) if np.ndim(advantage) else np.full(size, advantage),
        np.empty((0, 0)) if decision.pooled is None else lanes(decision.pooled),
    )
