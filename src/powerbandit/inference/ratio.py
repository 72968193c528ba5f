"""The estimating equations that the estimators on the log ratio scale share, and their sandwich covariance.

    Σ d (Y exp(−S'β) − exp(B'α)) = 0

S is the exposure, the moderators times the action or the centred action, and d the instruments. With J the derivative
of that sum and u_n participant n's share of it, the covariance is J⁻¹ (Σ u_n u_n') J⁻ᵀ. The small-sample correction
replaces u_n by (I − C_n J⁻¹)⁻¹ u_n, where C_n = Σ_t d (∂r/∂θ)' for the estimator's own residual r.
"""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.estimator import Estimate
from powerbandit.inference.variances import Variance

ITERATIONS = 100
LAST_STEP = 3e-6
"""Newton's method squares the error, so about 1e-11 is left after a step this small."""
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
            if (theta := _root(b, exposure, instruments, outcome)) is None:
                return None
            effect = np.dot(theta[q:], exposure)
            if max(effect.max(), -effect.min()) > LARGEST_LOG:
                return None
            untreated, mean = outcome * np.exp(-effect), np.exp(np.dot(theta[:q], b))
            covariance = variance.covariance(_Solved(b, exposure, instruments, untreated, mean, counts, raw))[0]
    except np.linalg.LinAlgError:
        return None
    return theta[q:] / s_scale[:, 0], covariance / (s_scale * s_scale.T)


class _Solved:
    """The equations at their root; a `Sandwich` for one trial, with G = −J."""

    def __init__(
        self, b: Floats, exposure: Floats, instruments: Floats, untreated: Floats, mean: Floats, counts: Ints, raw: bool
    ) -> None:
        self.q, self.instruments, self.residual = len(b), instruments, untreated - mean
        columns = np.empty((len(instruments) + 1, len(mean)))  # the residual, and minus its derivative
        columns[0] = self.residual
        np.multiply(mean, b, out=columns[1 : self.q + 1])
        np.multiply(mean if raw else untreated, exposure, out=columns[self.q + 1 :])
        sums = _by_participant(instruments, columns, counts)
        self.scores, self.own = sums[:, :, :1], sums[:, :, 1:]
        total = np.hstack([self.own[:, :, : self.q].sum(axis=0), _products(instruments, untreated * exposure)])
        self.inverse = np.linalg.pinv(total, rcond=1e-13)

    def bread(self) -> Floats:
        return self.inverse[None, self.q :]

    def participant_scores(self) -> Floats:
        return self.scores.T

    def decision_meat(self) -> Floats:
        scores = self.instruments * self.residual
        return (scores @ scores.T)[None]

    def left_out_influence(self) -> Floats:
        return self.bread() @ np.linalg.solve(np.eye(len(self.inverse)) - self.own @ self.inverse, self.scores).T


def _root_mean_square(matrix: Floats) -> Floats:
    scale = np.sqrt(np.vecdot(matrix, matrix) / matrix.shape[1])
    return np.where(scale > 0, scale, 1.0)[:, None]


def _root(b: Floats, exposure: Floats, instruments: Floats, outcome: Floats) -> Floats | None:
    """θ = (α, β), by Newton's method with step halving. Only exposed rows with an event depend on β."""
    q, moving = len(b), np.flatnonzero((outcome != 0) & exposure.any(axis=0))
    s, weighted = exposure.take(moving, axis=1), instruments.take(moving, axis=1) * outcome[moving]
    constant = instruments @ outcome - weighted.sum(axis=1)

    def equations(theta: Floats) -> tuple[Floats, Floats, Floats]:
        mean, removed = np.exp(np.dot(theta[:q], b)), np.exp(np.dot(-theta[q:], s))
        return constant + weighted @ removed - instruments @ mean, mean, removed

    theta = np.zeros(len(instruments))
    theta[:q] = np.linalg.lstsq(_products(b, b), b.sum(axis=1) * np.log(outcome.mean()), rcond=1e-14)[0]
    value, mean, removed = equations(theta)
    for _ in range(ITERATIONS):
        jacobian = -np.hstack([_products(instruments, mean * b), _products(weighted, removed * s)])
        if not np.isfinite(jacobian).all():
            return None
        step, before = np.linalg.lstsq(jacobian, -value, rcond=1e-13)[0], value @ value
        if abs(step).max() < LAST_STEP:
            return theta + step if abs(value + jacobian @ step).max() < 1e-6 * outcome.sum() else None
        value, mean, removed = equations(theta + step)
        while not value @ value < before and abs(step).max() > 1e-9:
            step /= 2
            value, mean, removed = equations(theta + step)
        theta += step
    return None


def _products(left: Floats, right: Floats) -> Floats:
    """left @ right.T. For a few long rows, separate dot products take half the time of a matrix product."""
    return np.vecdot(left[:, None], right) if len(left) * len(right) <= 20 else left @ right.T


def _by_participant(left: Floats, right: Floats, counts: Ints) -> Floats:
    """Σ_t left right' for each participant: (participants, len(left), len(right))."""
    stops = np.cumsum(counts)
    if stops[-1] < LONG_RECORD * len(counts):
        return np.array([np.add.reduceat(row * right, stops - counts, axis=1) for row in left]).transpose(2, 0, 1)
    spans = map(slice, (stops - counts).tolist(), stops.tolist())
    return np.array([left[:, own] @ right[:, own].T for own in spans])
