"""What a review of the bounds is given. `design.replan` has the rule that it then follows. Neither reads an action.

A simulation adds up `review_sums` as it goes. The server, the audit and the exact test take them from a log.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Flags, Floats, Ints
from powerbandit.design.replan import Replanning, Review
from powerbandit.study.expression import Values
from powerbandit.study.past import Past
from powerbandit.study.terms import INDEX
from powerbandit.trial.scheme import Scheme


class Cohort(NamedTuple):
    """How far each participant has got. Arrays are (trials, participants)."""

    reached: Ints
    """The number of the decision that the calendar has reached for them; 0 before entry."""
    made: Ints
    """How many decisions they have made."""
    left: Flags
    """Whether they left before their last."""

    @classmethod
    def on_timetable(cls, step: int, entry: Ints, stays_for: Ints, decisions: int) -> "Cohort":
        """Before a step of the calendar, for those who enter at the steps `entry` and make `stays_for` decisions."""
        reached = np.broadcast_to(np.maximum(step - entry, 0), stays_for.shape)
        due = np.minimum(reached, decisions)
        made = np.minimum(due, stays_for)
        return cls(reached, made, made < due)

    def with_those_to_come(self, participants: int) -> "Cohort":
        """Filled up to the planned number with participants who have yet to enrol."""
        if self.reached.shape[1] >= participants:
            return self
        room = (0, 0), (0, max(0, participants - self.reached.shape[1]))
        return Cohort(np.pad(self.reached, room), np.pad(self.made, room), np.pad(self.left, room))


class LoggedDecisions(NamedTuple):
    """A log's rows, sorted by participant and then by number."""

    first: Ints
    """The position of each row's participant's first row."""
    number: Ints
    made: Flags
    """False for a decision during a pause, which says nothing about attendance."""
    offered: Flags
    """Whether it was available with every context given, whether or not a rule then held it back."""
    passes: Flags
    """Whether its contexts and its outcome were taken as plausible."""
    context: Mapping[str, Floats]
    outcome: Floats
    """NaN where it is missing."""
    floors: Floats
    """(arms, rows): those in force when it was made."""


def _rule(scheme: Scheme) -> Replanning:
    if scheme.replanning is None:
        raise ValueError("The protocol has no rule for solving its bounds again.")
    return scheme.replanning


def review_sums(
    scheme: Scheme, values: Values, made: ArrayLike, counts: ArrayLike, outcome: ArrayLike, floors: Array
) -> Array:
    """What each of a batch of decisions adds to the review's totals, (m, batch).

    A decision `counts` if it was offered, and its contexts and outcome were recorded and plausible.
    """
    with np.errstate(all="ignore"):
        controls = scheme.model.blind_controls(values, floors.shape[1])
        counts = counts * np.isfinite(controls.sum(axis=0))
    controls, outcome = np.where(counts, controls, 0.0), np.where(counts, outcome, 0.0)
    sums: Array = _rule(scheme).sums(values[INDEX], made, 1.0 * counts, controls, outcome, floors)
    return sums


def totals_of_log(scheme: Scheme, log: LoggedDecisions, reached: Ints) -> Floats:
    """The totals of the decisions whose outcomes are due. `reached` is each row's participant's, as in `Cohort`."""
    model, delay = scheme.model, scheme.model.study.outcome.delay
    if not len(log.number):
        return np.zeros(_rule(scheme).height(model.blind_width))
    past = Past(model.analyses[0].controls.variables)
    values = past.along(log.first, log.number, np.zeros(len(log.number)), log.outcome, delay, scheme.stand_in)
    values |= model.clock(log.number) | model.typed(log.context)
    due, counts = log.number < reached - delay, log.offered & log.passes & ~np.isnan(log.outcome)
    totals = review_sums(scheme, values, 1.0 * log.made, counts, log.outcome, log.floors)[:, due].sum(axis=1)
    if scheme.counts_skipped:
        totals = totals + _skipped(scheme, log, reached - delay)
    return np.asarray(totals)


def _skipped(scheme: Scheme, log: LoggedDecisions, due_before: Ints) -> Floats:
    """The totals of the numbers that are missing before each row, as decisions that were made and unavailable."""
    rows = np.arange(len(log.number))
    gap_start = np.where(log.first == rows, 0, np.roll(log.number, 1) + 1)
    gaps = np.maximum(np.minimum(log.number, due_before) - gap_start, 0)
    following = np.repeat(rows, gaps)
    numbers = gap_start[following] + np.arange(len(following)) - (np.cumsum(gaps) - gaps)[following]
    nothing, controls = np.zeros(len(numbers)), np.zeros((scheme.model.blind_width, len(numbers)))
    sums = _rule(scheme).sums(numbers, 1.0, nothing, controls, nothing, log.floors[:, following])
    return np.asarray(sums.sum(axis=1))


def review(scheme: Scheme, totals: Floats, cohort: Cohort) -> Review:
    """`totals` is (m, trials)."""
    cohort = cohort.with_those_to_come(scheme.model.participants)
    return _rule(scheme).review(totals, cohort.reached, cohort.made, cohort.left, scheme.model.study.outcome.delay)
