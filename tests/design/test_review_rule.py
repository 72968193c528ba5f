"""A review's arithmetic, against answers worked out by hand and by a plain implementation that reads the rows."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from powerbandit.design.replan import Replanning, Trend, ladder

DECISIONS, PEOPLE = 20, 50
FLOORS = np.arange(10, 51) / 100
FORMAT_2 = {
    "days": 5,
    "ladder": np.column_stack([FLOORS, FLOORS]).tolist(),
    "efficiency": [(FLOORS * (1 - FLOORS) / 0.16).tolist()],
    "needed": [DECISIONS * PEOPLE],
    "signal": [[1.0] * DECISIONS],
    "charge": [[1.0] * DECISIONS],
    "personal": [0.0],
    "usable": [1.0] * DECISIONS,
    "mean": [0.0] * DECISIONS,
    "variance": [1.0] * DECISIONS,
    "hazard": 0.0,
    "relative": False,
}
"""Planned at π_min = 0.2, where each decision adds 1 to the noncentrality, and all of them are needed."""
LEVEL = Replanning.from_dict(FORMAT_2)
TRENDING = replace(LEVEL, drift_sd=0.7, caution=0.3, planned_rung=10)


def reviewed(rule, outcome, *, reached, delay=0, floor=0.2, made=None, left=None, x=None):
    """`outcome` is (decisions, people), and NaN where a decision does not count."""
    index, outcomes = np.repeat(np.arange(len(outcome)), outcome.shape[1]), outcome.ravel()
    used = 1.0 * ~np.isnan(outcomes)
    controls = np.array([used] if x is None else [used, used * x.ravel()])
    floors = np.broadcast_to(np.broadcast_to(floor, outcome.shape).ravel(), (2, len(used)))
    totals = rule.sums(index, 1.0, used, controls, np.nan_to_num(outcomes), floors).sum(axis=1, keepdims=True)
    assert len(totals) == rule.height(len(controls))
    reached = np.broadcast_to(reached, (1, PEOPLE))
    made, left = reached if made is None else made[None], np.zeros((1, PEOPLE), bool) if left is None else left[None]
    return rule.review(totals, reached, made, left, delay)


def noise_of(variance, decisions):
    """Outcomes whose estimated variance is exactly this, with the plan's counted as ten more rows."""
    rows = decisions * PEOPLE
    return np.resize([1.0, -1.0], (decisions, PEOPLE)) * np.sqrt((variance * (rows + 9) - 10) / rows)


@pytest.mark.parametrize(("variance", "floor"), [(1.0, 0.2), (1.25, 0.33), (0.8, 0.14)])
def test_the_future_makes_up_for_the_past(variance, floor):
    """After 5 of 20 decisions, 5 + 15 × 0.16 / (π(1 − π)) must be at most 20 / variance."""
    review = reviewed(LEVEL, noise_of(variance, 5), reached=5)
    assert review.floors[0, 1] == floor
    assert (review.noise[0], review.reachable[0]) == (pytest.approx(variance), True)


def test_outcomes_that_are_not_yet_due_are_still_to_come():
    """With a delay of 2, the totals at decision 7 hold five decisions, and fifteen are still expected."""
    review = reviewed(LEVEL, noise_of(1, 5), reached=7, delay=2)
    assert (review.floors[0, 1], review.noncentrality[0, 0]) == (0.2, pytest.approx(1000))


def test_those_who_left_give_nothing_more_and_foretell_others():
    left, made = np.arange(PEOPLE) < 5, np.full(PEOPLE, 5)
    review = reviewed(replace(LEVEL, needed=np.array([1e9])), noise_of(1, 5), reached=5, made=made, left=left)
    staying = 1 - 5 / (250 + 50)
    ahead = 45 * (1 - staying**15) / (1 - staying)
    assert not review.reachable[0]
    assert review.floors[0, 1] == 0.5
    assert review.noncentrality[0, 0] == pytest.approx((250 + ahead) ** 2 / (250 + ahead * 0.16 / 0.25))
    assert review.newcomer[0, 0] == pytest.approx((1 - staying**20) / (1 - staying) * 0.25 / 0.16 / 1e9)


def test_personal_effects_are_not_averaged_away():
    """Each participant's own effect adds 20 to a variance of 20, and does not grow with the noise."""
    rule = replace(LEVEL, personal=np.array([20.0]), needed=np.array([500.0]))
    assert reviewed(rule, noise_of(1, 5), reached=5).noncentrality[0, 0] == pytest.approx(500)
    noisy = reviewed(rule, noise_of(1.2, 5), reached=5)
    odds = noisy.floors[0, 1] * (1 - noisy.floors[0, 1])
    assert noisy.noncentrality[0, 0] == pytest.approx(1000**2 / (1.2 * (250 + 750 * 0.16 / odds) + 1000))


def test_the_past_is_charged_at_the_bounds_that_were_in_force():
    review = reviewed(replace(LEVEL, needed=np.array([1.0])), noise_of(1, 5), reached=5, floor=0.4)
    assert review.noncentrality[0, 0] == pytest.approx(1000**2 / (250 * 0.16 / 0.24 + 750 * 0.16 / 0.09), rel=1e-5)


def test_the_hardest_test_sets_the_bounds():
    two = {key: FORMAT_2[key] * 2 for key in ("efficiency", "signal", "charge", "personal")} | {"needed": [500, 1000]}
    assert reviewed(Replanning.from_dict(FORMAT_2 | two), noise_of(1, 5), reached=5).floors[0, 1] == 0.2


def test_a_ratios_noise_is_relative_to_its_mean():
    rule = replace(LEVEL, relative=True, mean=np.full(DECISIONS, 2.0))
    assert reviewed(rule, 4 + noise_of(1, 5), reached=5).noise[0] == pytest.approx(((500 + 5) / (1000 + 5)) ** 2)


def test_a_rule_of_format_2_has_no_trend_and_no_caution():
    assert (LEVEL.drift_sd, LEVEL.caution) == (0, 0)
    rising = noise_of(1, 10) * np.sqrt(np.linspace(0.5, 1.5, 10))[:, None]
    level, trending = (
        [reviewed(rule, outcome, reached=10).floors[0, 1] for outcome in (rising, rising[::-1])]
        for rule in (LEVEL, TRENDING)
    )
    assert level == [0.2, 0.2]
    assert trending[0] > 0.3 > 0.2 > trending[1]


def test_fading_attendance_narrows_the_bounds():
    attends = np.arange(PEOPLE) < np.linspace(50, 32, 10)[:, None]
    rule = replace(TRENDING, usable=np.full(DECISIONS, 0.82), needed=np.array([820.0]))
    fading, growing = (np.where(mask, noise_of(1, 10), np.nan) for mask in (attends, attends[::-1]))
    assert reviewed(rule, fading, reached=10).floors[0, 1] > 0.25
    assert reviewed(rule, growing, reached=10).floors[0, 1] < 0.2


def test_caution_holds_back_widening_and_never_narrows():
    bold, wary = replace(TRENDING, caution=0.0), replace(TRENDING, caution=3.0)
    quiet, noisy = (
        [reviewed(rule, noise_of(variance, 3), reached=3).floors[0, 1] for rule in (bold, TRENDING, wary)]
        for variance in (0.7, 1.2)
    )
    assert quiet[0] < quiet[1] < quiet[2] == 0.2
    assert noisy[0] == noisy[1] == noisy[2] > 0.2


def test_a_rule_is_read_back_whole():
    stored = {key: np.asarray(value).tolist() for key, value in TRENDING.to_dict().items()} | {"planned_rung": 10.0}
    for key, value in Replanning.from_dict(stored).to_dict().items():
        np.testing.assert_array_equal(value, getattr(TRENDING, key))


def test_the_ladder_steps_evenly_through_its_stops():
    rungs = ladder([np.array([0.1, 0.1]), np.array([0.2, 0.2]), np.array([0.2, 0.2]), np.array([0.6, 0.4])], 4)
    assert rungs[:, 0] == pytest.approx([0.1, 0.125, 0.15, 0.175, 0.2, 0.3, 0.4, 0.5, 0.6])


def plain_trends(rule, outcome, x):
    """The attendance's and the noise's (level, its error, centre, slope, its error), from the rows."""
    index = np.repeat(np.arange(len(outcome)), PEOPLE)
    counted = ~np.isnan(outcome.ravel())
    y, at, all_times = outcome.ravel()[counted], index[counted], index / (DECISIONS - 1)
    times, design, n = all_times[counted], np.column_stack([np.ones(len(y)), x.ravel()[counted]]), len(y)
    expected_time = np.average(all_times, weights=rule.usable[index])
    spread = np.average((all_times - expected_time) ** 2, weights=rule.usable[index])

    def trend(level, centre, lateness, squared_cv):
        variance = 1 / (1 / rule.drift_sd**2 + n * spread / squared_cv) if rule.drift_sd else 0.0
        return level, np.sqrt(squared_cv / (n + 10)), centre, variance * n / squared_cv * lateness, np.sqrt(variance)

    def residual_squares(weights):
        fit = np.linalg.lstsq(design * np.sqrt(weights)[:, None], y * np.sqrt(weights))[0]
        return weights @ (y - design @ fit) ** 2

    share = (n + 10) / (rule.usable[index].sum() + 10)
    attendance = trend(share, expected_time, times.mean() - expected_time, max(1 - share * rule.usable.mean(), 0.2))
    noise = (residual_squares(np.ones(n)) / rule.variance[at].mean() + 10) / (n - 2 + 10)
    centre = np.average(times, weights=rule.variance[at])
    lateness = residual_squares(times) / residual_squares(np.ones(n)) - centre
    if rule.relative:
        prior = 10 * rule.variance.mean() / rule.mean.mean()
        noise *= ((rule.mean[at].sum() + prior) / (y.sum() + prior)) ** 2
        lateness -= 2 * (np.average(times, weights=y) - np.average(times, weights=rule.mean[at]))
    kurtosis = np.mean((y - rule.mean[0]) ** 4) / np.mean((y - rule.mean[0]) ** 2) ** 2
    return attendance, trend(noise, centre, lateness, max(kurtosis - 1, 2))


def plain_review(rule, outcome, x, floor, reached, made, left, delay):
    """The floor and the noncentrality, adding up one participant's decision at a time."""

    def value(trend, time, errors):
        level, level_se, centre, slope, slope_se = trend
        return (
            level * np.exp(errors * level_se) * np.clip(np.exp((slope + errors * slope_se) * (time - centre)), 1 / 3, 3)
        )

    attendance, noise = plain_trends(rule, outcome, x)
    past, _ = np.nonzero(~np.isnan(outcome))
    charges = rule.charge[0, past] * 0.16 / (floor * (1 - floor))[past, 0]
    past_variance = charges.sum() * value(noise, np.average(past, weights=charges) / (DECISIONS - 1), 0)
    hazard = (left.sum() + PEOPLE * rule.hazard) / (made.sum() + PEOPLE)

    def noncentralities(errors):
        signal, charge = rule.signal[0, past].sum(), 0.0
        for first in np.maximum(reached - delay, 0)[~left]:
            ahead = np.arange(first, DECISIONS)
            times = ahead / (DECISIONS - 1)
            chances = np.minimum(value(attendance, times, -errors) * rule.usable[ahead], 1) * (1 - hazard) ** (
                ahead - first
            )
            signal += chances @ rule.signal[0, ahead]
            charge += chances @ (rule.charge[0, ahead] * value(noise, times, errors))
        return signal**2 / (past_variance + charge * 0.16 / (FLOORS * (1 - FLOORS)) + PEOPLE * rule.personal[0])

    rung, wary = (
        next((rung for rung, got in enumerate(noncentralities(errors)) if got >= rule.needed[0]), len(FLOORS) - 1)
        for errors in (0, rule.caution)
    )
    if rung < rule.planned_rung:
        rung = max(rung, min(wary, rule.planned_rung))
    return FLOORS[rung], noncentralities(0)[rung]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([LEVEL, TRENDING]), st.booleans(), st.integers(0, 2))
def test_a_review_is_the_plain_one(seed, rule, relative, delay):
    random, done = np.random.default_rng(seed), 8
    usable, mean, variance, signal, charge = random.uniform(0.6, 1, (5, DECISIONS))
    tables = {"usable": usable, "mean": 3 * mean, "variance": variance, "signal": signal[None], "charge": charge[None]}
    needed, personal = random.uniform([[200], [0]], [[600], [5]])
    rule = replace(rule, **tables, needed=needed, personal=personal, hazard=0.02, relative=relative)
    x, times = random.normal(size=(done, PEOPLE)), np.arange(done)[:, None] / done
    outcome = 2.4 + 0.5 * x + random.laplace(size=x.shape) * 0.5 * np.exp(random.uniform(-1, 1) * times)
    outcome[random.random(x.shape) < 0.25 + random.uniform(-0.2, 0.2) * times] = np.nan
    floor, reached = random.choice(FLOORS, (done, 1)), random.integers(0, 14, PEOPLE)
    left = random.random(PEOPLE) < 0.1
    made = np.where(left, reached // 2, reached)
    review = reviewed(rule, outcome, reached=reached, delay=delay, floor=floor, made=made, left=left, x=x)
    expected = plain_review(rule, outcome, x, floor, reached, made, left, delay)
    assert (review.floors[0, 1], review.noncentrality[0, 0]) == pytest.approx(expected, rel=1e-5)


def test_decisions_in_a_pause_say_nothing_about_attendance():
    nothing, floors = np.zeros(DECISIONS), np.full((2, DECISIONS), 0.2)
    assert not TRENDING.sums(np.arange(DECISIONS), nothing, nothing, nothing[None], nothing, floors).any()


def test_a_trend_is_followed_for_a_factor_of_three_at_most():
    one = np.ones(1)
    steep = Trend(level=2 * one, level_se=one, centre=0.5 * one, slope=10 * one, slope_se=one)
    assert steep.at(np.array([0, 0.55, 1]))[0] == pytest.approx([2 / 3, 2 * np.exp(0.5), 6])


def test_caution_doubts_the_attendance_as_well_as_the_noise():
    rule = replace(TRENDING, usable=np.full(DECISIONS, 0.5), needed=np.array([500.0]), caution=1.0)
    x, floor = np.random.default_rng(0).normal(size=(6, PEOPLE)), np.full((6, 1), 0.2)
    outcome = np.where(np.arange(PEOPLE) < 25, noise_of(0.5, 6), np.nan)
    reached, left = np.full(PEOPLE, 6), np.zeros(PEOPLE, bool)
    expected, _ = plain_review(rule, outcome, x, floor, reached, reached, left, 0)
    assert 0.1 < reviewed(rule, outcome, reached=6, x=x).floors[0, 1] == expected < 0.2
