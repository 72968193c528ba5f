"""Replays of a plain log, against enumeration, the simulator, and sums made row by row."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from exact_test.plainly import DOSE, PAST, POOLED, RULES, analyze, replays_of, statistic, study_of
from scipy import stats
from support import ARMS, MESSY, logs_of, protocol_for, within

from powerbandit import load_study
from powerbandit.exact_test import batches, runner
from powerbandit.planning.prepared import prepare
from powerbandit.policies.catalog import POLICIES
from powerbandit.simulation.job import Job
from powerbandit.simulation.runner import run_chunk

REPLAN = {"bounds": {"replan_days": 2}, "trial": {"participants": 24}}
CASES = {name: [{"policy": {"name": name}}, MESSY] for name in POLICIES.keys() - {"oracle"}} | {
    "flip": [POOLED, {"policy": {"wrapper": "flip"}}, PAST],
    "drop": [{"policy": {"wrapper": "drop"}}, RULES, DOSE],
    "arms": [POOLED, ARMS, MESSY, RULES, {"policy": {"wrapper": "flip"}}],
    "timetable": [POOLED, MESSY, {"policy": {"update_days": 3, "warm_up_days": 2}, "effect": {"between_sd": 0.3}}],
    "solved again": [POOLED, MESSY, REPLAN],
    "solved again with rules": [POOLED, MESSY, RULES, REPLAN, {"effect": {"coefficients": [0.8, -0.6]}}],
    "screened": [
        *(POOLED, PAST, {"effect": {"cost": "0.1 + 0.2 * dose(0.5)"}, "outcome": {"max": 4.5, "better": "lower"}}),
        {
            "context": {
                "x": {"distribution": "normal", "max": 1.5},
                "at": {"distribution": "categorical", "levels": ["home", "work"]},
            }
        },
        {"policy": {"controls": "1 + at + lag(outcome)"}},
    ],
}


def null_trial(world, protocol, uniforms=None):
    """The simulator's log with no effect, and so with the same contexts and outcomes under any draws."""
    job = Job.of_protocol(protocol, world, None, seed=3)
    return run_chunk(replace(job, collect=lambda logs: logs.frame(), uniforms=uniforms), 0, 1).collected[0]


def simulated_replays(study, count):
    """The log, and the simulator's own run with each replay's draws. The two must agree at every decision."""
    protocol, world = protocol_for(study), prepare(load_study(study, {"effect.between_sd": 0})).world(effect_scale=0)
    frame, model = null_trial(world, protocol), protocol.model
    _, draws, actions, probs = replays_of(frame, protocol, count)
    uniforms, frames = np.zeros((model.participants, model.decisions)), []
    for at in range(count):
        uniforms[frame.participant - 1, frame.decision] = draws[:, at]
        frames.append(again := null_trial(world, protocol, uniforms))
        np.testing.assert_array_equal(actions[:, at], again.action)
        np.testing.assert_allclose(probs[..., at], again.filter(regex=r"^prob(_\d)?$").T, atol=1e-9)
    return protocol, frame, frames


@pytest.mark.parametrize("name", sorted(CASES))
def test_a_replay_is_the_simulator_with_other_draws(name):
    _, frame, (again, _) = simulated_replays(study_of(*CASES[name]), 2)
    assert (again.action != frame.action).any()


def plain_statistics(frame, shift=0.0):
    """Of both effects, of that of x, and of their sum; with `shift` taken from the effect of x."""
    frame = frame.assign(lag=frame.groupby("participant").outcome.transform(lambda own: own.ffill().shift()), dose=0.0)
    for row in np.flatnonzero(frame.decision > 0):
        frame.loc[row, "dose"] = 0.7 * frame.dose[row - 1] + 0.3 * frame.action[row - 1]
    own = frame[(frame.available == 1) & frame.outcome.notna()]
    b = np.column_stack([np.ones(len(own)), own.x, own.dose, own.lag.fillna(0), own.lag.isna()])
    c, x, weights = (own.action - own.prob).to_numpy(), own.x.to_numpy(), (1 / own.prob / (1 - own.prob)).to_numpy()
    splits = [(b, np.column_stack([c, c * x])), (np.column_stack([b, c]), c * x), (np.column_stack([b, c * x - c]), c)]
    return np.array([statistic(own.participant.values, *each, weights, own.outcome - shift * c * x) for each in splits])


@pytest.mark.slow
def test_p_values_and_intervals_follow_from_the_same_replays_made_plainly():
    study = study_of(POOLED, RULES, DOSE, {"outcome": {"missing": 0.1}})
    protocol, frame, frames = simulated_replays(study, 19)
    result = analyze(frame, study=protocol, replays=19, alpha=0.1, contrasts={"sum": [1, 1]})
    observed, replayed = plain_statistics(frame), np.array(list(map(plain_statistics, frames)))
    assert result.joint["statistic"] == pytest.approx(observed[0], rel=1e-9)
    found = [result.joint["p_value"], result.effects.p_value[1], result.contrasts.p_value[0]]
    assert found == pytest.approx((1 + (replayed >= observed).sum(axis=0)) / 20)
    for end in result.effects.loc[1, ["conf_low", "conf_high"]]:
        assert plain_statistics(frame, end)[1] == pytest.approx(np.sort(replayed[:, 1])[-2], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cooldown", [0, 1])
def test_a_tiny_trial_agrees_with_a_full_enumeration(cooldown):
    """ACTS, written out again for one constant effect, over all 4,096 sequences of actions."""
    trial = {"participants": 4, "days": 3, "cooldown": cooldown}
    study = {"format": 2, "trial": trial, "effect": {"coefficients": [1.0]}, "outcome": {"sd": 1}}
    study["policy"] = {"name": "acts", "sigma": 1.0}
    outcomes, who = np.random.default_rng(0).normal(0.5, 1.5, (4, 3)), np.repeat(np.arange(4), 3)

    def probabilities(actions):
        probs, precision, total = np.zeros((4, 3)), np.ones(4), np.zeros(4)
        for at in range(3):
            free = 1 - cooldown * actions[:, at - 1] * (at > 0)
            prob = probs[:, at] = free * np.clip(stats.norm._cdf(total / np.sqrt(precision)), 0.15, 0.85)
            precision, total = precision + prob * (1 - prob), total + (actions[:, at] - prob) * outcomes[:, at]
        return probs.ravel()

    possible = []
    for actions in map(np.array, itertools.product((0, 1), repeat=12)):
        prob = probabilities(actions.reshape(4, 3))
        if chance := np.prod(np.where(actions, prob, 1 - prob)):
            own = prob > 0
            centred, weights = (actions - prob)[own], 1 / (prob * (1 - prob))[own]
            value = statistic(who[own], np.ones((own.sum(), 1)), centred, weights, outcomes.ravel()[own])
            possible.append((chance, value, actions, prob))
    chances, values = np.array([each[:2] for each in possible]).T
    assert chances.sum() == pytest.approx(1)
    for rank in (0.3, 0.7, 0.95):
        _, value, actions, prob = possible[np.argsort(values)[int(rank * len(values))]]
        columns = {"participant": who, "decision": np.tile(range(3), 4), "prob": prob, "action": actions}
        frame = pd.DataFrame(columns | {"available": prob > 0, "held_back": prob == 0, "outcome": outcomes.ravel()})
        joint = analyze(frame, study=protocol_for(study, 0.15), replays=99_999).joint
        assert joint["statistic"] == pytest.approx(value)
        assert within(joint["p_value"], chances[values >= value * (1 - 1e-9)].sum(), 99_999)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [[MESSY, RULES, DOSE], [ARMS]], ids=["rules", "arms"])
def test_p_values_agree_with_the_simulators_own_replays(changes):
    study = study_of(POOLED, *changes)
    protocol, (logs, *_) = protocol_for(study), logs_of(study, trials=6, replays=1_999, effect_scale=0.4)
    for trial, expected in enumerate(logs.p_value):
        assert within(analyze(logs.frame(trial), study=protocol, replays=1_999).joint["p_value"], expected, 1_000)


@pytest.mark.slow
def test_p_values_are_uniform_under_the_null_where_walds_are_not_to_be_trusted():
    outcome = {"type": "binary", "baseline": 0.04, "sd": None, "autocorrelation": None}
    changes = {"outcome": outcome, "effect": {"moderators": "1", "coefficients": [0.03]}, "analysis": {"controls": "1"}}
    study = study_of({"policy": {"name": "pooled_thompson"}, "trial": {"days": 15}}, changes)
    protocol, batches = protocol_for(study, 0.05), logs_of(study, trials=100, pi_min=0.05, effect_scale=0)
    frames = [logs.frame(trial) for logs in batches for trial in range(len(logs.p_value))]
    p_values = [analyze(frame, study=protocol, replays=19, seed=at).joint["p_value"] for at, frame in enumerate(frames)]
    for level in (0.05, 0.25, 0.5):
        assert within(np.mean(np.array(p_values) <= level), level, len(frames), errors=3)


@pytest.mark.slow
def test_threads_batches_and_the_compiler_change_nothing(monkeypatch):
    study = study_of(POOLED, MESSY, RULES, DOSE, REPLAN)
    frame, protocol = logs_of(study, effect_scale=0.3)[0].frame(), protocol_for(study)
    results = [analyze(frame, study=protocol, replays=499, jobs=jobs) for jobs in (1, 3)]
    assert results[0].to_dict() == results[1].to_dict()
    assert analyze(frame, study=protocol, replays=499, seed=1).effects.conf_low[0] != results[0].effects.conf_low[0]
    monkeypatch.setattr(batches, "COMPILED_BATCH", 37)
    monkeypatch.setattr(runner, "LONGEST_RUN", 101)
    results.append(analyze(frame, study=protocol, replays=499))
    monkeypatch.setattr(runner, "can_compile", lambda: False)
    for other in (results[2], analyze(frame, study=protocol, replays=499)):
        pd.testing.assert_frame_equal(other.tests, results[0].tests, rtol=1e-9)
        pd.testing.assert_frame_equal(other.effects, results[0].effects, rtol=1e-9)
