"""A batch of simulated trials, analysed from their decisions: for what running sums cannot give."""

from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Array, Flags, Floats, Ints
from powerbandit.inference.centered import CENTERED
from powerbandit.inference.estimator import Estimate, Estimator, Rows, Timed
from powerbandit.inference.least_squares import LeastSquares
from powerbandit.inference.missing import recording_chances
from powerbandit.inference.sums import centered_row, empty_sums
from powerbandit.inference.variances import Variance


@dataclass(frozen=True, eq=False)
class Decisions:
    """Arrays end in (steps, batch). The batch holds each trial's participants in turn. Every value is finite."""

    trials: int
    controls: Floats
    """(terms, steps, batch); or (terms, steps, 1), if all participants share them."""
    moderators: Floats
    action: Floats
    prob: Floats
    """(arms, steps, batch), control first."""
    outcome: Floats
    weights: Floats
    """0 where the analysis cannot use the decision. Elsewhere it is 1, or the `missing_weights`."""

    @property
    def arms(self) -> int:
        return len(self.prob)

    def sums(self) -> Floats:
        """Each participant's `inference.sums`."""
        b, z = (
            _in_full(terms, self.action.shape).reshape(len(terms), self.action.size)
            for terms in (self.controls, self.moderators)
        )
        prob = self.prob.reshape(self.arms, -1)
        rows, weights = centered_row(b, z, self.action.ravel(), prob, self.outcome.ravel(), self.weights.ravel())
        rows, k = rows.reshape(len(rows), *self.action.shape), len(rows) - 1
        sums = empty_sums(k, self.action.shape[1])
        for i, weighted in enumerate(rows * weights.reshape(self.action.shape)):
            sums[i * (i + 1) // 2 :][: min(i + 1, k)] = np.einsum("sn,jsn->jn", weighted, rows[: min(i + 1, k)])
        return sums

    def usable(self) -> Flags:
        """The decisions that have a weight, and at which every arm had a chance."""
        return np.asarray((self.weights > 0) & (self.prob > 0).all(axis=0))

    def participants(self) -> Ints:
        """How many in each trial have a `usable` decision: its N."""
        return np.asarray(self.usable().any(axis=0).reshape(self.trials, -1).sum(axis=1))

    def rows(self, trial: int, usable: Flags) -> Rows:
        """One trial's `usable` decisions."""
        participants = self.action.shape[1] // self.trials
        members = slice(trial * participants, (trial + 1) * participants)
        used = usable[:, members].T
        counts, kept = used.sum(axis=1), np.flatnonzero(used)

        def of(values: Floats) -> Floats:
            by_participant = _in_full(values, usable.shape)[..., members].swapaxes(-1, -2)
            return by_participant.reshape(*values.shape[:-2], used.size).take(kept, axis=-1)

        b, z, action, prob, outcome = map(of, (self.controls, self.moderators, self.action, self.prob, self.outcome))
        return Rows(b, z, action, prob, outcome, counts[counts > 0], weights=of(self.weights))

    def timed(self) -> Timed | None:
        """The decisions by arm and step. None unless all participants share each step's terms."""
        if not all((terms == terms[..., :1]).all() for terms in (self.moderators, self.controls)):
            return None
        usable, outcome = self.usable(), _by_trial(self.outcome, self.trials)
        weights = np.zeros((self.trials, self.arms, *outcome.shape[1:]))
        for arm, prob in enumerate(self.prob):
            weighted = self.weights * (usable & (self.action == arm)) / np.maximum(prob, 1e-300)
            weights[:, arm] = _by_trial(weighted, self.trials)
        return Timed(self.controls[..., 0], self.moderators[..., 0], weights, outcome)


def fit_trials(estimator: Estimator, variance: Variance, decisions: Decisions) -> Estimate:
    """Each trial's effects, (trials, effects), and their covariance. They are NaN where there is no estimate."""
    if estimator.fit_timed is not None and (timed := decisions.timed()) is not None:
        return estimator.fit_timed(timed, variance)
    usable, q = decisions.usable(), len(decisions.controls)
    p = (decisions.arms - 1) * len(decisions.moderators)
    if estimator.from_sums:
        design = CENTERED.design
        assert design is not None
        fit = LeastSquares(
            decisions.sums(), q + p, q, decisions.trials, lambda trial: design(decisions.rows(trial, usable))
        )
        return fit.effects, variance.covariance(fit)
    effects, covariance = np.full((decisions.trials, p), np.nan), np.full((decisions.trials, p, p), np.nan)
    for trial in range(decisions.trials):
        rows = decisions.rows(trial, usable)
        if len(rows.counts) and (estimate := estimator.fit(rows, variance)) is not None:
            effects[trial], covariance[trial] = estimate
    return effects, covariance


def missing_weights(terms: Floats, recorded: Flags, randomized: Flags, trials: int) -> Floats:
    """One over each decision's fitted chance of having an outcome, as (steps, batch). `terms` has a first axis too."""
    steps, size = recorded.shape
    x = _by_trial(_in_full(terms, recorded.shape), trials).reshape(trials, len(terms), -1)
    flags = (_by_trial(each, trials).reshape(trials, -1) > 0 for each in (recorded, randomized))
    return (1 / recording_chances(x, *flags)).reshape(trials, steps, -1).swapaxes(0, 1).reshape(steps, size)


def _in_full(values: Floats, shape: tuple[int, ...]) -> Floats:
    return np.broadcast_to(values, (*values.shape[:-2], *shape))


def _by_trial(values: Array, trials: int) -> Floats:
    """From (…, steps, batch) to (trials, …, steps, participants)."""
    return np.moveaxis(values.reshape(*values.shape[:-1], trials, -1), -2, 0)
