"""A planned analysis, run on a batch of trials as their decisions are made."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import diagonal
from powerbandit.inference.least_squares import fit_sums
from powerbandit.inference.sums import Inputs, add_centered, add_products, arm_rows, centered_rows, empty_sums
from powerbandit.inference.wald import joint_test
from powerbandit.study.model import PlannedAnalysis

BLOCK = 8


class RunningAnalysis:
    """Decisions are summed as they come. The martingale test reads its rows twice, so there they are kept."""

    def __init__(self, analysis: PlannedAnalysis, trials: int, size: int, steps: int) -> None:
        self.analysis, self.trials = analysis, trials
        self.regressors = analysis.k + analysis.controls.marked
        kept = steps if analysis.variance == "martingale" else 2 * (len(analysis.treatments) > 1)
        self.rows, self.weights = np.empty((kept, self.regressors + 1, size)), np.empty((kept, size))
        self.sums = empty_sums(self.regressors, size)
        self.filled = 0
        self.waiting: Inputs | None = None

    def add(self, inputs: Inputs) -> None:
        if len(self.rows):
            if self.filled == len(self.rows):
                add_products(self.sums, self.rows, self.weights)
                self.filled = 0
            fill = centered_rows if len(self.analysis.treatments) == 1 else arm_rows
            fill(inputs, self.rows[self.filled], self.weights[self.filled])
            self.filled += 1
        elif self.waiting is None:
            self.waiting = inputs
        else:
            add_centered(self.sums, (self.waiting, inputs))
            self.waiting = None

    def p_values(self) -> dict[str, Floats]:
        """For each test, every trial's p-value. It is NaN where a real analysis would have to refuse the trial."""
        analysis, k = self.analysis, self.regressors
        if self.waiting is not None:
            add_centered(self.sums, (self.waiting, (*self.waiting[:-1], np.zeros_like(self.waiting[-1]))))
        elif self.filled:
            add_products(self.sums, self.rows[: self.filled], self.weights[: self.filled])
        if not np.isfinite(self.sums.sum()):
            raise InputError("A simulated outcome or term was not a finite number. Check the study's arithmetic.")
        blocks = ((self.rows[at : at + BLOCK], self.weights[at : at + BLOCK]) for at in range(0, len(self.rows), BLOCK))
        effects, covariance = fit_sums(self.sums, k, analysis.controls.width, self.trials, analysis.variance, blocks)
        took_part = self.sums[diagonal(k)].any(axis=0)
        df = took_part.reshape(self.trials, -1).sum(axis=1) - analysis.k
        return {
            name: np.where(
                df > 0, joint_test(effects[:, at], covariance[:, at][:, :, at], df, analysis.variance)[1], np.nan
            )
            for name, at in analysis.tests().items()
        }
