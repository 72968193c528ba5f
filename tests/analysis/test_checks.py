"""Warnings: each fault is found, and sound logs draw none."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import within
from synthetic import OUTCOMES, SOUND_MODEL, sound_log, teams_log

from powerbandit import InputError, analyze, evaluate
from powerbandit.data.calibration import score_p_value


def said(log, **options):
    return " ".join(analyze(log, **options).warnings)


def flat_log(participants=40, days=40, prob=0.5, really=None, seed=0):
    """`really` gives the probability with which actions are drawn, from the frame."""
    random, size = np.random.default_rng(seed), participants * days
    log = pd.DataFrame({"participant": np.arange(size) // days, "decision": np.arange(size) % days, "available": 1})
    log = log.assign(prob=prob, x=random.normal(size=size), outcome=random.normal(size=size))
    return log.assign(action=1 * (random.random(size) < (really(log) if really else prob)))


@pytest.mark.slow
def test_sound_logs_seldom_draw_a_warning():
    warned = sum(bool(said(sound_log(seed), **SOUND_MODEL)) for seed in range(5000, 5150))
    assert warned <= stats.binom.ppf(0.99, 150, 0.01)


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_sound_log_draws_no_warning(outcome):
    log = sound_log(4, outcome)
    assert not said(log, **SOUND_MODEL)
    assert not evaluate(log, "ifelse(place == 'home' & stress > 0, 0.7, 0.4)", **SOUND_MODEL).warnings


@pytest.mark.slow
def test_null_trials_of_teams_keep_their_level():
    results = [analyze(teams_log(seed), cluster="team") for seed in range(400)]
    assert within(np.mean([each.joint["p_value"] <= 0.05 for each in results]), 0.05, 400, errors=3)
    assert sum(bool(each.warnings) for each in results) <= stats.binom.ppf(0.99, 400, 0.005)


@pytest.mark.parametrize(
    ("really", "words"),
    [
        (lambda log: 0.4 + 0.2 * (log.participant % 2), "how often participants were treated"),
        (lambda log: 0.5 * (log.participant != 7), "participant 7 was treated 0 times in 40"),
        (lambda log: 0.4 + 0.2 * (log.x > 0), "along 'x'"),
        (lambda log: 0.35 + 0.3 * log.decision / 39, "along 'decision'"),
    ],
)
def test_a_probability_that_is_right_only_on_average(really, words):
    log = flat_log(really=really)
    assert words in said(log, controls="x", moderators="decision")
    assert words in " ".join(evaluate(log, 0.5, controls="x + decision").warnings)
    assert not said(log.assign(prob=really(log)).query("prob > 0"), controls="x", moderators="decision")


def test_a_term_is_checked_for_each_arm():
    log = flat_log(participants=80).assign(prob=1 / 3)
    draw = np.random.default_rng(1).random(len(log))
    log["action"] = np.where(draw < 1 / 3, 1, 2 * (draw < 2 / 3 + 0.12 * np.sign(log.x)))
    assert "along 'x'" in said(log, prob=["prob", "prob"], controls="x")


def test_the_score_test_is_not_fooled_by_a_small_probability():
    treated, prob = np.arange(200) < 4, np.full(200, 0.002)
    exact = stats.binom.sf(3, 200, 0.002)  # the normal curve gives 6e-9
    assert exact / 10 < score_p_value(treated, prob, np.ones(200)) < exact * 10


@pytest.mark.parametrize(
    ("outcome", "code"),
    [
        *(("scale", code) for code in (9, 88, 99, -1, -9, 888)),
        *(("normal", code) for code in (99, -9, -99, 999.9)),
        *(("steps", code) for code in (-1, -9, 999, 99999)),
        ("binary", 9),
        ("rounded", 888),
    ],
)
def test_codes_for_missing(outcome, code):
    log = sound_log(1, outcome)
    coded = log.outcome.mask(np.random.default_rng(0).random(len(log)) < 0.04, code)
    assert f"outcome 'outcome' is {code} in" in said(log.assign(outcome=coded))
    assert f"column 'v' is {code} in" in said(log.assign(v=coded), controls="v")


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_gross_outlier(outcome):
    log = sound_log(2, outcome)
    row = log.query("available == 1").index[5]
    log.loc[row, "outcome"] = 123 * log.outcome.max()
    assert "has outliers" in (words := said(log))
    assert f"1 row (row {row + 1})" in words


def test_few_events_in_an_arm():
    log = flat_log()

    def with_events(count):
        chosen = log.index.isin(log.index[log.action == 0][::50][:count])
        return log.assign(outcome=1 * np.where(log.action == 1, log.x > 0, chosen))

    assert "only 9 of the untreated" in said(few := with_events(9))
    assert "only 9 of the untreated" in said(few.assign(outcome=1 - few.outcome))
    assert not said(with_events(10))


@pytest.mark.parametrize(("prob", "skewed", "warns"), [(0.04, True, True), (0.04, False, False), (0.3, True, False)])
def test_skew_with_extreme_probabilities(prob, skewed, warns):
    log = flat_log(prob=prob)
    assert ("strongly skewed" in said(log.assign(outcome=np.exp(log.outcome) if skewed else log.outcome))) == warns


def test_a_column_wins_over_a_constant():
    log = flat_log().assign(pi=lambda each: 0.3 + 0.4 * (each.x > 0))
    renamed = log.rename(columns={"pi": "w"})
    assert analyze(log, moderators="pi").effects.estimate.equals(analyze(renamed, moderators="w").effects.estimate)
    assert evaluate(log, "pi").estimates.equals(evaluate(renamed, "w").estimates)
    waves = [analyze(renamed, moderators=f"sin({pi} * decision / 7)").effects.estimate for pi in ("pi", np.pi)]
    assert waves[0].equals(waves[1])


def test_lists_stand_for_formulas_and_contrasts():
    log = flat_log()
    expected = analyze(log, moderators="x + decision", contrasts={"1,0,2": [1, 0, 2]}).tidy()
    for contrasts in ([1, 0, 2], [[1, 0, 2]], np.array([[1, 0, 2]])):
        assert analyze(log.to_dict("list"), moderators=["x", "decision"], contrasts=contrasts).tidy().equals(expected)


@pytest.mark.parametrize(
    "options",
    [
        {"moderators": 1},
        {"controls": [["x"]]},
        {"contrasts": ["x"]},
        {"contrasts": {"a": "b"}},
        {"contrasts": 0},
        {"outcome": ["outcome"]},
        {"prob": [0.5] * 1600},
        {"prob": {"a": [0.5]}},
        {"estimator": ["wcls"]},
        {"variance": ["cluster"]},
        {"alpha": [0.05]},
        {"estimator": "wcls", "numerator": [0.5]},
        {"mediator": "x"},
        {"moderators": "I(1 %in% 2):x"},
    ],
    ids=lambda options: str(options)[:40],
)
def test_an_argument_of_the_wrong_kind_is_refused(options):
    with pytest.raises(InputError):
        analyze(flat_log(), **options)
