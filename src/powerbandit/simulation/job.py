"""What the runner is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.policies.base import Setting
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.returns import Returns
from powerbandit.study.model import Model
from powerbandit.study.plausible import Ranges
from powerbandit.trial.protocol import Protocol
from powerbandit.world.environment import Environment

KEPT_TRIALS = 200_000
"""Numbers for each trial are kept for about this many, so that memory stays level. Coverage is measured on those."""


@dataclass(frozen=True, eq=False)
class Job:
    """Everything that determines a simulated trial, given its number. `model` is the truth's."""

    model: Model
    setting: Setting
    stand_in: float
    environment: Environment
    randomizer: Randomizer
    bounds: Bounds
    seed: int
    plausible: Ranges = field(default_factory=dict)
    replanning: Replanning | None = None
    exact: bool = False
    """Whether to test by re-randomization."""
    replays: int = 1
    """For each trial, under that test."""
    alone: bool = False
    """Whether each trial is tested against its own replays. Otherwise all trials' replays make one critical value."""
    tested: bool = True
    warms_up: bool = True
    """False for a rule that is only a yardstick, and so ignores the study's warm-up."""
    carryover: Floats | None = None
    """What treatment does to later rewards through habituation: see `simulation.carryover`."""
    price: float | None = None
    """What it is taken to cost them through a dose or a rule: see `simulation.yardsticks`. None if there is neither."""
    collect: Callable[[Logs], Any] | None = None
    uniforms: Floats | None = None
    """(participants, decisions) draws that settle the actions, in place of the seed's. For a rehearsal."""

    @classmethod
    def of_protocol(cls, protocol: Protocol, world: Environment, randomizer: Randomizer, seed: int) -> "Job":
        """A simulation of this very protocol, with its Wald test."""
        start = protocol.model, protocol.setting, protocol.stand_in
        plausible = protocol.plausible if protocol.screens else {}
        return cls(*start, world, randomizer, protocol.bounds, seed, plausible, protocol.replanning)


@dataclass(frozen=True, eq=False)
class Tally:
    """What some trials came to."""

    returns: Returns
    rejections: dict[str, int]
    """By test. It is empty where the trials must first pool their replays."""
    untestable: int
    estimand: Floats
    """The true value of each of the primary analysis's effects, times the number of trials."""
    kept: tuple[dict[str, Floats], ...]
    """For each batch, arrays by name whose last axis is its trials, or their replays."""
    collected: tuple[Any, ...]

    def __add__(self, other: "Tally") -> "Tally":
        enough = bool(self.rejections) and self.returns.trials >= KEPT_TRIALS
        return Tally(
            self.returns + other.returns,
            {name: count + other.rejections[name] for name, count in self.rejections.items()},
            self.untestable + other.untestable,
            self.estimand + other.estimand,
            self.kept + (() if enough else other.kept),
            self.collected + other.collected,
        )

    def each(self, name: str) -> Floats:
        return np.concatenate([batch[name] for batch in self.kept], axis=-1)
