"""The compiled loop against the runner's plain path, and packs against NumPy."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, MESSY, ROOT, logs_of, shared, small_study

from powerbandit import InputError, load_study, simulate
from powerbandit.inference.sums import add_products, empty_sums
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.wrappers import WRAPPERS
from powerbandit.simulation import loop, runner, stretches

STUDIES = {
    "mobile": DATA / "mobile.toml",
    "messy": small_study(**MESSY),
    "binary": small_study(
        trial={"days": 7, "decisions_per_day": 1, "entry_days": 4},
        effect={"coefficients": [0.1, 0.05]},
        outcome={"type": "binary", "baseline": 0.4, "sd": None, "delay": 1},
    ),
    "several tests": small_study(
        context={"place": {"distribution": "categorical", "levels": ["home", "work"], "per": "participant"}},
        effect={"between_sd": 0.4},
        outcome={"sd": "1 + 0.1 * day", "missing": "0.3 * (x > 0)"},
        analysis={"controls": "place + lag(action) + lag(outcome)", "variance": "martingale"},
        secondary={"average": {"moderators": "1", "variance": "cluster"}, "bare": {"controls": "day"}},
    ),
}


def assert_both_paths_agree(monkeypatch, study, **options):
    def outcome():
        result = simulate(study, trials=94, collect=lambda logs: logs, **options)
        numbers = {key: value for key, value in result.to_dict().items() if key not in ("seconds", "collected")}
        fields = ("present", "available", "prob", "action", "outcome", "p_value")
        return numbers, [[*(getattr(logs, key) for key in fields), dict(logs.context)] for logs in result.collected]

    calls, run_stretch = [], loop.run_stretch
    monkeypatch.setattr(loop, "run_stretch", lambda *arguments: calls.append(1) or run_stretch(*arguments))
    monkeypatch.setattr(stretches, "LONGEST_STRETCH", 3_000)  # so that stretches end at odd places
    compiled = outcome()
    assert calls
    monkeypatch.setattr(runner, "compiles", lambda job: False)
    np.testing.assert_equal(compiled, outcome())


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize("policy", POLICIES)
def test_the_compiled_loop_gives_the_plain_paths_numbers(monkeypatch, policy, study):
    wrapper = list(WRAPPERS)[(list(POLICIES).index(policy) + list(STUDIES).index(study)) % 4]
    assert_both_paths_agree(monkeypatch, STUDIES[study], policy=policy, wrapper=wrapper, pi_min=0.2)


@pytest.mark.parametrize("policy", ["oful", "pooled_thompson"])
def test_both_paths_agree_under_a_schedule_and_a_scenario(monkeypatch, policy):
    options = {"pi_min": np.linspace(0.1, 0.4, 20), "scenario": "missing_moderator"}
    assert_both_paths_agree(monkeypatch, STUDIES["messy"], policy=policy, **options)


def test_both_paths_agree_on_a_pilot(monkeypatch):
    study = load_study(shared("studies/heartsteps.toml"), {"trial.days": 6, "trial.entry_days": 2})
    assert_both_paths_agree(monkeypatch, study, policy="pooled_thompson", pi_min=0.2)


@pytest.mark.parametrize("controls", ["x:lag(outcome)", "I(lag(outcome)^2)", "factor(lag(action))"])
def test_a_function_of_a_lag_takes_the_plain_path(monkeypatch, controls):
    monkeypatch.setattr(loop, "run_stretch", None)
    assert simulate(small_study(analysis={"controls": controls}), pi_min=0.2, trials=4).trials == 4


def test_entry_changes_nothing_for_a_learner_that_does_not_pool():
    class Own:
        """Not being built in, it is run on the calendar."""

        def __getattr__(self, name):
            return getattr(POLICIES["acts"](1.0), name)

    study = small_study(**MESSY, policy={"sigma": 1.0})
    (staggered,), (together,) = logs_of(study, policy=Own()), logs_of(study)
    np.testing.assert_array_equal(staggered.prob, together.prob)
    np.testing.assert_array_equal(staggered.outcome, together.outcome)
    np.testing.assert_allclose(staggered.p_value, together.p_value, rtol=1e-9)


def test_the_compiled_loop_refuses_a_bad_probability():
    with pytest.raises(InputError, match=r"Fixed\.probability returned 1\.5"):
        simulate(small_study(), policy=POLICIES["fixed"](1.5), pi_min=0.2, trials=2)


@given(k=st.integers(1, 9), steps=st.integers(1, 5), size=st.integers(1, 70), seed=st.integers(0, 100))
def test_packs_round_as_single_lanes_do(k, steps, size, seed):
    random = np.random.default_rng(seed)
    rows, weights, sums = random.normal(size=(steps, k + 1, size)), random.random((steps, size)), empty_sums(k, size)
    rows[:, seed % k] *= seed % 2  # a regressor that is 0 throughout is skipped
    add_products(sums, rows, weights)
    expected = np.einsum("sn,sin,sjn->ijn", weights, rows, rows)[np.tril_indices(k + 1)][:-1]
    np.testing.assert_allclose(sums, expected, atol=1e-12)
    for lane in range(size):
        add_products(alone := empty_sums(k, 1), rows[..., [lane]].copy(), weights[:, [lane]].copy())
        np.testing.assert_array_equal(alone[:, 0], sums[:, lane])


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    package = shutil.copytree(ROOT / "src/powerbandit", tmp_path / "powerbandit", ignore=lambda *_: ["__pycache__"])
    script = (
        "from powerbandit.inference.sums import *\n"
        "add_products(sums := empty_sums(1, 1), np.ones((1, 2, 1)), np.ones((1, 1)))\n"
        "print(sums[0, 0])"
    )

    def total():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "-c", script], env=environment))

    assert total() == 1
    text = (package / "arrays.py").read_text()
    (package / "arrays.py").write_text(text.replace("range(np.uint64(start),", "range(np.uint64(start + 1),"))
    assert total() == 0
