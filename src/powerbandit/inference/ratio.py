"""The estimating equations that the estimators on the log ratio scale share, and their sandwich covariance.

    Σ d (Y exp(−S'β) − exp(B'α)) = 0

S is the exposure, the moderators times the action or the centred action, and d the instruments. With J the derivative
of that sum and u_n participant n's share of it, the covariance is J⁻¹ (Σ u_n u_n') J⁻ᵀ. The small-sample correction
replaces u_n by (I − C_n J⁻¹)⁻¹ u_n, where C_n = Σ_t d (∂r/∂θ)' for the estimator's own residual r.
"""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.estimator import Estimate
from powerbandit.inference.least_squares import Variance

ITERATIONS = 100
LARGEST_LOG = 15.0
LONG_RECORD = 16
"""From this many rows a participant, one matrix product for each beats summing elementwise products."""


def fit_ratio(
    b: Floats, exposure: Floats, instruments: Floats, outcome: Floats, counts: Ints, variance: Variance, *, raw: bool
) -> Estimate | None:
    """β and its covariance, or None where the equations have no finite root. Matrices are (terms, rows).

    `raw` says that r is Y − exp(B'α + S'β), and not Y exp(−S'β) − exp(B'α). That matters to the correction alone.
    `instruments` is overwritten.
    """
    if not outcome.any():
        return None
    q, b_scale, s_scale = len(b), _root_mean_square(b), _root_mean_square(exposure)
    b, exposure = b * (1 / b_scale), exposure * (1 / s_scale)
    instruments *= 1 / _root_mean_square(instruments)
    try:
        with np.errstate(all="ignore"):
            if (root := _root(b, exposure, instruments, outcome)) is None:
                return None
            theta, jacobian = root
            effect = np.dot(theta[q:], exposure)
            if max(effect.max(), -effect.min()) > LARGEST_LOG:
                return None
            untreated, mean = outcome * np.exp(-effect), np.exp(np.dot(theta[:q], b))
            inverse = np.linalg.pinv(jacobian, rcond=1e-13)
            if variance == "martingale":
                scores = instruments * (untreated - mean)
            else:
                columns = np.empty((len(theta) + 1, len(outcome)))  # the residual, and minus its derivative
                np.subtract(untreated, mean, out=columns[0])
                np.multiply(mean, b, out=columns[1 : q + 1])
                np.multiply(mean if raw else untreated, exposure, out=columns[q + 1 :])
                sums = _by_participant(instruments, columns, counts)
                scores = sums[:, :, :1]
                if variance == "cluster":
                    scores = np.linalg.solve(np.eye(len(theta)) + sums[:, :, 1:] @ inverse, scores)
                scores = scores[:, :, 0].T
    except np.linalg.LinAlgError:
        return None
    influence = inverse[q:] @ scores / s_scale
    return theta[q:] / s_scale[:, 0], influence @ influence.T


def _root_mean_square(matrix: Floats) -> Floats:
    scale = np.sqrt(np.vecdot(matrix, matrix) / matrix.shape[1])
    return np.where(scale > 0, scale, 1.0)[:, None]


def _root(b: Floats, exposure: Floats, instruments: Floats, outcome: Floats) -> tuple[Floats, Floats] | None:
    """θ = (α, β) and J, by Newton's method with step halving. Only exposed rows with an event depend on β."""
    q, moving = len(b), np.flatnonzero((outcome != 0) & exposure.any(axis=0))
    s, weighted = exposure.take(moving, axis=1), instruments.take(moving, axis=1) * outcome[moving]
    constant = instruments @ outcome - weighted.sum(axis=1)

    def equations(theta: Floats) -> tuple[Floats, Floats, Floats]:
        mean, removed = np.exp(np.dot(theta[:q], b)), np.exp(np.dot(-theta[q:], s))
        return constant + weighted @ removed - instruments @ mean, mean, removed

    theta = np.zeros(len(instruments))
    theta[:q] = np.linalg.lstsq(b @ b.T, b.sum(axis=1) * np.log(outcome.mean()), rcond=1e-14)[0]
    value, mean, removed = equations(theta)
    for _ in range(ITERATIONS):
        jacobian = -np.hstack([instruments @ (mean * b).T, weighted @ (removed * s).T])
        if not np.isfinite(jacobian).all():
            return None
        step, before = np.linalg.lstsq(jacobian, -value, rcond=1e-13)[0], value @ value
        if abs(step).max() < 1e-9:
            return (theta + step, jacobian) if abs(value).max() < 1e-6 * outcome.sum() else None
        value, mean, removed = equations(theta + step)
        while not value @ value < before and abs(step).max() > 1e-9:
            step /= 2
            value, mean, removed = equations(theta + step)
        theta += step
    return None


def _by_participant(left: Floats, right: Floats, counts: Ints) -> Floats:
    """Σ_t left right' for each participant: (participants, len(left), len(right))."""
    stops = np.cumsum(counts)
    if stops[-1] < LONG_RECORD * len(counts):
        return np.array([np.add.reduceat(row * right, stops - counts, axis=1) for row in left]).transpose(2, 0, 1)
    spans = map(slice, (stops - counts).tolist(), stops.tolist())
    return np.array([left[:, own] @ right[:, own].T for own in spans])
