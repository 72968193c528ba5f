"""A planned analysis, run on a batch of trials as their decisions are made."""

from typing import NamedTuple

import numpy as np

from powerbandit.arrays import TILE, Floats, kernel
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import diagonal
from powerbandit.inference.least_squares import fit_sums
from powerbandit.inference.sums import Inputs, add_products, add_tile, arm_rows, centre_tile, empty_sums
from powerbandit.inference.wald import joint_test
from powerbandit.study.model import PlannedAnalysis

BLOCK = 8


class Ledger(NamedTuple):
    """A step's rows go in at `step % len(rows)`, and each pair of steps is added to the sums."""

    sums: Floats
    rows: Floats
    weights: Floats


@kernel
def enter(ledger: Ledger, step: int, inputs: Inputs, origin: int) -> None:
    """Enter a two-arm decision, for the lanes from `origin` on."""
    sums, rows, weights = ledger
    at, size = step % len(rows), len(inputs[2])
    for start in range(0, size, TILE):
        stop = min(start + TILE, size)
        centre_tile(inputs, rows[at], weights[at], start, stop, origin)
        if at % 2:
            add_tile(sums, rows[at - 1 : at + 1], weights[at - 1 : at + 1], origin + start, origin + stop)


class RunningAnalysis:
    """Decisions are summed as they come. The martingale test reads its rows twice, so there they are all kept."""

    def __init__(self, analysis: PlannedAnalysis, trials: int, size: int, steps: int) -> None:
        self.analysis, self.trials, self.steps = analysis, trials, steps
        self.regressors = k = analysis.k + analysis.controls.marked
        kept = steps if analysis.variance == "martingale" else 2
        self.ledger = Ledger(empty_sums(k, size), np.empty((kept, k + 1, size)), np.empty((kept, size)))

    def add(self, step: int, inputs: Inputs) -> None:
        if len(self.analysis.treatments) == 1:
            enter(self.ledger, step, inputs, 0)
            return
        sums, rows, weights = self.ledger
        at = step % len(rows)
        arm_rows(inputs, rows[at], weights[at])
        if at % 2:
            add_products(sums, rows[at - 1 : at + 1], weights[at - 1 : at + 1])

    def p_values(self) -> dict[str, Floats]:
        """For each test, every trial's p-value. It is NaN where a real analysis would have to refuse the trial."""
        analysis, k, (sums, rows, weights) = self.analysis, self.regressors, self.ledger
        if self.steps % 2:
            at = (self.steps - 1) % len(rows)
            add_products(sums, rows[at : at + 1], weights[at : at + 1])
        if not np.isfinite(sums.sum()):
            raise InputError("A simulated outcome or term was not a finite number. Check the study's arithmetic.")
        blocks = ((rows[at : at + BLOCK], weights[at : at + BLOCK]) for at in range(0, len(rows), BLOCK))
        effects, covariance = fit_sums(sums, k, analysis.controls.width, self.trials, analysis.variance, blocks)
        took_part = sums[diagonal(k)].any(axis=0)
        df = took_part.reshape(self.trials, -1).sum(axis=1) - analysis.k
        return {
            name: np.where(
                df > 0, joint_test(effects[:, at], covariance[:, at][:, :, at], df, analysis.variance)[1], np.nan
            )
            for name, at in analysis.tests().items()
        }
