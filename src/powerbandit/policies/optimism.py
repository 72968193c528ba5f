"""linUCB (Chu et al. 2011) and clipped OFUL (the paper's Algorithm 1). Both regress the outcome on [B, A·Z]."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Floats, for_lanes, kernel, span
from powerbandit.packs import WIDTH, filled, pack
from powerbandit.policies import ridge
from powerbandit.policies.base import Setting
from powerbandit.policies.compiled import Compiled, Kernels, State, Told, View, state_of
from powerbandit.policies.regression import regression_rows

OFFSET, BOUNDED, CONFIDENCE, NOISE, FIXED = range(5)
"""The parameters. The bound's radius is NOISE × sqrt(log(det V / det V₀) + CONFIDENCE) + FIXED.

That logarithm is the last row of the state.
"""


@kernel
def _propose(state: State, view: View) -> Floats:
    """1 where [B, high·Z] has a greater upper bound than [B, low·Z], and else 0.

    Low and high are the bounds if BOUNDED, and else 0 and 1.
    """
    numbers, parameters = state
    b, z, low, high = view.controls, view.moderators, view.pi_min, view.pi_max
    bounded, confidence, noise, fixed = (
        parameters[BOUNDED],
        parameters[CONFIDENCE],
        parameters[NOISE],
        parameters[FIXED],
    )
    size, growth = len(low), numbers[-1]
    result, forms = np.empty(size), np.empty((4, size))
    for at in range(size // WIDTH):
        _forms(numbers, b, z, forms, pack(at * WIDTH))
    for lane in span(size - size % WIDTH, size):
        _forms(numbers, b, z, forms, lane)
    for lane in range(size):
        base, cross, own, effect = forms[0, lane], forms[1, lane], forms[2, lane], forms[3, lane]
        least, most = bounded * low[lane], bounded * high[lane] + (1.0 - bounded)
        upper = np.sqrt(abs(base + most * (cross + most * own)))
        lower = np.sqrt(abs(base + least * (cross + least * own)))
        radius = noise * np.sqrt(growth[lane] + confidence) + fixed
        gain = (most - least) * effect + radius * (upper - lower)
        result[lane] = (gain > 0.0) + 0.0 * gain  # keeps NaN
    return result


@for_lanes
def _forms(numbers: Floats, b: Floats, z: Floats, forms: Floats, lane: Any) -> None:
    """Set `forms` to B'V⁻¹B, 2B'V⁻¹Z, Z'V⁻¹Z and Z'δ̂."""
    q, p = len(b), len(z)
    forms[0, lane] = ridge.quadratic(numbers, q + p, 0, b, lane)
    forms[2, lane] = ridge.quadratic(numbers, q + p, q, z, lane)
    forms[3, lane] = ridge.dot(numbers, q, z, p, lane)
    cross = filled(0.0, lane)
    for i in range(p):
        cross += ridge.dot(numbers, ridge.row_of(q + p, q + i), b, q, lane) * z[i, lane]
    forms[1, lane] = cross + cross


@kernel
def _learn(state: State, view: View, told: Told) -> None:
    numbers, parameters = state
    rows, weights = regression_rows(view, told, 0.0, 0.0, parameters[OFFSET])
    factor, growth = ridge.learn(numbers, rows[:-1], weights, rows[-1]), numbers[-1]
    if parameters[NOISE]:
        for lane in range(len(factor)):
            growth[lane] += np.log(factor[lane])


def _start(setting: Setting, effect_prior: Floats, size: int) -> Floats:
    return ridge.start(block_diag(ridge.inverse(setting.control_moments), effect_prior), size, spare=1)


@dataclass(frozen=True)
class LinUcb(Compiled):
    """Propose the action with the greater x'θ̂ + η·sqrt(x'V⁻¹x). V starts at I, with the controls standardised."""

    eta: float
    kernels = Kernels(_propose, _learn)

    def start(self, setting: Setting, size: int) -> State:
        return state_of(_start(setting, np.eye(len(setting.moderator_moments)), size), 0.0, False, 0.0, 0.0, self.eta)


@dataclass(frozen=True)
class Oful(Compiled):
    """Propose the bound whose mixture of the two actions looks best anywhere in the confidence set.

    The set is that of Abbasi-Yadkori et al. (2011), with λ = 1 on standardised features and a centred outcome.
    """

    confidence: float = 0.95
    radius_scale: float = 1.0
    kernels = Kernels(_propose, _learn)

    def start(self, setting: Setting, size: int) -> State:
        effect, explained = setting.coefficients[0], max(setting.outcome_sd**2 - setting.noise_sd**2, 0.0)
        norm = np.sqrt(explained + effect @ setting.moderator_moments @ effect)
        radius = -2 * np.log1p(-self.confidence), self.radius_scale * setting.noise_sd, self.radius_scale * norm
        numbers = _start(setting, ridge.inverse(setting.moderator_moments), size)
        return state_of(numbers, setting.outcome_mean, True, *radius)
