"""The protocol that every policy follows, built in or not.

Arrays have one row for each member of a batch: many trials' participants in the simulator, one participant in a live
trial. A policy never draws the action and never loops over time. It keeps everything that it learns in its state.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from powerbandit.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Setting:
    """What the plan expects, for a policy to take its scales from. It is never the simulated truth."""

    decisions: int
    arms: int
    """Counting control."""
    coefficients: Floats
    """The planned effect of each treatment, (arms − 1, p), in the outcome's units and signed so that more is better."""
    moderator_moments: Floats
    """E[ZZ'] over available decisions."""
    control_moments: Floats
    """E[BB'] over available decisions."""
    outcome_mean: float
    """Signed so that more is better."""
    outcome_sd: float
    noise_sd: float
    """The sd that the controls leave."""
    between_sd: float
    habituation_levels: int
    """1 where the study has no habituation."""
    costs: Any = 0.0
    """What one treatment costs, as p coefficients like the effect's. The planned gain is `coefficients − costs`."""
    decisions_per_day: int = 1
    availability: float = 1.0
    """The share of decisions that are available, before the next two rules."""
    max_per_day: int | None = None
    cooldown: int = 0
    carry_over: float = 0.0
    """The size, without its sign, of all that one treatment is planned to do to later rewards."""
    carry_over_decay: float = 0.0
    """The share of that which is still to come after each decision."""
    carry_over_counted: float = 1.0
    """The share of it that counts, as what acts through later treatments is absent where none is possible."""
    autocorrelated: bool = False
    """Whether the plan expects an outcome to foretell the next, or controls for the last."""
    steady_controls: Any = None
    """1 for each control that varies and does not follow from earlier actions, and else 0. None stands for all 1."""
    control_means: Any = 0.0
    """E[B], where the controls have a constant."""
    moderator_persistence: Any = 0.0
    """For each moderator, from 0 to 1: how much of its present value a participant will have at their next chance."""


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """What is known when a decision is made."""

    index: Ints
    """Each participant's own decision number, from 0."""
    moderators: Floats
    """(batch, p)."""
    controls: Floats
    """(batch, q). With a lagged outcome, a last column marks the rows that have none."""
    context: Mapping[str, Any]
    """Arrays by name. A text context is given as positions in its levels."""
    pi_min: Floats
    """What a proposal of 0 becomes, as far as the learner can tell. With several arms, (batch, arms) floors."""
    pi_max: Floats
    pooled: Floats | None = None
    """For a policy with a `contribution` method: its sum over each trial, (trials, m).

    Trials split the batch evenly.
    """
    advantage: Any = None
    """For oracles: the true gain in reward from treatment, shaped like `Situation.effect`. None in a live trial."""
    seed: Ints | None = None
    """For a learner that is random itself: a number below 2³¹ for each participant, the same at all their decisions."""


@dataclass(frozen=True, eq=False, slots=True)
class Feedback:
    """What the wrapper tells the learner about a decision. Rows that are not `seen` must change nothing."""

    action: Floats
    prob: Floats
    """P(action = 1) for the action told. With several arms, (batch, arms)."""
    outcome: Floats
    """The reward, of which more is better: the outcome, negated if lower is better, less the cost of any treatment."""
    seen: Flags
    """False where nothing was randomized, the outcome is missing or implausible, or the wrapper withholds the row."""


class Policy(Protocol):
    """A learner.

    To learn across participants, add `contribution(state)`: (batch, m) numbers, 0 at the start, that are summed over
    the trial. To limit the size of a simulated batch, set `batch`.
    """

    def start(self, setting: Setting, size: int) -> Any:
        """The state of `size` participants who have seen nothing."""

    def probability(self, state: Any, decision: Decision) -> Any:
        """P(treat) for each member; with several arms, (batch, arms) with control first. It must not learn."""

    def update(self, state: Any, decision: Decision, feedback: Feedback) -> None:
        """Learn from an earlier decision's outcome, changing `state` in place."""
