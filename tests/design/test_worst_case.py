"""The noisier bound at each decision, missing outcomes that follow the action, and where the formula cannot answer."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import run, run_json, within

from powerbandit import InputError, closed_form, load_study
from powerbandit.design.bounds import Bounds
from powerbandit.planning.doubts import steered_powers
from powerbandit.planning.hard_policies import ALTERNATING, NOISIEST
from powerbandit.planning.prepared import prepare
from powerbandit.policies.fixed import Oracle
from powerbandit.simulation.runner import run_chunk

TRIAL = {"participants": 50, "days": 30, "decisions_per_day": 2}
TWO_CONTEXTS = {
    "format": 2,
    "trial": TRIAL,
    "context": {"x": {"distribution": "bernoulli"}},
    "effect": {"coefficients": [0.06]},
    "outcome": {"type": "binary", "baseline": "0.05 + 0.84 * x"},
    "analysis": {"controls": "1 + x"},
}
BY_MOOD = {
    "format": 2,
    "trial": TRIAL | {"participants": 24},
    "context": {"mood": {"distribution": "normal"}},
    "effect": {"coefficients": [0.2]},
    "outcome": {"baseline": "0.6 * mood", "sd": 0.8, "missing": "plogis(-1.7 + action * (0.7 + 0.8 * mood))"},
    "analysis": {"missing_model": "action * mood"},
}
RATIONED = {
    "format": 2,
    "trial": {"participants": 40, "days": 12, "decisions_per_day": 6, "max_per_day": 1},
    "effect": {"coefficients": [0.4], "between_sd": 0.3},
    "outcome": {"sd": 1},
}
PLAIN = {"format": 2, "trial": TRIAL, "effect": {"coefficients": [0.15]}, "outcome": {"sd": 1}}


def power_of(noncentrality, df):
    return stats.ncf.sf(stats.f.isf(0.05, 1, df), 1, df, noncentrality)


def largest_variance(variances, floors, weights):
    """Of a contrast, over every rule that gives each context a corner. `variances` is (contexts, arms)."""
    corners = floors + (1 - floors.sum()) * np.eye(len(floors))
    rules = product(corners, repeat=len(variances))
    return max(np.mean((weights**2 * variances / np.array(rule)).sum(axis=1)) for rule in rules)


def following(prepared, bounds, name, trials, **changes):
    job = prepared.job(bounds, prepared.randomizer(Oracle(), "clip"), 0, priced=False)
    return run_chunk(replace(job, preference=prepared.hard_policies(bounds)[name], **changes), 0, trials)


@pytest.mark.parametrize("limits", [{}, {"bounds.highest": 0.93}, {"bounds.lowest": 0.08}], ids=str)
def test_the_bounds_hold_for_every_rule_of_the_context(limits):
    design = closed_form(load_study(TWO_CONTEXTS, limits))
    means = np.array([[0.05, 0.11], [0.89, 0.95]])
    variance = largest_variance(means * (1 - means), np.array(list(design.floors.values())), np.ones(2))
    assert power_of(3000 * 0.06**2 / variance, 47) == pytest.approx(0.8, abs=2e-4)


def test_the_bounds_of_a_relative_risk_hold_for_every_rule_of_the_context():
    """With bounds that are not symmetric, the noisier one turns on how the arms' variances compare."""
    changes = {"effect.scale": "log_ratio", "analysis.estimator": "emee", "effect.coefficients": [0.15]}
    design = closed_form(load_study(TWO_CONTEXTS, changes | {"outcome.baseline": "0.2 + 0.62 * x"}))
    baseline, floors = np.array([[0.2], [0.82]]), np.array(list(design.floors.values()))
    variances = baseline * (np.exp([0, -0.15]) - baseline)
    assert power_of(3000 * (0.15 * 0.51) ** 2 / largest_variance(variances, floors, np.ones(2)), 47) == pytest.approx(
        0.8, abs=2e-4
    )
    held = max(np.mean((variances / [1 - prob, prob]).sum(axis=1)) for prob in (design.pi_min, design.pi_max))
    assert power_of(3000 * (0.15 * 0.51) ** 2 / held, 47) > 0.83


ARMS = {"effect.coefficients": None, "arm": {"a": {"coefficients": [0.09]}, "b": {"coefficients": [0.03]}}}
ANY_PROMPT = prepare(load_study(TWO_CONTEXTS, ARMS | {"analysis.contrast": "(a + b) / 2"}))


@settings(max_examples=25)
@given(st.lists(st.floats(0.02, 0.33), min_size=3, max_size=3))
def test_several_arms_take_the_noisiest_corner(floors):
    floors, means = np.array(floors), np.add.outer([0.05, 0.89], [0, 0.09, 0.03])
    expected = 60 * 0.06**2 / largest_variance(means * (1 - means), floors, np.array([1, 0.5, 0.5]))
    got = Bounds(floors[None]).worst_case(ANY_PROMPT.population.targets[0])
    assert expected * (1 - 1e-9) <= got <= expected / 0.995


def test_a_schedule_is_charged_the_noisier_bound_on_each_day():
    pi_min, means = np.linspace(0.05, 0.4, 60), np.array([[0.05, 0.11], [0.89, 0.95]])
    variance = sum(largest_variance(means * (1 - means), np.full(2, each), np.ones(2)) for each in pi_min)
    got = Bounds.of(pi_min).worst_case(prepare(TWO_CONTEXTS).targets["primary"])
    assert got == pytest.approx((60 * 0.06) ** 2 / variance, rel=3e-3)


def test_the_search_is_given_the_rule_that_treats_when_x_is_1():
    prepared, bounds = prepare(TWO_CONTEXTS), Bounds.of(0.1)
    (logs,) = following(prepared, bounds, NOISIEST, 1, collect=lambda logs: logs).collected
    frame = logs.frame()
    assert list(frame.prob) == pytest.approx(list(0.1 + 0.8 * frame.x))


def test_a_joint_tests_hard_policy_shares_the_decisions_between_equal_treatments():
    arms = {"effect.coefficients": None, "arm": {name: {"coefficients": [0.2]} for name in "ab"}}
    prepared = prepare(load_study(PLAIN, arms | {"analysis.contrast": "joint"}))
    (logs,) = following(prepared, Bounds.of(0.1, 3), NOISIEST, 1, collect=lambda logs: logs).collected
    assert logs.prob.mean(axis=(0, 1, 2)) == pytest.approx([0.1, 0.45, 0.45], abs=0.02)


def test_only_studies_that_need_them_have_hard_policies():
    studies = PLAIN, load_study(PLAIN, {"trial.cooldown": 1})
    assert [list(prepare(study).hard_policies(Bounds.of(0.2))) for study in studies] == [[], [ALTERNATING]]


def test_the_coming_noise_is_not_foreseen():
    """Only a rule that saw the coming outcome could do worse here than one bound throughout."""
    count = {"outcome.type": "count", "outcome.sd": None, "outcome.baseline": 2, "outcome.autocorrelation": 0.5}
    prepared = prepare(load_study(PLAIN, count | {"policy.controls": "lag(outcome)"}))
    assert prepared.hard_policies(Bounds.of(0.1)) == {}


@pytest.mark.parametrize("prob", [0.2, 0.7])
def test_weights_for_missing_outcomes_are_paid_for_in_noise(prob):
    """Each arm's variance is E[(0.36 mood² + 0.64) / P(recorded)], and no decision is lost."""
    mood, weights = np.polynomial.hermite_e.hermegauss(40)
    recorded = special.expit(1.7 - np.outer([0, 1], 0.7 + 0.8 * mood))
    variances = ((0.36 * mood**2 + 0.64) / recorded) @ weights / weights.sum()
    expected = power_of(1440 * 0.04 / (variances / [1 - prob, prob]).sum(), 22)
    design = closed_form(BY_MOOD, prob=prob)
    assert design.power == pytest.approx(expected, abs=1e-3)
    assert (design.warnings, design.cannot_answer) == ((), None)


def test_complete_rows_lose_each_arms_own_share():
    design = closed_form(load_study(PLAIN, {"outcome.missing": "0.1 + 0.5 * action", "effect.coefficients": [0.1]}))
    assert design.power == pytest.approx(power_of(3000 * 0.01 / (2 / 0.9 + 2 / 0.4), 48))


@pytest.mark.parametrize(("formula", "words"), [(None, "Set analysis.missing_model"), ("action", "does not capture")])
def test_missingness_that_follows_the_action_is_a_serious_warning(formula, words):
    study = load_study(BY_MOOD, {"analysis.missing_model": formula, "trial.participants": 50})
    assert words in prepare(study).serious_warnings[0]
    assert "cannot answer" in closed_form(study).verdict


def test_an_arm_with_no_outcomes_is_refused():
    with pytest.raises(InputError, match="ever recorded in the arm 'treatment'"):
        closed_form(load_study(PLAIN, {"outcome.missing": "action"}))


def test_missingness_that_ignores_the_action_is_no_warning():
    changes = {"analysis.missing_model": None, "outcome.missing": "plogis(mood - 1)", "trial.participants": 50}
    assert closed_form(load_study(BY_MOOD, changes)).warnings == ()


LASTING = {
    "effect.between_sd": 0.0,
    "context.x": {"distribution": "normal", "per": "participant"},
    "effect.moderators": "1 + x",
    "effect.coefficients": [0.4, 0.3],
    "analysis.moderators": "1",
}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"trial.max_per_day": None, "trial.cooldown": 3},
        {"trial.max_per_day": None, "trial.availability": "1 - 0.95 * dose(0.5)"},
        LASTING,
    ],
    ids=["maximum", "cooldown", "availability", "lasting context"],
)
def test_the_formula_says_when_steering_defeats_it(changes):
    design = closed_form(load_study(RATIONED, changes))
    assert "use plan" in design.verdict
    assert design.cannot_answer in design.warnings
    assert design.to_dict()["cannot_answer"] == design.cannot_answer


def test_the_command_says_so_too(tmp_path):
    study = tmp_path / "study.toml"
    tables = "[trial]\nparticipants = 40\ndays = 12\ndecisions_per_day = 6\nmax_per_day = 1\n[outcome]\nsd = 1\n"
    study.write_text(f"format = 2\n{tables}[effect]\ncoefficients = [0.4]\nbetween_sd = 0.3\n", encoding="utf-8")
    assert "cannot answer" in run("design", study).stdout
    assert "Use plan" in run_json("design", study)["cannot_answer"]


@pytest.mark.parametrize("changes", [{"effect.between_sd": 0.15}, {"outcome.baseline": "-dose(0.5)"}], ids=str)
def test_the_formula_answers_where_nothing_is_steered_away(changes):
    design = closed_form(load_study(PLAIN, changes))
    assert (design.cannot_answer, design.pi_min < 0.5) == (None, True)


RARE = {"outcome": {"type": "binary", "baseline": 0.1}, "effect.scale": "log_ratio", "analysis.estimator": "emee"}


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({"effect.coefficients": [0.5]}, False),
        ({"effect.coefficients": [1.0]}, True),
        ({"effect.coefficients": [0.5], "outcome.skew": 3}, True),
        (RARE | {"effect.coefficients": [0.36], "trial.participants": 80}, False),
        (RARE | {"effect.coefficients": [0.7]}, True),
    ],
)
def test_an_arm_with_too_little_data_for_the_formula_is_a_warning(changes, warns):
    assert (
        any("too few for the closed form" in each for each in closed_form(load_study(PLAIN, changes)).warnings) == warns
    )


def test_the_steered_walk_foretells_the_simulated_oracle():
    """The effect is above its mean for half of the participants, as it is above the cost for the oracle."""
    study = load_study(RATIONED, {"trial.participants": 100, "effect.coefficients": [0.2], "effect.cost": 0.2})
    prepared, bounds = prepare(study), Bounds.of(0.25)
    job = prepared.job(bounds, prepared.randomizer(Oracle(), "clip"), 0, priced=False)
    assert within(run_chunk(job, 0, 600).rejections["primary"] / 600, steered_powers(prepared, bounds)["primary"], 600)


def test_under_a_cooldown_the_noisier_bound_has_the_decisions_of_its_own_rate():
    """It treats where x is 1. A treatment holds back the next decision, so 1 / (1 + rate) of them are randomized."""
    prepared = prepare(load_study(TWO_CONTEXTS, {"trial.cooldown": 1, "context.x.p": 0.7}))
    means, shares, probs = np.array([[0.05, 0.11], [0.89, 0.95]]), np.array([0.3, 0.7]), np.array([0.05, 0.95])
    variance = shares @ (means * (1 - means) / np.column_stack([1 - probs, probs])).sum(axis=1)
    got = prepared.solver.worst_cases(Bounds.of(0.05))["primary"].noncentrality
    assert got == pytest.approx(60 / (1 + shares @ probs) * 0.06**2 / variance, rel=0.025)


def test_under_a_cooldown_the_most_power_is_below_even_odds():
    """π(1 − π) / (1 + 3π) is greatest at 1/3."""
    assert prepare(load_study(PLAIN, {"trial.cooldown": 3})).solver.narrowest.pi_min == pytest.approx(1 / 3, abs=0.02)
