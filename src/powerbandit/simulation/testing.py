"""The planned analyses, run on a batch of trials as their decisions are made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Floats, Ints, copy_row, kernel
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import diagonal
from powerbandit.inference.least_squares import fit_sums
from powerbandit.inference.sums import Inputs, add_products, arm_rows, centered_rows
from powerbandit.inference.wald import joint_test
from powerbandit.study.model import PlannedAnalysis

BLOCK = 8


class Books(NamedTuple):
    """Every analysis's numbers, one analysis below another. The batch is the last axis."""

    running: Floats
    """Its sums, and then the rows and the weights of an even and an odd step. They are summed two at a time."""
    kept: Floats
    """The rows and then the weights of every step, for a martingale test, which reads them twice."""
    places: Ints
    """For each analysis: its regressors, and where it begins in `running` and in `kept`, or −1 if it keeps nothing."""
    steps: int


@kernel
def pages(books: Books, which: int) -> tuple[Floats, Floats, Floats]:
    """An analysis's sums, and its two steps' rows and weights."""
    k, running = books.places[which, 0], books.running[books.places[which, 1] :]
    rows, weights = k * (k + 3) // 2, k * (k + 3) // 2 + 2 * (k + 1)
    return running[:rows], running[rows:weights].reshape(2, k + 1, running.shape[1]), running[weights : weights + 2]


@kernel
def post(books: Books, which: int, step: int, origin: int) -> None:
    """Take in a step's rows, once they are filled. `running` holds the lanes of `kept` from `origin` on."""
    sums, rows, weights = pages(books, which)
    (_, width, size), kept = rows.shape, books.places[which, 2]
    if step % 2:
        add_products(sums, rows, weights)
    elif step == books.steps - 1:
        add_products(sums, rows[:1], weights[:1])
    if kept >= 0:
        for i in range(width):
            copy_row(books.kept[kept + step * width + i, origin:], rows[step % 2, i], size)
        copy_row(books.kept[kept + books.steps * width + step, origin:], weights[step % 2], size)


@kernel
def _zeros(rows: int, size: int) -> Floats:
    """Numba aligns its arrays for vector loads, and NumPy does not."""
    return np.zeros((rows, size))


class RunningAnalyses:
    def __init__(self, analyses: Sequence[PlannedAnalysis], trials: int, size: int, steps: int) -> None:
        self.analyses, self.trials = analyses, trials
        places, running, kept = [], 0, 0
        for analysis in analyses:
            k, keeps = analysis.k + analysis.controls.marked, analysis.variance == "martingale"
            places.append((k, running, kept if keeps else -1))
            running, kept = running + k * (k + 3) // 2 + 2 * (k + 2), kept + keeps * steps * (k + 2)
        self.books = Books(_zeros(running, size), np.empty((kept, size)), np.array(places, dtype=np.int64), steps)
        self.pages = [pages(self.books, which) for which in range(len(analyses))]

    def add(self, which: int, step: int, inputs: Inputs) -> None:
        fill = centered_rows if len(self.analyses[which].treatments) == 1 else arm_rows
        _, rows, weights = self.pages[which]
        fill(inputs, rows[step % 2], weights[step % 2])
        post(self.books, which, step, 0)

    def p_values(self, which: int) -> dict[str, Floats]:
        """For each test, every trial's p-value. It is NaN where a real analysis would have to refuse the trial."""
        analysis, sums, (k, _, first) = self.analyses[which], self.pages[which][0], self.books.places[which].tolist()
        steps = self.books.steps * (first >= 0)
        rows, weights = np.split(self.books.kept[first : first + steps * (k + 2)], [steps * (k + 1)])
        rows = rows.reshape(steps, k + 1, sums.shape[1])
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
