"""One conformance suite for every policy under every wrapper, and each learner against a plain version."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special
from support import ARMS, MESSY, logs_of, small_study

from powerbandit import (
    Decision,
    Feedback,
    InputError,
    MabwiserPolicy,
    VowpalWabbitPolicy,
    closed_form,
    load_study,
    simulate,
)
from powerbandit.planning.prepared import prepare
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.randomizer import WRAPPERS


class Adversary:
    """Tries to lose power: stays on a bound, and switches to undo the evidence that its outcomes have given."""

    def start(self, setting, size):
        return np.zeros(size)

    def probability(self, state, decision):
        return state * decision.moderators[:, 1] < 0

    def update(self, state, decision, feedback):
        state += feedback.seen * (feedback.action - feedback.prob) * feedback.outcome


class Constant(Adversary):
    def __init__(self, value):
        self.value = value

    def probability(self, state, decision):
        return self.value


CASES = (
    [(name, {}) for name in POLICIES]
    + [(Adversary(), {})]
    + [(name, ARMS) for name, policy in POLICIES.items() if policy.several_arms]
)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(("policy", "tables"), CASES)
def test_conformance(policy, tables, wrapper):
    study, options = small_study(**MESSY, **tables), {"policy": policy, "wrapper": wrapper}
    batches = logs_of(study, 300, **options)
    prob, action = (
        np.concatenate([getattr(logs, key)[logs.available] for logs in batches]) for key in ("prob", "action")
    )
    prob = np.column_stack([1 - prob, prob]) if prob.ndim == 1 else prob
    assert prob.min() >= (0 if wrapper == "none" else 0.2 - 1e-12)
    np.testing.assert_allclose(prob.sum(axis=1), 1)
    for arm, chance in enumerate(prob.T):
        for weight in (1, chance < 0.3, chance > 0.6):
            assert (
                abs(np.sum(weight * ((action == arm) - chance)))
                <= 4.5 * np.sqrt(np.sum(weight * chance * (1 - chance))) + 1e-9
            )
    for at, single in enumerate(logs_of(study, 2, **options)):  # two trials are run as two batches of one
        np.testing.assert_array_equal(single.prob[0], batches[0].prob[at])
        np.testing.assert_array_equal(single.action[0], batches[0].action[at])


@pytest.mark.parametrize("name", [name for name, policy in POLICIES.items() if not hasattr(policy, "contribution")])
def test_a_participant_learns_alone(name):
    few, more = (logs_of(small_study(trial={"participants": count}), policy=name)[0] for count in (7, 30))
    np.testing.assert_allclose(few.prob, more.prob[:, :7], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", ["clip", "drop", "flip"])
def test_an_adversary_cannot_lose_the_power(wrapper):
    study = small_study(
        trial={"participants": 100}, effect={"coefficients": [0.15, -0.12]}, analysis={"variance": "martingale"}
    )
    result = simulate(study, policy=Adversary(), wrapper=wrapper, trials=3000)
    assert result.pi_min == closed_form(study).pi_min
    assert 0.8 - 4 * result.rejection_rate_se < result.rejection_rate < 0.8 + 4 * result.rejection_rate_se


@pytest.mark.parametrize("name", WRAPPERS)
@given(q=st.floats(0, 1), low=st.floats(0.01, 0.5))
def test_what_the_learner_is_told_is_true(name, q, low):
    size = 4000
    uniform, ones = (np.arange(size) + 0.5) / size, np.ones(size)
    two = WRAPPERS[name].two_arms(q * ones, low * ones, (1 - low) * ones, uniform)
    general = WRAPPERS[name].several_arms(np.outer(ones, [1 - q, q]), np.outer(ones, [low, low]), None, uniform)
    expected = {"none": q, "flip": q * (1 - low) + (1 - q) * low}.get(name, np.clip(q, low, 1 - low))
    for result in (two, general):
        kept = slice(None) if result.told is None else result.told
        prob, told_prob = (np.ravel(each[0])[-1] for each in (result.prob, result.told_prob))
        assert prob == pytest.approx(expected)
        assert result.action.mean() == pytest.approx(prob, abs=1e-3)
        assert result.told_action[kept].mean() == pytest.approx(told_prob, abs=2e-3)
        if name == "flip" and 0.1 < q < 0.9:
            assert result.action[result.told_action == 1].mean() == pytest.approx(1 - low, abs=1e-2)


def test_a_pooled_factorization_that_breaks_down_is_an_error():
    prepared = prepare(small_study(analysis={"controls": "x"}, policy={"name": "pooled_thompson"}))
    randomizer, one = prepared.randomizer(), np.ones(1)
    state, row = randomizer.policy.start(prepared.population.setting, 1), np.array([[1, 1.766e12]])
    decision = Decision(np.zeros(1, int), row, row, {}, 0 * one, one)
    randomizer.policy.update(state, decision, Feedback(one, one / 2, one, one > 0))
    with pytest.raises(InputError, match="returned nan"):
        randomizer.propose(state, replace(decision, pooled=randomizer.contribution(state)))


def plain_proposal(name, setting, parameters, b, z, action, prob, outcome, n, t):
    """The proposal for participant n at decision t, refitted from scratch. Arrays are (participants, decisions, …)."""
    q, inverse, centred = b.shape[2], np.linalg.inv, action - prob
    if name in ("acts", "bose"):
        weight = prob * (1 - prob) if name == "acts" else centred**2
        v = np.eye(2) + (z[n, :t].T * weight[n, :t]) @ z[n, :t]
        mean, sd = (
            z[n, t] @ inverse(v) @ z[n, :t].T @ (centred * outcome)[n, :t],
            np.sqrt(z[n, t] @ inverse(v) @ z[n, t]),
        )
        return (
            special.ndtr(mean / (parameters["sigma"] * sd))
            if name == "acts"
            else 0.5 + 0.5 * np.sign(mean) * (abs(mean) > parameters["eta"] * sd)
        )
    if name in ("linucb", "oful"):
        first = linalg.block_diag(setting.control_moments, np.eye(2) if name == "linucb" else setting.moderator_moments)
        x = np.hstack([b[n, :t], action[n, :t, None] * z[n, :t]])
        v, radius, mixes = first + x.T @ x, parameters.get("eta"), (0, 1)
        theta = inverse(v) @ x.T @ (outcome[n, :t] - setting.outcome_mean * (name == "oful"))
        if name == "oful":
            effect, mixes = setting.coefficients[0], (0.2, 0.8)
            radius = setting.noise_sd * np.sqrt(np.log(np.linalg.det(v) / np.linalg.det(first) / 0.05**2))
            radius += np.sqrt(setting.outcome_sd**2 - setting.noise_sd**2 + effect @ setting.moderator_moments @ effect)
        low, high = (np.r_[b[n, t], mix * z[n, t]] for mix in mixes)
        return float(
            high @ theta + radius * np.sqrt(high @ inverse(v) @ high)
            > low @ theta + radius * np.sqrt(low @ inverse(v) @ low)
        )
    people = range(len(b)) if name == "pooled_thompson" else [n]
    own, effect = np.eye(len(b)), setting.coefficients[0]
    x = np.vstack(
        [np.hstack([b[i, :t], centred[i, :t, None] * z[i, :t], np.outer(centred[i, :t], own[i])]) for i in people]
    )
    prior = linalg.block_diag(
        100 * setting.outcome_sd**2 * inverse(setting.control_moments),
        0.25 * (effect @ setting.moderator_moments @ effect) / 2 * inverse(setting.moderator_moments),
        max(setting.between_sd**2, 1e-18) * own,
    )
    covariance, at = inverse(inverse(prior) + x.T @ x / setting.noise_sd**2), np.r_[np.zeros(q), z[n, t], own[n]]
    mean = at @ covariance @ x.T @ (outcome[people, :t].ravel() - setting.outcome_mean) / setting.noise_sd**2
    return special.ndtr(mean / (0.2 * np.sqrt(at @ covariance @ at)))


@pytest.mark.parametrize(
    ("name", "between_sd"),
    [
        *((name, 0) for name in ("acts", "bose", "linucb", "oful")),
        *((name, sd) for name in ("thompson", "pooled_thompson") for sd in (0, 0.5)),
    ],
)
def test_a_learner_matches_its_plain_version(name, between_sd):
    study = small_study(
        trial={"availability": 1},
        effect={"between_sd": between_sd},
        analysis={"controls": "x + day"},
        policy={"name": name},
    )
    prepared, (logs,) = prepare(study), logs_of(study)
    z = np.stack([np.ones((12, 20)), logs.context["x"][0]], axis=2)
    b = np.dstack([z, np.broadcast_to(np.arange(20) // 2, (12, 20))])
    arguments = (
        prepared.population.setting,
        prepared.parameters(name),
        b,
        z,
        logs.action[0],
        logs.prob[0],
        logs.outcome[0],
    )
    expected = [[plain_proposal(name, *arguments, n, t) for t in range(20)] for n in range(4)]
    np.testing.assert_allclose(logs.prob[0, :4], np.clip(expected, 0.2, 0.8), atol=1e-7)


@pytest.mark.parametrize("name", ["thompson", "pooled_thompson", "oful"])
def test_units_do_not_matter(name):
    scaled = small_study(effect={"coefficients": [600, -500]}, outcome={"baseline": "1000 * (3 + 0.5 * x)", "sd": 1000})
    np.testing.assert_allclose(
        logs_of(scaled, policy=name)[0].prob, logs_of(small_study(), policy=name)[0].prob, atol=1e-6
    )


def test_an_informative_prior_sets_the_first_probability():
    policy = {"name": "thompson", "prior_mean": [0.05, 0], "prior_sd": [0.5, 1e-9]}
    np.testing.assert_allclose(logs_of(small_study(policy=policy))[0].prob[0, :, 0], special.ndtr(0.05 / (0.2 * 0.5)))


@pytest.mark.parametrize("name", ["oful", "acts", "bose"])
def test_regret_to_the_clipped_oracle_is_sublinear(name):
    study = small_study(
        trial={"availability": 1}, outcome={"baseline": "0.5 * x", "autocorrelation": 0}, analysis={"controls": "x"}
    )
    short, long = (
        simulate(load_study(study, {"trial.days": days}), pi_min=0.2, policy=name, trials=20) for days in (100, 1600)
    )
    assert np.log(
        (long.clipped_regret + 4 * long.clipped_regret_se) / (short.clipped_regret - 4 * short.clipped_regret_se)
    ) < 0.75 * np.log(16)


@pytest.mark.parametrize("value", [np.nan, 1.2, -0.1, "high", [0.5, 0.5]])
def test_a_bad_probability_is_an_error(value):
    with pytest.raises(InputError, match=r"Constant\.probability"):
        simulate(small_study(), policy=Constant(value), pi_min=0.2, trials=2)


@pytest.mark.parametrize("wrapper", ["clip", "drop", "flip"])
@pytest.mark.parametrize("adapter", [MabwiserPolicy, VowpalWabbitPolicy])
def test_an_adapter_learns_the_sign(adapter, wrapper):
    study = small_study(trial={"days": 25}, effect={"moderators": "1", "coefficients": [3]}, analysis={"controls": "1"})
    for sign in (1, -1):
        (logs,) = logs_of(study, policy=adapter(), wrapper=wrapper, effect_scale=sign)
        late = logs.prob[0, :, 25:].mean(axis=1)
        assert 0.2 <= logs.prob.min() <= logs.prob.max() <= 0.8
        assert sign * (late.mean() - 0.5) > 2 * late.std() / np.sqrt(len(late))


def test_an_adapter_refuses_nan_scores():
    class Broken:
        arms, is_contextual = (0, 1), False

        def partial_fit(self, *rows):
            self.fitted = True

        def predict_expectations(self, contexts):
            return {0: np.nan, 1: 1.0}

    with pytest.raises(InputError, match="NaN"):
        logs_of(small_study(), policy=MabwiserPolicy(Broken))
