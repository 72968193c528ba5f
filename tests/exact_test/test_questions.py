"""The re-randomization test of contrasts, of one side, and of rows that are weighted for missing outcomes."""

import numpy as np
import plain_estimators as plain
import pytest
from exact_test.plainly import POOLED, RULES, analyze, replays_of, study_of
from support import ARMS, logs_of, protocol_for, within

from powerbandit import simulate

REPLAYS = 59
EXACT = {"analysis": {"test": "rerandomization", "replays": REPLAYS, "moderators": "1", "controls": "x"}}
MISSING = {"outcome": {"missing": "plogis(-1.2 + (action > 0) * (0.5 + 0.8 * x))"}}
BINARY = {
    "trial": {"participants": 30},
    "effect": {"scale": "log_ratio"},
    "outcome": {"type": "binary", "baseline": "0.2 + 0.1 * (x > 0)", "sd": None, "autocorrelation": None},
    "analysis": {"estimator": "emee"},
}


def arms(first, second):
    return ARMS | {"arm": {"a": {"coefficients": [first, 0]}, "b": {"coefficients": [second, 0]}}}


@pytest.mark.parametrize("alternative", ["two_sided", "greater", "less"])
def test_replays_of_a_weighted_contrast_under_a_cooldown(alternative):
    study = study_of(arms(0.3, 0.1), POOLED, EXACT, RULES, {"outcome": {"missing": 0.3}})
    frame, protocol = logs_of(study)[0].frame(), protocol_for(study)
    options = {"contrasts": "a - 2 * b", "missing_model": "x + I(action == 'a')", "alternative": alternative}
    result = analyze(frame, study=protocol, **options)
    _, _, actions, probs = replays_of(frame, protocol, REPLAYS)

    randomized, recorded = (frame.available == 1).to_numpy(), frame.outcome.notna().to_numpy()
    terms = np.column_stack([np.ones(len(frame)), frame.x, frame.action == 1])
    chance = plain.logistic(terms[randomized], recorded[randomized])
    weights = 1 + np.exp(-terms @ np.linalg.lstsq(terms[randomized], np.log(chance / (1 - chance)), rcond=None)[0])

    def signed(action, prob):
        rows = recorded & (np.nan_to_num(prob).sum(axis=0) > 0)
        given, every = np.eye(3)[action[rows].astype(int)], np.vstack([1 - prob.sum(axis=0), prob]).T[rows]
        x, w = np.hstack([terms[rows, :2], given[:, 1:] - 1 / 3]), weights[rows] / (given * every).sum(axis=1)
        who = frame.participant.to_numpy()[rows]
        form, sign = plain.score_statistic(x, frame.outcome.to_numpy()[rows], w, who, np.array([[0, 0, 1, -2.0]]))
        return sign * np.sqrt(form)

    observed = signed(frame.action.to_numpy(), frame[["prob", "prob_2"]].to_numpy().T * randomized)
    replayed = np.array([signed(actions[:, at], probs[..., at]) for at in range(REPLAYS)])
    turn = {"two_sided": np.square, "greater": np.positive, "less": np.negative}[alternative]
    assert result.joint["statistic"] == pytest.approx(turn(observed), rel=1e-4)
    assert result.joint["p_value"] == (1 + np.sum(turn(replayed) >= turn(observed))) / (REPLAYS + 1)
    assert result.contrasts.p_value[0] == (1 + np.sum(abs(replayed) >= abs(observed))) / (REPLAYS + 1)
    assert (result.rerandomization.exact, result.serious_warnings) == (False, ())
    assert "With a missing model the test is approximate" in result.headline()


CASES = {
    "one side": (True, [{"analysis": {"alternative": "benefit"}, "effect": {"coefficients": [0.1, 0]}}]),
    "missing": (
        False,
        [MISSING, RULES, {"analysis": {"missing_model": "action * x"}, "effect": {"coefficients": [0.1, 0]}}],
    ),
    "contrast": (True, [arms(0.4, 0.3), {"analysis": {"contrast": "a - b", "alternative": "benefit"}}]),
    "mean ratio": (True, [arms(0.4, -0.3), BINARY, {"analysis": {"contrast": "(a + b) / 2"}}]),
    "moderated": (False, [arms(0.4, -0.3), BINARY, {"analysis": {"contrast": "(a + b) / 2", "moderators": "x"}}]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_simulator_and_the_analysis_ask_one_question(case):
    exact, changes = CASES[case]
    study = study_of(POOLED, EXACT, *changes)
    logs, protocol = logs_of(study, replays=499)[0], protocol_for(study)
    result = analyze(logs.frame(), study=protocol, replays=499)
    assert result.rerandomization.exact == exact
    assert within(result.joint["p_value"], logs.p_value[0], 499 / 2)  # each has its own replays
    wald = logs_of(study_of(POOLED, EXACT, *changes, {"analysis": {"test": "wald"}}))[0]
    assert result.joint["wald_p_value"] == pytest.approx(wald.p_value[0], rel=1e-5)


def test_a_ratio_that_is_the_same_in_every_context_is_not_moderated():
    """The differences are 0.05 and 0.45, which a statistic of differences would take for moderation."""
    changes = {
        "trial": {"participants": 60},
        "context": {"x": {"distribution": "bernoulli"}},
        "effect": {"coefficients": [0.69, 0]},
        "outcome": {"baseline": "0.05 + 0.4 * x"},
        "analysis": {"moderators": "x"},
    }
    study = study_of(POOLED, EXACT, BINARY, changes)
    frame = logs_of(study)[0].frame()
    options = {"study": study | {"secondary": {"slope": {"terms": ["x"]}}}, "protocol": protocol_for(study)}
    ratio, difference = (analyze(frame, replays=999, estimator=name, **options) for name in ("emee", "wcls"))
    assert difference.secondary[0].joint["p_value"] == 0.001
    slope = ratio.secondary[0]
    assert slope.joint["p_value"] == slope.effects.p_value[1]
    assert slope.joint["p_value"] == pytest.approx(slope.joint["wald_p_value"], abs=0.08)
    assert (ratio.rerandomization.exact, slope.rerandomization.exact) == (True, False)
    assert "'slope' is approximate" in ratio.headline()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ([arms(0.6, 0.2), {"analysis": {"contrast": "a - b"}}], {"arm.b.coefficients": [0.6, 0]}),
        ([arms(0.7, 0.2), BINARY, {"analysis": {"contrast": "(a + b) / 2"}}], {"arm.b.coefficients": [-0.7, 0]}),
        ([MISSING, {"analysis": {"missing_model": "action * x", "controls": "1"}}], {"effect.coefficients": [0, 0]}),
    ],
    ids=["equal treatments", "opposite ratios", "missing by arm"],
)
def test_a_true_null_is_seldom_rejected_when_treatment_changes_something_else(changes, truth):
    study = study_of(POOLED, EXACT, {"trial": {"participants": 30}}, *changes)
    rate = simulate(study, pi_min=0.2, truth=truth, trials=2_000, jobs=1).rejection_rate
    assert rate > 0.015
    assert rate < 0.05 or within(rate, 0.05, 1_000, errors=2)  # the critical value is simulated too
