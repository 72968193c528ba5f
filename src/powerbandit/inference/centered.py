"""The `centered` estimator: weighted least squares with the action centred at its own probability.

    minimise  Σ (Y − B'γ − (A − π) Z'δ)² / (π(1 − π))

With several arms the weight is 1 / P(the arm given), and each arm's indicator is centred at 1 / arms.

Source: Yao, Brunskill, Pan, Murphy and Doshi-Velez (2021), "Power Constrained Bandits", MLHC.
"""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.estimator import DIFFERENCE, Estimate, Estimator, Rows, chance_of, indicators
from powerbandit.inference.least_squares import fit_design
from powerbandit.inference.variances import Variance


def centred_stack(rows: Rows, centred: Floats) -> Floats:
    """[B, cZ for each treatment's centred indicator c, Y]. `centred` is (treatments, rows)."""
    q, p = len(rows.controls), len(rows.moderators)
    stack = np.empty((q + len(centred) * p + 1, len(rows.action)))
    stack[:q], stack[-1] = rows.controls, rows.outcome
    for at, indicator in enumerate(centred):
        np.multiply(indicator, rows.moderators, out=stack[q + at * p : q + (at + 1) * p])
    return stack


def _design(rows: Rows) -> tuple[Floats, Floats]:
    if rows.arms == 2:
        return centred_stack(rows, rows.action - rows.prob[1:]), rows.weights / rows.prob.prod(axis=0)
    centred = indicators(rows.action, rows.arms) - rows.reference
    return centred_stack(rows, centred), rows.weights / chance_of(rows.action, rows.prob)


def _fit(rows: Rows, variance: Variance) -> Estimate:
    return fit_design(_design, rows, variance)


CENTERED = Estimator(
    "centered",
    DIFFERENCE,
    _fit,
    _design,
    from_sums=True,
    several_arms=True,
    words="least squares with centred actions and inverse-probability weights (Boruvka et al., 2018; Yao et al., 2021)",
)
