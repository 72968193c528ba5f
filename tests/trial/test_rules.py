"""The trial's own rules, against answers worked out by hand."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from support import protocol_for, small_study

from powerbandit.design.bounds import Bounds
from powerbandit.study.past import LAG_OUTCOME, NO_LAG
from powerbandit.study.tables import TrialTable
from powerbandit.trial.decision import choose, feedback, present
from powerbandit.trial.offline import scheduled
from powerbandit.trial.rationing import leaves_room, rule_broken, weights_against, weights_before
from powerbandit.trial.review import Cohort, LoggedDecisions, review, totals_of_log
from powerbandit.trial.timetable import Timetable

NO_PAST = {LAG_OUTCOME: np.zeros(2), NO_LAG: np.ones(2)}


def test_the_timetable():
    timetable = Timetable(decisions_per_day=3, update_days=2, review_days=5)
    assert timetable.last_update(np.arange(14)).tolist() == [0] * 6 + [6] * 6 + [12] * 2
    assert [timetable.review_steps(steps) for steps in (15, 16, 31)] == [[], [15], [15, 30]]
    assert timetable.steps_between_updates == 6
    moves = [(0, 1), (1, 2), (2, 3), (3, 9), (4, 5), (5, 9), (6, 4)]
    assert [timetable.updates_between(*move) for move in moves] == [0, 1, 0, 1, 0, 1, 0]
    assert [timetable.reviews_between(*move) for move in moves] == [0, 0, 0, 1, 1, 0, 0]
    at_once = Timetable(3, None, None)
    assert (at_once.last_update(7), at_once.review_steps(99), at_once.updates_between(0, 9)) == (7, [], False)


@pytest.mark.parametrize("most", [None, 1, 2, 3])
@pytest.mark.parametrize("cooldown", range(4))
def test_a_late_decision_is_held_back_only_if_it_would_break_a_rule(cooldown, most):
    trial = TrialTable(participants=1, days=2, decisions_per_day=4, cooldown=cooldown, max_per_day=most)

    def too_many(number, others):
        return most is not None and sum(other // 4 == number // 4 for other in others) >= most

    cases = [
        (each, rest) for each in range(8) for count in range(4) for rest in combinations({*range(8)} - {each}, count)
    ]
    for number, others in cases:
        treated, earlier = np.array(others, dtype=int), [other for other in others if other < number]
        too_soon = any(0 < other - number <= cooldown for other in others)
        assert leaves_room(weights_against(trial, number, treated).sum()) != (too_soon or too_many(number, others))
        too_late = any(number - other <= cooldown for other in earlier)
        offline = leaves_room(weights_before(trial, number, treated[treated < number]).sum())
        assert offline != (too_late or too_many(number, earlier))
        broken = "cooldown" if too_soon or too_late else "max_per_day" if too_many(number, others) else None
        assert rule_broken(trial, number, treated) == broken


def test_a_phones_schedule_follows_each_decisions_bounds():
    bounds = Bounds(np.array([[0.1, 0.1], [0.7, 0.1], [0.1, 0.8]]))
    actions, probs = scheduled(bounds, np.array([2, 0, 1]), np.full(3, 0.4))
    assert (actions.tolist(), probs[:, 1].tolist()) == ([1, 1, 0], pytest.approx([0.8, 0.5, 0.3]))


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


def two_decisions(**tables):
    """On day 0, within 0.2 and 0.8. The second has an x of −1."""
    scheme = protocol_for(small_study(context={"x": {"distribution": "normal", "mean": 10}}, **tables)).scheme()
    scheme, known = replace(scheme, plausible={}), scheme.model.clock(np.zeros(2, dtype=int)) | NO_PAST
    return scheme, present(scheme, known, {"x": np.array([10.0, -1])}, np.full((2, 2), 0.2))


def test_a_dropped_row_teaches_nothing():
    """The learner would treat at any draw below 0.9, and the bounds only below 0.8."""
    scheme, presented = two_decisions(policy={"wrapper": "drop"})
    choice = choose(scheme, presented, np.full(2, 0.9), np.array([0.85, 0.95]))
    assert choice.teaches.tolist() == [0, 1]


def test_under_flipping_the_learner_sees_no_bounds_and_pays_for_what_was_given():
    scheme, presented = two_decisions(policy={"wrapper": "flip"}, effect={"cost": 0.25})
    assert (presented.decision.pi_min.tolist(), presented.decision.pi_max.tolist()) == ([0, 0], [1, 1])
    told = np.array([0.0, 1.0]), np.full(2, 0.5)
    assert feedback(scheme, presented.values, np.array([1.0, 0.0]), told, np.ones(2), 1.0).outcome.tolist() == [0.75, 1]


def test_an_undefined_cost_is_a_fallback():
    assert two_decisions(effect={"cost": "0.01 * sqrt(x)"})[1].passes.tolist() == [1, 0]


def test_a_yardstick_has_no_warm_up():
    scheme, presented = two_decisions(policy={"warm_up_days": 1})
    for warms_up, prob in ((True, 0.5), (False, 0.7)):
        choice = choose(replace(scheme, warms_up=warms_up), presented, np.full(2, 0.7), np.zeros(2))
        assert choice.assignment.prob.tolist() == [prob, prob]


def test_how_far_a_cohort_has_got():
    cohort = Cohort.on_timetable(7, np.array([0, 0, 4, 9]), np.array([[5, 2, 5, 5]]), decisions=5).with_those_to_come(5)
    assert [each[0].tolist() for each in cohort] == [[7, 7, 3, 0, 0], [5, 2, 3, 0, 0], [0, 1, 0, 0, 0]]


def test_what_a_review_leaves_out():
    """One participant's decisions: sound; implausible; in a pause; with an undefined control; sound; not yet due."""
    study = small_study(
        context={"x": {"distribution": "normal", "mean": 10}},
        bounds={"replan_days": 2},
        outcome={"delay": 1},
        analysis={"controls": "log(x) + lag(outcome)"},
    )
    scheme, number = protocol_for(study).scheme(), np.arange(6)
    x, outcome = np.where(number == 3, -1.0, np.e), 1.0 + number
    made, floors = number != 2, np.full((2, 6), 0.2)
    log = LoggedDecisions(0 * number, number, made, made, number != 1, {"x": x}, outcome, floors)
    totals = totals_of_log(scheme, log, np.full(6, 6))
    assert totals[:3] == pytest.approx([2, 0.8 * 4, 1 + 5])
    assert totals[14] == pytest.approx(3)  # Σ lag(outcome): the first has none, and the fifth knows the third's


def test_a_review_counts_those_to_come_and_the_outcomes_on_their_way():
    scheme = protocol_for(small_study(bounds={"replan_days": 2}, outcome={"delay": 3})).scheme()
    rule, started = scheme.replanning, np.full((1, 5), 3)
    totals = np.zeros((rule.height(scheme.model.blind_width), 1))
    reviewed = review(scheme, totals, Cohort(started, started, started < 0))
    assert reviewed.noncentrality[0] == pytest.approx(rule.needed)  # nothing is known yet, so all is as planned
    assert reviewed.floors[0] == pytest.approx([0.2, 0.2])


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
