"""Direction, cost, rules, timetables and wrong guesses, as the simulator runs them."""

import numpy as np
import pytest
from scipy import special, stats
from support import DATA, logs_of, small_study, within

from powerbandit import InputError, MabwiserPolicy, Situation, closed_form, load_study, simulate
from powerbandit.policies.catalog import POLICIES


def mirrored(**tables):
    outcome = {"baseline": "-3 - 0.5 * x", "better": "lower"}
    return small_study(effect={"coefficients": [-0.6, 0.5], "cost": 0.2}, outcome=outcome, **tables)


@pytest.mark.parametrize("policy", POLICIES)
def test_lower_is_better_is_the_mirror_of_higher(policy):
    studies = small_study(effect={"cost": 0.2}), mirrored()
    assert closed_form(studies[1]).pi_min == pytest.approx(closed_form(studies[0]).pi_min, abs=2e-3)
    one, other = (simulate(study, policy=policy, pi_min=0.25, trials=1000) for study in studies)
    for key in ("rejection_rate", "benefit_share", "average_return", "treatments_per_day"):
        error = np.hypot(getattr(one, f"{key}_se"), getattr(other, f"{key}_se"))
        assert getattr(other, key) == pytest.approx(getattr(one, key), abs=4 * error + 1e-12), key


def test_an_informative_prior_keeps_the_effects_natural_sign_and_is_net_of_cost():
    policy = {"name": "thompson", "prior_mean": [-0.25, 0], "prior_sd": [0.5, 1e-9]}
    np.testing.assert_allclose(logs_of(mirrored(policy=policy))[0].prob[0, :, 0], special.ndtr(0.05 / (0.2 * 0.5)))


@pytest.mark.parametrize("policy", ["pooled_thompson", "oracle", MabwiserPolicy()])
@pytest.mark.parametrize(("cost", "sign"), [(0, 1), (6, -1)])
def test_a_cost_above_the_benefit_turns_the_learner_away(policy, cost, sign):
    study = load_study(mirrored(), {"effect.coefficients": [-3, 0], "effect.cost": cost, "trial.days": 20})
    late = logs_of(study, policy=policy)[0].prob[0, :, 20:].mean(axis=1)
    assert sign * (late.mean() - 0.5) > 3 * stats.sem(late)


def test_returns_are_net_of_cost_and_the_test_is_not():
    study = small_study(
        trial={"availability": 1}, effect={"moderators": "1", "coefficients": [0.3]}, outcome={"baseline": 1}
    )
    free, costly = (
        simulate(load_study(study, {"effect.cost": cost}), policy="fixed", pi_min=0.2, trials=200) for cost in (0, 0.5)
    )
    assert (costly.average_return, costly.regret, costly.treatments_per_day) == pytest.approx((20 * 0.9, 20 * 0.1, 1))
    assert costly.rejection_rate == free.rejection_rate


def test_a_harmful_effect_is_warned_of_unless_the_direction_was_given():
    study = load_study(mirrored(), {"outcome.better": None})
    assert 'outcome.better = "lower"' in closed_form(study).warnings[0]
    for direction in ("lower", "higher"):
        assert not any(
            "outcome.better" in each for each in closed_form(load_study(study, {"outcome.better": direction})).warnings
        )


def test_the_cooldown_and_the_daily_maximum():
    trial = {"decisions_per_day": 8, "cooldown": 2, "max_per_day": 2}
    (logs,) = logs_of(small_study(trial=trial), policy="fixed")
    for action, available, held in zip(logs.action[0], logs.available[0], logs.held_back[0], strict=True):
        barred = [action[max(t - 2, 0) : t].any() or action[t // 8 * 8 : t].sum() >= 2 for t in range(80)]
        np.testing.assert_array_equal(held, (available | held) & barred)
        assert not action[~available].any()
    assert within((logs.available | logs.held_back).mean(), 0.8, logs.action.size)


def test_a_daily_maximum_has_its_closed_form():
    study = small_study(trial={"availability": 1, "decisions_per_day": 4, "max_per_day": 1})
    result = simulate(study, policy="fixed", pi_min=0.2, trials=500)
    assert result.treatments_per_day == pytest.approx(1 - 0.5**4, abs=4 * result.treatments_per_day_se)
    assert result.benefit_share == pytest.approx(0, abs=1e-12)


def test_benefit_counts_what_a_dose_takes_from_later_treatments():
    """The gain is π(1 − π) in the long run, so always treating is worth nothing, though each treatment helps."""
    effect = {"moderators": "x + dose(0.5)", "coefficients": [1, 0.3, -1]}
    study = small_study(trial={"availability": 1, "days": 50}, effect=effect, policy={"name": "fixed", "prob": 0.9})
    often = simulate(study, pi_min=0.1, trials=400)
    assert often.average_return == pytest.approx(300 + 9 + 0.81 * 2, abs=4 * often.average_return_se)
    assert often.benefit_share < -0.5


@pytest.mark.parametrize("wrapper", ["clip", "flip"])
def test_the_warm_up_is_at_even_odds_within_the_bounds(wrapper):
    study = small_study(bounds={"highest": 0.4}, policy={"warm_up_days": 3, "wrapper": wrapper})
    prob = logs_of(study)[0].prob[0]
    assert (prob[:, :6] == 0.4).all()
    assert prob[:, 6:].min() < 0.3


def test_the_learner_updates_on_the_trials_calendar():
    tables = {"effect": {"moderators": "1", "coefficients": [0.2]}, "trial": {"entry_days": 4}}
    policy = {"name": "pooled_thompson", "update_days": 3, "temperature": 5.0}
    prob = logs_of(small_study(**tables, policy=policy))[0].prob[0]
    entry = 2 * np.rint(np.linspace(0, 4, 12))
    period = (entry[:, None] + np.arange(20)) // 6
    values = [np.unique(prob[period == each].round(12)) for each in np.unique(period)]
    assert [len(each) for each in values] == [1] * 5
    assert len(np.unique(values)) == 5


@pytest.mark.parametrize(
    ("context", "expected"),
    [({"distribution": "normal"}, 0.6), ({"distribution": "bernoulli"}, 2 / np.pi * np.arcsin(0.6))],
)
def test_a_context_persists(context, expected):
    study = small_study(
        trial={"participants": 8000, "entry_days": 2}, context={"x": context | {"autocorrelation": 0.6}}
    )
    x = logs_of(study, policy="pooled_thompson")[0].context["x"][0]
    for first in (0, 10):
        assert np.corrcoef(x[:, first], x[:, first + 1])[0, 1] == pytest.approx(expected, abs=4 / np.sqrt(8000))


def test_an_implausible_outcome_is_kept_from_the_learner_and_its_lag():
    def probabilities(spike):
        scenario = {"extra_baseline": f"{spike} * (decision == 5)"}
        return logs_of(small_study(), policy="pooled_thompson", scenario=scenario)[0].prob

    np.testing.assert_array_equal(probabilities(99), probabilities(-1e9))
    assert abs(probabilities(99) - probabilities(4)).max() > 0.01


@pytest.mark.parametrize(
    "scenario", [{"between_sd": 0.09}, {"extra_effect": "0.09 * hidden", "effect_scale": 0}], ids=["personal", "hidden"]
)
@pytest.mark.parametrize("scale", ["difference", "log_ratio"])
def test_a_null_with_a_rare_outcome_is_null(scenario, scale):
    study = load_study(DATA / "rare_event.toml", {"effect.scale": scale})
    result = simulate(study, policy="fixed", pi_min=0.5, scenario=scenario | {"effect_scale": 0}, trials=1000)
    assert within(result.rejection_rate, 0.05, 1000)
    assert result.average_return == pytest.approx(30 * 0.036, abs=4 * result.average_return_se)


def test_the_truth_changes_the_world_and_not_the_plan():
    changes = {"outcome.sd": 2, "trial.dropout": 0.3, "effect.moderators": "1", "effect.coefficients": [0.1]}
    kept = {"analysis.moderators": "1 + x", "policy.moderators": "1 + x"}
    (true,), (planned,) = (
        logs_of(small_study(), truth=changes, policy="fixed"),
        logs_of(load_study(small_study(), changes | kept), policy="fixed"),
    )
    np.testing.assert_array_equal(true.outcome, planned.outcome)
    np.testing.assert_array_equal(true.p_value, planned.p_value)
    as_planned, noisier = (simulate(small_study(), truth=truth, trials=50) for truth in (None, {"outcome.sd": 3}))
    assert noisier.pi_min == as_planned.pi_min
    named = small_study(scenario={"worse": {"set": {"outcome": {"sd": 3}}}})
    assert simulate(named, scenario="worse", trials=50).regret == noisier.regret


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"analysis.alpha": 0.1}, "not a guess about the world"),
        (["trial.dropout=0.1"], "truth must be a dictionary"),
        ({"trial.dropuot": 0.1}, "In the truth.*Did you mean 'dropout'"),
        ({"trial.availability": 1.4}, "In the truth: trial.availability is a probability"),
    ],
)
def test_an_impossible_truth_is_refused(truth, message):
    with pytest.raises(InputError, match=message):
        simulate(small_study(), truth=truth, trials=2)


def test_a_users_streams_are_apart_from_the_simulators_and_from_each_other():
    seen = []

    class Null:
        def start(self, draws):
            return None

        def observe(self, state, known, draws):
            seen.append([draws.uniform("x"), draws.normal("x")])
            return Situation(0.0, 0.0, {"x": draws.normal("available")}, availability=0.5)

        def respond(self, state, situation, action, draws):
            return draws.normal("action") + draws.uniform("action")

    study = small_study(trial={"participants": 40})
    assert within(
        simulate(study, environment=Null(), policy="fixed", pi_min=0.5, trials=500, jobs=1).rejection_rate, 0.05, 500
    )
    assert abs(np.corrcoef(np.hstack(seen))[0, 1]) < 4 / np.sqrt(500 * 40 * 20)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["centered", "emee"])
def test_coverage_is_of_the_average_effect_when_that_is_what_is_tested(estimator):
    study = small_study(
        trial={"participants": 60},
        effect={"scale": "log_ratio", "coefficients": [0.4, 0.4]},
        outcome={"type": "count", "sd": None, "baseline": "exp(0.5 * x)"},
        analysis={"moderators": "1", "controls": "x", "estimator": estimator},
    )
    assert within(simulate(study, policy="fixed", pi_min=0.5, trials=800).coverage, 0.95, 800)


def test_a_lagged_action_costs_what_the_same_dose_does():
    lagged, dosed = (
        simulate(
            small_study(outcome={"baseline": f"-2 * {term}"}) | {"format": 2},
            policy="pooled_thompson",
            pi_min=0.2,
            trials=200,
        )
        for term in ("lag(action)", "dose(0)")
    )
    assert lagged.benefit_share == dosed.benefit_share < 0


def test_a_truth_that_is_cut_off_or_implausible_is_warned_of():
    assert "cut off" in simulate(DATA / "rare_event.toml", effect_scale=-1, trials=2).warnings[0]
    assert "plausible range" in simulate(small_study(), truth={"outcome.baseline": 100}, trials=2).warnings[0]
