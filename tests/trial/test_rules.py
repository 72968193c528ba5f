"""The trial's own rules, against answers worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import protocol_for, small_study

from powerbandit.study.tables import TrialTable
from powerbandit.trial.decision import choose, feedback, present
from powerbandit.trial.rationing import leaves_room, weights_against
from powerbandit.trial.review import Cohort, LoggedDecisions, totals_of_log
from powerbandit.trial.timetable import Timetable


def test_the_timetable():
    timetable = Timetable(decisions_per_day=3, update_days=2, review_days=5)
    assert timetable.last_update(np.arange(14)).tolist() == [0] * 6 + [6] * 6 + [12] * 2
    assert [timetable.review_steps(steps) for steps in (15, 16, 31)] == [[], [15], [15, 30]]
    moves = [(0, 1), (1, 2), (2, 3), (3, 9), (4, 5), (5, 9), (6, 4)]
    assert [timetable.updates_between(*move) for move in moves] == [0, 1, 0, 1, 0, 1, 0]
    assert [timetable.reviews_between(*move) for move in moves] == [0, 0, 0, 1, 1, 0, 0]
    at_once = Timetable(3, None, None)
    assert (at_once.last_update(7), at_once.review_steps(99), at_once.updates_between(0, 9)) == (7, [], False)


@given(st.integers(0, 3), st.sampled_from([None, 1, 2, 3]), st.sets(st.integers(0, 11), max_size=6), st.integers(0, 11))
def test_a_late_decision_is_held_back_only_if_it_would_break_a_rule(cooldown, most, treated, number):
    trial = TrialTable(participants=1, days=3, decisions_per_day=4, cooldown=cooldown, max_per_day=most)
    others = sorted(treated - {number})
    too_soon = any(0 < other - number <= cooldown for other in others)
    too_many = most is not None and sum(other // 4 == number // 4 for other in others) >= most
    assert leaves_room(weights_against(trial, number, np.array(others, dtype=int)).sum()) == (
        not too_soon and not too_many
    )


def test_a_decision_step_by_step():
    """The members: sound; in the warm-up; implausible; incomplete; an undefined term; a learner that fails; away."""
    study = small_study(
        context={"x": {"distribution": "normal", "mean": 10, "max": 12}},
        effect={"cost": 0.25},
        outcome={"better": "lower"},
        policy={"warm_up_days": 1, "moderators": "log(x)", "controls": "1"},
    )
    scheme = protocol_for(study).scheme()
    index, x = np.array([2, 1, 2, 2, 2, 2, 2]), np.array([10.0, 10, 13, 10, -1, 10, 10])
    floors = np.repeat([[0.6], [0.1]], 7, axis=1)
    presented = present(scheme, scheme.model.clock(index), {"x": x}, floors, complete=np.arange(7) != 3)
    assert presented.decision.moderators[:, 1].tolist() == [*np.log(x[:4]), 0, *np.log(x[5:])]
    failed, randomized = 1.0 * (np.arange(7) == 5), 1.0 * (np.arange(7) != 6)
    choice = choose(scheme, presented, np.full(7, 0.01), np.full(7, 0.05), randomized, failed)
    assert choice.assignment.prob.tolist() == [0.1, 0.4, 0.4, 0.4, 0.4, 0.4, 0.1]
    assert (choice.action.tolist(), choice.teaches.tolist()) == ([1] * 6 + [0], [1, 1, 0, 0, 0, 0, 0])
    told = choice.assignment.told_action, choice.assignment.told_prob
    lesson = feedback(scheme, presented.values, choice.action, told, np.full(7, 2.0), choice.teaches)
    assert (lesson.outcome.tolist(), lesson.seen.sum()) == ([-2.25, -2.25, 0, 0, 0, 0, 0], 2)


def test_how_far_a_cohort_has_got():
    cohort = Cohort.on_timetable(7, np.array([0, 0, 4, 9]), np.array([[5, 2, 5, 5]]), decisions=5).with_those_to_come(5)
    assert [each[0].tolist() for each in cohort] == [[7, 7, 3, 0, 0], [5, 2, 3, 0, 0], [0, 1, 0, 0, 0]]


@pytest.mark.parametrize("delay", [0, 3])
def test_a_review_takes_a_skipped_number_as_unavailable(delay):
    study = small_study(bounds={"replan_days": 2}, outcome={"delay": delay}, analysis={"controls": "x"})
    scheme, random = protocol_for(study).scheme(), np.random.default_rng(0)
    who, number = np.divmod(np.arange(30), 10)
    sent, x, outcome = (random.random(30) < 0.6) | (number == 9), random.normal(size=30), random.normal(3, size=30)

    def totals(scheme, rows, offered):
        first, true = np.searchsorted(who[rows], who[rows]), np.ones(rows.sum(), dtype=bool)
        floors = np.full((2, rows.sum()), 0.2)
        log = LoggedDecisions(first, number[rows], true, offered[rows], true, {"x": x[rows]}, outcome[rows], floors)
        return totals_of_log(scheme, log, np.full(rows.sum(), 10))

    everything = totals(scheme, np.ones(30, dtype=bool), sent)
    assert everything[:2] == pytest.approx([np.sum(sent & (number < 10 - delay)), 0.8 * 3 * (10 - delay)])
    np.testing.assert_allclose(totals(scheme, sent, sent), everything)
    assert totals(replace(scheme, counts_skipped=False), sent, sent)[1] == pytest.approx(0.8 * everything[0])
