"""Optimistic learners, which regress the reward on x = [B, A·Z] and act on an upper confidence bound."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Floats
from powerbandit.keys import Proportion, Question, Spread
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.ridge import Ridge, dot, inverse


def _prefers_high(ridge: Ridge, decision: Decision, low: Any, high: Any, radius: Any) -> Any:
    """1 where x'θ̂ + radius × sqrt(x'V⁻¹x) is greater for x = [B, high·Z] than for [B, low·Z], and else 0."""
    b, z = decision.controls.T, decision.moderators.T
    controls, effects = slice(len(b)), slice(len(b), None)
    base, own = ridge.quadratic(b, controls), ridge.quadratic(z, effects)
    cross = 2.0 * dot(dot(ridge.block(controls, effects), b), z) if len(b) else 0.0
    lower, upper = (np.sqrt(abs(base + share * (cross + share * own))) for share in (low, high))
    return np.maximum(np.sign((high - low) * dot(ridge.mean[effects], z) + radius * (upper - lower)), 0.0)


def _learn(ridge: Ridge, decision: Decision, feedback: Feedback, offset: float) -> Any:
    x = np.concatenate([decision.controls.T, feedback.action * decision.moderators.T])
    return ridge.learn(x, 1.0 * feedback.seen, feedback.seen * (feedback.outcome - offset))


@dataclass(frozen=True)
class LinUcb(BuiltIn):
    """Propose the action with the greater x'θ̂ + η·sqrt(x'V⁻¹x). V starts at I, with the controls standardised.

    Source: Chu, Li, Reyzin and Schapire (2011), "Contextual Bandits with Linear Payoff Functions", AISTATS.
    """

    eta: float

    name, tuned = "linucb", "eta"
    title = "Upper confidence bound (LinUCB)"
    words = "linear upper confidence bounds (linUCB), run separately for each participant"
    keys: ClassVar[dict[str, Any]] = {
        "eta": Annotated[Spread, Question("Exploration (eta)", default="from the outcome")]
    }

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        return {"eta": float(np.hypot(setting.outcome_mean, setting.outcome_sd)) / 4}  # it sees the raw reward

    def describe(self, setting: Setting) -> str:
        return f"It starts from no effect, and its confidence width is {self.eta:.3g}."

    def start(self, setting: Setting, size: int) -> Ridge:
        return Ridge.start(block_diag(inverse(setting.control_moments), np.eye(len(setting.moderator_moments))), size)

    def probability(self, state: Ridge, decision: Decision) -> Any:
        return _prefers_high(state, decision, 0.0, 1.0, self.eta)

    def update(self, state: Ridge, decision: Decision, feedback: Feedback) -> None:
        _learn(state, decision, feedback, 0.0)


@dataclass(eq=False)
class OfulState:
    ridge: Ridge
    log_growth: Floats
    """log(det V / det V₀)."""
    mean_reward: float
    noise_sd: float
    norm: float
    """The size that θ is expected to have."""


@dataclass(frozen=True)
class Oful(BuiltIn):
    """Propose the bound whose mixture of the two actions looks best anywhere in the confidence set. Its radius is

        radius_scale × (σ·sqrt(log(det V / det V₀) − 2·log(1 − confidence)) + ‖θ‖)

    with λ = 1 on standardised features and a centred reward.

    Source: Algorithm 1 of Yao et al. (2021), after Abbasi-Yadkori, Pál and Szepesvári (2011).
    """

    confidence: float = 0.95
    radius_scale: float = 1.0

    name, tuned = "oful", "radius_scale"
    title = "Upper confidence bound, exact radius (OFUL)"
    words = "optimism within the bounds (clipped OFUL), run separately for each participant"
    keys: ClassVar[dict[str, Any]] = {
        "confidence": Annotated[Proportion, Question("Confidence")],
        "radius_scale": Annotated[Spread, Question("Scale of the radius")],
    }

    def describe(self, setting: Setting) -> str:
        return (
            f"It starts from no effect, and uses {self.radius_scale:.3g} times a {self.confidence:.0%} confidence set."
        )

    def start(self, setting: Setting, size: int) -> OfulState:
        effect, explained = setting.coefficients[0], max(setting.outcome_sd**2 - setting.noise_sd**2, 0.0)
        norm = float(np.sqrt(explained + effect @ setting.moderator_moments @ effect))
        ridge = Ridge.start(block_diag(inverse(setting.control_moments), inverse(setting.moderator_moments)), size)
        return OfulState(ridge, np.zeros(size), setting.outcome_mean, setting.noise_sd, norm)

    def probability(self, state: OfulState, decision: Decision) -> Any:
        noise = self.radius_scale * state.noise_sd * np.sqrt(state.log_growth - 2 * np.log1p(-self.confidence))
        radius = noise + self.radius_scale * state.norm
        return _prefers_high(state.ridge, decision, decision.pi_min, decision.pi_max, radius)

    def update(self, state: OfulState, decision: Decision, feedback: Feedback) -> None:
        state.log_growth = state.log_growth + np.log(_learn(state.ridge, decision, feedback, state.mean_reward))
