"""The compiled loop against the plain one."""

import os
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from support import ARMS, DATA, EXAMPLES, MESSY, logs_of, run_json, shared, small_study

from powerbandit import InputError, load_study, simulate
from powerbandit.planning.prepared import Prepared
from powerbandit.policies.acts import Acts
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.simulation import engines, runner

PLACE = {"distribution": "categorical", "levels": ["home", "work", "other"]}
STUDIES = {
    "messy": small_study(**MESSY, policy={"update_days": 2, "warm_up_days": 1}),
    "several tests": small_study(
        context={"place": PLACE | {"per": "participant"}},
        effect={"between_sd": 0.4},
        outcome={"sd": "1 + 0.1 * day", "missing": "0.3 * (x > 0)", "skew": -2, "max": 5.5},
        analysis={"controls": "place + lag(action) + x:lag(outcome)", "variance": "martingale"},
        secondary={"average": {"moderators": "1", "variance": "cluster"}, "bare": {"controls": "day"}},
    ),
    "rules": small_study(
        trial={"days": 5, "decisions_per_day": 6, "cooldown": 1, "max_per_day": 2, "entry_days": 2, "dropout": 0.2},
        bounds={"highest": 0.7, "replan_days": 2},
        context={"x": {"distribution": "normal", "autocorrelation": 0.5, "min": -2}, "place": PLACE},
        effect={"scale": "log_ratio", "moderators": "dose(0.8)", "coefficients": [-0.5, 0.3], "cost": "0.2 + 0.1 * x"},
        outcome={"type": "count", "sd": None, "baseline": 4, "zeros": 0.2, "dispersion": 0.3, "baseline_sd": 1}
        | {"better": "lower", "delay": 1},
        analysis={"moderators": "1", "estimator": "emee"},
        policy={"moderators": 'x + I(place == "home")'},
    ),
    "habituation": small_study(
        habituation={"levels": 3},
        effect={"moderators": "habituation", "coefficients": [0.2, -0.1], "between_sd": 0.1},
        outcome={"type": "binary", "sd": None, "baseline": 0.4, "baseline_sd": 0.05},
    ),
}


_prepared = {}


@pytest.fixture(autouse=True)
def prepare_each_study_once(monkeypatch):
    """The closed form's sums and the rule for reviews take longer than these small simulations."""

    def remembered(function, key):
        def answer(*arguments, **options):
            if (known := key(*arguments)) not in _prepared:
                _prepared[known] = function(*arguments, **options)
            return _prepared[known]

        return answer

    module = sys.modules[simulate.__module__]
    monkeypatch.setattr(module, "prepare", remembered(module.prepare, lambda study, check: repr(study)))
    rule = remembered(Prepared.replanning, lambda prepared, bounds, needs: (prepared, bounds.floors.tobytes()))
    monkeypatch.setattr(Prepared, "replanning", rule)


def assert_both_engines_agree(monkeypatch, study, **options):
    def outcome():
        result = simulate(study, trials=22, collect=lambda logs: logs, **options)
        numbers = [value for key, value in result.to_dict().items() if isinstance(value, float) and key != "seconds"]
        fields = ("present", "available", "prob", "action", "outcome", "p_value")
        logs = [[*(getattr(logs, key) for key in fields), *logs.context.values()] for logs in result.collected]
        return np.concatenate([numbers, *(np.ravel(each) for batch in logs for each in batch)])

    with monkeypatch.context() as patch:
        patch.setattr(engines.PlainRun, "advance", None)
        compiled = outcome()
    monkeypatch.setattr(runner, "can_compile", lambda: False)
    np.testing.assert_allclose(compiled, outcome(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("policy", POLICIES)
def test_the_compiled_loop_gives_the_plain_loops_numbers(monkeypatch, policy, study):
    wrapper = list(WRAPPERS)[(list(POLICIES).index(policy) + list(STUDIES).index(study)) % 3]
    assert_both_engines_agree(monkeypatch, STUDIES[study], policy=policy, wrapper=wrapper, pi_min=0.2)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("policy", ["oracle", "pooled_thompson"])
def test_both_agree_on_several_arms(monkeypatch, policy, wrapper):
    study = small_study(**MESSY, **ARMS, policy={"warm_up_days": 2, "temperature": 2.0, "name": "pooled_thompson"})
    assert_both_engines_agree(monkeypatch, study, policy=policy, wrapper=wrapper, pi_min=0.15)


def test_both_agree_under_a_schedule_and_a_scenario(monkeypatch):
    options = {"pi_min": np.linspace(0.1, 0.4, 20), "scenario": "missing_moderator"}
    assert_both_engines_agree(monkeypatch, STUDIES["messy"], policy="oful", **options)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["oracle", "pooled_thompson"])
def test_both_agree_on_replays(monkeypatch, policy):
    assert_both_engines_agree(monkeypatch, STUDIES["rules"], policy=policy, pi_min=0.2, replays=19)


def test_both_agree_on_a_pilot(monkeypatch):
    study = load_study(shared("studies/heartsteps.toml"), {"trial.days": 6, "trial.entry_days": 2})
    assert_both_engines_agree(monkeypatch, study, policy="pooled_thompson", pi_min=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("study", [*sorted(EXAMPLES.glob("*.toml")), DATA / "lagged.toml"], ids=lambda path: path.stem)
def test_every_shipped_study_is_compiled(monkeypatch, study):
    monkeypatch.setattr(engines.PlainRun, "advance", None)
    assert simulate(study, pi_min=0.2, trials=2, replays=19).trials == 2


def test_entry_changes_nothing_for_a_learner_that_does_not_pool():
    class Own(Acts):
        """Not being built in, it is run on the calendar."""

    study = small_study(**MESSY, policy={"sigma": 1.0})
    (staggered,), (together,) = logs_of(study, policy=Own(1.0)), logs_of(study)
    np.testing.assert_allclose(staggered.prob, together.prob, atol=1e-12)
    np.testing.assert_allclose(staggered.outcome, together.outcome, atol=1e-12)


class Tallying:
    """A user's policy that reads all that it is given, and keeps its state in plain Python."""

    def start(self, setting, size):
        return {"total": np.zeros(size), "updates": 0, "arms": setting.arms}

    def contribution(self, state):
        return state["total"][:, None]

    def probability(self, state, decision):
        assert (decision.index.dtype, decision.seed.shape) == (np.int64, decision.index.shape)
        pooled = np.repeat(decision.pooled[:, 0], len(decision.index) // len(decision.pooled))
        seen = decision.moderators.sum(axis=1) + decision.controls.sum(axis=1) + decision.context["x"] + decision.index
        bounds = np.reshape(decision.pi_min + 2 * decision.pi_max, (len(seen), -1)).sum(axis=1)
        gain = np.reshape(decision.advantage, (len(seen), -1)).sum(axis=1)
        prob = np.sin(seen + bounds + gain + state["total"] + pooled / 9 + state["updates"] + decision.seed % 5) ** 2
        return prob if state["arms"] == 2 else np.column_stack([1 - prob, 0.3 * prob, 0.7 * prob])

    def update(self, state, decision, feedback):
        assert feedback.seen.dtype == bool
        weight = np.reshape(feedback.prob, (len(feedback.seen), -1))[:, -1]
        state["total"] += 0.01 * feedback.seen * (feedback.outcome * weight + feedback.action + decision.index)
        state["updates"] += 1


@pytest.mark.parametrize("wrapper", ["clip", "drop"])
@pytest.mark.parametrize("study", [STUDIES["messy"], STUDIES["rules"], small_study(**MESSY, **ARMS)])
def test_both_agree_on_a_users_own_policy(monkeypatch, study, wrapper):
    replays = 19 if wrapper == "clip" else None
    assert_both_engines_agree(monkeypatch, study, policy=Tallying(), wrapper=wrapper, pi_min=0.2, replays=replays)


def test_both_agree_on_weights_for_missing_outcomes(monkeypatch):
    study = small_study(
        trial=MESSY["trial"] | {"participants": 30},
        outcome={"missing": "plogis(action * x - 1)", "delay": 1},
        analysis={"missing_model": "action * x"},
        policy={"name": "pooled_thompson"},
    )
    assert_both_engines_agree(monkeypatch, study, pi_min=0.2, replays=19)


def test_a_built_in_policy_that_counts_in_an_int_falls_back_and_says_so(monkeypatch):
    @dataclass(frozen=True)
    class Counting(BuiltIn):
        name = "counting"

        def start(self, setting, size):
            return {"updates": 0}

        def probability(self, state, decision):
            return np.full(len(decision.index), 0.2 + 0.01 * state["updates"])

        def update(self, state, decision, feedback):
            state["updates"] += 1

    monkeypatch.setitem(POLICIES, "counting", Counting)
    with pytest.warns(RuntimeWarning, match=r"cannot be compiled, as it changes .*updates"):
        result = simulate(small_study(), policy=Counting(), pi_min=0.2, trials=2, collect=lambda logs: logs)
    assert any("plain Python" in warning for warning in result.warnings)
    np.testing.assert_allclose(result.collected[0].prob[0, 0], 0.2 + 0.01 * np.arange(20))


def test_a_subclass_runs_its_own_methods():
    class Timid(Acts):
        def probability(self, state, decision):
            return np.minimum(super().probability(state, decision), 0.3).tolist()

    assert logs_of(small_study(), policy=Timid(1.0))[0].prob.max() == 0.3


@pytest.mark.parametrize(("policy", "value"), [(POLICIES["fixed"](1.5), r"1\.5"), (Acts(np.nan), "nan")])
def test_the_compiled_loop_refuses_a_bad_probability(policy, value):
    with pytest.raises(InputError, match=rf"\.probability returned {value}"):
        simulate(small_study(), policy=policy, pi_min=0.2, trials=2)


@pytest.mark.slow
def test_a_plan_without_the_compiler_is_the_same(tmp_path):
    arguments = ("plan", DATA / "mobile.toml", "--trials", 20, "--out", tmp_path, "--set", "trial.days=10")
    arguments += ("--set", "outcome.sd=8")
    plain, compiled = (run_json(*arguments, env=os.environ | {"NUMBA_DISABLE_JIT": flag}) for flag in "10")
    for key in ("pi_min", "power", "type1_error", "benefit_share"):
        assert plain[key] == pytest.approx(compiled[key], rel=1e-9)
