"""Sizes and floors for a contrast of treatments, a joint test and a one-sided test."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from powerbandit import InputError, closed_form, load_study, simulate
from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import prepare

EFFECTS = {"benefit": 0.16, "confidence": 0.1, "opportunity": 0.02}
ANY = "(benefit + confidence + opportunity) / 3"
WEIGHTS = {"benefit - opportunity": np.array([0, 1, 0, -1]), ANY: np.array([-3, 1, 1, 1]) / 3}
"""Control's first."""
MEANS = np.array([0, *EFFECTS.values()])


def messages(contrast, changes=None):
    study = {
        "trial": {"participants": 150, "days": 44},
        "effect": {"moderators": "1"},
        "arm": {name: {"coefficients": [effect]} for name, effect in EFFECTS.items()},
        "outcome": {"sd": 1},
        "analysis": {"contrast": contrast},
    }
    return load_study(study, changes)


def needed(tested, df):
    critical = stats.f.isf(0.05, tested, df)
    return optimize.brentq(lambda each: stats.ncf.sf(critical, tested, df, each) - 0.8, 1, 50)


def corners(floors):
    return floors + (1 - floors.sum()) * np.eye(len(floors))


def contrast_noncentrality(weights, floors):
    """For the whole trial, at the worst corner."""
    return 150 * 44 * (weights @ MEANS) ** 2 / (weights**2 / corners(floors)).sum(axis=1).max()


def joint_noncentrality(floors, means=MEANS):
    """That of an analysis of variance, at the worst of a grid of mixtures of the corners."""
    shares = np.array([(*three, 20 - sum(three)) for three in product(range(21), repeat=3) if sum(three) <= 20]) / 20
    precision = 1 / (shares @ (1 / corners(floors)))
    centre = precision @ means / precision.sum(axis=1)
    return 150 * 44 * (precision * (means - centre[:, None]) ** 2).sum(axis=1).min()


@pytest.mark.parametrize(
    ("contrast", "alternative", "participants"),
    [
        ("joint", "two_sided", 65),
        ("benefit - opportunity", "two_sided", 75),
        ("benefit - opportunity", "benefit", 59),
        (ANY, "two_sided", 112),
        (ANY, "benefit", 88),
    ],
)
def test_sample_sizes_at_even_odds(contrast, alternative, participants):
    assert closed_form(messages(contrast, {"analysis.alternative": alternative})).participants_needed == participants


@pytest.mark.parametrize("variance", ["cluster", "martingale"])
@pytest.mark.parametrize(("better", "effect"), [("higher", 0.1), ("lower", -0.1)])
def test_a_one_sided_test_has_the_power_of_a_shifted_t(variance, better, effect):
    study = {
        "trial": {"participants": 20, "days": 50},
        "effect": {"coefficients": [effect]},
        "outcome": {"sd": 1, "better": better},
        "analysis": {"alternative": "benefit", "variance": variance},
    }
    shift = np.sqrt(1000 * 0.25) * 0.1
    expected = (
        stats.nct.sf(stats.t.isf(0.05, 18), 18, shift) if variance == "cluster" else stats.norm.cdf(shift - 1.644854)
    )
    assert closed_form(study).power == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match="one-sided"):
        closed_form(load_study(study, {"effect.coefficients": [-effect]}))


def test_a_contrast_that_is_planned_to_be_zero_is_refused():
    with pytest.raises(InputError, match="is zero"):
        closed_form(messages("benefit - confidence", {"arm.confidence.coefficients": [0.16]}))


@pytest.mark.parametrize("contrast", WEIGHTS)
def test_a_contrasts_floors_are_the_least_that_keep_its_power(contrast):
    floors, weights = np.array(list(closed_form(messages(contrast)).floors.values())), WEIGHTS[contrast]
    assert contrast_noncentrality(weights, floors) == pytest.approx(needed(1, 146), rel=1e-5)
    assert floors.min() >= 0.5 * floors.mean() - 1e-9
    others = floors * np.exp(np.random.default_rng(0).normal(0, 0.08, (4000, 4)))
    others = others[(others.sum(axis=1) < 0.995 * floors.sum()) & (others.min(axis=1) >= 0.5 * others.mean(axis=1))]
    assert max(contrast_noncentrality(weights, each) for each in others) < needed(1, 146)


def test_a_joint_tests_floors_hold_for_any_mixture_of_allocations():
    floors = np.array(list(closed_form(messages("joint")).floors.values()))
    assert joint_noncentrality(floors) == pytest.approx(needed(3, 146), rel=2e-3)
    assert floors.min() == pytest.approx(0.5 * floors.mean(), rel=1e-4)


@settings(max_examples=15)
@given(st.lists(st.floats(0.02, 0.24), min_size=4, max_size=4))
def test_the_worst_case_at_any_floors(floors):
    floors = np.array(floors)
    worst = {name: 150 * Bounds(floors[None]).worst_case(target) for name, target in TARGETS.items()}
    assert 0.97 * joint_noncentrality(floors) < worst.pop("joint") <= joint_noncentrality(floors) * (1 + 1e-6)
    assert worst == pytest.approx({name: contrast_noncentrality(weights, floors) for name, weights in WEIGHTS.items()})


TARGETS = {contrast: prepare(messages(contrast)).population.targets[0] for contrast in ("joint", *WEIGHTS)}


def test_the_narrowest_floors_have_the_most_power_for_the_contrast():
    assert prepare(messages(ANY)).solver.narrowest.floors[0] == pytest.approx([1 / 2, 1 / 6, 1 / 6, 1 / 6], abs=2e-3)
    difference = prepare(messages("benefit - opportunity")).solver.narrowest.floors[0]
    assert difference == pytest.approx([0.125, 0.375, 0.125, 0.375], abs=2e-3)


def test_a_secondary_contrast_and_the_limits_hold_too():
    changes = {"secondary.which.contrast": "benefit - opportunity", "bounds.lowest": 0.09}
    floors = np.array(list(closed_form(messages(ANY, changes)).floors.values()))
    got = [contrast_noncentrality(weights, floors) for weights in WEIGHTS.values()]
    assert got == pytest.approx([needed(1, 146)] * 2, rel=2e-3)
    assert floors[2] == pytest.approx(0.09, abs=1e-4)


def test_a_contrast_that_no_allocation_can_detect_is_infeasible():
    design = closed_form(messages("benefit - opportunity", {"trial.participants": 30}))
    assert design.floors is None
    assert "at least 51 participants" in design.warnings[-1]


@pytest.mark.parametrize(("contrast", "lasting"), [("benefit - opportunity", 0), (ANY, 0.04)])
def test_a_personal_effect_is_common_to_the_treatments(contrast, lasting):
    weights, design = WEIGHTS[contrast], closed_form(messages(contrast, {"effect.between_sd": 0.2}))
    noncentrality = 150 * (weights @ MEANS) ** 2 / (4 * weights @ weights / 44 + lasting)
    assert design.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 146), 1, 146, noncentrality))


def test_log_ratios_of_several_arms_have_the_delta_methods_variance():
    """An arm's log risk has the variance (1 − μ) / (nμ)."""
    outcome = {"outcome.type": "binary", "outcome.sd": None, "outcome.baseline": 0.3}
    design = closed_form(messages(ANY, outcome | {"effect.scale": "log_ratio", "analysis.estimator": "emee"}), prob=0.2)
    risks, weights = 0.3 * np.exp(MEANS), WEIGHTS[ANY]
    variance = weights**2 @ ((1 - risks) / (risks * np.array([0.4, 0.2, 0.2, 0.2]) * 150 * 44))
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 146), 1, 146, (weights @ MEANS) ** 2 / variance)
    assert design.power == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("contrast", ["joint", ANY])
def test_a_review_of_a_contrast_values_each_rung_at_its_worst_case(contrast):
    prepared = prepare(messages(contrast, {"bounds.replan_days": 7}))
    rule = prepared.replanning(prepared.closed_form_bounds())
    worth = joint_noncentrality if contrast == "joint" else lambda floors: contrast_noncentrality(WEIGHTS[ANY], floors)
    rungs = [0, rule.planned_rung, 45, -1]
    assert rule.needed[0] == pytest.approx(worth(rule.ladder[rule.planned_rung]), rel=5e-3)
    assert rule.needed[0] * rule.efficiency[0, rungs] == pytest.approx(
        [worth(row) for row in rule.ladder[rungs]], rel=1e-2
    )


def test_the_design_says_what_it_is_for():
    design = closed_form(messages("benefit - opportunity", {"analysis.alternative": "benefit"}))
    assert design.to_dict()["questions"] == {"primary: benefit - opportunity": "benefit against opportunity, one-sided"}
    assert "solved for benefit against opportunity, one-sided." in design.verdict


def test_an_effect_on_the_wrong_side_gives_a_one_sided_test_nothing():
    (target,) = prepare(messages(ANY, {"analysis.alternative": "benefit"})).population.targets
    assert replace(target, effects=-target.effects).noncentrality(np.full(4, 0.25)) == 0


def test_treatments_that_no_test_names_keep_half_the_mean_floor():
    floors = np.array(list(closed_form(messages("benefit")).floors.values()))
    assert floors / floors[0] == pytest.approx([1, 1, 1 / 3, 1 / 3], abs=2e-3)
    assert list(TARGETS["benefit - opportunity"].compared) == [False, True, False, True]


def test_each_treatment_against_control():
    """Opportunity's effect is too small for any floors. The most power gives control √3 times a treatment's share."""
    prepared = prepare(messages("each", {"arm.opportunity.coefficients": [0.075]}))
    assert prepared.closed_form_bounds() is None
    assert prepared.solver.narrowest.floors[0] == pytest.approx(np.array([3**0.5, 1, 1, 1]) / (3 + 3**0.5))


def test_a_joint_test_of_moderated_effects_has_a_worst_case_in_each_context():
    """With an effect for each level of x, the noncentrality is a sum over the levels, and so is its least value."""
    other = np.array([0, 0.02, 0.2, 0.12])
    changes = {f"arm.{name}.coefficients": [MEANS[at], other[at] - MEANS[at]] for at, name in enumerate(EFFECTS, 1)}
    changes |= {"context.x.distribution": "bernoulli", "effect.moderators": "1 + x"}
    (target,), floors = prepare(messages("joint", changes)).population.targets, np.array([0.1, 0.08, 0.08, 0.05])
    expected = (joint_noncentrality(floors) + joint_noncentrality(floors, other)) / 2
    assert 150 * Bounds(floors[None]).worst_case(target) == pytest.approx(expected, rel=0.01)


def test_a_limit_on_all_treatment_does_not_raise_the_treatments_floors():
    floors = np.array(list(closed_form(messages("benefit", {"bounds.highest": 0.3})).floors.values()))
    assert floors[0] == pytest.approx(0.7)
    assert contrast_noncentrality(np.array([-1, 1, 0, 0]), floors) == pytest.approx(needed(1, 146), rel=1e-4)
    assert floors[2:] == pytest.approx([floors[1] / 6] * 2, rel=1e-2)


@pytest.mark.parametrize(("contrast", "warned"), [("each", True), ("a", False)])
def test_a_two_sided_overall_rate_is_not_passed_off_as_one_sided(contrast, warned):
    study = {
        "trial": {"participants": 20, "days": 10},
        "effect": {},
        "arm": {"a": {"coefficients": [1.5]}, "b": {"coefficients": [1.5]}},
        "outcome": {"sd": 1},
        "analysis": {"contrast": contrast, "alternative": "benefit"},
    }
    run = simulate(study, effect_scale=-1, pi_min=0.3, trials=20, jobs=1)
    assert (run.rejection_rate > 0.5) == warned
    assert any("two-sided test of all arms" in each for each in run.warnings) == warned
