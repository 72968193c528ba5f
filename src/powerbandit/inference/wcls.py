"""The `wcls` estimator: weighted and centred least squares, for a numerator probability p̃.

    minimise  Σ W (Y − B'α − (A − p̃) Z'β)²,    W = (p̃ / π)^A ((1 − p̃) / (1 − π))^(1 − A)

Moderators that the controls do not span are added to them, as R's MRTAnalysis does.

Source: Boruvka, Almirall, Witkiewitz and Murphy (2018), Journal of the American Statistical Association 113.
"""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.centered import centred_stack
from powerbandit.inference.estimator import DIFFERENCE, Estimate, Estimator, Rows
from powerbandit.inference.least_squares import fit_rows
from powerbandit.inference.variances import Variance


def numerator_weights(rows: Rows) -> Floats:
    """W, which makes the trial look as if it had treated with probability p̃."""
    untreated = 1 - rows.action
    return np.asarray((untreated - rows.numerator) / (untreated - rows.prob))


def weighted_design(rows: Rows) -> tuple[Floats, Floats]:
    return centred_stack(rows, (rows.action - rows.numerator)[None]), numerator_weights(rows)


def _fit(rows: Rows, variance: Variance) -> Estimate:
    return fit_rows(*weighted_design(rows), rows.counts, len(rows.controls), variance)


WCLS = Estimator("wcls", DIFFERENCE, _fit, weighted_design, takes_numerator=True, moderators_join_controls=True)
