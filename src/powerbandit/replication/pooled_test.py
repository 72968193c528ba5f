"""The paper's test, whose covariance is averaged over all the simulated trials. No real trial can run it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit import Logs

TRIALS_AT_ONCE = 16


@dataclass(frozen=True, eq=False)
class PooledTest:
    """The controls are the columns of `baseline`, and then πZ if `with_prob`."""

    z: Any
    baseline: Any
    with_prob: bool

    def __call__(self, logs: Logs) -> tuple[Any, Any, Any]:
        """Each trial's θ̂, and the sums over trials of G and of the sandwich's middle."""
        parts = [self._fit(logs, slice(at, at + TRIALS_AT_ONCE)) for at in range(0, len(logs.prob), TRIALS_AT_ONCE)]
        return _merged(parts)

    def _fit(self, logs: Logs, trials: slice) -> tuple[Any, Any, Any]:
        prob, outcome = logs.prob[trials], logs.outcome[trials]
        variance = prob * (1 - prob)
        weights = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        multipliers = [prob] * self.with_prob + [logs.action[trials] - prob]
        columns = [*np.atleast_2d(self.baseline.T), *(multiplier * z for multiplier in multipliers for z in self.z.T)]
        x = np.stack([np.broadcast_to(column, prob.shape) for column in columns], axis=1)
        weighted = x * weights[:, None]
        flat, flat_weighted = x.reshape(*x.shape[:2], -1), weighted.reshape(*x.shape[:2], -1)
        gram = flat_weighted @ flat.transpose(0, 2, 1)
        theta = np.linalg.solve(gram, flat_weighted @ outcome.reshape(len(x), -1, 1))[:, :, 0]
        scores = np.einsum("sknt,snt->skn", weighted, outcome - np.einsum("sknt,sk->snt", x, theta))
        return theta, gram.sum(axis=0), np.einsum("sin,sjn->ij", scores, scores)

    def rejection_rate(self, collected: Sequence[tuple[Any, Any, Any]]) -> float:
        """The statistic uses the δ block of the inverse covariance, where it should use the inverse of the δ block."""
        theta, gram, middle = _merged(collected)
        p = self.z.shape[1]
        precision = (gram @ np.linalg.solve(middle, gram))[-p:, -p:] / len(theta)
        statistic = np.einsum("si,ij,sj->s", theta[:, -p:], precision, theta[:, -p:])
        return float(np.mean(statistic > special.chdtri(p, 0.05)))


def _merged(parts: Sequence[tuple[Any, Any, Any]]) -> tuple[Any, Any, Any]:
    thetas, grams, middles = zip(*parts, strict=True)
    return np.concatenate(thetas), sum(grams), sum(middles)
