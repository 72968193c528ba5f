"""The protocol of a simulated world."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from powerbandit.arrays import Floats
from powerbandit.simulation.draws import Draws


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
        """The situation before a decision. `known` has `day`, `decision`, `lag(outcome)` and `lag(action)`."""

    def respond(self, state: Any, situation: Situation, action: Floats, draws: Draws) -> Floats:
        """The outcome of the action, which is 0 for those who are unavailable. This may change the state."""
