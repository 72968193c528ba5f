import numpy as np
import pytest

from powerbandit.replication.verdict import Estimate, Printed, most_rounds, settle

PRINTED = {"power": Printed(0.5, 0.05)}
ERROR = 0.01


def settled(truth, seed, sd=ERROR):
    """Rounds whose real standard deviation is `sd`, and which claim `ERROR`."""
    values = np.random.default_rng(seed).normal(truth, sd, 16)
    means, rounds = settle(lambda number: {"power": Estimate(values[number], ERROR**2)}, PRINTED, 16)
    assert means["power"].value == pytest.approx(values[:rounds].mean())
    return PRINTED["power"].agrees(means["power"]), rounds


@pytest.mark.parametrize(("truth", "agrees"), [(0.5, True), (0.7, False), (0.3, False)])
def test_a_clear_verdict_takes_one_round(truth, agrees):
    assert settled(truth, 0, sd=0.0) == (agrees, 1)


def test_a_near_hit_and_a_near_miss_get_the_same_rounds():
    assert [settled(0.55 + gap, 0, sd=0.0) for gap in (-0.011, 0.011)] == [(True, 8), (False, 8)]


def test_the_rule_favours_neither_verdict():
    """On the very edge, a rule that stopped at the first agreement would agree about 9 times in 10."""
    verdicts = [settled(0.55, seed)[0] for seed in range(1_000)]
    assert np.mean(verdicts) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(1_000))


@pytest.mark.parametrize("gap", [-ERROR, ERROR])
def test_a_verdict_that_one_round_often_gets_wrong_is_nearly_always_right(gap):
    """One round is wrong 16% of the time."""
    assert np.mean([settled(0.55 + gap, seed)[0] == (gap < 0) for seed in range(300)]) > 0.99


def test_every_value_of_an_experiment_must_be_clear():
    printed = PRINTED | {"average_return": Printed(1.0, 0.12)}
    assert settle(lambda _: {"power": Estimate(0.5, 1e-6), "average_return": Estimate(1.12, 1e-6)}, printed, 5)[1] == 5


def test_the_least_number_of_rounds_is_run_unless_the_cap_is_lower():
    assert [settle(lambda _: {"power": Estimate(0.5, 1e-6)}, PRINTED, most, least=4)[1] for most in (16, 1)] == [4, 1]


def test_rounds_that_differ_by_more_than_they_claim_widen_the_error():
    assert Estimate.of_rounds([Estimate(0.4, 1e-4), Estimate(0.6, 1e-4)]) == pytest.approx((0.5, 0.01))
    assert Estimate.of_rounds([Estimate(0.5, 1e-4)] * 4).error == pytest.approx(0.005)


def test_the_trials_are_capped():
    assert [most_rounds(trials) for trials in (999, 1_000, 2_000, 50_000)] == [1, 32, 16, 1]
