import numpy as np
import pytest
from support import ARMS, DATA, run_json, shared_plan, small_study

from powerbandit import load_study, simulate

DOSE, AVAILABILITY = DATA / "steered_dose.toml", DATA / "steered_availability.toml"


def mean_effect(prob):
    """0.7 − 0.7 × dose(0.8), whose mean before decision t is prob × (1 − 0.8^t)."""
    return 0.7 - 0.7 * prob * np.mean(1 - 0.8 ** np.arange(60))


def test_a_fixed_policys_estimands_are_those_worked_out_by_hand():
    fixed = "--set", "policy.name=fixed", "--set", "policy.prob=0.85"
    result = run_json("simulate", DOSE, *fixed, "--pi-min", 0.1, "--trials", 200)
    (row,) = result["estimands"]
    error = 0.7 * 0.5 / np.sqrt(200 * 50 * 60)  # a mean dose varies about as a mean of the actions does
    assert row == {
        "term": "(Intercept)",
        "under_policy": pytest.approx(mean_effect(0.85), abs=4 * error),
        "at_even_odds": pytest.approx(mean_effect(0.5), abs=4 * error),
    }
    assert "depends on the recent dose" in result["warnings"][-1]


def test_a_learners_estimand_is_the_mean_of_estimates_made_by_hand():
    def estimates(logs):
        centred, residual = logs.action - logs.prob, logs.outcome - logs.outcome.mean(axis=(1, 2), keepdims=True)
        weight = 1 / (logs.prob * (1 - logs.prob))
        return (weight * centred * residual).sum(axis=(1, 2)) / (weight * centred**2).sum(axis=(1, 2))

    run = simulate(DOSE, pi_min=0.15, trials=400, collect=estimates)
    each, (row,) = np.concatenate(run.collected), run.estimands.itertuples()
    assert row.under_policy == pytest.approx(each.mean(), abs=4 * each.std() / 20)
    assert row.at_even_odds - row.under_policy > 0.1


def test_nothing_is_said_of_a_difference_that_is_only_chance_or_cannot_be():
    stages = set()
    plain = simulate(small_study(**ARMS), pi_min=0.2, trials=50, progress=lambda stage, *_: stages.add(stage))
    assert plain.estimands.to_dict("list") == {
        "term": ["a: (Intercept)", "a: x", "b: (Intercept)", "b: x"],
        "under_policy": pytest.approx([0.9, 0.5, 0.7, -0.8]),
        "at_even_odds": pytest.approx([0.9, 0.5, 0.7, -0.8]),
    }
    assert (stages, plain.warnings) == ({"Simulating"}, ())
    for trials in (10, 400):
        even = simulate(load_study(AVAILABILITY, {"policy.name": "fixed"}), pi_min=0.2, trials=trials)
        assert even.warnings == ()


def test_a_plan_says_that_the_policy_moves_the_effect():
    result = shared_plan(DOSE, trials=100)
    (row,) = result.to_dict()["estimands"]
    assert row["at_even_odds"] == pytest.approx(mean_effect(0.5), abs=0.003)
    assert f"{row['under_policy']:.3g} under the policy and {row['at_even_odds']:.3g} at even odds" in result.headline()
    assert result.protocol.document["evidence"]["estimands"] == [row]


@pytest.mark.slow
def test_steered_availability_is_named_with_its_cost_and_a_remedy():
    result = shared_plan(
        AVAILABILITY, {"analysis.test": "wald", "trial.days": 8, "trial.participants": 90}, trials=1000
    )
    (warning,) = (each for each in result.serious_warnings if each.startswith("The policy steers availability"))
    assert "Relax or drop the cooldown" in warning
    assert "where the wider bounds would leave them" in warning
    assert "steers who is available" in result.headline()
    assert result.pi_min <= 0.5 <= result.pi_max
