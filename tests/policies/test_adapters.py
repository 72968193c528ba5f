"""The randomness of learners from other libraries."""

import numpy as np
import pytest
from mabwiser.mab import MAB, LearningPolicy, NeighborhoodPolicy
from support import logs_of, protocol_for, small_study

from powerbandit import Decision, Feedback, InputError, MabwiserPolicy, Trial, VowpalWabbitPolicy, simulate

STUDY = small_study(analysis={"controls": "1"}, trial={"participants": 8})


def mabwiser(*arguments):
    return MabwiserPolicy(lambda: MAB([0, 1], *arguments))


def taught_beforehand():
    mab = MAB([0, 1], LearningPolicy.LinTS(alpha=3.0))
    mab.fit([0, 1], [0.0, 0.1], [[1.0, 1.0, 0.5], [1.0, 1.0, -0.5]])
    return mab


RANDOM = {
    "random": mabwiser(LearningPolicy.Random()),
    "greedy": mabwiser(LearningPolicy.EpsilonGreedy(0.5)),
    "softmax": mabwiser(LearningPolicy.Softmax()),
    "thompson": mabwiser(LearningPolicy.ThompsonSampling(lambda arm, reward: reward > 0)),
    "lin_ts": mabwiser(LearningPolicy.LinTS(alpha=3.0)),
    "neighbours": mabwiser(LearningPolicy.EpsilonGreedy(0.5), NeighborhoodPolicy.Radius(100)),
    "taught": MabwiserPolicy(taught_beforehand),
    "bag": VowpalWabbitPolicy("--bag 5"),
    "bag_with_a_seed": VowpalWabbitPolicy("--bag 5 --random_seed 7"),
    "bootstrap": VowpalWabbitPolicy("--bootstrap 3"),
}


def proposals(policy, seeds, asks=1):
    """(participant, decision), for participants who differ in nothing but their seeds."""
    size, random, found = len(seeds), np.random.default_rng(0), []
    state, ones = policy.start(protocol_for(STUDY).setting, size), np.ones(size)
    for index in range(20):
        moderators = np.outer(ones, [1.0, random.normal()])
        shown = np.full(size, index), moderators, ones[:, None], {}, 0 * ones, ones
        decision = Decision(*shown, seed=np.array(seeds))
        found.append([policy.probability(state, decision) for _ in range(asks)][-1])
        policy.update(state, decision, Feedback(index % 2 * ones, ones / 2, random.normal(3) * ones, ones > 0))
    return np.transpose(found)


@pytest.mark.parametrize("name", RANDOM)
def test_the_seed_alone_fixes_a_random_learner(name):
    first, second, third = proposals(RANDOM[name], [11, 2**31 - 1, 11])
    assert not np.array_equal(first, second)
    assert np.array_equal(first, third)
    assert np.array_equal(proposals(RANDOM[name], [2**31 - 1], asks=2)[0], second)


def test_participants_and_decisions_explore_independently():
    (logs,) = logs_of(STUDY | {"trial": {"participants": 80, "days": 21}}, policy=mabwiser(LearningPolicy.Random()))
    signs = np.sign(logs.prob[0, :, 1:] - 0.5)
    assert len(np.unique(signs, axis=0)) == 80
    for products in (signs, signs[1:] * signs[:-1], signs[:, 1:] * signs[:, :-1]):
        assert abs(products.mean()) < 4 / np.sqrt(products.size)


@pytest.mark.parametrize("name", ["lin_ts", "bag"])
def test_chunks_and_threads_change_nothing(name, monkeypatch):
    def probabilities(jobs):
        return np.concatenate([logs.prob for logs in logs_of(STUDY, 4, policy=RANDOM[name], jobs=jobs)])

    together = probabilities(1)
    monkeypatch.setattr(RANDOM[name], "batch", 8)
    assert np.array_equal(probabilities(2), together)


@pytest.mark.parametrize("name", ["random", "lin_ts", "bag"])
def test_a_live_trial_explores_by_participant_and_its_audit_agrees(name, tmp_path):
    policy, probs = RANDOM[name], {who: [] for who in "abc"}
    protocol = protocol_for(STUDY, policy=policy)
    for half in (range(10), range(10, 20)):
        with Trial(protocol, tmp_path / "trial.db", policy=policy) as trial:
            for who, own in probs.items():
                trial.enroll(who)
                for number in half:
                    own.append(trial.decide(who, number, context={"x": np.sin(number)})["prob"])
                    trial.record_outcome(who, number, 3 + np.cos(number))
                trial.record_outcome(who, half[2], 2.5)
            assert trial.audit().mismatches == 0
            assert not trial.export().fallback.any()
    assert not probs["a"] == probs["b"] == probs["c"]


def test_one_mab_for_everyone_is_refused():
    mab = MAB([0, 1], LearningPolicy.UCB1())
    with pytest.raises(InputError, match="same MAB"):
        simulate(STUDY, policy=MabwiserPolicy(lambda: mab), pi_min=0.2, trials=1)


def test_arguments_that_vowpal_wabbit_refuses_are_named():
    with pytest.raises(InputError, match="--no_such_option"):
        simulate(STUDY, policy=VowpalWabbitPolicy("--no_such_option"), pi_min=0.2, trials=1)
