"""Solving the bounds again during the trial, from sums that read no action and no estimate of the effect.

A decision *counts* if it was available, whether or not a rule then held it back, and has a plausible outcome. For each
test, with s the planned signal of such a decision, c its variance at the planned bounds, and e the worst case's
information at the bounds in force as a multiple of that at the planned ones,

    noncentrality = (Σ s)² / (noise × Σ c / e + personal effects)

The sums run over the decisions that count so far, and those still expected. `noise` is the variance that the controls
leave, over the variance that was planned. A review takes the widest bounds for the future at which every test keeps
the noncentrality that the plan confirmed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats
from powerbandit.compiler.batch import interpolate, lookup, stack
from powerbandit.inference.cholesky import diagonal, factor
from powerbandit.inference.least_squares import PIVOT_TOLERANCE
from powerbandit.inference.sums import products

_FLOOR_SUMS = np.linspace(0, 1, 4001)
PRIOR_ROWS = 10.0
"""The plan's guesses count for this many decisions, so that a review with few outcomes changes little."""
_COUNTS = _USED, _EXPECTED, _OUTCOMES, _MEANS, _VARIANCES, _SQUARES = range(6)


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

    def to_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Replanning":
        arrays: Any = {key: np.array(value, dtype=float) for key, value in values.items() if isinstance(value, list)}
        return cls(**values | arrays | {"days": int(values["days"])})

    def height(self, controls: int) -> int:
        """How many numbers `sums` gives, with this many controls."""
        return len(_COUNTS) + 2 * len(self.needed) + controls * (controls + 3) // 2

    def sums(self, index: Any, made: Any, used: Any, controls: Any, outcome: Any, floors: Any) -> Any:
        """What each of a batch of decisions adds to the trial's totals, (m, batch).

        A decision is `used` if it counts; otherwise its numbers need only be
        finite. `controls` is `Model.blind_controls`, and `floors`, (arms, batch), were in force when it was made.
        """
        size, centred = controls.shape[-1], used * (outcome - float(self.mean[0]))
        rows = [used, made * lookup(self.usable, index), used * outcome]
        rows += [used * lookup(self.mean, index), used * lookup(self.variance, index), centred * centred]
        rows += [used * lookup(table, index) for table in self.signal]
        for charge, efficiency in zip(self.charge, self.efficiency, strict=True):
            prices = np.interp(_FLOOR_SUMS, self.ladder.sum(axis=1), 1 / efficiency)  # the floors' sum tells the rung
            rows.append(used * lookup(charge, index) * interpolate(sum(floors), 0.0, 1.0, prices))
        return np.concatenate([stack(rows, size), products(stack([*controls, centred], size), used)])

    def review(self, totals: Floats, reached: Any, made: Any, left: Any, delay: int) -> Review:
        """`totals` is (m, trials): the `sums` of every decision before `reached − delay`.

        The others are (trials, participants), with a column for each who is planned or enrolled: the number of the
        decision that the calendar has reached for them (0 before entry), how many they have made, and whether they have
        left before their last.
        """
        tests, length = self.signal.shape
        counts, signal, charge, regression = np.split(totals, np.cumsum([len(_COUNTS), tests, tests]))
        noise = self._noise(counts, regression)
        share = (counts[_USED] + PRIOR_ROWS) / (counts[_EXPECTED] + PRIOR_ROWS)
        prior = float(np.shape(made)[1])
        hazard = (np.sum(left, axis=1) + prior * self.hazard) / (np.sum(made, axis=1) + prior)
        staying = (1 - np.minimum(hazard, min(0.5, 50 / length)))[:, None] ** np.arange(length)

        start = np.where(left, length, np.clip(reached - delay, 0, length)).astype(np.intp)
        places = (np.arange(len(start))[:, None] * (length + 1) + start).ravel()
        starting = np.bincount(places, minlength=len(start) * (length + 1)).reshape(len(start), -1)[:, :-1]
        usable = np.minimum(share[:, None] * self.usable, 1.0) * staying
        ahead = np.cumsum(starting / staying, axis=1) * usable
        got = self.noncentrality(ahead, self.efficiency, prior, noise, signal.T, charge.T)
        enough: Any = (got >= self.needed[:, None] * (1 - 1e-9)).all(axis=1)
        rung = np.where(enough.any(axis=1), enough.argmax(axis=1), len(self.ladder) - 1)
        newcomer = self.noncentrality(usable, self.efficiency[:, -1:], 1.0, noise)[..., 0] / self.needed
        return Review(self.ladder[rung], enough.any(axis=1), got[np.arange(len(rung)), :, rung], noise, newcomer)

    def noncentrality(
        self,
        ahead: Floats,
        efficiency: Floats,
        participants: float,
        noise: Any = 1.0,
        signal: Any = 0.0,
        charge: Any = 0.0,
    ) -> Floats:
        """(trials, tests, rungs), with `ahead` (trials, decisions) decisions still to count, at each `efficiency`."""
        prices = (ahead @ self.charge.T)[..., None] / efficiency
        variance = np.reshape(noise, (-1, 1, 1)) * (np.asarray(charge)[..., None] + prices)
        total = signal + ahead @ self.signal.T
        return np.asarray(total[..., None] ** 2 / np.maximum(variance + participants * self.personal[:, None], 1e-300))

    def _noise(self, counts: Floats, regression: Floats) -> Floats:
        q = int(np.sqrt(2 * len(regression) + 2.25) - 1.5 + 1e-9)
        cholesky = factor(regression, q, PIVOT_TOLERANCE * regression[diagonal(q)])
        left = np.maximum(counts[_SQUARES] - np.square(cholesky.forward(regression[-q:])).sum(axis=0), 0.0)
        df = np.maximum(counts[_USED] - np.count_nonzero(cholesky.inverse_diagonal, axis=0), 0.0)
        variance = (counts[_VARIANCES] + 1e-9 * self.variance.mean()) / (counts[_USED] + 1e-9)
        noise = (left / variance + PRIOR_ROWS) / (df + PRIOR_ROWS)
        if self.relative:
            prior = PRIOR_ROWS * self.variance.mean() / self.mean.mean()  # for a rare outcome, that many events
            noise = noise * ((counts[_MEANS] + prior) / (counts[_OUTCOMES] + prior)) ** 2
        return np.asarray(noise)


def ladder(stops: Sequence[Floats], rungs: int = 30) -> Floats:
    """Floors in even steps from each of `stops` to the next."""
    rows = [stops[0]]
    for wide, narrow in pairwise(stops):
        between = np.linspace(wide, narrow, rungs + 1)[1:-1].round(3)
        rows += [*np.clip(between, np.minimum(wide, narrow), np.maximum(wide, narrow)), narrow]
    return np.array([row for row in dict.fromkeys(map(tuple, rows)) if sum(row) <= 1 + 1e-12])
