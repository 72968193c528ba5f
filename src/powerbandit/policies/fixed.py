"""Policies that do not learn: a fixed probability, the oracle, and the worst cases that a plan is checked against."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from powerbandit.arrays import ArrayLike, Floats
from powerbandit.compiler.trees import Constants
from powerbandit.keys import Proportion, Question
from powerbandit.policies.base import Decision, Setting
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.forms import as_prob, effect_rows
from powerbandit.policies.ridge import dot


class Constant(BuiltIn):
    """Its state is the arms' probabilities."""

    several_arms = True

    def probability(self, state: tuple[float, ...], decision: Decision) -> Any:
        return as_prob(state, len(decision.index))


@dataclass(frozen=True)
class Fixed(Constant):
    """Treat with probability `prob`, split evenly among the treatments. By default every arm is equally likely."""

    prob: float | None = None

    name, words = "fixed", "a fixed rule"
    title = "None: a fixed probability"
    keys: ClassVar[dict[str, Any]] = {
        "prob": Annotated[Proportion, Question("Chance of treatment", default="even odds", rare=False)]
    }

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        return {"prob": 1 - 1 / setting.arms}

    def describe(self, setting: Setting) -> str:
        return f"It always proposes treatment with probability {1 - self.start(setting, 1)[0]:.3g}."

    def start(self, setting: Setting, size: int) -> tuple[float, ...]:
        treatments = setting.arms - 1
        prob = treatments / setting.arms if self.prob is None else self.prob
        return 1 - prob, *[prob / treatments] * treatments


@dataclass(frozen=True)
class Always(Constant):
    """Propose one arm at every decision."""

    arm: int

    def start(self, setting: Setting, size: int) -> tuple[float, ...]:
        return tuple(float(arm == self.arm) for arm in range(setting.arms))


@dataclass(frozen=True, eq=False)
class PlannedGains(Constants):
    coefficients: Floats


@dataclass(frozen=True)
class Oracle(BuiltIn):
    """Propose the arm with the greatest gain in reward, or with `contrary` the least. A tie goes to the earlier arm.

    It knows the simulated truth. A live or `blind` oracle follows the plan.
    """

    contrary: bool = False
    blind: bool = False

    name, words, several_arms = "oracle", "a rule that follows the planned effect", True
    title = "An oracle that knows the true effect"

    def start(self, setting: Setting, size: int) -> PlannedGains:
        return PlannedGains(setting.coefficients - setting.costs)

    def probability(self, state: PlannedGains, decision: Decision) -> Any:
        arms, size = len(state.coefficients) + 1, len(decision.index)
        if self.blind or decision.advantage is None:
            gains = [dot(planned, decision.moderators.T) for planned in state.coefficients]
        else:
            gains = effect_rows(decision.advantage, arms, size)
        if arms == 2:  # without a gain the contrary oracle treats, so that it is the oracle's very opposite
            return as_prob([0.0, gains[0] <= 0 if self.contrary else gains[0] > 0], size)
        best: ArrayLike = 0.0
        most: ArrayLike = 0.0
        for arm, gain in enumerate(gains, start=1):
            signed = -gain if self.contrary else gain
            best, most = np.where(signed > most, float(arm), best), np.maximum(most, signed)
        return as_prob([best == arm for arm in range(arms)], size)
