"""The `emee` estimator of marginal excursion effects on the log ratio scale, for a binary outcome or a count.

    Σ W exp(−A Z'β) (Y − exp(B'α + A Z'β)) [B, (A − p̃) Z] = 0

W is the weight of `wcls`, for a numerator probability p̃.

Source: Qian, Yoo, Klasnja, Almirall and Murphy (2021), Biometrika 108.
"""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.estimator import LOG_RATIO, Estimate, Estimator, Rows
from powerbandit.inference.ratio import fit_ratio
from powerbandit.inference.variances import Variance, variance_named
from powerbandit.inference.wcls import numerator_weights, weighted_design


def fit_emee(
    b: Floats,
    z: Floats,
    action: Floats,
    numerator: Floats,
    weights: Floats,
    outcome: Floats,
    counts: Ints,
    variance: str | Variance,
) -> Estimate | None:
    """β and its covariance, or None where the equations have no finite root.

    The controls `b` and moderators `z` are (terms, rows). Rows are sorted by participant, who have `counts` rows each.
    """
    instruments = np.empty((len(b) + len(z), len(action)))
    np.multiply(weights, b, out=instruments[: len(b)])
    np.multiply(weights * (action - numerator), z, out=instruments[len(b) :])
    return fit_ratio(b, action * z, instruments, outcome, counts, variance_named(variance), raw=True)


def _fit(rows: Rows, variance: Variance) -> Estimate | None:
    weights = numerator_weights(rows)
    return fit_emee(
        rows.controls, rows.moderators, rows.action, rows.numerator, weights, rows.outcome, rows.counts, variance
    )


EMEE = Estimator(
    "emee",
    LOG_RATIO,
    _fit,
    weighted_design,
    takes_numerator=True,
    words="the estimator of marginal excursion effects (Qian et al., 2021)",
)
