"""The paper's test, whose covariance is averaged over all the simulated trials. No real trial can run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from powerbandit import Logs

TRIALS_AT_ONCE = 16
RESAMPLES = 100


class Fits(NamedTuple):
    """Weighted least squares in each trial, which is the first axis."""

    theta: Any
    gram: Any
    middle: Any
    """The sum over participants of each one's score times its transpose."""

    @classmethod
    def joined(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def split(self, count: int) -> list["Fits"]:
        return [Fits(*part) for part in zip(*(np.array_split(each, count) for each in self), strict=True)]


@dataclass(frozen=True, eq=False)
class PooledTest:
    """The regressors are the columns of `baseline`, then πZ if `with_prob`, then (A − π)Z. Weights are 1/(π(1 − π))."""

    z: Any
    baseline: Any
    with_prob: bool

    def __call__(self, logs: Logs) -> Fits:
        starts = range(0, len(logs.prob), TRIALS_AT_ONCE)
        return Fits.joined([self._fit(logs, slice(at, at + TRIALS_AT_ONCE)) for at in starts])

    def _fit(self, logs: Logs, trials: slice) -> Fits:
        """Each block of regressors is a multiplier times features of the day, so participants are summed first."""
        prob, outcome = logs.prob[trials], logs.outcome[trials]
        variance = prob * (1 - prob)
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        multipliers = [np.ones_like(prob), *[prob] * self.with_prob, logs.action[trials] - prob]
        features = [self.baseline.reshape(len(self.z), -1), *[self.z] * (len(multipliers) - 1)]
        weighted = [weights * multiplier for multiplier in multipliers]
        blocks: list[list[Any]] = [[None] * len(features) for _ in features]
        for i, j in combinations_with_replacement(range(len(features)), 2):
            daily = np.einsum("snt,snt->st", weighted[i], multipliers[j])
            blocks[i][j] = np.tensordot(daily, features[i][:, :, None] * features[j][:, None, :], 1)
            blocks[j][i] = blocks[i][j].transpose(0, 2, 1)
        gram = np.block(blocks)
        moments = [np.einsum("snt,snt->st", w, outcome) @ f for w, f in zip(weighted, features, strict=True)]
        theta = np.linalg.solve(gram, np.hstack(moments)[:, :, None])[:, :, 0]
        residual, edges = outcome.copy(), np.cumsum([f.shape[1] for f in features[:-1]])
        for multiplier, f, part in zip(multipliers, features, np.hsplit(theta, edges), strict=True):
            residual -= multiplier * (part @ f.T)[:, None]
        scores = np.concatenate([(w * residual) @ f for w, f in zip(weighted, features, strict=True)], axis=2)
        return Fits(theta, gram, scores.transpose(0, 2, 1) @ scores)

    def rejection_rate(self, fits: Fits) -> tuple[float, float]:
        """The share of the trials that reject, and the variance of that share.

        The trials share one covariance, whose own noise moves all their verdicts together. So the variance is the
        bootstrap's over trials, and never less than the binomial one.
        """
        trials = len(fits.theta)
        resampled = np.random.default_rng(0).multinomial(trials, np.full(trials, 1 / trials), RESAMPLES)
        rate, *others = self._rates(fits, np.vstack([np.ones(trials), resampled]))
        inside = np.clip(rate, 1 / trials, 1 - 1 / trials)
        return float(rate), float(max(np.var(others, ddof=1), inside * (1 - inside) / trials))

    def _rates(self, fits: Fits, counts: Any) -> Any:
        """The rejection rate under each row of `counts`, which says how often each trial is taken.

        The statistic uses the δ block of the inverse covariance, where it should use the inverse of the δ block.
        """
        p = self.z.shape[1]
        gram, middle, delta = (
            np.tensordot(counts, fits.gram, 1),
            np.tensordot(counts, fits.middle, 1),
            fits.theta[:, -p:],
        )
        precision = (gram @ np.linalg.solve(middle, gram))[:, -p:, -p:] / len(delta)
        statistic = np.tensordot(precision, delta[:, :, None] * delta[:, None, :], ((1, 2), (1, 2)))
        return (counts * (statistic > special.chdtri(p, 0.05))).sum(axis=1) / len(delta)
