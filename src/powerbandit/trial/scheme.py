"""How a trial randomizes: the part of a protocol, or of a study with given bounds, that a driver carries out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from powerbandit.arrays import ArrayLike
from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.policies.base import Setting
from powerbandit.policies.randomizer import Randomizer
from powerbandit.study.model import Model
from powerbandit.study.plausible import OUTCOME, Ranges, within
from powerbandit.trial.timetable import Timetable


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    model: Model
    setting: Setting
    stand_in: float
    """The learner's `lag(outcome)` where there is none."""
    randomizer: Randomizer
    bounds: Bounds
    """The planned ones. A review may replace them."""
    plausible: Ranges = field(default_factory=dict)
    """Values outside these are kept from the learner and from the reviews."""
    replanning: Replanning | None = None
    counts_skipped: bool = True
    """Whether a review takes a decision that was never sent as unavailable. Otherwise it leaves it out."""
    warms_up: bool = True
    """False for a rule that is only a yardstick, and so ignores the study's warm-up."""

    @cached_property
    def timetable(self) -> Timetable:
        return replace(Timetable.of(self.model.study), review_days=self.replanning.days if self.replanning else None)

    def outcome_is_plausible(self, outcome: ArrayLike) -> ArrayLike:
        """1 or 0."""
        return within(self.plausible, OUTCOME, outcome)

    def context_is_plausible(self, context: Mapping[str, ArrayLike]) -> ArrayLike:
        """1 where every one of these contexts is, and else 0."""
        plausible: ArrayLike = 1.0
        for name in sorted(context.keys() & self.plausible.keys()):
            plausible = plausible * within(self.plausible, name, context[name])
        return plausible
