"""Solving the bounds again during the trial, from sums that read no action and no estimate of the effect.

A decision *counts* if it was available, whether or not a rule then held it back, and has a plausible outcome. For each
test, with s the planned signal of such a decision, c its variance at the planned bounds, and e the worst case's
information at the bounds in force as a multiple of that at the planned ones,

    noncentrality = (Σ s)² / (Σ noise × c / e + personal effects)

The sums run over the decisions that count so far, and those still expected. `noise` is the variance that the controls
leave, over the variance that was planned. It and the attendance each have a `Trend` over a participant's time in the
trial. A review takes the widest bounds for the future at which every test keeps the noncentrality that the plan
confirmed. Information that is given up early cannot be won back, so bounds wider than the plan's must keep it even if
both trends are worse than they look.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Flags, Floats, Ints
from powerbandit.compiler.batch import interpolate, lookup, stack
from powerbandit.inference.cholesky import diagonal, factor
from powerbandit.inference.least_squares import PIVOT_TOLERANCE
from powerbandit.inference.sums import products

_FLOOR_SUMS = np.linspace(0, 1, 4001)
PRIOR_ROWS = 10.0
"""The plan's guesses count for this many decisions, so that a review with few outcomes changes little."""
DRIFT_SD = 0.7
"""The prior sd of the change in the logarithm of the noise, or of the attendance, from the first day to the last."""
CAUTION = 0.3
"""By how many standard errors the trends are taken to be worse, before the bounds are made wider than the plan's."""
_LARGEST_DRIFT = np.log(3)
_BEFORE_FORMAT_3 = {"drift_sd": 0.0, "caution": 0.0, "planned_rung": 0}


class Counts(NamedTuple):
    """Sums over the decisions that count, other than `expected`."""

    used: ArrayLike
    expected: ArrayLike
    """How many of those that were made the plan expected to count."""
    outcomes: ArrayLike
    planned_means: ArrayLike
    planned_variances: ArrayLike
    squares: ArrayLike
    """Of the outcome, less its first planned mean."""


class Totals(NamedTuple):
    """What some decisions add up to. The last axis is the trials."""

    counts: Counts
    signal: Floats
    charge: Floats
    """Σ c / e, for each test."""
    residual_squares: Floats
    controls: Ints
    """How many of the controls the regression could use."""


class Trend(NamedTuple):
    """A multiple of what was planned: level × exp(slope × (t − centre)). Each participant's t runs from 0 to 1."""

    level: Floats
    level_se: Floats
    """Of its logarithm."""
    centre: Floats
    slope: Floats
    slope_se: Floats

    def at(self, time: Floats) -> Floats:
        """(trials, times)."""
        change = np.clip(self.slope[:, None] * (time - self.centre[:, None]), -_LARGEST_DRIFT, _LARGEST_DRIFT)
        return np.asarray(self.level[:, None] * np.exp(change))

    def moved(self, errors: float) -> "Trend":
        return self._replace(
            level=self.level * np.exp(errors * self.level_se), slope=self.slope + errors * self.slope_se
        )


class Review(NamedTuple):
    """Each array has a first axis of trials."""

    floors: Floats
    """The new bounds, (trials, arms)."""
    reachable: Flags
    """False where even the narrowest bounds fall short."""
    noncentrality: Floats
    """What each test is projected to get, (trials, tests)."""
    noise: Floats
    """The variance, as a multiple of the planned one."""
    newcomer: Floats
    """The share of each test's needed noncentrality that one more participant would add, at the narrowest bounds."""


@dataclass(frozen=True, eq=False)
class Replanning:
    """The rule, as a protocol fixes it. Tables by decision are for one decision that counts."""

    days: int
    ladder: Floats
    """The floors to choose from, (rungs, arms), from the widest to the narrowest."""
    efficiency: Floats
    """e, (tests, rungs)."""
    needed: Floats
    signal: Floats
    """s, (tests, decisions)."""
    charge: Floats
    """c, (tests, decisions)."""
    personal: Floats
    """What one participant's own effect adds to each test's variance."""
    usable: Floats
    """The chance that each decision of a participant who is still in the trial counts."""
    mean: Floats
    variance: Floats
    """The outcome's, around its fit on the controls that read no action."""
    hazard: float
    """The planned chance of leaving after a decision."""
    relative: bool
    """Whether the effect is a ratio, so that noise counts in proportion to the mean."""
    drift_sd: float
    """The prior sd of each trend's slope. At 0 there are none."""
    caution: float
    planned_rung: int

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Replanning":
        """A rule that was written before format 3 has no trends and no caution."""
        values = _BEFORE_FORMAT_3 | values
        values |= {key: np.array(value, dtype=float) for key, value in values.items() if isinstance(value, list)}
        values |= {key: int(values[key]) for key in ("days", "planned_rung")}
        return cls(**values)

    @cached_property
    def _times(self) -> Floats:
        return np.linspace(0, 1, len(self.usable))

    def height(self, controls: int) -> int:
        """How many numbers `sums` gives, with this many controls."""
        return 2 * (len(Counts._fields) + 2 * len(self.needed) + controls * (controls + 3) // 2) + 2

    def sums(
        self, index: ArrayLike, made: ArrayLike, used: Array, controls: Array, outcome: Array, floors: Array
    ) -> Array:
        """What each of a batch of decisions adds to the trial's totals, (m, batch).

        A decision is `used` if it counts; otherwise its numbers need only be finite. `controls` is
        `Model.blind_controls`, and `floors`, (arms, batch), were in force when it was made. The rows are those of
        `Totals`, the same times t, and then two for the trends' standard errors.
        """
        size, centred, time = controls.shape[-1], used * (outcome - float(self.mean[0])), lookup(self._times, index)
        counts = Counts(
            used=used,
            expected=made * lookup(self.usable, index),
            outcomes=used * outcome,
            planned_means=used * lookup(self.mean, index),
            planned_variances=used * lookup(self.variance, index),
            squares=centred * centred,
        )
        rows = [*counts, *(used * lookup(table, index) for table in self.signal)]
        for charge, efficiency in zip(self.charge, self.efficiency, strict=True):
            prices = np.interp(_FLOOR_SUMS, self.ladder.sum(axis=1), 1 / efficiency)  # the floors' sum tells the rung
            rows.append(used * lookup(charge, index) * interpolate(sum(floors), 0.0, 1.0, prices))
        totals = np.concatenate([stack(rows, size), products(stack([*controls, centred], size), used)])
        spreads = [counts.expected * time * time, np.square(counts.squares / float(self.variance.mean()))]
        return np.concatenate([totals, totals * time, stack(spreads, size)])

    def review(self, totals: Floats, reached: Ints, made: Ints, left: Flags, delay: int) -> Review:
        """`totals` is (m, trials): the `sums` of every decision before `reached − delay`.

        The others are (trials, participants), with a column for each who is planned or enrolled: the number of the
        decision that the calendar has reached for them (0 before entry), how many they have made, and whether they have
        left before their last.
        """
        so_far, timed = map(self._totals, np.split(totals[:-2], 2))
        attendance, noise = self._trends(so_far, timed, *totals[-2:])
        charge = so_far.charge.T * noise.at(_ratio(timed.charge, so_far.charge).T)
        participants, staying = np.shape(made)[1], self._staying(made, left)
        present = _starting(np.where(left, len(self.usable), reached - delay), staying) * staying

        def projected(attendance: Trend, noise: Trend) -> tuple[Floats, Floats, Floats]:
            usable, future_noise = np.minimum(attendance.at(self._times) * self.usable, 1.0), noise.at(self._times)
            ahead = present * usable
            got = self.noncentrality(ahead, self.efficiency, participants, future_noise, so_far.signal.T, charge)
            return got, usable, future_noise

        got, usable, future_noise = projected(attendance, noise)
        rung, reachable = self._widest_rung(got)
        if np.any(rung < self.planned_rung):
            guarded, _, _ = projected(attendance.moved(-self.caution), noise.moved(self.caution))
            rung = np.maximum(rung, np.minimum(self._widest_rung(guarded)[0], self.planned_rung))
        newcomer = self.noncentrality(usable * staying, self.efficiency[:, -1:], 1, future_noise)[..., 0] / self.needed
        return Review(self.ladder[rung], reachable, got[np.arange(len(rung)), :, rung], noise.level, newcomer)

    def noncentrality(
        self,
        ahead: Floats,
        efficiency: Floats,
        participants: int,
        noise: ArrayLike = 1.0,
        signal: ArrayLike = 0.0,
        charge: ArrayLike = 0.0,
    ) -> Floats:
        """(trials, tests, rungs), with `ahead` (trials, decisions) decisions still to count, at each `efficiency`.

        `noise` is theirs. `signal` and `charge`, (trials, tests), are what the past adds, with its own noise.
        """
        variance = np.asarray(charge)[..., None] + ((ahead * noise) @ self.charge.T)[..., None] / efficiency
        total = signal + ahead @ self.signal.T
        return np.asarray(total[..., None] ** 2 / np.maximum(variance + participants * self.personal[:, None], 1e-300))

    def _widest_rung(self, noncentrality: Floats) -> tuple[Ints, Flags]:
        """The first at which every test has enough, or else the last; and whether there is one."""
        enough = np.asarray((noncentrality >= self.needed[:, None] * (1 - 1e-9)).all(axis=1))
        reachable = np.asarray(enough.any(axis=1))
        return np.where(reachable, enough.argmax(axis=1), len(self.ladder) - 1), reachable

    def _staying(self, made: Ints, left: Flags) -> Floats:
        """The chance of still being in the trial at each decision. The plan counts for one decision of everyone's."""
        prior, length = float(np.shape(made)[1]), len(self.usable)
        hazard = (np.sum(left, axis=1) + prior * self.hazard) / (np.sum(made, axis=1) + prior)
        return np.asarray((1 - np.minimum(hazard, min(0.5, 50 / length)))[:, None] ** np.arange(length))

    def _totals(self, rows: Floats) -> Totals:
        tests = len(self.needed)
        counted, signal, charge, regression = np.split(rows, np.cumsum([len(Counts._fields), tests, tests]))
        counts, q = Counts(*counted), int(np.sqrt(2 * len(regression) + 2.25) - 1.5 + 1e-9)
        cholesky = factor(regression, q, PIVOT_TOLERANCE * regression[diagonal(q)])
        residual = np.maximum(counts.squares - np.square(cholesky.forward(regression[-q:])).sum(axis=0), 0.0)
        return Totals(counts, signal, charge, residual, np.count_nonzero(cholesky.inverse_diagonal, axis=0))

    def _trends(
        self, so_far: Totals, timed: Totals, time_squares: Floats, fourth_powers: Floats
    ) -> tuple[Trend, Trend]:
        """The attendance's and the noise's.

        If a quantity follows exp(slope × t), its mean time passes the plan's by about slope × Var(t). That gives the
        slope, with the precision n Var(t) / CV², where CV is one decision's. The prior then shrinks it.
        """
        counts, mean_time = so_far.counts, Counts(*map(_ratio, timed.counts, so_far.counts))
        time_variance = np.maximum(_ratio(time_squares, counts.expected) - mean_time.expected**2, 0.0)

        def trend(level: ArrayLike, centre: ArrayLike, lateness: ArrayLike, squared_cv: Floats) -> Trend:
            weight = counts.used / squared_cv
            slope_variance = self.drift_sd**2 / (1 + self.drift_sd**2 * weight * time_variance)
            return Trend(
                level=np.asarray(level),
                level_se=np.sqrt(squared_cv / (counts.used + PRIOR_ROWS)),
                centre=np.asarray(centre),
                slope=slope_variance * weight * lateness,
                slope_se=np.sqrt(slope_variance),
            )

        share = (counts.used + PRIOR_ROWS) / (counts.expected + PRIOR_ROWS)
        absent = np.maximum(1 - share * self.usable.mean(), 0.2)
        attendance = trend(share, mean_time.expected, mean_time.used - mean_time.expected, absent)

        variance = (counts.planned_variances + 1e-9 * self.variance.mean()) / (counts.used + 1e-9)
        df = np.maximum(counts.used - so_far.controls, 0.0)
        noise = (so_far.residual_squares / variance + PRIOR_ROWS) / (df + PRIOR_ROWS)
        centre = mean_time.planned_variances
        lateness = _ratio(timed.residual_squares - centre * so_far.residual_squares, so_far.residual_squares)
        if self.relative:
            prior = PRIOR_ROWS * self.variance.mean() / self.mean.mean()  # for a rare outcome, that many events
            noise = noise * ((counts.planned_means + prior) / (counts.outcomes + prior)) ** 2
            lateness = lateness - 2 * (mean_time.outcomes - mean_time.planned_means) * (counts.outcomes > 0)
        kurtosis = _ratio(counts.used * fourth_powers, np.square(counts.squares / self.variance.mean()))
        return attendance, trend(noise, centre, lateness, np.maximum(kurtosis - 1, 2.0))


def _ratio(top: ArrayLike, bottom: ArrayLike) -> Floats:
    """0 where there is nothing to divide by."""
    return np.asarray(top / np.where(bottom == 0, np.inf, bottom))


def _starting(first: Ints, staying: Floats) -> Floats:
    """At each decision, Σ 1 / staying[first] over those whose `first` decision still to count is not later."""
    trials, length = staying.shape
    places = np.arange(trials)[:, None] * (length + 1) + np.clip(first, 0, length).astype(np.intp)
    starting = np.bincount(places.ravel(), minlength=trials * (length + 1)).reshape(trials, -1)[:, :-1]
    return np.cumsum(starting / staying, axis=1)


def ladder(stops: Sequence[Floats], rungs: int = 30) -> Floats:
    """Floors in even steps from each of `stops` to the next."""
    rows = [stops[0]]
    for wide, narrow in pairwise(stops):
        between = np.linspace(wide, narrow, rungs + 1)[1:-1].round(3)
        rows += [*np.clip(between, np.minimum(wide, narrow), np.maximum(wide, narrow)), narrow]
    return np.array([row for row in dict.fromkeys(map(tuple, rows)) if sum(row) <= 1 + 1e-12])
