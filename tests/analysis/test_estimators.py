"""The estimators on the ratio scale and for a distal outcome, against answers found another way."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import DATA, run_json, within
from synthetic import DIRECT, INDIRECT, distal_log, sound_log

from powerbandit import InputError, analyze, save

MCEE = {"estimator": "mcee", "mediator": "m", "controls": "x + trait"}
DCEE = {"estimator": "dcee", "controls": "x + trait"}


@pytest.mark.parametrize("days", [6, 90])
@pytest.mark.parametrize("estimator", ["emee", "emee2"])
def test_a_count_solves_the_estimating_equations(estimator, days):
    log = sound_log(3, "count").query(f"available == 1 and day < {days}")
    a, prob, y = log.action.to_numpy(), log.prob.to_numpy(), log.outcome.to_numpy()
    b, z = (np.column_stack([np.ones(len(log)), log[name]]) for name in ("stress", "day"))

    def scores(theta):
        if estimator == "emee":
            centred, exposure, weight = a - 0.5, a, 0.5 / np.where(a, prob, 1 - prob)
        else:
            centred, exposure, weight = a - prob, a - prob, 1
        residual = y * np.exp(-exposure * (z @ theta[2:])) - np.exp(b @ theta[:2])
        return np.column_stack([b, centred[:, None] * z]) * (weight * residual)[:, None]

    theta = optimize.fsolve(lambda each: scores(each).sum(axis=0), np.zeros(4), xtol=1e-12)
    bread = np.linalg.inv(optimize.approx_fprime(theta, lambda each: scores(each).sum(axis=0), 1e-8))
    by_participant = pd.DataFrame(scores(theta)).groupby(log.participant.to_numpy()).sum().to_numpy()
    for variance, units in (("asymptotic", by_participant), ("martingale", scores(theta))):
        found = analyze(log, estimator=estimator, moderators="day", controls="stress", variance=variance)
        np.testing.assert_allclose(found.effects.estimate, theta[2:], rtol=1e-7)
        np.testing.assert_allclose(found.covariance, (bread @ units.T @ units @ bread.T)[2:, 2:], rtol=1e-4)
        assert found.scale == "log ratio"


def test_emee2_warns_where_probabilities_follow_the_history():
    log = pd.read_csv(DATA / "adaptive.csv")
    options = {"id": "id", "time": "day", "outcome": "opened", "estimator": "emee2"}
    assert "Prefer emee" in analyze(log, **options).warnings[0]
    even = sound_log(0, "binary").assign(prob=0.5, action=lambda each: each.available * (each.index // 7 % 2))
    assert not any("Prefer emee" in each for each in analyze(even, estimator="emee2").warnings)


@pytest.mark.slow
def test_distal_intervals_cover():
    truth, trials = np.array([DIRECT + INDIRECT, DIRECT, INDIRECT]), 200
    fits = [
        pd.concat([analyze(log, **DCEE).effects, analyze(log, **MCEE).effects])
        for log in map(distal_log, range(trials))
    ]
    for rate in np.mean([(fit.conf_low < truth) & (truth < fit.conf_high) for fit in fits], axis=0):
        assert within(rate, 0.95, trials, errors=3)


def test_direct_and_indirect_effects_are_found_with_a_flexible_model():
    log = distal_log(0, participants=1500, decisions=5)
    found = analyze(log, regressor=LinearRegression(), classifier=LogisticRegression(), **MCEE).effects
    assert (abs(found.estimate - [DIRECT, INDIRECT]) < 3 * found.std_error).all()
    np.testing.assert_allclose(found.estimate, analyze(log, **MCEE).effects.estimate, atol=0.02)


def test_a_forest_removes_noise_that_a_line_cannot_and_repeats():
    log, forest = distal_log(0, decisions=5, curve=30), RandomForestRegressor(10, min_samples_leaf=5)
    first, second = (analyze(log, regressor=forest, **DCEE).effects for _ in range(2))
    assert first.equals(second)
    assert first.std_error[0] < 0.6 * analyze(log, **DCEE).effects.std_error[0]
    assert not hasattr(forest, "estimators_")


class Memoriser(RegressorMixin, BaseEstimator):
    """Knows the outcome of any participant that it has seen, and says 0 for the rest."""

    def fit(self, x, y):
        self.known_ = dict(zip(x[:, 0], y, strict=True))
        return self

    def predict(self, x):
        return np.array([self.known_.get(trait, 0.0) for trait in x[:, 0]])


def test_no_participant_is_predicted_from_their_own_rows():
    log = distal_log(1)
    signal = log.available * (log.action - log.prob) / (log.prob * (1 - log.prob)) * log.outcome
    found = analyze(log, estimator="dcee", controls="trait", regressor=Memoriser())
    assert found.effects.estimate[0] == pytest.approx(signal.mean())


def test_a_classifier_serves_a_binary_outcome():
    log = distal_log(2).assign(outcome=lambda each: each.outcome > each.outcome.median())
    linear, logistic = (analyze(log, regressor=model, **MCEE).effects for model in (None, LogisticRegression()))
    assert (abs(linear.estimate - logistic.estimate) < linear.std_error).all()


@pytest.mark.parametrize("options", [DCEE, MCEE])
def test_blank_cells_do_not_change_what_is_estimated(options):
    log = distal_log(3, participants=6000, decisions=3)
    expected = analyze(log, **options).effects
    last = analyze(log.assign(outcome=log.outcome.where(log.decision == 2)), **options)
    assert last.effects.equals(expected)
    assert "was copied" in last.warnings[0]
    assert analyze(log.assign(x=log.x.where(log.available)), **options).rows_used == len(log)
    lost = analyze(log.assign(x=log.x.mask(log.available & (log.participant % 6 > 0))), **options).effects
    assert (abs(lost.estimate - expected.estimate) < 3 * lost.std_error).all()
    assert lost.estimate.sum() > 0.75 * expected.estimate.sum()  # unweighted, it would be half


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"outcome": lambda log: log.x}, DCEE, "varies within participant 0"),
        ({}, DCEE | {"controls": "lag(outcome)"}, "end of the trial"),
        ({}, DCEE | {"variance": "martingale"}, "one variance"),
        ({}, DCEE | {"regressor": LinearRegression}, "an instance"),
        ({}, DCEE | {"regressor": LogisticRegression()}, "outcome of 0 or 1"),
        ({}, {"regressor": LinearRegression()}, "choose dcee or mcee"),
        ({}, MCEE | {"mediator": None}, "needs a mediator"),
        ({}, MCEE | {"controls": "m"}, "cannot be a control"),
        ({"m": lambda log: log.action + 0.01 * log.m}, MCEE, "tell exactly"),
    ],
)
def test_a_distal_analysis_is_refused(change, options, message):
    with pytest.raises(InputError, match=message):
        analyze(distal_log(0, participants=20).assign(**change), **options)


def test_a_proximal_estimator_points_to_the_distal_ones():
    assert "use dcee or mcee" in analyze(distal_log(0)).warnings[-1]


def test_mediation_from_the_command_line(tmp_path):
    flags = "--estimator", "mcee", "--outcome", "final", "--mediator", "craving"
    found = run_json("analyze", DATA / "distal.csv", *flags)
    assert [test["test"] for test in found["tests"]] == [
        "primary: direct and indirect",
        "primary: direct",
        "primary: indirect",
    ]
    save(analyze(DATA / "distal.csv", estimator="mcee", outcome="final", mediator="craving"), tmp_path)
    assert "goes through the mediator" in (tmp_path / "analysis.html").read_text()
