"""The `dcee` estimator of distal causal excursion effects: what one prompt does to the outcome at the trial's end.

    signal = I (A − π) / (π(1 − π)) × (Y − (1 − π) μ₁ − π μ₀)

I is availability. μ₁ regresses Y on the controls among treated rows, and μ₀ among all others. The effects regress the
signal on the moderators over every row, with the plain sandwich over participants and t(N − p). They are right
whatever μ₁ and μ₀ are, which only reduce the noise.

Source: Qian (2025), "Distal causal excursion effects", Biometrics.
"""

import numpy as np

from powerbandit.inference.distal import folds, predict_mean, regress_signals
from powerbandit.inference.estimator import DIFFERENCE, Estimate, Estimator, Rows
from powerbandit.inference.variances import Variance


def _fit(rows: Rows, variance: Variance) -> Estimate:
    prob, treated = rows.prob[1], rows.available & (rows.action == 1)
    expected = np.zeros(len(prob))
    for train, predict in folds(rows):
        mu_1 = predict_mean(rows.regressor, rows.controls, rows.outcome, train & treated)
        mu_0 = predict_mean(rows.regressor, rows.controls, rows.outcome, train & ~treated)
        expected[predict] = ((1 - prob) * mu_1 + prob * mu_0)[predict]
    return regress_signals(rows, [(treated - prob) / (prob * (1 - prob)) * (rows.outcome - expected)])


DCEE = Estimator(
    "dcee",
    DIFFERENCE,
    _fit,
    comparison="at the end of the trial, for one prompt against none, with later decisions made as the trial made them",
)
