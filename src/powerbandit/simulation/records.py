"""What a simulated step carries on, and what it gives an account of. Arrays have the batch as their last axis."""

from dataclasses import dataclass
from typing import NamedTuple

from powerbandit.arrays import Array, ArrayLike, ArrayTree
from powerbandit.simulation.learners import Learning
from powerbandit.study.expression import Values
from powerbandit.world.environment import Situation


@dataclass(eq=False)
class BatchState:
    """What a job does not need is None."""

    world: ArrayTree
    past: dict[str, Array]
    learners_lag: dict[str, Array]
    """`lag(outcome)` without the implausible outcomes."""
    sums: dict[str, Array]
    """By analysis, as in `inference.sums`."""
    learning: Learning | None = None
    entry: Array | None = None
    last: Array | None = None
    """The last decision before dropping out."""
    column: Array | None = None
    """The participant's place in given draws, or in the log that is replayed."""
    price: Array | None = None
    floors: Array | None = None
    review: Array | None = None
    totals: Array | None = None
    """Of the measures in `returns`."""
    estimand: list[Array] | None = None
    """For each treatment, the sums of its true effect on the primary analysis's moderators."""


class Encounter(NamedTuple):
    """All that is settled before the action. Flags are 1 or 0."""

    number: ArrayLike
    """Each participant's own decision number."""
    present: ArrayLike
    offered: ArrayLike
    """Whether they are available, before the trial's rules."""
    situation: Situation
    context: dict[str, Array]
    values: Values
    """The clock, the past and the contexts, as formulas see them."""
    weights: dict[str, Array]
    """In a replay, by analysis: the trial's own weights for missing outcomes."""
    floors: Array
    """The bounds in force: each arm's least probability, control first."""


class Advantages(NamedTuple):
    """Each treatment's gain with what it does to later rewards, by the policy that follows it."""

    even_odds: list[ArrayLike]
    oracle: list[ArrayLike]
    clipped_oracle: list[ArrayLike]


class Foresight(NamedTuple):
    """What only an oracle knows of a decision. Each list has a row for each treatment."""

    effects: list[ArrayLike]
    gains: list[ArrayLike]
    """What it adds to this decision's reward."""
    advantages: Advantages
    preference: list[ArrayLike] | None
    """The scores that a worst case follows in place of the advantages."""


class Response(NamedTuple):
    outcome: Array
    """0 where it is not recorded."""
    recorded: ArrayLike


class Happening(NamedTuple):
    """One decision, from the encounter to the response."""

    encounter: Encounter
    foresight: Foresight
    randomized: ArrayLike
    action: Array
    prob: list[Array]
    """Each arm's, control first."""
    response: Response
