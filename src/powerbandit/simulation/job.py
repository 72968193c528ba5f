"""What the runner is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.policies.base import Policy
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.returns import Returns
from powerbandit.study.expression import Values
from powerbandit.trial.protocol import Protocol
from powerbandit.trial.scheme import Scheme
from powerbandit.world.environment import Environment, Situation

KEPT_TRIALS = 200_000
"""Numbers for each trial are kept for about this many, so that memory stays level. Coverage is measured on those."""


Preference = Callable[[Values, Situation, Array], Sequence[ArrayLike]]
"""From a decision's variables, its truth and the floors, (arms, batch): each treatment's score, against control's 0."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Job(Scheme):
    """Everything that determines a simulated trial, given its number. `model` is the truth's."""

    environment: Environment
    seed: int
    preference: Preference | None = None
    """What an oracle follows in place of the true gain, to make a worst case. It must be traceable."""
    exact: bool = False
    """Whether to test by re-randomization."""
    replays: int = 1
    """For each trial, under that test."""
    alone: bool = False
    """Whether each trial is tested against its own replays. Otherwise all trials' replays make one critical value."""
    tested: bool = True
    intervals: bool = True
    """Whether the tested trials' coverage and true effects are wanted, and not only their rejections."""
    carryover: Floats | None = None
    """What treatment does to later rewards through habituation: see `simulation.carryover`."""
    price: float | None = None
    """What it is taken to cost them through a dose or a rule: see `simulation.yardsticks`. None if there is neither."""
    collect: Callable[[Logs], Any] | None = None
    uniforms: Floats | None = None
    """(participants, decisions) draws that settle the actions, in place of the seed's. For a rehearsal."""

    @classmethod
    def of_protocol(cls, protocol: Protocol, world: Environment, policy: Policy | None, seed: int) -> "Job":
        """A simulation of this very protocol, with its Wald test."""
        scheme = protocol.scheme(policy)
        return cls(**{each.name: getattr(scheme, each.name) for each in fields(Scheme)}, environment=world, seed=seed)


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
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Tally") -> "Tally":
        enough = bool(self.rejections) and self.returns.trials >= KEPT_TRIALS
        return Tally(
            self.returns + other.returns,
            {name: count + other.rejections[name] for name, count in self.rejections.items()},
            self.untestable + other.untestable,
            self.estimand + other.estimand,
            self.kept + (() if enough else other.kept),
            self.collected + other.collected,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )

    def each(self, name: str) -> Floats:
        return np.concatenate([batch[name] for batch in self.kept], axis=-1)
