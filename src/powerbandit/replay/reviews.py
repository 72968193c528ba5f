"""Solving the bounds again in each replay. A review reads no action, but a rule changes which decisions it counts."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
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
    _sums: dict[Any, Floats] = field(default_factory=dict)

    def solve(self, randomized: Flags, set_by: Ints, fixed: Floats, earlier: Floats) -> Floats:
        """The new floors, (arms, replays). `randomized` is (rows, replays).

        A row's floors were those of the review `set_by`, in `earlier`, (reviews, arms, replays); or else its column
        of `fixed`. The sums are linear in which decisions are used, and replays share a few sets of floors.
        """
        rule, size = self.scheme.replanning, randomized.shape[1]
        assert rule is not None
        unused = self._sums_of(slice(None), self.made, 0.0, fixed, "unused").sum(axis=1)
        totals, used = np.repeat(unused[:, None], size, axis=1), 1.0 * (randomized & self.usable[:, None])
        for review in np.unique(set_by).tolist():
            own = set_by == review
            if review < 0:
                totals += self._sums_of(own, 0.0, 1.0, fixed[:, own], review) @ used[own]
                continue
            choices, chosen = np.unique(earlier[review], axis=1, return_inverse=True)
            for at, floors in enumerate(choices.T):
                replays = chosen.ravel() == at
                sums = self._sums_of(own, 0.0, 1.0, floors[:, None], (review, *floors))
                totals[:, replays] += sums @ used[np.ix_(own, replays)]
        reached, made, left = (np.broadcast_to(each, (size, len(each))) for each in self.cohort)
        return rule.review(totals, reached, made, left, self.scheme.model.study.outcome.delay).floors.T

    def _sums_of(self, rows: Any, made: Any, used: float, floors: Floats, key: Any) -> Floats:
        if key not in self._sums:
            assert self.scheme.replanning is not None
            number, controls, outcome = self.number[rows], self.controls[:, rows], self.outcome[rows]
            self._sums[key] = self.scheme.replanning.sums(number, made, used, controls, outcome, floors)
        return self._sums[key]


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
