"""linUCB (Chu et al. 2011) and clipped OFUL (the paper's Algorithm 1). Both regress the outcome on [B, A·Z]."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import TILE, Floats, item, kernel, span
from powerbandit.policies import ridge
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.regression import LARGE_STATE_BATCH, regression_rows


@dataclass(frozen=True)
class LinUcb:
    """Propose the action with the greater x'θ̂ + η·sqrt(x'V⁻¹x). V starts at I, with the controls standardised."""

    eta: float
    batch = LARGE_STATE_BATCH

    def start(self, setting: Setting, size: int) -> Floats:
        identity = np.eye(len(setting.moderator_moments))
        return ridge.start(block_diag(ridge.inverse(setting.control_moments), identity), size)

    def probability(self, state: Floats, decision: Decision) -> Floats:
        return _propose(state, decision, 0.0, 1.0, 0.0, (0.0, 0.0, self.eta))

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
    batch = LARGE_STATE_BATCH

    def start(self, setting: Setting, size: int) -> OfulState:
        prior = block_diag(ridge.inverse(setting.control_moments), ridge.inverse(setting.moderator_moments))
        return OfulState(ridge.start(prior, size), np.zeros(size), setting)

    def probability(self, state: OfulState, decision: Decision) -> Floats:
        setting, effect = state.setting, state.setting.coefficients[0]
        explained = max(setting.outcome_sd**2 - setting.noise_sd**2, 0.0)
        norm = np.sqrt(explained + effect @ setting.moderator_moments @ effect)
        spread = -2 * np.log1p(-self.confidence), self.radius_scale * setting.noise_sd, self.radius_scale * norm
        return _propose(state.regression, decision, decision.pi_min, decision.pi_max, state.log_growth, spread)

    def update(self, state: OfulState, decision: Decision, feedback: Feedback) -> None:
        rows, weights = regression_rows(decision, feedback, centred=False, offset=state.setting.outcome_mean)
        state.log_growth[:] += np.log(ridge.learn(state.regression, rows[:-1], weights, rows[-1]))


def _propose(state: Floats, decision: Decision, low: Any, high: Any, growth: Any, spread: Any) -> Floats:
    b, z = ridge.lanes(decision.controls), ridge.lanes(decision.moderators)
    return _optimistic(state, b, z, low, high, growth, tuple(map(float, spread)))


@kernel
def _optimistic(state: Floats, b: Floats, z: Floats, low: Any, high: Any, growth: Any, spread: Any) -> Floats:
    """1 where [B, high·Z] has a greater upper bound than [B, low·Z], and else 0.

    With `spread` as (c, s, r), the bound's radius is s·sqrt(growth + c) + r.
    """
    q, k, size = len(b), len(b) + len(z), z.shape[1]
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
            least, most = item(low, lane), item(high, lane)
            upper, lower = (
                np.sqrt(abs(base + most * (cross + most * own))),
                np.sqrt(abs(base + least * (cross + least * own))),
            )
            radius = spread[1] * np.sqrt(item(growth, lane) + spread[0]) + spread[2]
            gain = (most - least) * forms[3, lane - first] + radius * (upper - lower)
            result[lane] = (gain > 0.0) + 0.0 * gain  # keeps NaN
    return result
