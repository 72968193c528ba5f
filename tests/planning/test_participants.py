import numpy as np
import pytest
from support import DATA, shared_plan, small_study

from powerbandit import load_study, simulate, sweep, tune

BURDEN, WEAR = DATA / "burden.toml", DATA / "steered_dose.toml"
PLAIN = {
    "trial": {"participants": 40, "days": 15, "decisions_per_day": 2},
    "effect": {"coefficients": [0.25]},
    "outcome": {"sd": 1},
    "policy": {"name": "fixed", "prob": 0.8},
}
LEFT = 1 - 0.8 ** np.arange(29, -1, -1)
"""How much of a treatment's dose(0.8) falls on later decisions."""
OUTCOMES = {
    "continuous": {},
    "lower is better": {"outcome.better": "lower", "effect.coefficients": [-0.25]},
    "binary": {"outcome": {"type": "binary", "baseline": 0.5}, "effect.coefficients": [0.1]},
    "count": {"outcome": {"type": "count", "baseline": 4}, "effect.coefficients": [0.5]},
}


@pytest.mark.parametrize("changes", OUTCOMES.values(), ids=OUTCOMES)
def test_the_benefit_in_each_new_scenario_is_that_worked_out_by_hand(changes):
    """The plan has no carry-over. Treating 0.3 more often than even odds gains 0.3 of each treatment's worth."""
    study = load_study(PLAIN, changes)
    effect = abs(study.effect.coefficients[0])
    burden, fading, absent = (
        simulate(study, pi_min=0.1, scenario=name, trials=400)
        for name in ("unplanned_burden", "fading_effect", "fading_attendance")
    )
    worth = effect - 2 * effect * LEFT.mean()
    assert burden.benefit_per_decision == pytest.approx(0.3 * worth, abs=4 * burden.benefit_per_decision_se)
    assert burden.oracle_benefit_per_decision == pytest.approx(
        -0.5 * worth, abs=4 * burden.oracle_benefit_per_decision_se
    )
    assert "do worse" in burden.headline()
    assert fading.benefit_per_decision == pytest.approx(0.3 * effect / 2)
    assert absent.benefit_per_decision == pytest.approx(0.3 * effect * 0.8, abs=4 * absent.benefit_per_decision_se)
    assert "worse" not in fading.headline()


def test_a_burden_on_a_rare_event_leaves_its_chance_in_range():
    changes = {"outcome": {"type": "binary", "baseline": 0.02}, "effect.scale": "log_ratio", "effect.coefficients": [1]}
    run = simulate(load_study(PLAIN, changes), pi_min=0.1, scenario="unplanned_burden", trials=20)
    assert not any("cut off" in warning for warning in run.warnings)


@pytest.mark.parametrize(("scale", "carried", "best"), [(8, -6, 0), (-8, 6, 1)])
def test_the_oracle_finds_a_price_far_beyond_the_planned_gain(scale, carried, best):
    truth = {"effect_scale": scale, "extra_baseline": f"{carried} * dose(0.8)"}
    run = simulate(PLAIN, pi_min=0.1, scenario=truth, trials=400)
    assert run.benefit_share == pytest.approx(0.3 / (best - 0.5), abs=4 * run.benefit_share_se)


@pytest.mark.slow
def test_a_policy_that_does_harm_is_called_worse_with_what_would_do_better():
    result = shared_plan(BURDEN, trials=100)
    warning = result.serious_warnings[0]
    assert warning.startswith(
        f"Participants do worse under this policy than at even odds, by {-result.benefit_per_decision:.2g}"
    )
    assert f"a constant probability of {result.pi_min:g}" in warning
    assert "the learner hierarchical_thompson" in warning
    assert warning in result.headline()
    assert not any("as well" in each for each in result.warnings)
    rows = {row["scenario"]: row for row in result.to_dict()["scenarios"]}
    assert rows["unplanned_burden"]["benefit_per_decision"] < result.benefit_per_decision < 0
    assert {"fading_effect", "fading_attendance"} <= rows.keys()


def test_a_policy_that_helps_is_not_called_worse():
    result = shared_plan(small_study(), trials=20)
    assert not any("worse" in each for each in (result.headline(), *result.warnings))


def test_where_the_oracle_barely_helps_the_difference_stands_for_the_share():
    options = {"pi_min": 0.15, "trials": 50}
    results = (
        simulate(WEAR, **options),
        sweep(WEAR, {"effect_scale": [1]}, **options),
        tune(WEAR, values=[1], **options),
    )
    assert results[0].benefit_share < -1
    for result in results:
        assert "Benefit share" not in str(result)
        assert "Benefit per decision" in str(result)
        assert "worse" in repr(result)
    assert "%" not in shared_plan(WEAR, trials=100).serious_warnings[0]
    assert "Benefit share" in str(simulate(BURDEN, **options))
