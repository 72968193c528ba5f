"""The `mcee` estimator of mediated causal excursion effects: how much of a prompt's effect on the outcome at the
trial's end goes through a mediator M, measured just after the decision.

d₁ marks rows that are treated or unavailable, and d₀ untreated rows. q is P(A = 1 | B, M) among available rows. η₁ and
η₀ regress Y on B among d₁ and d₀; μ regresses Y on [B, M] among d₁; ν regresses μ on B among d₀. At available rows,

    φ₁₁ = η₁ + d₁ (Y − η₁) / π
    φ₀₀ = η₀ + d₀ (Y − η₀) / (1 − π)
    φ₁₀ = ν + d₀ (μ − ν) / (1 − π) + d₁ (1 − q)(Y − μ) / ((1 − π) q)

and elsewhere each is Y. The direct effect regresses φ₁₀ − φ₀₀ on the moderators and the indirect one φ₁₁ − φ₁₀, with
the plain sandwich over participants and t(N − 2p). The mediator is not randomized, so the split needs the controls to
hold whatever causes both it and the outcome.

Source: Qian (2025), "Dynamic causal mediation analysis for intensive longitudinal data".
"""

import numpy as np

from powerbandit.inference.distal import folds, is_classifier, predict_mean, predict_probability, regress_signals
from powerbandit.inference.estimator import DIFFERENCE, Estimate, Estimator, Rows
from powerbandit.inference.variances import Variance


def _fit(rows: Rows, variance: Variance) -> Estimate | None:
    b, y, prob, regressor = rows.controls, rows.outcome, rows.prob[1], rows.regressor
    treated, with_mediator = rows.available & (rows.action == 1), np.vstack([b, rows.mediator])
    d_1, d_0 = treated | ~rows.available, ~treated
    direct, indirect = np.zeros((2, len(y)))
    for train, predict in folds(rows):
        q = predict_probability(rows.classifier, with_mediator, 1.0 * treated, train & rows.available)
        if q is None:
            return None
        eta_1, eta_0 = predict_mean(regressor, b, y, train & d_1), predict_mean(regressor, b, y, train & d_0)
        mu = predict_mean(regressor, with_mediator, y, train & d_1)
        nu = predict_mean(None if is_classifier(regressor) else regressor, b, mu, train & d_0)
        odds = np.divide(1 - q, q, out=np.zeros(len(q)), where=treated)
        phi_11 = eta_1 + d_1 * (y - eta_1) / prob
        phi_00 = eta_0 + d_0 * (y - eta_0) / (1 - prob)
        phi_10 = nu + (d_0 * (mu - nu) + odds * (y - mu)) / (1 - prob)
        direct[predict], indirect[predict] = (phi_10 - phi_00)[predict], (phi_11 - phi_10)[predict]
    return regress_signals(rows, [direct, indirect])


MCEE = Estimator(
    "mcee",
    DIFFERENCE,
    _fit,
    takes_mediator=True,
    parts=("direct", "indirect"),
    comparison="at the end of the trial, for one prompt against none. The indirect effect goes through the mediator, "
    "and the direct effect does not. The split needs the controls to hold whatever causes both mediator and outcome",
)
