"""The statistic of the re-randomization test, and what follows from its values in the replays.

The regressors of the `centered` estimator are recombined, so that the tested contrasts are some of their coefficients.
The others are fitted by weighted least squares, and taken out of the outcome and of the tested regressors. With u_n
each participant's sum of weight × tested regressors × residual,

    statistic = (Σ u_n)' (Σ u_n u_n')⁻¹ (Σ u_n)

If treatment changes nothing, the observed statistic and those of R replays of the randomization are exchangeable, so
(1 + replays at least as large) / (R + 1) is an exact p-value (Simon and Simon 2011; Ham and Qiu 2022). Studentizing by
participant keeps it about right when personal effects vary around zero.

One term's interval holds each δ₀ that its statistic does not reject once δ₀ × regressor is taken from the outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from powerbandit.arrays import Floats
from powerbandit.compiler.batch import sum_by_trial
from powerbandit.inference.cholesky import diagonal, factor, positions, triangle
from powerbandit.inference.least_squares import PIVOT_TOLERANCE
from powerbandit.inference.wald import quadratic_form

TIE = 1e-9
"""Statistics this close, in proportion, differ only by rounding."""


class Pivot(NamedTuple):
    """One term's statistic as a function of δ₀. With u_n − δ₀ g_n the scores, these are Σu, Σg, Σu², Σug and Σg²."""

    u: Floats
    g: Floats
    uu: Floats
    ug: Floats
    gg: Floats

    @classmethod
    def wald(cls, estimate: Floats, variance: Floats) -> "Pivot":
        """The pivot whose statistic is t²."""
        return cls(estimate, np.ones_like(estimate), variance, np.zeros_like(estimate), np.zeros_like(estimate))

    def statistic(self, effect: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray((self.u - effect * self.g) ** 2 / (self.uu - 2 * effect * self.ug + effect**2 * self.gg))

    def interval(self, critical: Any) -> tuple[Floats, Floats]:
        """The ends of the δ₀ whose statistic is at most `critical`. They are infinite if too few participants count."""
        with np.errstate(all="ignore"):
            a, b = self.g**2 - critical * self.gg, self.u * self.g - critical * self.ug
            root = np.sqrt(np.maximum(b * b - a * (self.u**2 - critical * self.uu), 0.0))
            return np.where(a > 0, (b - root) / a, -np.inf), np.where(a > 0, (b + root) / a, np.inf)


@dataclass(frozen=True, eq=False)
class Scores:
    """Arrays are (trials, tested terms, participants)."""

    scores: Floats
    slopes: Floats
    """For a single term: how much u_n falls for each unit of δ₀."""

    def form(self) -> Floats:
        """The statistic of each trial; NaN where nothing can be tested."""
        return quadratic_form(self.scores.sum(axis=2), self.scores @ self.scores.mT)

    def statistic(self) -> Floats:
        """For each trial; 0 where nothing can be tested."""
        return np.nan_to_num(self.form())

    def pivot(self) -> Pivot:
        u, g = self.scores[:, 0], self.slopes[:, 0]
        return Pivot(*(each.sum(axis=1) for each in (u, g, u * u, u * g, g * g)))


def scores_of(sums: Floats, k: int, trials: int, tested: Sequence[int]) -> Scores:
    """`contrast_scores` for the coefficients at these positions among the k regressors."""
    return contrast_scores(sums, k, trials, np.eye(k)[list(tested)])


def contrast_scores(sums: Floats, k: int, trials: int, matrix: Floats) -> Scores:
    """For the null Lδ = 0, from each participant's sums of `inference.sums`. δ are the last of the k coefficients."""
    tested, others = _split(k, *map(tuple, matrix.tolist()))
    totals = sum_by_trial(sums, trials)
    gram = np.vstack([totals, np.zeros(trials)])[positions(k + 1)]  # Σ weight × y² is not kept, and is not needed
    targets = np.vstack([tested, np.eye(k + 1)[k]])
    combinations = np.repeat(targets[..., None], trials, axis=2)  # each less its fit on the others
    if len(others):
        with_others = np.tensordot(others, gram, 1)
        packed = (others @ with_others)[triangle(len(others))]
        cholesky = factor(packed, len(others), PIVOT_TOLERANCE * packed[diagonal(len(others))])
        for combination, target in zip(combinations, targets, strict=True):
            combination -= others.T @ cholesky.solve(target @ with_others)
    rows, columns = (each[:-1] for each in triangle(k + 1))
    by_trial = sums.reshape(len(sums), trials, -1).transpose(1, 0, 2)

    def crossed(right: Floats) -> Floats:
        left = combinations[:-1]
        weights = left[:, rows] * right[columns] + (rows != columns)[:, None] * left[:, columns] * right[rows]
        return np.asarray(weights.transpose(2, 0, 1) @ by_trial)

    scores = crossed(combinations[-1])
    return Scores(scores, crossed(combinations[0]) if len(tested) == 1 else np.zeros_like(scores))


@lru_cache(maxsize=256)
def _split(k: int, *rows: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Combinations of [regressors, outcome] whose coefficients are Lθ; and those that stay free under the null.

    For one row c with its largest weight at j, they are X_j / c_j; and X_i − X_j c_i / c_j for every other i.
    """
    matrix = np.pad(rows, ((0, 0), (k - len(rows[0]), 0)))
    chosen = np.sort(linalg.qr(matrix, mode="r", pivoting=True)[1][: len(matrix)])
    tested = np.zeros((len(matrix), k + 1))
    tested[:, chosen] = np.linalg.inv(matrix[:, chosen]).T
    return tested, np.delete(np.eye(k, k + 1) - matrix.T @ tested, chosen, axis=0)


def at_least(replayed: Floats, observed: Any) -> Any:
    return replayed >= observed * (1 - TIE * np.sign(observed))


def most_exceeding(replays: int, alpha: float) -> int:
    """The test rejects if no more of the replays than this reach the observed statistic."""
    return int(alpha * (replays + 1) * (1 + TIE)) - 1


def critical_value(replayed: Floats, alpha: float) -> Any:
    """The test rejects a statistic above this. Replays are the last axis; with too few of them it is infinite."""
    allowed = most_exceeding(replayed.shape[-1], alpha)
    return np.sort(replayed)[..., -1 - allowed] if allowed >= 0 else np.full(replayed.shape[:-1], np.inf)


def squared_t(statistic: Any, participants: Any) -> Any:
    """The t² that goes with a statistic, were all participants equally informative.

    It lets an estimator other than `centered` take the critical value of its intervals from the same replays.
    """
    with np.errstate(all="ignore"):
        return np.where(statistic < participants, (participants - 1) / (participants / statistic - 1), np.inf)
