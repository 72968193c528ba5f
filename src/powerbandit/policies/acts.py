"""Action-centred Thompson sampling (ACTS)."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np

from powerbandit.keys import Positive, Question
from powerbandit.policies.arms import Sampler
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief
from powerbandit.policies.ridge import Ridge


@dataclass(frozen=True)
class Acts(Sampler):
    """Treat with the chance that Z'δ > 0, where δ is N(V⁻¹b, σ²V⁻¹). With R the reward,

        V = I + Σ π(1 − π) ZZ'        b = Σ (A − π) R Z

    Source: Greenewald, Tewari, Klasnja and Murphy (2017), as Yao et al. (2021) print it.
    """

    sigma: float

    name, tuned, learns_in_any_order = "acts", "sigma", True
    title = "Action-centred Thompson sampling (ACTS)"
    words = "action-centred Thompson sampling, run separately for each participant"
    keys: ClassVar[dict[str, Any]] = {
        "sigma": Annotated[Positive, Question("Exploration (sigma)", default="the outcome's SD")]
    }

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        return {"sigma": setting.outcome_sd}

    def describe(self, setting: Setting) -> str:
        return f"Its prior for each coefficient of the effect is normal, with mean 0 and sd {self.sigma:.3g}."

    def start(self, setting: Setting, size: int) -> Ridge:
        return Ridge.start(np.eye(len(setting.moderator_moments)), size)

    def believe(self, state: Ridge, decision: Decision) -> Belief:
        return Belief(*state.predict(decision.moderators.T), self.sigma)

    def update(self, state: Ridge, decision: Decision, feedback: Feedback) -> None:
        seen, prob = feedback.seen, feedback.prob
        target = (feedback.action - prob) * feedback.outcome
        state.learn(decision.moderators.T, seen * (prob * (1.0 - prob)), seen * target)
