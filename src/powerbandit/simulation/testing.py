"""A planned analysis, run on a batch of trials as their decisions are made."""

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import diagonal
from powerbandit.inference.least_squares import fit_sums
from powerbandit.inference.sums import add_products, arm_rows, centered_rows, empty_sums
from powerbandit.inference.wald import joint_test
from powerbandit.study.model import PlannedAnalysis

BUFFERED_STEPS = 2


class RunningAnalysis:
    def __init__(self, analysis: PlannedAnalysis, trials: int, size: int, steps: int) -> None:
        self.analysis, self.trials = analysis, trials
        self.regressors = analysis.k + analysis.controls.marked
        kept = steps if analysis.variance == "martingale" else BUFFERED_STEPS  # that test reads the rows twice
        self.rows, self.weights = np.empty((kept, self.regressors + 1, size)), np.empty((kept, size))
        self.sums = empty_sums(self.regressors, size)
        self.filled = 0

    def add(
        self, controls: Floats, moderators: Floats, action: Floats, prob: Floats, outcome: Floats, used: Flags
    ) -> None:
        if self.filled == len(self.rows):
            add_products(self.sums, self.rows, self.weights)
            self.filled = 0
        fill = centered_rows if prob.ndim == 1 else arm_rows
        fill(controls, moderators, action, prob.T, outcome, used, self.rows[self.filled], self.weights[self.filled])
        self.filled += 1

    def p_values(self) -> dict[str, Floats]:
        """For each test, every trial's p-value. It is NaN where a real analysis would have to refuse the trial."""
        analysis, k = self.analysis, self.regressors
        add_products(self.sums, self.rows[: self.filled], self.weights[: self.filled])
        if not np.isfinite(self.sums.sum()):
            raise InputError("A simulated outcome or term was not a finite number. Check the study's arithmetic.")
        blocks = ((self.rows[at : at + 8], self.weights[at : at + 8]) for at in range(0, len(self.rows), 8))
        effects, covariance = fit_sums(self.sums, k, analysis.controls.width, self.trials, analysis.variance, blocks)
        took_part = self.sums[diagonal(k)].any(axis=0)
        df = took_part.reshape(self.trials, -1).sum(axis=1) - analysis.k
        return {
            name: np.where(
                df > 0, joint_test(effects[:, at], covariance[:, at][:, :, at], df, analysis.variance)[1], np.nan
            )
            for name, at in analysis.tests().items()
        }
