import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import DATA, EXAMPLES, small_study, within

from powerbandit import closed_form, load_study, simulate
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


@pytest.mark.parametrize(
    "tables",
    [
        {"trial": {"dropout": 0.4}, "outcome": {"missing": 0.2, "delay": 1}},
        {"effect": {"between_sd": 0.2}},
        {"outcome": {"type": "binary", "sd": None, "baseline": 0.15}, "effect": {"coefficients": [0.05, 0.02]}},
    ],
)
def test_the_closed_form_predicts_a_large_trial(tables):
    study = load_study(small_study(**tables), {"trial.participants": 200, "policy.name": "fixed"})
    if study.outcome.type == "continuous":
        study = load_study(study, {"effect.coefficients": [0.1, -0.06]})
    assert within(simulate(study, pi_min=0.5, trials=3000).rejection_rate, closed_form(study).power, 3000)


def test_a_schedule_is_as_good_as_a_general_optimiser():
    prepared = prepare(
        load_study(
            DATA / "mobile.toml",
            {"trial.days": 12, "trial.participants": 90, "effect.moderators": "day", "effect.coefficients": [9, -0.7]},
        )
    )
    ((target, each),), stakes = prepared.demands(prepared.targets), prepared.population.stakes
    found = least_regret([(target, each)], stakes, 1, 0.05)
    holds = {"type": "ineq", "fun": lambda x: target.noncentrality(x, 1 - x) / each - 1}
    general = optimize.minimize(lambda x: stakes @ x, np.full(12, 0.4), bounds=[(0.05, 0.5)] * 12, constraints=holds)
    assert found.worst_case(target) == pytest.approx(each)
    assert stakes @ found.floors[:, 1] == pytest.approx(general.fun, rel=1e-3)
    assert general.fun < stakes.sum() * prepared.closed_form_bounds().pi_min
