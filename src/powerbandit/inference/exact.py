"""Which statistic the re-randomization test takes for a hypothesis.

The score statistic of `inference.rerandomization` is about differences. On the ratio scale it answers the question only
if the null says that some arms have equal means. The mean of two log ratios can be 0 when that of the differences is
not, and a ratio can be the same in two contexts whose differences are not. So there are three cases:

- The null is the same for differences: the score statistic.
- The effects are constant: the contrast of the logs of the arms' means, studentized by participant. It too is a
  function of the sums, so the test stays exact.
- Otherwise: the estimator's own Wald statistic, against the replays' score statistics. Both tend to one distribution,
  so the test is approximate.
"""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.cholesky import positions
from powerbandit.inference.estimator import Scale
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.inference.least_squares import LeastSquares
from powerbandit.inference.rerandomization import Scores, contrast_scores
from powerbandit.inference.wald import standardized

UNTESTABLE = -np.inf
"""The statistic where there is no test. No critical value is below it."""


@dataclass(frozen=True, eq=False)
class ExactStatistic:
    """Large values speak against the null. A one-sided statistic is a signed root, and may be negative."""

    hypothesis: Hypothesis
    scale: Scale
    constant: bool
    """Whether the only moderator is the intercept, and the first control is too."""

    @property
    def exact(self) -> bool:
        """If so, the trial's own statistic is `from_sums`, as its replays' always are. If not, it is `from_fit`."""
        return self._about_differences or self.constant

    @property
    def _about_differences(self) -> bool:
        return self.scale.additive or self.hypothesis.on_any_scale

    def from_sums(self, sums: Floats, k: int, trials: int, shift: float = 0.0) -> Floats:
        """Each trial's, from its participants' `inference.sums` of k regressors. `shift` was taken from the outcome."""
        if self.constant and not self._about_differences:
            scores = _log_contrast(sums, k, trials, self.hypothesis.matrix[0], shift)
        else:
            scores = contrast_scores(sums, k, trials, self.hypothesis.matrix)
        statistic, direction = scores.form(), self.hypothesis.direction
        if direction:
            statistic = np.sign(direction * scores.scores[:, 0].sum(axis=1)) * np.sqrt(statistic)
        return np.where(np.isnan(statistic), UNTESTABLE, statistic)

    def from_fit(self, effects: Floats, covariance: Floats, participants: Ints | int) -> Floats:
        """The score statistic that goes with each trial's Wald statistic. It undoes `rerandomization.squared_t`."""
        wald = standardized(self.hypothesis, effects, covariance)
        if self.hypothesis.direction:
            statistic = wald * np.sqrt(participants / (participants - 1 + wald**2))
        else:
            statistic = wald * participants / (participants - 1 + wald)
        return np.where(np.isnan(statistic), UNTESTABLE, statistic)


def _log_contrast(sums: Floats, k: int, trials: int, weights: Floats, shift: float) -> Scores:
    """Each participant's part of Σ l_a log(μ_a / μ₀): their share of it, plus their influence by the delta method.

    The arms' means μ differ by the `centered` estimator's effects δ, and average to the weighted mean of Y − c'δ.
    """
    q, arms, with_intercept = k - len(weights), len(weights) + 1, positions(k + 1)[0]
    fit, by_trial = LeastSquares(sums, k, q, trials), sums.reshape(len(sums), trials, -1)
    with np.errstate(all="ignore"):
        total = by_trial[0].sum(axis=1, keepdims=True)
        share, centred = by_trial[0] / total, by_trial[with_intercept[q:k]] / total
        adjusted = by_trial[with_intercept[k]] / total - np.einsum("ta,atn->tn", fit.effects, centred)
        mean, effects = adjusted.sum(axis=1, keepdims=True), np.pad(fit.effects, ((0, 0), (1, 0)))
        means = shift + mean + effects - effects.mean(axis=1, keepdims=True)
        means = np.where(means > 1e-9 * abs(shift + mean), means, np.nan)
        every_arm = np.append(-weights.sum(), weights)
        by_arm = every_arm / means
        by_mean = by_arm.sum(axis=1, keepdims=True)
        by_effect = by_arm[:, 1:] - by_mean * (1 / arms + centred.sum(axis=2).T)
        influence = (by_effect[:, None] @ fit.bread() @ fit.participant_scores())[:, 0]
        influence += by_mean * (adjusted - mean * share)
        return Scores((influence + (np.log(means) @ every_arm)[:, None] * share)[:, None], share[:, None])
