"""Bayesian linear learners with a baseline model: Y = B'γ + (A − π)(Z'δ + b) + noise.

b is the participant's own deviation, with sd `between_sd`. Priors are held relative to the noise variance, and in
the metric of the planned moments, so nothing depends on the units of the outcome or of any feature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Floats
from powerbandit.policies import ridge
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.normal import chance_positive
from powerbandit.policies.regression import LARGE_STATE_BATCH, regression_rows

BASELINE_PRIOR_SCALE = 10.0
"""The baseline's prior sd, in outcome sds. It is wide, so a planned mean that is far off does little harm."""


@dataclass(frozen=True, eq=False)
class BayesianLearner:
    """Treat with probability Φ(mean / (temperature × sd)) of the effect's posterior."""

    temperature: float = 0.2
    prior_scale: float = 0.5
    prior_mean: Floats | None = None
    prior_covariance: Floats | None = None
    batch = LARGE_STATE_BATCH

    def prior(self, setting: Setting) -> tuple[Floats, Floats]:
        """The mean of (γ, δ), and its covariance divided by the noise variance."""
        moments, q = setting.moderator_moments, len(setting.control_moments)
        effect = self.prior_covariance
        if effect is None:  # at a scale of 1, an effect as large as the planned one, of either sign and any shape
            mean_square = np.mean([planned @ moments @ planned for planned in setting.coefficients])
            effect = self.prior_scale**2 * mean_square / len(moments) * ridge.inverse(moments)
        baseline = (BASELINE_PRIOR_SCALE * setting.outcome_sd) ** 2 * ridge.inverse(setting.control_moments)
        mean = np.concatenate([np.zeros(q), np.zeros(len(moments)) if self.prior_mean is None else self.prior_mean])
        return mean, block_diag(baseline, effect) / setting.noise_sd**2

    def rows(self, setting: Setting, decision: Decision, feedback: Feedback) -> tuple[Floats, Floats]:
        personal = setting.between_sd > 0
        return regression_rows(decision, feedback, centred=True, personal=personal, offset=setting.outcome_mean)


@dataclass(frozen=True, eq=False)
class ThompsonState:
    regression: Floats
    k: int
    setting: Setting


class Thompson(BayesianLearner):
    """Each participant learns alone."""

    def start(self, setting: Setting, size: int) -> ThompsonState:
        mean, covariance = self.prior(setting)
        if setting.between_sd > 0:
            mean, covariance = (
                np.append(mean, 0.0),
                block_diag(covariance, (setting.between_sd / setting.noise_sd) ** 2),
            )
        return ThompsonState(ridge.start(covariance, size, mean), len(mean), setting)

    def belief(self, state: ThompsonState, decision: Decision) -> tuple[Floats, Floats, float]:
        z = ridge.lanes(decision.moderators)
        if state.setting.between_sd > 0:
            z = np.vstack([z, np.ones(z.shape[1])])
        return *ridge.predict(state.regression, state.k, z), self.temperature * state.setting.noise_sd

    def probability(self, state: ThompsonState, decision: Decision) -> Floats:
        return chance_positive(*self.belief(state, decision))

    def update(self, state: ThompsonState, decision: Decision, feedback: Feedback) -> None:
        rows, weights = self.rows(state.setting, decision, feedback)
        ridge.learn(state.regression, rows[:-1], weights, rows[-1])
