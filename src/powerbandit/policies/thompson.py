"""Thompson sampling on a Bayesian linear model with a baseline."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.keys import Number, Positive, Question
from powerbandit.policies.arms import Sampler
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief, BuiltIn
from powerbandit.policies.ridge import Ridge, inverse

BASELINE_PRIOR_SCALE = 10.0
"""The baseline's prior sd, in outcome sds. It is wide, so a planned mean that is far off does little harm."""


@dataclass(frozen=True)
class Scales:
    mean_reward: float
    noise_sd: float
    shrinkage: float
    """The noise variance over the variance of b, or 0 where there is no b."""

    @classmethod
    def of(cls, setting: Setting) -> "Scales":
        shrinkage = (setting.noise_sd / setting.between_sd) ** 2 if setting.between_sd > 0 else 0.0
        return cls(setting.outcome_mean, setting.noise_sd, shrinkage)

    def rows(self, decision: Decision, feedback: Feedback) -> Any:
        """[B, cZ, c if there is a b, reward less its planned mean], with c = A − π."""
        centred, reward = feedback.action - feedback.prob, feedback.seen * (feedback.outcome - self.mean_reward)
        personal = [centred[None]] * (self.shrinkage > 0)
        return np.concatenate([decision.controls.T, centred * decision.moderators.T, *personal, reward[None]])


def mean_square_effect(setting: Setting) -> float:
    """δ₀'Mδ₀, averaged over the treatments."""
    return float(np.mean([planned @ setting.moderator_moments @ planned for planned in setting.coefficients]))


@dataclass(frozen=True, eq=False)
class EffectPrior(BuiltIn):
    """The keys and the prior that the Thompson samplers share.

    The prior on the effect δ has mean 0 and covariance (prior_scale² δ₀'Mδ₀ / p) M⁻¹, where M = E[ZZ'] and δ₀ is the
    planned effect. So it takes a size from the plan, but no sign, and nothing depends on the units of the outcome or of
    any feature.
    """

    temperature: float = 0.2
    prior_scale: float = 0.5
    prior_mean: Floats | None = None
    """Of the effect on the reward before its cost, like `Setting.coefficients`."""
    prior_covariance: Floats | None = None

    tuned = "temperature"
    keys: ClassVar[dict[str, Any]] = {
        "temperature": Annotated[Positive, Question("Temperature", "Higher explores more.")],
        "prior_scale": Annotated[Positive, Question("Prior SD", "As a share of the effect.")],
        "prior": Annotated[
            Literal["neutral", "pilot"],
            Question("Prior", choices=("Neutral, or as given below", "The pilot's estimate")),
        ],
        "prior_mean": Annotated[list[Number], Question("Prior mean of each term", default="0")],
        "prior_sd": Annotated[list[Positive], Question("Prior SD of each term")],
    }

    @classmethod
    def check(cls, given: dict[str, Any]) -> None:
        if given.get("prior") == "pilot" and given.keys() & {"prior_mean", "prior_sd"}:
            raise ValueError('give either prior = "pilot", or prior_mean and prior_sd, but not both')

    def describe(self, setting: Setting) -> str:
        sd = np.sqrt(np.trace(self.effect_covariance(setting) @ setting.moderator_moments))
        centre = "no net benefit" if self.prior_mean is None else "earlier evidence"
        return (
            f"Its prior is normal and centred on {centre}, with a standard deviation of {sd:.3g} for the effect at a "
            f"typical decision. It multiplies its posterior standard deviation by {self.temperature:g} before sampling."
        )

    def effect_mean(self, setting: Setting) -> Floats:
        return np.zeros(len(setting.moderator_moments)) if self.prior_mean is None else self.prior_mean - setting.costs

    def effect_covariance(self, setting: Setting) -> Floats:
        if self.prior_covariance is not None:
            return self.prior_covariance
        moments, mean_square = setting.moderator_moments, mean_square_effect(setting)
        if not mean_square > 1e-16 * setting.noise_sd**2:
            raise InputError(
                "The planned effect averages to 0 over what the learner sees, so its prior has no size. "
                "Add to policy.moderators, or give policy.prior_sd."
            )
        return np.asarray(self.prior_scale**2 * mean_square / len(moments) * inverse(moments))


class BayesianLearner(EffectPrior, Sampler):
    """Fit reward = B'γ + (A − π)(Z'δ + b) + noise, and treat with probability Φ(mean / (temperature × sd)) of Z'δ + b.

    b is the participant's own deviation, with sd `between_sd`.

    Source: the action-centred model of Liao, Greenewald, Klasnja and Murphy (2020), "Personalized HeartSteps".
    """

    learns_in_any_order = True

    def prior(self, setting: Setting) -> tuple[Floats, Floats]:
        """The mean of (γ, δ), and its covariance divided by the noise variance."""
        baseline = (BASELINE_PRIOR_SCALE * setting.outcome_sd) ** 2 * inverse(setting.control_moments)
        covariance = block_diag(baseline, self.effect_covariance(setting))
        return np.concatenate([np.zeros(len(baseline)), self.effect_mean(setting)]), covariance / setting.noise_sd**2


@dataclass(eq=False)
class ThompsonState:
    ridge: Ridge
    scales: Scales


class Thompson(BayesianLearner):
    """Each participant learns alone."""

    name = "thompson"
    title = "Thompson sampling, each participant alone"
    words = "Thompson sampling on a Bayesian linear model, run separately for each participant"

    def start(self, setting: Setting, size: int) -> ThompsonState:
        mean, covariance = self.prior(setting)
        if setting.between_sd > 0:
            mean = np.append(mean, 0.0)
            covariance = block_diag(covariance, (setting.between_sd / setting.noise_sd) ** 2)
        return ThompsonState(Ridge.start(covariance, size, mean), Scales.of(setting))

    def believe(self, state: ThompsonState, decision: Decision) -> Belief:
        personal = [np.ones((1, len(decision.index)))] * (state.scales.shrinkage > 0)
        mean, variance = state.ridge.predict(np.concatenate([decision.moderators.T, *personal]))
        return Belief(mean, variance, self.temperature * state.scales.noise_sd)

    def update(self, state: ThompsonState, decision: Decision, feedback: Feedback) -> None:
        rows = state.scales.rows(decision, feedback)
        state.ridge.learn(rows[:-1], 1.0 * feedback.seen, rows[-1])
