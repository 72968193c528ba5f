"""linUCB (Chu et al. 2011) and clipped OFUL (the paper's Algorithm 1). Both regress the outcome on [B, A·Z]."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import TILE, Floats, kernel, span
from powerbandit.policies import ridge
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.regression import regression_rows


@dataclass(frozen=True)
class LinUcb:
    """Propose the action with the greater x'θ̂ + η·sqrt(x'V⁻¹x). V starts at I, with the controls standardised."""

    eta: float

    def start(self, setting: Setting, size: int) -> Floats:
        identity = np.eye(len(setting.moderator_moments))
        return ridge.start(block_diag(ridge.inverse(setting.control_moments), identity), size)

    def probability(self, state: Floats, decision: Decision) -> Floats:
        size = len(decision.index)
        return _propose(state, decision, np.zeros(size), np.ones(size), np.full(size, self.eta))

    def update(self, state: Floats, decision: Decision, feedback: Feedback) -> None:
        rows, weights = regression_rows(decision, feedback, centred=False)
        ridge.learn(state, rows[:-1], weights, rows[-1])


@dataclass(frozen=True, eq=False)
class OfulState:
    regression: Floats
    log_growth: Floats
    """log(det V / det V₀)."""
    setting: Setting


@dataclass(frozen=True)
class Oful:
    """Propose the bound whose mixture of the two actions looks best anywhere in the confidence set.

    The set is that of Abbasi-Yadkori et al. (2011), with λ = 1 on standardised features and a centred outcome.
    """

    confidence: float = 0.95
    radius_scale: float = 1.0

    def start(self, setting: Setting, size: int) -> OfulState:
        prior = block_diag(ridge.inverse(setting.control_moments), ridge.inverse(setting.moderator_moments))
        return OfulState(ridge.start(prior, size), np.zeros(size), setting)

    def probability(self, state: OfulState, decision: Decision) -> Floats:
        setting, effect = state.setting, state.setting.coefficients[0]
        explained = max(setting.outcome_sd**2 - setting.noise_sd**2, 0.0)
        norm = np.sqrt(explained + effect @ setting.moderator_moments @ effect)
        radius = setting.noise_sd * np.sqrt(state.log_growth - 2 * np.log1p(-self.confidence)) + norm
        return _propose(state.regression, decision, decision.pi_min, decision.pi_max, self.radius_scale * radius)

    def update(self, state: OfulState, decision: Decision, feedback: Feedback) -> None:
        rows, weights = regression_rows(decision, feedback, centred=False, offset=state.setting.outcome_mean)
        state.log_growth[:] += np.log(ridge.learn(state.regression, rows[:-1], weights, rows[-1]))


def _propose(state: Floats, decision: Decision, low: Floats, high: Floats, radius: Floats) -> Floats:
    return _optimistic(state, ridge.lanes(decision.controls), ridge.lanes(decision.moderators), low, high, radius)


@kernel
def _optimistic(state: Floats, b: Floats, z: Floats, low: Floats, high: Floats, radius: Floats) -> Floats:
    """1 where [B, high·Z] has a greater upper bound than [B, low·Z], and else 0."""
    q, k, size = len(b), len(b) + len(z), len(low)
    result, forms = np.empty(size), np.empty((4, TILE))  # B'V⁻¹B, 2B'V⁻¹Z, Z'V⁻¹Z and Z'δ̂
    for start in range(0, size, TILE):
        stop, first = min(start + TILE, size), np.uint64(start)
        forms.fill(0.0)
        at = k
        for i in range(k):
            left = b[i] if i < q else z[i - q]
            for j in range(i + 1):
                right = b[j] if j < q else z[j - q]
                form, twice = (i >= q) + (j >= q), 2.0 if j < i else 1.0
                for lane in span(start, stop):
                    forms[form, lane - first] += twice * state[at, lane] * left[lane] * right[lane]
                at += 1
            if i >= q:
                for lane in span(start, stop):
                    forms[3, lane - first] += state[i, lane] * left[lane]
        for lane in span(start, stop):
            base, cross, own = forms[0, lane - first], forms[1, lane - first], forms[2, lane - first]
            upper = np.sqrt(abs(base + high[lane] * (cross + high[lane] * own)))
            lower = np.sqrt(abs(base + low[lane] * (cross + low[lane] * own)))
            gain = (high[lane] - low[lane]) * forms[3, lane - first] + radius[lane] * (upper - lower)
            result[lane] = (gain > 0.0) + 0.0 * gain  # keeps NaN
    return result
