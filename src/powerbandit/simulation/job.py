"""What the runner is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.policies.base import Setting
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.environment import Environment
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.returns import Returns
from powerbandit.study.model import Model


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that determines a simulated trial, given its number."""

    model: Model
    setting: Setting
    stand_in: float
    environment: Environment
    randomizer: Randomizer
    bounds: Bounds
    seed: int
    carryover: Floats | None = None
    collect: Callable[[Logs], Any] | None = None
    uniforms: Floats | None = None
    """(participants, decisions) draws that settle the actions, in place of the seed's. For a rehearsal."""


@dataclass(frozen=True, eq=False)
class Tally:
    """What some trials came to."""

    returns: Returns
    rejections: dict[str, int]
    untestable: int
    collected: tuple[Any, ...]

    def __add__(self, other: "Tally") -> "Tally":
        rejections = {name: count + other.rejections[name] for name, count in self.rejections.items()}
        untestable, collected = self.untestable + other.untestable, self.collected + other.collected
        return Tally(self.returns + other.returns, rejections, untestable, collected)
