"""Bayesian linear learners with a baseline model: Y = B'γ + (A − π)(Z'δ + b) + noise.

b is the participant's own deviation, with sd `between_sd`. Priors are held relative to the noise variance, and in
the metric of the planned moments, so nothing depends on the units of the outcome or of any feature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Floats, kernel, part
from powerbandit.policies import ridge
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, Told, View, state_of
from powerbandit.policies.normal import chance_positive
from powerbandit.policies.regression import regression_rows

SCALE, OFFSET, SHRINKAGE, PRIOR = range(4)
"""The parameters. SHRINKAGE is the noise variance over the variance of b, or 0 where there is no b."""
BASELINE_PRIOR_SCALE = 10.0
"""The baseline's prior sd, in outcome sds. It is wide, so a planned mean that is far off does little harm."""


@dataclass(frozen=True, eq=False)
class BayesianLearner(Compiled):
    """Treat with probability Φ(mean / (temperature × sd)) of the effect's posterior."""

    temperature: float = 0.2
    prior_scale: float = 0.5
    prior_mean: Floats | None = None
    prior_covariance: Floats | None = None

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

    def parameters(self, setting: Setting) -> tuple[float, float, float]:
        shrinkage = (setting.noise_sd / setting.between_sd) ** 2 if setting.between_sd > 0 else 0.0
        return self.temperature * setting.noise_sd, setting.outcome_mean, shrinkage


@part
def centred_rows(state: State, view: View, told: Told) -> tuple[Floats, Floats]:
    return regression_rows(view, told, 1.0, state.parameters[SHRINKAGE], state.parameters[OFFSET])


@kernel
def _believe(state: State, view: View) -> tuple[Floats, Floats, float]:
    z = view.moderators
    if state.parameters[SHRINKAGE]:
        z = np.ones((len(z) + 1, z.shape[1]))
        for i in range(len(z) - 1):
            for lane in range(z.shape[1]):
                z[i, lane] = view.moderators[i, lane]
    mean, variance = ridge.predict(state.numbers, len(view.controls) + len(z), z)
    return mean, variance, state.parameters[SCALE]


@kernel
def _propose(state: State, view: View) -> Floats:
    return chance_positive(*_believe(state, view))


@kernel
def _learn(state: State, view: View, told: Told) -> None:
    rows, weights = centred_rows(state, view, told)
    ridge.learn(state.numbers, rows[:-1], weights, rows[-1])


class Thompson(BayesianLearner):
    """Each participant learns alone."""

    kernels = Kernels(_propose, _learn, believe=_believe)

    def start(self, setting: Setting, size: int) -> State:
        mean, covariance = self.prior(setting)
        if setting.between_sd > 0:
            mean = np.append(mean, 0.0)
            covariance = block_diag(covariance, (setting.between_sd / setting.noise_sd) ** 2)
        return state_of(ridge.start(covariance, size, mean), *self.parameters(setting))
