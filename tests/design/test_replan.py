"""Bounds that are solved again during the trial."""

from functools import cache

import numpy as np
import pytest
from support import ARMS, DATA, logs_of, protocol_for, small_study

from powerbandit import load_study, simulate

MOBILE = load_study(DATA / "mobile.toml", {"bounds.replan_days": 7, "policy.name": "pooled_thompson"})


@cache
def as_planned():
    return simulate(load_study(MOBILE, {"bounds.replan_days": None}), pi_min=0.177, trials=3000)


@pytest.mark.slow
@pytest.mark.parametrize("truth", [{"outcome.sd": 36}, {"outcome.sd": 24}, {"trial.dropout": 0.4}], ids=str)
def test_the_power_comes_back_to_the_planned_one(truth):
    fixed, planned = load_study(MOBILE, {"bounds.replan_days": None}), as_planned()
    wrong, mended = (simulate(study, pi_min=0.177, truth=truth, trials=3000) for study in (fixed, MOBILE))
    error = np.sqrt(2) * planned.rejection_rate_se
    assert abs(wrong.rejection_rate - planned.rejection_rate) > 6 * error
    assert abs(mended.rejection_rate - planned.rejection_rate) < 4 * error


def test_reviews_keep_the_power_when_attendance_fades_and_noise_rises():
    """Without the trends the power is 0.73."""
    study = load_study(DATA / "drift.toml", {"bounds.replan_days": 7})
    run = simulate(study, pi_min=0.165, scenario="both", trials=1500)
    assert run.rejection_rate == pytest.approx(0.81, abs=4 * run.rejection_rate_se)


def test_a_protocols_rule_holds_the_closed_form():
    """With σ = 2 and π = 0.2, 30 usable decisions give the variance 4 / 0.16 / 30, and personal effects add 0.09."""
    study = {
        "trial": {"participants": 50, "days": 40, "availability": 0.75},
        "bounds": {"replan_days": 10},
        "effect": {"coefficients": [0.5], "between_sd": 0.3},
        "outcome": {"baseline": 3, "sd": 2},
    }
    rule, variance = protocol_for(study).replanning, 4 / 0.16 / 30
    assert rule.needed == pytest.approx([50 * 0.25 / (variance + 0.09)])
    assert rule.personal[0] / (0.75 * rule.charge.sum()) == pytest.approx(0.09 / variance)
    assert rule.efficiency[0] == pytest.approx(rule.ladder[:, 0] * (1 - rule.ladder[:, 0]) / 0.16)
    assert rule.ladder[[0, rule.planned_rung, -1], 1] == pytest.approx([0.1, 0.2, 0.5])
    assert (rule.usable[0], rule.mean[0], rule.variance[0]) == pytest.approx((0.75, 3 + 0.8 * 0.5, 4 + 0.16 * 0.25))


def test_a_review_has_its_closed_form():
    """After 10 of 40 days with 1.5 times the variance, 10/0.16 + 30/(π(1 − π)) must stay at 40/0.16 over 1.5."""
    trial, effect = {"participants": 4000, "days": 40}, {"coefficients": [1e-3]}
    study = {"trial": trial, "bounds": {"replan_days": 10}, "effect": effect, "outcome": {"sd": 1}}
    prob = logs_of(study, policy="oracle", truth={"outcome.sd": 1.25**0.5})[0].prob[0, 0]
    variance = 30 / (40 / 0.16 / 1.25 - 10 / 0.16)
    assert prob[:10] == pytest.approx(0.8)
    assert prob[10:20] == pytest.approx((1 + np.sqrt(1 - 4 * variance)) / 2, abs=0.025)


def test_a_review_reads_no_action():
    study = small_study(bounds={"replan_days": 2}, analysis={"controls": "x + lag(action) + dose(0.5)"})
    options = {"effect_scale": 0, "truth": {"outcome.sd": 1.15}, "trials": 20}
    often, seldom = (
        np.concatenate(
            [logs.prob for logs in logs_of(load_study(study, {"policy": {"name": "fixed", "prob": prob}}), **options)]
        )
        for prob in (0.999, 0.001)
    )
    np.testing.assert_allclose(often, 1 - seldom)
    assert len(np.unique(often)) > 5


@pytest.mark.parametrize("tables", [{}, ARMS])
def test_hopeless_noise_gives_the_narrowest_bounds_and_a_quiet_trial_stays_within_the_limits(tables):
    study = small_study(**tables, bounds={"replan_days": 2, "lowest": 0.15})
    ladder = protocol_for(study).replanning.ladder
    for sd, rung in ((8, -1), (0.05, 0)):
        (logs,) = logs_of(
            study, policy="oracle", truth={"outcome.sd": sd, "outcome.baseline": "3 + 0.5 * x"}, effect_scale=0.01
        )
        late = logs.prob[0, :, -4:]
        assert (late if late.ndim == 2 else late[..., 1:]).min() == pytest.approx(ladder[rung, 1])
    assert ladder[0, 1] == 0.15


@pytest.mark.parametrize(
    "tables",
    [
        {"trial": {"max_per_day": 1}},
        {"trial": {"cooldown": 3}},
        {"effect": {"moderators": "dose(0.8)", "coefficients": [0.5, -0.6]}},
    ],
    ids=["maximum", "cooldown", "dose"],
)
def test_right_guesses_leave_the_bounds_about_alone_under_a_rule_or_a_dose(tables):
    study = {"trial": {"participants": 40, "days": 20, "decisions_per_day": 4}, "effect": {"coefficients": [0.25]}}
    study = {name: keys | tables.get(name, {}) for name, keys in study.items()}
    study |= {"outcome": {"sd": 1}, "analysis": {"moderators": "1"}, "policy": {"name": "fixed", "prob": 0.99}}
    fixed, reviewed = (simulate(study | {"bounds": own}, trials=200) for own in ({}, {"replan_days": 4}))
    assert fixed.mean_probability == pytest.approx(fixed.pi_max)
    assert reviewed.mean_probability == pytest.approx(fixed.pi_max, abs=0.05)
