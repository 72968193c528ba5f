"""Outcomes that go missing by arm, and what the simulator then takes for the true effect."""

import numpy as np
import pytest
from support import ARMS, logs_of, small_study

from powerbandit import simulate

BINARY_X = {"x": {"distribution": "bernoulli", "p": 0.3}}


def test_each_arm_has_its_own_chance_of_a_missing_outcome():
    study = small_study(**ARMS, outcome={"missing": "0.1 + 0.2 * action"}, policy={"name": "fixed"})
    batches = logs_of(study, trials=100)
    action, outcome = (np.concatenate([getattr(logs, name) for logs in batches]) for name in ("action", "outcome"))
    for arm, chance in enumerate([0.1, 0.3, 0.5]):
        missing = np.isnan(outcome[action == arm])
        assert missing.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / missing.size))


@pytest.mark.parametrize(
    ("missing", "missing_model", "share_with_x"),
    [("0.5 * x", None, 0.15 / 0.85), ("0.5 * x", "x", 0.3), ("0.5 * x * action", None, 0.3)],
)
def test_the_true_effect_is_over_the_decisions_that_the_analysis_stands_for(missing, missing_model, share_with_x):
    study = small_study(
        context=BINARY_X,
        outcome={"missing": missing},
        analysis={"moderators": "1", "missing_model": missing_model},
        policy={"name": "fixed"},
    )
    truth = simulate(study, pi_min=0.2, trials=200).estimands.under_policy[0]
    assert truth == pytest.approx(0.6 - 0.5 * share_with_x, abs=4 * 0.5 * np.sqrt(0.21 / (200 * 160)))


@pytest.mark.parametrize("entry_days", [0, 4])
def test_each_arms_true_log_ratio(entry_days):
    study = small_study(
        trial={"entry_days": entry_days},
        context=BINARY_X,
        effect={"scale": "log_ratio", "coefficients": None},
        arm={"a": {"coefficients": [0.5, 0.4]}, "b": {"coefficients": [0.2, -0.6]}},
        outcome={"type": "count", "sd": None, "baseline": "1 + x"},
        analysis={"estimator": "emee", "moderators": "1", "controls": "1"},
        policy={"name": "pooled_thompson"},
    )
    expected = [
        np.log((0.7 * np.exp(level) + 0.6 * np.exp(level + slope)) / 1.3) for level, slope in ((0.5, 0.4), (0.2, -0.6))
    ]
    truths = simulate(study, pi_min=0.2, trials=200).estimands.under_policy
    np.testing.assert_allclose(truths, expected, atol=4 * 0.6 / np.sqrt(200 * 190))
