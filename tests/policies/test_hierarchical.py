"""The learner that counts later effects: against a plain version, against closed forms, and in worlds that try it."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from policies.plain_hierarchical import PlainLearner, displaced_by_enumeration
from support import ARMS, ROOT, logs_of, small_study

from powerbandit import Decision, Feedback, InputError, Setting, load_study, simulate
from powerbandit.compiler.trees import leaves
from powerbandit.planning.prepared import prepare
from powerbandit.policies.hierarchical import HierarchicalThompson
from powerbandit.policies.hierarchical.displacement import displaced, displacement_table

NAME = "hierarchical_thompson"
WORLDS = ROOT / "benchmarks" / "worlds"


def study_of(changes=None, **tables):
    return load_study({"format": 2} | small_study(**tables, policy={"name": NAME}), changes)


def setting_of(changes=None, **tables):
    return prepare(study_of(changes, **tables)).population.setting


WHITE = {"outcome.autocorrelation": None, "analysis.controls": "1 + x + dose(0.5)"}
RATIONED = {"trial.days": 6, "trial.decisions_per_day": 5, "trial.max_per_day": 2, "trial.cooldown": 1}
CASES = {
    "whitened, with unforeseen personal effects": ({}, {}, {"between_sd": 1.5}, "differing"),
    "an unforeseen burden, with noise that persists": (
        {},
        WHITE,
        {"extra_baseline": "-4 * dose(0.8)", "set": {"outcome.autocorrelation": 0.4}},
        "burden",
    ),
    "a planned burden, a fading effect, and missing outcomes": (
        {},
        WHITE | {"outcome.baseline": "3 - 0.9 * dose(0.6)", "outcome.missing": 0.2, "effect.between_sd": 0.4},
        {"effect_scale": "5 - day"},
        "trend",
    ),
    "several arms under a ration": (ARMS, RATIONED | {"outcome.better": "lower", "effect.cost": 0.1}, {}, "phi"),
}


@pytest.mark.parametrize("case", CASES)
def test_it_matches_its_plain_version(case):
    tables, changes, truth, exercised = CASES[case]
    study = study_of(changes | {"policy.temperature": 3.0}, **tables)
    setting, (logs,) = prepare(study).population.setting, logs_of(study, scenario=truth, wrapper="none")
    x, action, outcome = logs.context["x"][0][..., None], logs.action[0], logs.outcome[0]
    treated = logs.prob[0][..., 1:] if tables else logs.prob[0][..., None]
    reward = np.nan_to_num(-outcome - 0.1 * (action > 0) if tables else outcome)
    seen, z = logs.available[0] & ~np.isnan(outcome), np.dstack([np.ones_like(x), x])
    planned = (setting.carry_over, setting.carry_over_decay) if "dose" in study.outcome.baseline else None
    plain = PlainLearner(setting, 3.0, x, z, action, np.nan_to_num(treated), reward, seen, planned, [True, False])
    most = 0
    for t in range(3, setting.decisions, 2):
        for who in np.flatnonzero(logs.available[0, :4, t]):
            # A rule's displacement is interpolated from a table.
            np.testing.assert_allclose(treated[who, t], plain.proposal(who, t)[1:], atol=2e-4 if tables else 1e-7)
            most = max(most, plain.learned[exercised])
    assert most > 0.2


@pytest.mark.parametrize(("per_day", "most", "cooldown"), [(6, 1, 0), (7, 3, 0), (8, 2, 2), (6, 4, 1)])
def test_displacement_is_that_of_all_possible_days(per_day, most, cooldown):
    rules = {"decisions_per_day": per_day, "max_per_day": most, "cooldown": cooldown}
    table, second_day = displacement_table(replace(setting_of(), **rules)), np.arange(per_day, 2 * per_day)
    for rate in (0.03, 0.4, 0.85):
        expected = displaced_by_enumeration(per_day, most, cooldown, rate)
        np.testing.assert_allclose(displaced(table, second_day, np.full(per_day, rate)), expected, atol=1e-3)


def test_a_cooldown_displaces_the_long_run_rate_at_each_decision_that_it_covers():
    table = displacement_table(replace(setting_of(), cooldown=3))
    mean_wait = 3 + 1 / 0.25
    assert displaced(table, np.array([5]), np.array([0.25])) == pytest.approx(3 / mean_wait)


@pytest.mark.parametrize(
    ("changes", "size", "decay", "counted"),
    [
        ({}, 0, 0, 1),
        ({"outcome.baseline": "3 - 0.7 * dose(0.9)"}, 0.7, 0.9, 1),
        ({"outcome.baseline": "3 + 0.4 * lag(action)", "outcome.better": "lower"}, 0.4, 0, 1),
        ({"effect.moderators": "1 + dose(0.6)", "effect.coefficients": [1, -0.8]}, 0.8 * 0.8 / 2, 0.6, 0.8),
        ({"effect.cost": "0.5 * dose(0.7)"}, 0.5 * 0.8 / 2, 0.7, 0.8),
        ({"outcome.baseline": "0.5 * lag(outcome)", "effect.coefficients": [0.6, 0]}, 0.6, 0.5, 1),
    ],
)
def test_the_plan_gives_carry_over_a_size_and_a_decay(changes, size, decay, counted):
    """Where it acts through later gains, it is that on a decision which is available and treated at even odds."""
    setting = setting_of(changes | {"trial.days": 30})
    assert (setting.carry_over, setting.carry_over_decay, setting.carry_over_counted) == pytest.approx(
        (size, decay, counted), abs=0.025
    )


def test_a_baseline_that_only_treatment_keeps_in_range_is_not_refused():
    study = {
        "trial": {"participants": 40, "days": 60},
        "effect": {"coefficients": [-0.05]},
        "outcome": {
            "type": "binary",
            "baseline": "0.6 + 0.008 * day - 0.15 * dose(0.9) - 0.002 * day * (dose(0.9) > 0.1)",
        },
    }
    assert prepare({"format": 3} | study).population.setting.carry_over > 0.1


def test_the_plan_says_which_terms_follow_from_actions_and_which_last():
    changes = {
        "context.keen": {"distribution": "bernoulli", "per": "participant"},
        "trial.availability": "0.9 - 0.4 * keen",
        "policy.controls": "1 + x + day + dose(0.5) + lag(action) + x:lag(outcome)",
        "policy.moderators": "1 + x + keen + day + keen:x",
    }
    setting = setting_of(changes)
    assert setting.steady_controls.tolist() == [0, 1, 1, 0, 0, 0, 0]
    assert setting.moderator_persistence.tolist() == [1, 0, 1, 1, 0]
    assert setting.availability == pytest.approx(0.7)


def test_it_takes_no_sign_from_the_plan():
    def probabilities(sign):
        planned = {"effect.coefficients": [sign * 0.6, sign * -0.5], "outcome.baseline": f"{sign} * dose(0.7)"}
        setting, policy = setting_of(planned), HierarchicalThompson(temperature=2.0)
        setting = replace(setting, outcome_mean=0.0, outcome_sd=1.0, noise_sd=1.0)
        return taught(policy, setting, np.random.default_rng(0), 15)

    np.testing.assert_allclose(probabilities(1), probabilities(-1), atol=1e-9)


def test_units_do_not_matter():
    def probabilities(unit, x_unit, zero):
        x = f"((x - {zero}) / {x_unit})"
        changes = RATIONED | {
            "context.x": {"distribution": "normal", "mean": zero, "sd": x_unit},
            "effect.coefficients": [unit * (0.6 + 0.5 * zero / x_unit), unit * -0.5 / x_unit],
            "effect.cost": 0.1 * unit,
            "outcome.baseline": f"{unit} * (3 + {zero / 200} + 0.5 * {x} - dose(0.7))",
            "outcome.sd": unit,
            "policy.temperature": 2.0,
        }
        return logs_of(study_of(changes), scenario={"between_sd": unit})[0].prob

    usual = probabilities(1, 1, 0)
    for units in ((1e6, 1e-3, 0), (1e-5, 40, 20_000)):
        np.testing.assert_allclose(probabilities(*units), usual, atol=1e-6)


def decision_at(index, x, setting):
    controls = np.column_stack([np.ones_like(x), x, *[0 * x] * (len(setting.control_moments) - 2)])
    return Decision(np.full(len(x), index), controls[:, :2], controls, {}, 0 * x, 0 * x + 1)


def proposals(policy, state, decision):
    return policy.probability(state, replace(decision, pooled=policy.contribution(state).sum(axis=0)[None]))


def taught(policy, setting, random, decisions, outcome=lambda x, action, noise: action * (1 - x) + noise):
    """The proposals along the way, for six participants who are treated at even odds."""
    state, made = policy.start(setting, 6), []
    for index in range(decisions):
        x, action = random.normal(size=6), 1.0 * (random.random(6) < 0.5)
        made.append(proposals(policy, state, decision := decision_at(index, x, setting)))
        feedback = Feedback(action, np.full(6, 0.5), outcome(x, action, random.normal(size=6)), np.ones(6, bool))
        policy.update(state, decision, feedback)
    return np.array(made)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.booleans(), st.floats(-1e6, 1e6), st.booleans()), min_size=1, max_size=12))
def test_a_row_that_is_not_seen_changes_nothing(rows):
    """So the server, which teaches only the rows that are seen, agrees with the simulator, which shows it all."""
    setting, policy, one = RATIONED_SETTING, HierarchicalThompson(), np.ones(1)
    every, only_seen = policy.start(setting, 1), policy.start(setting, 1)
    for index, (seen, value, action) in enumerate(rows):
        feedback = Feedback(action * one, one / 3, one * (value if seen else np.nan), one == seen)
        for state in (every, only_seen) if seen else (every,):
            policy.update(state, decision_at(index, one * value, setting), feedback)
    for one_part, other in zip(leaves(every), leaves(only_seen), strict=True):
        np.testing.assert_array_equal(one_part, other)


RATIONED_SETTING = Setting(
    decisions=30,
    arms=2,
    coefficients=np.array([[0.5, 0.2]]),
    moderator_moments=np.eye(2),
    control_moments=np.eye(2),
    outcome_mean=0.0,
    outcome_sd=1.0,
    noise_sd=1.0,
    between_sd=0.0,
    habituation_levels=1,
    decisions_per_day=3,
    max_per_day=1,
    autocorrelated=True,
)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda x, action, noise: 0 * x,
        lambda x, action, noise: 1.0 * action,
        lambda x, action, noise: 1e4 * noise,
        lambda x, action, noise: 1e3 * np.arange(6) + noise,
    ],
    ids=["constant", "no noise", "far noisier than planned", "far apart"],
)
def test_outcomes_unlike_the_plan_still_give_probabilities(outcome):
    """Here too are decisions beyond the planned last, and a setting without the fields that an old protocol lacks."""
    old = Setting(*(getattr(RATIONED_SETTING, field.name) for field in fields(Setting)[:10]))
    for setting in (old, RATIONED_SETTING):
        made = taught(HierarchicalThompson(), setting, np.random.default_rng(1), 33, outcome)
        assert ((made >= 0) & (made <= 1)).all()


def test_a_factorization_that_breaks_down_gives_no_probability():
    policy, x, action = HierarchicalThompson(), np.full(4, 1.766e12), np.ones(4)
    state, decision = policy.start(RATIONED_SETTING, 4), decision_at(0, x, RATIONED_SETTING)
    policy.update(state, decision, Feedback(action, np.full(4, 0.5), action, x > 0))
    with np.errstate(all="ignore"):
        assert np.isnan(proposals(policy, state, decision)).all()


def test_too_many_coefficients_are_refused():
    setting = replace(RATIONED_SETTING, arms=9, coefficients=np.ones((8, 8)), moderator_moments=np.eye(8))
    with pytest.raises(InputError, match=r"69 coefficients.*fewer policy\.moderators"):
        HierarchicalThompson().start(setting, 1)


def test_an_informative_prior_sets_the_first_probability():
    first = [
        logs_of(study_of({"policy.prior_mean": [mean, 0], "policy.prior_sd": [0.5, 0.1], "trial.availability": 1}))
        for mean in (-0.05, 0.05)
    ]
    assert first[0][0].prob[0, :, 0].max() < 0.42 < 0.58 < first[1][0].prob[0, :, 0].min()


def test_its_description_follows_the_study():
    def described(changes):
        return HierarchicalThompson().describe(setting_of(changes))

    plain, burdened = described({}), described(RATIONED | {"outcome.baseline": "-0.7 * dose(0.9)"})
    assert "No later effect is planned" in plain
    assert "rationed" not in plain
    assert all(words in burdened for words in ("keeps 89%", "total about 0.", "rationed"))


@pytest.mark.parametrize(
    ("world", "least"),
    [("burden", 0.65), ("novelty", 0.7), ("one_a_day", 0.65), ("personal_effects", 0.53), ("unplanned_burden", -0.15)],
)
def test_it_serves_participants_where_the_pooled_learner_does_not(world, least):
    """The share is of the oracle's, within the same bounds. `benchmarks/learner.py` has all the worlds."""
    study = load_study(WORLDS / f"{world}.toml")
    options = {"pi_min": 0.15, "trials": 200, "scenario": "truth" if study.scenario else None}
    oracle, learner = (simulate(study, policy=name, **options) for name in ("oracle", NAME))
    assert learner.benefit_share + 3 * learner.benefit_share_se > least * oracle.benefit_share
