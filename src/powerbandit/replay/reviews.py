"""Solving the bounds again in each replay. A review reads no action, but a rule changes which decisions it counts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.design.replan import Replanning
from powerbandit.replay.scheme import Scheme
from powerbandit.study.past import Past


class Cohort(NamedTuple):
    """For each participant who is planned or enrolled, as `Replanning.review` takes them."""

    reached: Any
    made: Any
    left: Any


@dataclass(eq=False)
class Review:
    place: float
    scheme: Scheme
    cohort: Cohort
    rows: Ints
    """The rows of the log that it counts. The next five have an entry for each."""
    number: Ints
    made: Flags
    usable: Flags
    """Whether the decision is used, if it is randomized."""
    outcome: Floats
    controls: Floats
    _unused: Floats = field(init=False)
    """The totals if no decision were used."""
    _periods: dict[int, tuple[Flags, Floats]] = field(default_factory=dict)
    """For each earlier review, the usable decisions whose bounds it set, and what each adds if it is used."""
    _priced: Flags = field(init=False)
    """Which of the sums depend on the floors."""
    _prices: dict[Any, Floats] = field(default_factory=dict)

    def solve(self, prob: Floats, set_by: Ints, fixed: Floats, earlier: Floats) -> Floats:
        """The new floors, (arms, replays). `prob` is (rows of the log, replays), and 0 where a row was not randomized.

        A row's floors were those of the review `set_by`, in `earlier`, (reviews, arms, replays); or else its column
        of `fixed`. The sums are linear in which decisions are used, and replays share a few sets of floors.
        """
        if not self._periods:
            self._prepare(set_by[self.rows], fixed[:, self.rows])
        size = prob.shape[1]
        totals = np.repeat(self._unused, size, axis=1)
        for review, (own, sums) in self._periods.items():
            used = np.ceil(prob[self.rows[own]])
            added = sums @ used
            if review >= 0:
                choices, chosen = np.unique(earlier[review], axis=1, return_inverse=True)
                prices = np.stack([self._prices_at(review, floors) for floors in choices.T], axis=1)
                added[self._priced] = (prices @ used)[:, chosen.ravel(), np.arange(size)]
            totals += added
        reached, made, left = (np.broadcast_to(each, (totals.shape[1], len(each))) for each in self.cohort)
        return self._rule.review(totals, reached, made, left, self.scheme.model.study.outcome.delay).floors.T

    @property
    def _rule(self) -> Replanning:
        assert self.scheme.replanning is not None
        return self.scheme.replanning

    def _sums(self, rows: Any, made: Any, used: float, floors: Floats) -> Floats:
        sums: Floats = self._rule.sums(
            self.number[rows], made, used, self.controls[:, rows], self.outcome[rows], floors
        )
        return sums

    def _prices_at(self, review: int, floors: Floats) -> Floats:
        if (key := (review, *floors)) not in self._prices:
            self._prices[key] = self._sums(self._periods[review][0], 0.0, 1.0, floors[:, None])[self._priced]
        return self._prices[key]

    def _prepare(self, set_by: Ints, fixed: Floats) -> None:
        self._unused = self._sums(slice(None), self.made, 0.0, fixed).sum(axis=1, keepdims=True)
        each = self._sums(slice(None), 0.0, 1.0, fixed)
        self._priced = (each != self._sums(slice(None), 0.0, 1.0, fixed / 2)).any(axis=1)
        periods = {review: self.usable & (set_by == review) for review in np.unique(set_by[self.usable]).tolist()}
        self._periods = {review: (own, each[:, own]) for review, own in periods.items()}


def blind_controls(scheme: Scheme, first: Any, number: Ints, outcome: Floats, contexts: dict[str, Floats]) -> Floats:
    """The controls that a review fits, at every row of a log whose outcomes were then `outcome`."""
    model = scheme.model
    past = Past(model.analyses[0].controls.variables)
    lags = past.along(first, number, np.zeros(len(number)), outcome, model.study.outcome.delay, scheme.stand_in)
    with np.errstate(all="ignore"):
        return np.asarray(model.blind_controls(lags | model.clock(number) | model.typed(contexts), len(number)))


def review_of(
    place: float, scheme: Scheme, cohort: Cohort, due: Flags, number: Ints, made: Flags, outcome: Floats, controls: Any
) -> Review:
    """From arrays over the whole log. `outcome` is NaN where the decision cannot be used."""
    usable = ~np.isnan(outcome) & np.isfinite(controls).all(axis=0)
    numbers = np.where(usable, outcome, 0.0)[due], np.where(usable, controls, 0.0)[:, due]
    return Review(place, scheme, cohort, np.flatnonzero(due), number[due], made[due], usable[due], *numbers)
