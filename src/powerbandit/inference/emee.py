"""The `emee` estimator of marginal excursion effects on the log ratio scale, for a binary outcome or a count.

    Σ W exp(−A Z'β) (Y − exp(B'α + A Z'β)) [B, (A − p̃) Z] = 0

W is the weight of `wcls`, for a numerator probability p̃. With several arms, each treatment a has its own β and a block
(1{A = a} − p̃) Z, and A Z'β takes the β of the arm given.

Source: Qian, Yoo, Klasnja, Almirall and Murphy (2021), Biometrika 108.
"""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.estimator import LOG_RATIO, Estimate, Estimator, Rows, Timed, by_treatment, indicators
from powerbandit.inference.ratio import Cells, fit_ratio, fit_ratios
from powerbandit.inference.variances import Variance
from powerbandit.inference.wcls import numerator_weights, weighted_design


def _terms(b: Floats, z: Floats, treated: Floats, numerator: Floats | float) -> tuple[Floats, Floats, Floats]:
    return b, by_treatment(treated, z), np.vstack([b, by_treatment(treated - numerator, z)])


def _fit(rows: Rows, variance: Variance) -> Estimate | None:
    terms = _terms(rows.controls, rows.moderators, indicators(rows.action, rows.arms), rows.reference)
    weights = numerator_weights(rows)[None, :, None]
    return fit_ratio(Cells(*terms, weights, weights * rows.outcome[:, None], rows.counts), variance, raw=True)


def _fit_timed(timed: Timed, variance: Variance) -> Estimate:
    """There is a cell for each arm at each step."""
    trials, arms, steps, _ = timed.weights.shape
    treated = indicators(np.repeat(np.arange(arms), steps), arms)
    terms = _terms(np.tile(timed.controls, arms), np.tile(timed.moderators, arms), treated, 1 / arms)
    shape = trials, arms * steps, -1
    weighted = timed.weights * timed.outcome[:, None]
    return fit_ratios(Cells(*terms, timed.weights.reshape(shape), weighted.reshape(shape)), variance, raw=True)


EMEE = Estimator(
    "emee",
    LOG_RATIO,
    _fit,
    weighted_design,
    fit_timed=_fit_timed,
    several_arms=True,
    takes_numerator=True,
    words="the estimator of marginal excursion effects (Qian et al., 2021)",
)
