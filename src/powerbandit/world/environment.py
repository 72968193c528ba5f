"""The protocol of a simulated world."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.world.draws import Draws, OwnDraws


@dataclass(frozen=True, eq=False, slots=True)
class Situation:
    """The truth at one decision. Each value is one number for the batch, or an array with one for each member."""

    baseline: Any
    """The expected outcome without treatment."""
    effect: Any
    """What treatment adds to it. With several arms, (batch, arms − 1)."""
    context: Mapping[str, Any] = field(default_factory=dict)
    """An array for each context that the study declares. A text context is given as positions in its levels."""
    availability: Any = 1.0
    """The chance of being available."""
    missing: Any = 0.0
    """The chance that the outcome is never recorded."""


class Environment(Protocol):
    """A world for a batch of participants. Take all randomness from `draws`, and keep all memory in the state."""

    def start(self, draws: Draws) -> Any:
        """The state of `draws.size` new participants."""

    def observe(self, state: Any, known: Mapping[str, Any], draws: Draws) -> Situation:
        """The situation before a decision.

        `known` has `day`, `decision`, `lag(outcome)`, `lag(action)`, and each dose that the study's formulas use.
        """

    def respond(self, state: Any, situation: Situation, action: Floats, draws: Draws) -> Floats:
        """The outcome of the action, which is 0 for those who are unavailable. This may change the state."""


@dataclass(frozen=True)
class OwnEnvironment:
    """A user's environment, with random streams of its own, and its answers checked."""

    environment: Environment
    contexts: tuple[str, ...]

    @property
    def steerable(self) -> bool:
        """Whether the actions may change what the decisions can show. They may, unless the environment denies it."""
        return bool(getattr(self.environment, "steerable", True))

    def start(self, draws: Draws) -> Any:
        return self.environment.start(OwnDraws(draws))

    def observe(self, state: Any, known: Mapping[str, Any], draws: Draws) -> Situation:
        situation = self.environment.observe(state, dict(known), OwnDraws(draws))
        if absent := set(self.contexts) - situation.context.keys():
            raise InputError(f"The environment gave no value for the context '{min(absent)}'. Add it to the Situation.")
        return situation

    def respond(self, state: Any, situation: Situation, action: Floats, draws: Draws) -> Floats:
        outcome = np.array(self.environment.respond(state, situation, action, OwnDraws(draws)), dtype=float)
        if outcome.shape != action.shape:
            raise InputError(
                f"The environment's respond must return one outcome for each of {draws.size} participants."
            )
        return outcome
