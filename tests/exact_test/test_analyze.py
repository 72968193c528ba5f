"""Asking `analyze` for the re-randomization test, and what it says when it cannot be exact."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from exact_test.plainly import POOLED, RULES, analyze, study_of
from support import ARMS, DATA, EXAMPLES, MESSY, logs_of, protocol_for, run_json

import powerbandit
from powerbandit import InputError, closed_form

EXACT = {"analysis": {"test": "rerandomization", "replays": 199}}
STUDY = study_of(POOLED, EXACT, MESSY, {"policy": {"temperature": 0.2}})


@pytest.fixture(scope="module")
def frame():
    return logs_of(STUDY)[0].frame()


@pytest.fixture(scope="module")
def protocol():
    return protocol_for(STUDY)


def test_the_result_has_both_p_values_and_reports_its_progress(frame, protocol):
    calls = []
    exact = analyze(frame, study=protocol, seed=7, progress=lambda *call: calls.append(call[1:]))
    wald, joint = analyze(frame, study=protocol, test="wald"), exact.to_dict()["joint"]
    assert (joint["replays"], joint["seed"], joint["wald_p_value"]) == (199, 7, wald.joint["p_value"])
    assert joint["p_value_se"] == pytest.approx(np.sqrt(joint["p_value"] * (1 - joint["p_value"]) / 199))
    assert exact.effects.estimate.equals(wald.effects.estimate)
    assert f"Wald p = {joint['wald_p_value']:.4g}" in exact.headline()
    assert (calls[0], calls[-1]) == ((0, 199), (199, 199))
    assert "rerandomization" not in wald.to_dict()


def test_every_test_of_every_analysis_is_by_replays():
    study = study_of(ARMS, EXACT, {"secondary": {"slope": {"terms": ["x"]}, "mean": {"moderators": "1", "alpha": 0.1}}})
    frame = logs_of(study)[0].frame()
    result = analyze(frame, study=study)
    slope, mean = result.secondary
    assert all((each.tests.distribution == "rerandomization").all() for each in (result, slope, mean))
    assert slope.tests.p_value[1:].tolist() == result.effects.p_value[1::2].tolist()
    overridden = analyze(frame, study=study, moderators="1", alpha=0.1, contrasts=[[0, -2]])
    pd.testing.assert_frame_equal(overridden.effects, mean.effects)
    assert overridden.contrasts.conf_low[0] == pytest.approx(-2 * mean.effects.conf_high[1])


def test_another_estimators_intervals_take_their_width_from_the_replays(frame, protocol):
    centered = analyze(frame, study=protocol, replays=1_999)
    exact = analyze(frame, study=protocol, replays=1_999, estimator="wcls")
    assert exact.joint["p_value"] == centered.joint["p_value"]
    effects = exact.effects
    widths = (effects.conf_high - effects.estimate) / effects.std_error
    assert widths.between(1.9, 2.6).all()  # t with 11 degrees of freedom has 2.2
    for term in (0, 1):  # an interval reaches 0 just at the level of its p-value
        levels = [effects.p_value[term] + step for step in (-1e-4, 1e-4)]
        ends = [analyze(frame, study=protocol, replays=1_999, estimator="wcls", alpha=each).effects for each in levels]
        assert [own.conf_low[term] * own.conf_high[term] > 0 for own in ends] == [False, True]


def test_another_outcome_is_tested_with_the_learner_that_the_trial_had(frame, protocol):
    result = analyze(frame.assign(mood=frame.outcome**2), study=protocol, outcome="mood", controls="x")
    assert result.rerandomization.exact
    renamed = frame.rename(columns={"outcome": "steps"}).assign(participant=[f"P{who}" for who in frame.participant])
    assert analyze(renamed, study=protocol, outcome="steps", controls="x").rerandomization.exact


@pytest.mark.parametrize(
    ("changes", "pi_min", "whose"),
    [
        ({}, None, "the closed form's"),
        ({}, 0.137, "the extremes in the log, which keep the probability of treatment between 0.137 and 0.863"),
        ({"bounds": {"highest": 0.6}}, 0.1, "the extremes in the log, which keep the probability of treatment between"),
        ({"policy": {"wrapper": "flip"}}, 0.15, "the extremes in the log"),
        ({"bounds": {"replan_days": 2}, **RULES}, 0.177, "the log's own"),
        ({}, 0.5, "the extremes in the log"),
    ],
)
def test_a_study_files_bounds_are_found(changes, pi_min, whose):
    study = study_of(POOLED, EXACT, {"policy": {"temperature": 0.2}, "effect": {"coefficients": [1.2, -1.0]}}, changes)
    frame = logs_of(study, pi_min=pi_min, effect_scale=0.3)[0].frame()
    result = analyze(frame, study=study)
    assert result.rerandomization.exact
    assert result.rerandomization.bounds.startswith(whose)
    if "highest" not in changes.get("bounds", {}):
        given = protocol_for(study, pi_min or closed_form(study).pi_min)
        assert analyze(frame, study=given).joint == pytest.approx(result.joint)


def test_bounds_that_the_log_never_reached_are_not_passed_off_as_known():
    study = study_of(POOLED, EXACT, {"policy": {"temperature": 30}})
    frame = logs_of(study, pi_min=0.05)[0].frame()
    assert "does not show what its bounds were" in analyze(frame, study=study).serious_warnings[0]
    assert analyze(frame.assign(pi_min=0.05, pi_max=0.95), study=study).rerandomization.exact


def test_a_changed_probability_is_named_and_the_test_is_walds(frame, protocol):
    row = frame.index[(frame.available == 1) & (frame.decision == 9)][2]
    changed = frame.assign(prob=frame.prob + 0.001 * (frame.index == row))
    with pytest.warns(UserWarning) as issued:
        result = powerbandit.analyze(changed, study=protocol)
    assert f"row {row + 1} (participant {frame.participant[row]}, decision 9)" in str(issued[0].message)
    assert issued[0].filename == __file__
    assert result.joint == analyze(changed, study=protocol, test="wald").joint
    assert "Wald tests, and are not exact" in result.headline()
    assert analyze(frame.astype({"prob": "f4", "x": "f4", "outcome": "f4"}), study=protocol).rerandomization.exact


@pytest.mark.parametrize(
    ("changes", "edit", "options", "words"),
    [
        ({}, lambda own: own.assign(prob=0.6), {}, "do not give back"),
        ({}, lambda own: own.assign(outcome=-own.outcome), {}, "do not give back"),
        ({}, lambda own: own.assign(decision=own.decision + 5), {}, "is not one of the study's decisions"),
        ({"policy": {"moderators": "x"}}, lambda own: own.drop(columns="x"), {"controls": "1"}, "no column 'x'"),
        (RULES, lambda own: own.drop(columns="held_back"), {}, "lacks the column 'held_back'"),
        (RULES, lambda own: own.assign(available=own.available | own.held_back, prob=0.5), {}, "do not give back"),
        ({"policy": {"wrapper": "drop"}}, lambda own: own.drop(columns="draw"), {}, "lacks the column 'draw'"),
        ({}, lambda own: own, {"controls": "x + lag(prob)"}, "uses 'lag(prob)'"),
    ],
)
def test_a_log_that_cannot_be_replayed_gets_the_wald_test(changes, edit, options, words):
    study = study_of(POOLED, EXACT, changes)
    frame = edit(logs_of(study)[0].frame())
    for given in (study, protocol_for(study)):
        result = analyze(frame, study=given, moderators="1", **options)
        assert words in result.warnings[0]
        assert "wald_p_value" not in result.joint


def test_too_few_replays_are_said_to_be(frame, protocol):
    result = analyze(frame, study=protocol, replays=9)
    assert any("It takes 19 or more" in warning for warning in result.warnings)
    assert result.to_dict()["effects"][0]["conf_low"] is None


class Own:
    def start(self, setting, size):
        return np.zeros(size)

    def probability(self, state, decision):
        return 1 / (1 + np.exp(-state - decision.context["x"] * (decision.seed % 2)))

    def update(self, state, decision, feedback):
        state += feedback.seen * (feedback.action - feedback.prob) * (feedback.outcome - 3)


def test_a_users_policy_is_given_from_python_or_by_name(tmp_path):
    protocol, frame = protocol_for(STUDY, policy=Own()), logs_of(STUDY, policy=Own())[0].frame()
    result = analyze(frame, study=protocol, policy=Own())
    assert result.rerandomization.exact
    assert analyze(frame, study=STUDY, policy=Own()).joint == result.joint
    with pytest.raises(InputError, match=r"planned with your own Own.*--test wald"):
        analyze(frame, study=protocol)
    (tmp_path / "mine.py").write_text(f"import numpy as np\n{inspect.getsource(Own)}")
    (tmp_path / "protocol.json").write_text(protocol.text())
    frame.to_csv(tmp_path / "log.csv", index=False)
    found = run_json("analyze", "log.csv", "--study", "protocol.json", "--policy", "mine:Own", cwd=tmp_path)
    assert found["joint"] == pytest.approx(result.joint)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"test": "rerandomisation"}, "Did you mean 'rerandomization'"),
        ({"study": None, "replays": 99}, "Give its protocol with --study"),
        ({"replays": 0}, "replays must be a whole number from 1"),
        ({"replays": 10**7}, "replays must be a whole number from 1"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"jobs": 0}, "jobs must be a whole number from 1"),
        ({"policy": Own()}, "fixes the policy"),
        ({"estimator": "dcee", "test": "rerandomization"}, "no re-randomization test here"),
    ],
)
def test_bad_options_are_refused(frame, protocol, options, words):
    with pytest.raises(InputError, match=words):
        analyze(frame, **{"study": protocol} | options)


def test_a_saved_trial_gives_back_its_exact_p_value(tmp_path):
    study, log = EXAMPLES / "mobile.toml", tmp_path / "log.csv"
    changes = ["--set", "analysis.replays=499", "--set", "trial.days=30"]
    options = ["--trials", 2, "--pi-min", 0.123, "--effect-scale", 0.3, "--save-trial", log]
    simulated, found = (
        run_json("simulate", study, *changes, *options),
        run_json("analyze", log, "--study", study, *changes),
    )
    assert found["rerandomization"]["exact"]
    assert found["joint"]["p_value"] == simulated["first_trial_p_value"] != found["joint"]["wald_p_value"]


@pytest.mark.slow
def test_a_wald_analysis_loads_none_of_this():
    code = f"import sys, powerbandit; powerbandit.analyze({str(DATA / 'adaptive.csv')!r}, id='id', time='day'); "
    code += "assert not any(name.startswith(('numba', 'powerbandit.planning')) for name in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
