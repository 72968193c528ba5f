"""The simulator, the server, the audit and the exact test's check, on the same trials."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ARMS, logs_of, protocol_for, small_study

from powerbandit import Trial, analyze
from powerbandit.planning.prepared import prepare
from powerbandit.rehearsal import compare, drive, simulate_with_draws
from powerbandit.study.tables import Scenario
from powerbandit.trial import decision

GLITCHES = {
    "none": {},
    "a context that strays": {"set": {"context.x.sd": 15}},
    "outcomes that stray": {"noise_scale": 20},
    "both": {"set": {"context.x.mean": 19}, "noise_scale": "1 + 30 * (day == 2)"},
}


def sender(trial):
    """What the routes do, without HTTP."""

    def put(address, body):
        who, *rest = address.split("/")[3:]
        if not rest:
            return trial.enroll(who, **body)
        if rest == ["withdrawal"]:
            return trial.withdraw(who)
        if len(rest) == 2:
            return trial.decide(who, int(rest[1]), **body)
        return trial.record_outcome(who, int(rest[1]), body["value"])

    return put


def replay_problem(log, protocol):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return analyze(log, protocol=protocol, replays=1, controls="1", moderators="1").rerandomization.problem


def run_everywhere(study, glitch, folder):
    """Gives the simulator's logs, once the other three have agreed with them."""
    protocol, world = protocol_for(study), prepare(study).world(Scenario(**GLITCHES[glitch]))
    ids = [str(number + 1) for number in range(protocol.model.participants)]
    with Trial(protocol, Path(folder) / "trial.db") as trial:
        logs = simulate_with_draws(protocol, world, trial, ids, seed=1)
        difference, different_actions = compare(drive(sender(trial), protocol, logs, ids), logs)
        assert (difference, different_actions) == (pytest.approx(0, abs=1e-8), 0)
        assert trial.audit().mismatches == 0
        assert replay_problem(trial.export(), protocol) is None
    if study["policy"].get("wrapper", "clip") == "clip":  # the others need the draws, which only the server knows
        assert replay_problem(logs.frame(), protocol) is None
    return logs


@st.composite
def studies(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    arms = one_of({}, ARMS)
    study = small_study(
        trial={"participants": 9, "days": 4, "entry_days": one_of(0, 2), "dropout": one_of(0.0, 0.2)}
        | one_of({}, {"cooldown": 1}, {"max_per_day": 1}),
        bounds=one_of({}, {"replan_days": 2}),
        outcome={"missing": one_of(0, "0.1 + 0.2 * (action > 0)"), "delay": one_of(0, 1, 3)},
        analysis={"controls": one_of("1 + x", "1 + lag(outcome)", "dose(0.5)"), "moderators": "1"},
        policy={"name": one_of("hierarchical_thompson", "pooled_thompson", "acts"), "update_days": one_of(None, 2)}
        | {"warm_up_days": one_of(0, 1), "wrapper": one_of("clip", "clip", "drop", "flip")},
        **arms,
    )
    return study | {"format": 3}


@pytest.fixture(autouse=True)
def fixed_secret(monkeypatch):
    monkeypatch.setattr("secrets.token_hex", lambda size=32: "5e" * size)


@settings(max_examples=6)
@given(studies(), st.sampled_from(list(GLITCHES)))
def test_all_four_agree_on_random_studies_with_glitches(study, glitch):
    with tempfile.TemporaryDirectory() as folder:
        run_everywhere(study, glitch, folder)


@pytest.mark.long
@settings(max_examples=40)
@given(st.data())
def test_all_four_agree_on_many_more(data):
    with tempfile.TemporaryDirectory() as folder:
        run_everywhere(data.draw(studies()), data.draw(st.sampled_from(list(GLITCHES))), folder)


def test_a_change_to_the_warm_up_reaches_all_four(monkeypatch, tmp_path):
    def on_even_days(scheme, day, passes):
        return passes * (day % 2 == 0)

    study = small_study(trial={"days": 5}, policy={"name": "pooled_thompson"}) | {"format": 3}
    with monkeypatch.context() as patch:
        patch.setattr(decision.asks_learner, "__code__", on_even_days.__code__)
        logs = run_everywhere(study, "none", tmp_path)
    by_day = logs.prob[0].reshape(12, 5, 2)
    assert (by_day[:, [1, 3]] == 0.5).all()
    assert (by_day[:, [2, 4]] != 0.5).all()
    with Trial(protocol := protocol_for(study), tmp_path / "trial.db", read_only=True) as trial:
        assert trial.audit().mismatches > 0
        assert "do not give back" in replay_problem(trial.export(), protocol)


@pytest.mark.parametrize("policy", ["pooled_thompson", "acts"])
def test_the_simulator_screens_a_context_that_states_no_range(policy):
    (logs,) = logs_of(small_study(policy={"name": policy}), truth={"context.x.mean": 30})
    np.testing.assert_array_equal(logs.prob, 0.5)
