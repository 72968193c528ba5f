"""Slow, plain versions of the estimators and statistics, straight from their equations. Matrices are (rows, terms)."""

import numpy as np
from scipy import optimize


def by_participant(values, participant):
    return np.array([values[participant == each].sum(axis=0) for each in np.unique(participant)])


def blocks(factors, z):
    return np.hstack([factor[:, None] * z for factor in factors.T])


def least_squares(x, y, weights, participant):
    """The coefficients, and Mancl and DeRouen's covariance as they write it: with each residual times (I − H)⁻¹."""
    bread = np.linalg.inv(x.T * weights @ x)
    theta, meat = bread @ (x.T * weights @ y), 0.0
    for each in np.unique(participant):
        rows = participant == each
        hat = x[rows] @ bread @ (x[rows].T * weights[rows])
        score = x[rows].T * weights[rows] @ np.linalg.solve(np.eye(rows.sum()) - hat, y[rows] - x[rows] @ theta)
        meat = meat + np.outer(score, score)
    return theta, bread @ meat @ bread


def ratio(b, exposure, instruments, y, weights, participant, *, raw):
    """θ and three covariances. The equations are Σ D r = 0, where r is the estimator's own residual."""
    q = b.shape[1]

    def residual(theta):
        effect, baseline = exposure @ theta[q:], b @ theta[:q]
        return y - np.exp(baseline + effect) if raw else y * np.exp(-effect) - np.exp(baseline)

    def multiplier(theta):
        return instruments * (weights * (np.exp(-exposure @ theta[q:]) if raw else 1.0))[:, None]

    def total(theta):
        return residual(theta) @ multiplier(theta)

    def derivative(function, theta):
        return np.array([function(theta + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(theta))]).T

    theta = optimize.root(total, np.zeros(instruments.shape[1]), jac=lambda at: derivative(total, at), tol=1e-13).x
    bread, slopes = np.linalg.inv(derivative(total, theta)), derivative(residual, theta)
    d, r, corrected = multiplier(theta), residual(theta), []
    for each in np.unique(participant):
        rows = participant == each
        corrected.append(d[rows].T @ np.linalg.solve(np.eye(rows.sum()) - slopes[rows] @ bread @ d[rows].T, r[rows]))
    scores = d * r[:, None]
    units = {"cluster": np.array(corrected), "asymptotic": by_participant(scores, participant), "martingale": scores}
    return theta, {name: bread @ each.T @ each @ bread.T for name, each in units.items()}


def logistic(x, event):
    """The fitted chances, by a general minimizer."""

    def loss(beta):
        odds = x @ beta
        return np.logaddexp(0, odds).sum() - event @ odds, x.T @ (1 / (1 + np.exp(-odds)) - event)

    beta = optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-9}).x
    return 1 / (1 + np.exp(-x @ beta))


def score_statistic(x, y, weights, participant, matrix):
    """For Lθ = 0, by Lagrange's formula for the restricted fit. Gives the statistic and the sign of its first part."""
    bread = np.linalg.inv(x.T * weights @ x)
    theta = bread @ (x.T * weights @ y)
    restricted = theta - bread @ matrix.T @ np.linalg.solve(matrix @ bread @ matrix.T, matrix @ theta)
    u = by_participant(x * (weights * (y - x @ restricted))[:, None], participant) @ bread @ matrix.T
    return u.sum(axis=0) @ np.linalg.solve(u.T @ u, u.sum(axis=0)), np.sign(u.sum(axis=0)[0])
