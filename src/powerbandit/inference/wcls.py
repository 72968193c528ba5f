"""The `wcls` estimator: weighted and centred least squares, for a numerator probability p̃.

    minimise  Σ W (Y − B'α − (A − p̃) Z'β)²,    W = (p̃ / π)^A ((1 − p̃) / (1 − π))^(1 − A)

With several arms, each treatment a has a block (1{A = a} − p̃) Z, p̃ is 1 / arms, and W is p̃ / P(the arm given).
Moderators that the controls do not span are added to them, as R's MRTAnalysis does.

Source: Boruvka, Almirall, Witkiewitz and Murphy (2018), Journal of the American Statistical Association 113.
"""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.centered import centred_stack
from powerbandit.inference.estimator import DIFFERENCE, Estimate, Estimator, Rows, chance_of, indicators
from powerbandit.inference.least_squares import fit_design
from powerbandit.inference.variances import Variance


def numerator_weights(rows: Rows) -> Floats:
    """W, which makes the trial look as if it had given each treatment with probability p̃; times the rows' weights."""
    wanted = np.where(rows.action, rows.reference, 1 - (rows.arms - 1) * rows.reference)
    return np.asarray(rows.weights * wanted / chance_of(rows.action, rows.prob))


def weighted_design(rows: Rows) -> tuple[Floats, Floats]:
    return centred_stack(rows, indicators(rows.action, rows.arms) - rows.reference), numerator_weights(rows)


def _fit(rows: Rows, variance: Variance) -> Estimate:
    return fit_design(weighted_design, rows, variance)


WCLS = Estimator(
    "wcls", DIFFERENCE, _fit, weighted_design, several_arms=True, takes_numerator=True, moderators_join_controls=True
)
