import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import DATA, EXAMPLES, small_study, within

from powerbandit import closed_form, load_study, simulate
from powerbandit.design.bounds import Bounds
from powerbandit.design.schedule import least_regret
from powerbandit.planning.prepared import prepare

C1 = 7.848860509  # the noncentrality for one term, at level 0.05 and power 0.8


def constant_effect(effect=0.2, **tables):
    study = {"trial": {"participants": 40, "days": 50}, "effect": {"coefficients": [effect]}, "outcome": {"sd": 1}}
    return load_study(study | {"analysis": {"variance": "martingale"}} | tables)


def theorem_2(triangle):
    return (1 - np.sqrt(1 - 4 * triangle)) / 2


@pytest.mark.parametrize("row", list(pd.read_csv(DATA / "sample_size.csv").itertuples()))
def test_sample_sizes_are_r(row):
    effect = {key: value for key in ("shape", "mean", "initial", "peak_day") if not pd.isna(value := getattr(row, key))}
    trial = {key: getattr(row, key) for key in ("participants", "days", "decisions_per_day", "availability")}
    controls = " + ".join(["1", "day", "I(day^2)"][: row.control_terms])
    analysis = {"controls": controls, "alpha": row.alpha, "power": row.power}
    design = closed_form({"trial": trial, "effect": effect, "outcome": {"sd": 1}, "analysis": analysis}, prob=row.prob)
    assert design.participants_needed == row.participants
    assert design.power == pytest.approx(row.power_at_participants, abs=1e-5)


@pytest.mark.parametrize("row", list(pd.read_csv(DATA / "binary_size.csv").itertuples()))
def test_sample_sizes_for_a_relative_risk_are_r(row):
    formulas = [None, "1", "1 + day"]
    coefficients = [row.log_risk_ratio, row.log_risk_ratio_per_day][: row.moderator_terms]
    study = {
        "trial": {key: getattr(row, key) for key in ("participants", "days", "availability")},
        "effect": {"scale": "log_ratio", "moderators": formulas[row.moderator_terms], "coefficients": coefficients},
        "outcome": {"type": "binary", "baseline": f"exp({row.log_baseline} + {row.log_baseline_per_day} * day)"},
        "analysis": {"estimator": "emee", "controls": formulas[row.control_terms], "power": row.power},
    }
    design = closed_form(study, prob=row.prob)
    assert design.participants_needed == row.participants
    assert design.power == pytest.approx(row.power_at_participants, abs=1e-5)


def test_each_bound_of_a_ratio_has_just_the_power():
    study = load_study(DATA / "rare_event.toml", {"analysis.estimator": "emee", "effect.coefficients": [0.02]})
    design = closed_form(study)
    assert design.pi_min < 1 - design.pi_max - 0.02
    assert [closed_form(study, prob=end).power for end in (design.pi_min, design.pi_max)] == pytest.approx(
        [0.8] * 2, abs=1e-4
    )


@pytest.mark.parametrize(("limits", "lower", "upper"), [({"highest": 0.4}, None, 0.4), ({"lowest": 0.3}, 0.3, None)])
def test_a_limit_binds_only_its_own_side(limits, lower, upper):
    free, limited = closed_form(constant_effect()), closed_form(constant_effect(bounds=limits))
    assert (limited.pi_min, limited.pi_max) == pytest.approx((lower or free.pi_min, upper or free.pi_max))


def test_limits_that_leave_no_power_are_named():
    design = closed_form(constant_effect(bounds={"highest": 0.05}))
    assert design.pi_min is None
    assert "the limits (bounds.highest = 0.05) leave too little power" in design.warnings[-1]


def test_limits_with_several_arms():
    arms = {"effect.coefficients": None, "arm": {name: {"coefficients": [0.3]} for name in "ab"}}
    floors = closed_form(load_study(constant_effect(bounds={"lowest": 0.04, "highest": 0.6}), arms)).floors
    assert floors["control"] == pytest.approx(0.4, abs=1e-6)
    assert 1 / floors["a"] + 1 / floors["control"] == pytest.approx(2000 * 0.09 / C1)


def test_the_average_effect_is_tested_apart_from_the_planned_one():
    varying = {"context.x.distribution": "bernoulli", "effect.moderators": "x", "effect.coefficients": [0.1, 0.2]}
    average = closed_form(load_study(constant_effect(), varying | {"analysis.moderators": "1"}))
    assert average.pi_min == pytest.approx(theorem_2((1 + 0.01 * 0.5) * C1 / 80), rel=2e-2)


@pytest.mark.parametrize("prob", [0.1, 0.5, 0.85])
def test_a_cooldown_costs_more_decisions_the_more_often_it_treats(prob):
    """One treatment holds back the next two decisions, so 1 / (1 + 2π) of them are randomized."""
    trial = {"participants": 10, "days": 400}
    ruled = constant_effect(0.1, trial=trial | {"cooldown": 2})
    thinned = constant_effect(0.1, trial=trial | {"availability": 1 / (1 + 2 * prob)})
    assert closed_form(ruled, prob=prob).power == pytest.approx(closed_form(thinned, prob=prob).power, abs=0.003)


def test_the_mobile_study():
    design = closed_form(
        load_study(DATA / "mobile.toml", {"analysis.variance": "martingale", "analysis.controls": "1 + day"})
    )
    assert (round(design.pi_min, 4), round(design.noncentrality, 4)) == (0.2781, 10.9026)
    infeasible = closed_form(load_study(DATA / "mobile.toml", {"analysis.controls": "1 + day"}))
    assert infeasible.pi_min is None
    assert f"at least {infeasible.participants_needed} participants" in infeasible.warnings[0]


@given(st.floats(0.2, 0.9), st.floats(0.5, 1), st.floats(1e-3, 1e3))
def test_theorem_2_in_any_units(effect, availability, unit):
    study = load_study(constant_effect(effect * unit), {"outcome.sd": unit, "trial.availability": availability})
    assert closed_form(study).pi_min == pytest.approx(theorem_2(C1 / (2000 * availability * effect**2)), rel=1e-6)


@pytest.mark.parametrize(
    ("changes", "variance"),
    [
        ({"outcome.sd": "1 + (day >= 25)"}, 2.5),
        ({"context.x.distribution": "normal", "outcome.baseline": "2 * x"}, 5),
        ({"context.x.distribution": "normal", "outcome.baseline": "2 * x", "analysis.controls": "x"}, 1),
        ({"outcome.missing": 0.5}, 2),
    ],
)
def test_the_variance_is_what_the_controls_leave(changes, variance):
    assert closed_form(load_study(constant_effect(0.4), changes)).pi_min == pytest.approx(
        theorem_2(variance * C1 / 320)
    )


@pytest.mark.parametrize("delay", [0, 1])
def test_a_lag_removes_its_share(delay):
    changes = {"outcome.autocorrelation": 0.8, "analysis.controls": "lag(outcome)", "outcome.delay": delay}
    expected = (delay + 1 + (49 - delay) * (1 - 0.64 ** (delay + 1))) / 50
    assert closed_form(load_study(constant_effect(0.01), changes)).residual_sd ** 2 == pytest.approx(expected, rel=0.01)


def test_arms_share_the_control_floor():
    arms = {name: {"coefficients": [0.3]} for name in "ab"}
    floors = closed_form(load_study(constant_effect(), {"effect.coefficients": None, "arm": arms})).floors
    assert 1 / floors["a"] + 1 / floors["control"] == pytest.approx(2000 * 0.09 / C1)
    assert floors["control"] / floors["b"] == pytest.approx(np.sqrt(2), rel=1e-3)


def test_the_hardest_analysis_binds():
    design = closed_form(EXAMPLES / "secondary.toml")
    assert design.binding == "at_home"
    assert sorted(design.tests.power_at_bounds.round(6))[0] == 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"trial": {"dropout": 0.4}, "outcome": {"missing": 0.2, "delay": 1}},
        {"effect": {"between_sd": 0.2}},
        {"outcome": {"baseline_sd": 0.8, "skew": 1}, "effect": {"moderators": "dose(0.5)"}},
        {
            "outcome": {"type": "count", "sd": None, "baseline": 2, "zeros": 0.2},
            "effect": {"coefficients": [0.15, 0.1]},
        },
        {"outcome": {"type": "binary", "sd": None, "baseline": 0.15}, "effect": {"coefficients": [0.05, 0.02]}},
    ],
)
def test_the_closed_form_predicts_a_large_trial(tables):
    study = load_study(small_study(**tables), {"trial.participants": 200, "policy.name": "fixed"})
    if study.outcome.sd:
        study = load_study(study, {"effect.coefficients": [0.1, -0.06]})
    assert within(simulate(study, pi_min=0.5, trials=3000).rejection_rate, closed_form(study).power, 3000)


def test_a_schedule_is_as_good_as_a_general_optimiser():
    prepared = prepare(
        load_study(
            DATA / "mobile.toml",
            {"trial.days": 12, "trial.participants": 90, "effect.moderators": "day", "effect.coefficients": [9, -0.7]},
        )
    )
    target, each, rates = prepared.targets["primary"], max(prepared.needs().values()), prepared.population.regret_rates
    found = least_regret([(target, each)], rates, 1, 0.05)
    holds = {"type": "ineq", "fun": lambda x: target.noncentrality(np.column_stack([1 - x, x])) / each - 1}
    general = optimize.minimize(lambda x: rates @ x, np.full(12, 0.4), bounds=[(0.05, 0.5)] * 12, constraints=holds)
    assert found.worst_case(target) == pytest.approx(each)
    assert rates @ found.floors[:, 1] == pytest.approx(general.fun, rel=1e-3)
    assert general.fun < rates.sum() * prepared.closed_form_bounds().pi_min


def test_a_schedule_for_two_tests_keeps_its_periods_and_its_floor():
    """One test is of the first week's effect and one of the last's, so the week between is left on the floor."""
    effect = {"moderators": "0 + I(1 * (day < 7)) + I(1 * (day >= 14))", "coefficients": [0.5, 0.4]}
    study = constant_effect(trial={"participants": 60, "days": 21})
    tests = {
        name: {"terms": [term]}
        for name, term in zip("ab", prepare(load_study(study, {"effect": effect})).model.effect.names, strict=True)
    }
    prepared = prepare(load_study(study, {"effect": effect, "secondary": tests}))
    demands = [(prepared.targets[name], C1 / 60) for name in "ab"]
    pi_min = least_regret(demands, np.linspace(1, 2, 21), 7, 0.03).floors[:, 1]
    assert pi_min == pytest.approx(np.repeat([theorem_2(C1 / 105), 0.03, theorem_2(C1 / 67.2)], 7), rel=5e-3)


def test_bounds_are_rounded_inward():
    rounded = Bounds.between(0.1231, 0.8769).rounded()
    assert (rounded.pi_min, rounded.pi_max) == (0.124, 0.876)


PERSONAL = {"distribution": "normal", "per": "participant"}


def test_an_effect_that_the_test_averages_over_lasting_contexts_is_a_personal_effect():
    changes = {
        "context.x": PERSONAL,
        "effect.moderators": "x",
        "effect.coefficients": [0.2, 0.4],
        "analysis.moderators": "1",
    }
    study = load_study(constant_effect(analysis={}), changes)
    result = simulate(study, pi_min=0.5, policy="fixed", trials=3000)
    assert closed_form(study).power == pytest.approx(result.rejection_rate, abs=0.015 + 4 * result.rejection_rate_se)


def test_personal_effects_weigh_on_a_moderator_that_is_personal():
    changes = {"context.x": PERSONAL, "effect.moderators": "0 + x", "effect.between_sd": 0.4}
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 40 * 0.04 / (0.16 + 4 / 50))
    assert closed_form(load_study(constant_effect(), changes)).power == pytest.approx(expected, abs=0.005)


@pytest.mark.slow
def test_several_arms_under_a_rule_have_the_power_of_their_own_rate():
    trial = {"participants": 60, "days": 10, "decisions_per_day": 4, "max_per_day": 1}
    arms = {"effect.coefficients": None, "arm": {name: {"coefficients": [0.3]} for name in "ab"}}
    study = load_study(constant_effect(trial=trial, policy={"name": "fixed", "prob": 0.2}), arms)
    simulated = simulate(study, pi_min=0.05, trials=3000).rejection_rates["primary: a"]
    assert within(simulated, closed_form(study, prob=0.1).power, 3000)
    floors = closed_form(load_study(study, {"trial.participants": 200})).floors
    assert closed_form(load_study(study, {"trial.participants": 200}), prob=(1 - floors["control"]) / 2).power > 0.8


@pytest.mark.parametrize(
    ("participants", "missing_model", "answers"),
    [(90, "action", True), (130, "action", False), (9000, "action * x", True)],
)
def test_a_slight_imbalance_in_missing_outcomes_counts_in_a_large_trial(participants, missing_model, answers):
    """The bias is 2 × (0.81 / 1.6 − 0.5) = 0.0125. That is a fifth of the standard error, √(25 / 58N), at N = 110."""
    study = {
        "trial": {"participants": participants, "days": 58},
        "context": {"x": {"distribution": "bernoulli"}},
        "effect": {"coefficients": [0.5]},
        "outcome": {"baseline": "2 * x", "sd": 2, "missing": "0.2 - 0.01 * action * (2 * x - 1)"},
        "analysis": {"missing_model": missing_model},
    }
    assert (closed_form(study).cannot_answer is None) == answers


@pytest.mark.parametrize("mean", [2e4, 2e5])
def test_the_noise_that_a_lag_leaves_does_not_depend_on_the_mean(mean):
    def noise(baseline):
        outcome = {"baseline": baseline, "sd": 1, "autocorrelation": 0.5}
        study = {"trial": {"participants": 30, "days": 20}, "effect": {"coefficients": [0.4]}, "outcome": outcome}
        population = prepare(study | {"analysis": {"controls": "lag(outcome)"}}).population
        return population.setting.noise_sd, population.residual_sd

    assert noise(mean) == pytest.approx(noise(0), rel=1e-3)
