"""The estimating equations that the estimators on the log ratio scale share, and their sandwich covariance.

    Σ W d (Y exp(−S'β) − exp(B'α)) = 0

S is the exposure, the moderators times the action or the centred action, and d the instruments. With J the derivative
of that sum and u_n participant n's share of it, the covariance is J⁻¹ (Σ u_n u_n') J⁻ᵀ. The small-sample correction
replaces u_n by (I − C_n J⁻¹)⁻¹ u_n, where C_n = Σ_t W d (∂r/∂θ)' for the estimator's own residual r.

A *cell* is a value of (B, S, d). The equations read the data only through each cell's ΣW and ΣWY. In a real trial each
row is a cell. Simulated trials whose terms follow from the time share a few cells, and are solved side by side.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.inference.estimator import Estimate
from powerbandit.inference.variances import Variance

ITERATIONS = 100
LAST_STEP = 3e-6
"""Newton's method squares the error, so about 1e-11 is left after a step this small."""
LARGEST_LOG = 15.0
LONG_RECORD = 1_500
"""From this many products a participant, one matrix product for each beats summing elementwise products."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The terms are (terms, cells)."""

    controls: Floats
    exposure: Floats
    instruments: Floats
    weights: Floats
    """ΣW, as (trials, cells, participants). With `counts` it is (1, cells, 1)."""
    outcomes: Floats
    """ΣWY, likewise."""
    counts: Ints | None = None
    """Where the cells are one trial's rows, sorted by participant: how many each participant has."""

    def by_participant(self, *parts: tuple[Floats, Floats]) -> Floats:
        """Σ d × terms' × values for each (terms, values), side by side: (trials, participants, k, all the terms)."""
        d = self.instruments
        if self.counts is None:
            sums = [values.mT @ (d[:, None] * terms).reshape(-1, d.shape[1]).T for terms, values in parts]
            return np.concatenate([each.reshape(*each.shape[:2], len(d), -1) for each in sums], axis=3)
        right = np.concatenate([terms * values.ravel() for terms, values in parts])
        stops = np.cumsum(self.counts)
        starts = stops - self.counts
        if len(d) * right.size < LONG_RECORD * len(stops):
            return np.array([np.add.reduceat(row * right, starts, axis=1) for row in d]).transpose(2, 0, 1)[None]
        spans = map(slice, starts.tolist(), stops.tolist())
        return np.array([d[:, rows] @ right[:, rows].T for rows in spans])[None]


def fit_ratios(cells: Cells, variance: Variance, *, raw: bool) -> Estimate:
    """Each trial's β and its covariance. They are NaN where the equations have no finite root.

    `raw` says that r is Y − exp(B'α + S'β), and not Y exp(−S'β) − exp(B'α). That matters to the correction alone.
    """
    q, scale = len(cells.controls), _root_mean_square(cells.exposure)
    cells = replace(
        cells,
        controls=cells.controls * (1 / _root_mean_square(cells.controls)),
        exposure=cells.exposure * (1 / scale),
        instruments=cells.instruments * (1 / _root_mean_square(cells.instruments)),
    )
    with np.errstate(all="ignore"):
        theta, solved = _root(cells)
        solved &= abs(theta[:, q:] @ cells.exposure).max(axis=1) <= LARGEST_LOG
        theta[~solved] = 0.0
        covariance = variance.covariance(_Solved(cells, theta, raw))
    solved &= np.isfinite(covariance).all(axis=(1, 2))
    theta[~solved], covariance[~solved] = np.nan, np.nan
    return theta[:, q:] / scale.T, covariance / (scale * scale.T)


def fit_ratio(cells: Cells, variance: Variance, *, raw: bool) -> Estimate | None:
    """`fit_ratios` for one trial; None where there is no finite root."""
    effects, covariance = fit_ratios(cells, variance, raw=raw)
    return None if np.isnan(effects).any() else (effects[0], covariance[0])


class _Solved:
    """The equations at their root; a `Sandwich`, with G = −J."""

    def __init__(self, cells: Cells, theta: Floats, raw: bool) -> None:
        b, s, d = cells.controls, cells.exposure, cells.instruments
        self.q, self.instruments = len(b), d
        fitted = cells.weights * np.exp(theta[:, : self.q] @ b)[..., None]
        untreated = cells.outcomes * np.exp(-theta[:, self.q :] @ s)[..., None]
        self.residual = untreated - fitted
        sums = cells.by_participant(
            (np.ones((1, d.shape[1])), self.residual), (b, fitted), (s, fitted if raw else untreated)
        )
        self.scores, self.shares = sums[..., :1], sums[..., 1:]
        total = [self.shares[..., : self.q].sum(axis=1), _products(d, s, untreated.sum(axis=2))]
        self.inverse = _pseudo_inverse(np.concatenate(total, axis=2))

    def bread(self) -> Floats:
        return self.inverse[:, self.q :]

    def participant_scores(self) -> Floats:
        return self.scores[..., 0].mT

    def decision_meat(self) -> Floats:
        """A participant has at most one decision in a cell."""
        return _products(self.instruments, self.instruments, np.square(self.residual).sum(axis=2))

    def left_out_influence(self) -> Floats:
        k, corrected = self.inverse.shape[1], np.full(self.scores.shape, np.nan)
        leverage = (self.shares.reshape(len(self.shares), -1, k) @ self.inverse).reshape(self.shares.shape)
        for trial, others in enumerate(np.eye(k) - leverage):
            with suppress(np.linalg.LinAlgError):
                corrected[trial] = np.linalg.solve(others, self.scores[trial])
        return np.asarray(self.bread() @ corrected[..., 0].mT)


def _root(cells: Cells) -> tuple[Floats, Flags]:
    """Each trial's θ = (α, β), by Newton's method with step halving; and whether it was found."""
    b, d, q = cells.controls, cells.instruments, len(cells.controls)
    weights, outcomes = cells.weights.sum(axis=2), cells.outcomes.sum(axis=2)
    moving = np.flatnonzero(outcomes.any(axis=0) & cells.exposure.any(axis=0))  # only these depend on β
    s, d_moving, events = (each.take(moving, axis=1) for each in (cells.exposure, d, outcomes))
    constant, total = outcomes @ d.T - events @ d_moving.T, outcomes.sum(axis=1)

    def equations(theta: Floats) -> tuple[Floats, Floats, Floats]:
        fitted, untreated = weights * np.exp(theta[:, :q] @ b), events * np.exp(-theta[:, q:] @ s)
        return constant + untreated @ d_moving.T - fitted @ d.T, fitted, untreated

    theta, searching, solved = np.zeros((len(total), len(d))), total > 0, np.zeros(len(total), dtype=bool)
    flat = np.linalg.lstsq(b @ b.T, b.sum(axis=1), rcond=1e-14)[0]
    theta[searching, :q] = np.outer(np.log(total / weights.sum(axis=1))[searching], flat)
    value, fitted, untreated = equations(theta)
    for _ in range(ITERATIONS):
        slope = np.concatenate([_products(d, b, fitted), _products(d_moving, s, untreated)], axis=2)
        searching &= np.isfinite(slope).all(axis=(1, 2))
        step = np.where(searching[:, None], np.vecdot(_pseudo_inverse(slope), value[:, None]), 0.0)
        last = searching & (abs(step).max(axis=1) < LAST_STEP)
        solved |= last & (abs(value - np.vecdot(slope, step[:, None])).max(axis=1) < 1e-6 * total)
        searching &= ~last
        if not searching.any():
            return theta + step, solved
        before, too_far = np.vecdot(value, value), searching
        while too_far.any():
            value, fitted, untreated = equations(theta + step)
            too_far = searching & ~(np.vecdot(value, value) < before) & (abs(step).max(axis=1) > 1e-9)
            step[too_far] /= 2
        theta += step
    return theta, solved


def _root_mean_square(matrix: Floats) -> Floats:
    scale = np.sqrt(np.vecdot(matrix, matrix) / matrix.shape[1])
    return np.where(scale > 0, scale, 1.0)[:, None]


def _pseudo_inverse(matrices: Floats) -> Floats:
    return np.linalg.pinv(np.where(np.isfinite(matrices), matrices, 0.0), rcond=1e-13)


def _products(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Σ weight × left right' for each trial. For a few long rows, dot products take half a matrix product's time."""
    weighted = weights[:, None] * right
    return np.vecdot(left[:, None], weighted[:, None]) if len(left) * len(right) <= 20 else left @ weighted.mT
