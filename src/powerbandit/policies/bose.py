"""Bandit orthogonalized semiparametric estimation (BOSE), for two actions."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from powerbandit.keys import Question, Spread
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.ridge import Ridge


@dataclass(frozen=True)
class Bose(BuiltIn):
    """Randomize evenly until |Z'δ̂| exceeds η·sqrt(Z'V⁻¹Z), and then commit. With R the reward, δ̂ = V⁻¹b, where

        V = I + Σ (A − π)² ZZ'        b = Σ (A − π) R Z

    Source: Krishnamurthy, Wu and Syrgkanis (2018), "Semiparametric Contextual Bandits", ICML.
    """

    eta: float

    name, tuned = "bose", "eta"
    title = "Semiparametric bandit (BOSE)"
    words = "bandit orthogonalized semiparametric estimation, run separately for each participant"
    keys: ClassVar[dict[str, Any]] = {
        "eta": Annotated[Spread, Question("Exploration (eta)", default="from the outcome")]
    }

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        return {"eta": float(np.hypot(setting.outcome_mean, setting.outcome_sd))}  # it sees the raw reward

    def describe(self, setting: Setting) -> str:
        return f"It starts from no effect, and its confidence width is {self.eta:.3g}."

    def start(self, setting: Setting, size: int) -> Ridge:
        return Ridge.start(np.eye(len(setting.moderator_moments)), size)

    def probability(self, state: Ridge, decision: Decision) -> Any:
        mean, variance = state.predict(decision.moderators.T)
        return 0.5 + 0.5 * np.sign(mean) * (abs(mean) > self.eta * np.sqrt(abs(variance)))

    def update(self, state: Ridge, decision: Decision, feedback: Feedback) -> None:
        seen, centred = feedback.seen, feedback.action - feedback.prob
        state.learn(decision.moderators.T, seen * (centred * centred), seen * (centred * feedback.outcome))
