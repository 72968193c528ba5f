"""Weighted least squares from each participant's sums, for one real trial or a batch of simulated ones."""

from collections.abc import Callable

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import per_participant, sum_by_trial
from powerbandit.inference.cholesky import diagonal, factor, positions
from powerbandit.inference.estimator import Design, Estimate, Rows
from powerbandit.inference.sums import sums_by_participant
from powerbandit.inference.variances import Variance

PIVOT_TOLERANCE = 1e-11

TrialRows = Callable[[int], tuple[Floats, Floats]]
"""A trial's rows and their weights, by its number. Only a variance over single decisions needs them."""


class LeastSquares:
    """Each trial fitted alone; a `Sandwich`. `sums` has a column for each participant, trial after trial.

    The first q of the k regressors are controls. One that adds nothing is skipped. An effect that adds nothing makes
    that trial's answers NaN.
    """

    def __init__(self, sums: Floats, k: int, q: int, trials: int, rows: TrialRows | None = None) -> None:
        self.sums, self.k, self.q, self.trials, self.rows = sums, k, q, trials, rows
        self.totals = sum_by_trial(sums, trials)
        self.least = PIVOT_TOLERANCE * self.totals[diagonal(k)]
        self.theta = self._solve(self.totals, self.totals[-k:], self.least)
        self.effects = self.theta[q:].T

    def bread(self) -> Floats:
        units = np.repeat(np.eye(self.k)[self.q :, :, None], self.trials, axis=2)
        return np.array([self._solve(self.totals, unit, self.least) for unit in units]).transpose(2, 0, 1)

    def participant_scores(self) -> Floats:
        return self._by_trial(self._scores())

    def decision_meat(self) -> Floats:
        assert self.rows is not None
        meat = []
        for trial, theta in enumerate(self.theta.T):
            rows, weights = self.rows(trial)
            scores = rows[:-1] * (weights * (rows[-1] - theta @ rows[:-1]))
            meat.append(scores @ scores.T)
        return np.array(meat)

    def left_out_influence(self) -> Floats:
        size, k = self.sums.shape[1], self.k
        others = per_participant(self.totals[:-k], size)
        others -= self.sums[:-k]
        return self._by_trial(self._solve(others, self._scores(), per_participant(self.least, size), self.q))

    def _scores(self) -> Floats:
        theta = per_participant(self.theta, self.sums.shape[1])
        fitted = [np.einsum("jn,jn->n", self.sums[at], theta) for at in positions(self.k)]
        return np.asarray(self.sums[-self.k :] - fitted)

    def _solve(self, packed: Floats, right: Floats, least: Floats, first: int = 0) -> Floats:
        cholesky = factor(packed, self.k, least)
        return np.where(np.all(cholesky.inverse_diagonal[self.q :], axis=0), cholesky.solve(right, first), np.nan)

    def _by_trial(self, values: Floats) -> Floats:
        return values.reshape(len(values), self.trials, -1).transpose(1, 0, 2)


def design_sums(design: Design, rows: Rows) -> Floats:
    """Each participant's `inference.sums`. The design of a long log is never held whole."""
    return np.concatenate([sums_by_participant(*design(each), each.counts) for each in rows.blocks()], axis=1)


def fit_design(design: Design, rows: Rows, variance: Variance) -> Estimate:
    """One trial's effects and their covariance."""
    q, sums = len(rows.controls), design_sums(design, rows) if rows.sums is None else rows.sums
    fit = LeastSquares(sums, q + (rows.arms - 1) * len(rows.moderators), q, 1, lambda trial: design(rows))
    return fit.effects[0], variance.covariance(fit)[0]
