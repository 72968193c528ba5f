import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from support import DATA, logs_of, shared, small_study, within

from powerbandit import InputError, analyze, evaluate, save

OPTIONS = {"id": "id", "time": "day", "moderators": "day", "controls": "day + stress + place"}


@pytest.fixture
def log():
    return pd.read_csv(DATA / "adaptive.csv")


@pytest.mark.parametrize("model", json.loads((DATA / "analysis.json").read_text()))
def test_agrees_with_r(model):
    options = {key: value for key, value in model.items() if key not in ("file", "effects")}
    path = DATA / model["file"] if model["file"] == "adaptive.csv" else shared(f"reference/{model['file']}")
    ours, theirs = analyze(path, **options).tidy(), pd.DataFrame(model["effects"])
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=0)


@pytest.mark.parametrize("variance", ["cluster", "martingale", "asymptotic"])
def test_centered_matches_the_textbook_formulas(log, variance):
    result = analyze(
        log, id="id", time="day", moderators="day", controls="lag(outcome)", variance=variance, contrasts={"c": [1, 10]}
    )
    rows = log.assign(lag=log.groupby("id").outcome.shift()).query("available == 1")
    root, centred = np.sqrt(1 / (rows.prob * (1 - rows.prob))).to_numpy(), rows.action - rows.prob
    x = (
        np.column_stack([np.ones(len(rows)), rows.lag.fillna(0), rows.lag.isna(), centred, centred * rows.day])
        * root[:, None]
    )
    y, bread = rows.outcome.to_numpy() * root, np.linalg.inv(x.T @ x)
    theta, scores = bread @ x.T @ y, []
    for own in (
        np.eye(len(y), dtype=bool)
        if variance == "martingale"
        else [rows.id.to_numpy() == who for who in rows.id.unique()]
    ):
        hat = x[own] @ bread @ x[own].T * (variance == "cluster")
        scores.append(x[own].T @ np.linalg.solve(np.eye(own.sum()) - hat, y[own] - x[own] @ theta))
    covariance = (bread @ np.transpose(scores) @ scores @ bread)[3:, 3:]
    wald = theta[3:] @ np.linalg.solve(covariance, theta[3:])
    np.testing.assert_allclose(result.effects.estimate, theta[3:])
    np.testing.assert_allclose(result.covariance, covariance)
    assert result.joint["p_value"] == pytest.approx(
        stats.f.sf(wald * 20 / (2 * 21), 2, 20) if variance == "cluster" else stats.chi2.sf(wald, 2)
    )
    assert result.contrasts.std_error[0] == pytest.approx(np.sqrt(np.array([1, 10]) @ covariance @ [1, 10]))
    assert result.over_time.set_index("time").conf_low[10] == pytest.approx(result.contrasts.conf_low[0])


def test_wcls_adds_the_moderators_to_the_controls(log):
    short, full = (
        analyze(log, **OPTIONS | {"controls": controls}, estimator="wcls") for controls in ("stress", "stress + day")
    )
    pd.testing.assert_frame_equal(short.effects, full.effects)


def test_order_frames_and_blank_unavailable_rows_change_nothing(log):
    options = OPTIONS | {"controls": "lag(action) + stress + place"}
    expected = analyze(log, **options).tidy()
    blank = log.assign(
        **{name: log[name].where(log.available == 1) for name in ("prob", "action", "outcome", "stress", "place")}
    )
    dated = log.assign(day=pd.Timestamp("2025-03-01") + pd.to_timedelta(log.day + log.id.str[1:].astype(int), "D"))
    for same in (log.sample(frac=1, random_state=1), pl.read_csv(DATA / "adaptive.csv"), blank, dated):
        pd.testing.assert_frame_equal(analyze(same, **options).tidy(), expected)


def test_the_probability_of_the_action_is_detected(log):
    received = log.assign(prob=np.where(log.action == 1, log.prob, 1 - log.prob))
    fixed = log.assign(prob=np.where(log.action == 1, 0.6, 0.4))
    for wrong in (received, fixed):
        with pytest.raises(InputError, match="Give --prob-of-action"):
            analyze(wrong, **OPTIONS)
    pd.testing.assert_frame_equal(
        analyze(received, prob_of_action=True, **OPTIONS).tidy(), analyze(log, **OPTIONS).tidy()
    )
    assert "disagree with the actions" in analyze(log, prob=0.2, **OPTIONS).warnings[0]


def test_missing_outcomes_are_counted_and_never_zero(log):
    gone = (log.id == "P3") | (log.index % 10 == 0)
    result = analyze(log.assign(outcome=log.outcome.mask(gone)), **OPTIONS)
    pd.testing.assert_frame_equal(result.tidy(), analyze(log[~gone], **OPTIONS).tidy())
    lost = log[gone & (log.available == 1)].action
    assert result.rows_lost[0]["rows_by_arm"] == {"untreated": (lost == 0).sum(), "treated": lost.sum()}
    assert (result.participants_lost, result.effects.df[0]) == (("P3",), 23 - 7)


def test_treatment_while_unavailable_is_reported(log):
    log.loc[2, "action"] = 1
    with pytest.warns(UserWarning, match=r"while unavailable in 1 row \(row 3\)"):
        analyze(log, **OPTIONS)


def test_serial_dates_and_levels_in_mixed_case_are_reported(log):
    odd = log.assign(day=log.day + 45_658, place=log.place.mask(log.index % 2 == 0, log.place.str.upper()))
    assert [warning[:16] for warning in analyze(odd, **OPTIONS).warnings] == ["'day' starts at ", "Some levels of '"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda log: log.assign(prob=log.prob.mask(log.index == 1, 1)), {}, r"probability 0 or 1 in 1 row \(row 2\)"),
        (lambda log: pd.concat([log, log[:1]]), {}, "more than once.* 2 rows"),
        (lambda log: log.assign(outcome=log.outcome.astype(object).mask(log.index == 4, "12 mg")), {}, "row 5.*12 mg"),
        (
            lambda log: log.assign(twice=2 * log.stress),
            {"controls": "stress + twice"},
            "'twice' is collinear with 'stress'",
        ),
        (
            lambda log: log.assign(place=log.place.mask(log.id == "P2", "aaa")),
            {},
            "'aaa' of 'place' belongs to participant P2",
        ),
        (lambda log: log.assign(own=log.stress * (log.id == "P2")), {"controls": "own"}, "participant P2 alone.*'own'"),
        (lambda log: log.assign(copy=log.outcome), {"controls": "copy"}, "no standard error"),
        (lambda log: log[log.id.isin(["P1", "P2"])], {}, "Too few participants"),
        (lambda log: log, {"controls": "stres"}, "Did you mean 'stress'"),
        (lambda log: log, {"controls": "log(day)"}, "not a finite number"),
        (lambda log: log, {"controls": "outcome"}, "not known before the decision"),
        (lambda log: log, {"estimator": "emee"}, "needs a binary outcome"),
        (lambda log: log.assign(outcome=log.opened * (1 - log.action)), {"estimator": "emee"}, "no finite solution"),
    ],
)
def test_a_misleading_log_is_refused(log, change, options, message):
    with pytest.raises(InputError, match=message):
        analyze(change(log), **OPTIONS | options)


def test_names_stay_text_in_the_output(log, tmp_path):
    name = "=<b>x</b>"
    save(analyze(log.rename(columns={"stress": name}), id="id", time="day", moderators=f"`{name}`"), tmp_path)
    assert name not in (tmp_path / "analysis.html").read_text()
    assert pd.read_csv(tmp_path / "effects.csv").term.tolist() == ["(Intercept)", f"'{name}"]


@pytest.mark.slow
def test_evaluate_covers_the_true_value():
    study, truth = small_study(trial={"participants": 30}), 3 + 0.6 * 0.5 + 0.5 * 0.8 / np.sqrt(2 * np.pi)
    frames = [logs.frame(at) for logs in logs_of(study, 600) for at in range(len(logs.prob))]
    tables = pd.concat(evaluate(frame, "ifelse(x < 0, 0.9, 0.1)", moderators="x").tidy() for frame in frames)
    coverage = ((tables.conf_low < truth) & (truth < tables.conf_high)).groupby(tables.estimator).mean()
    assert within(coverage.self_normalized, 0.95, 600)
    assert within(coverage.doubly_robust, 0.95, 600)


def test_the_logging_policy_evaluates_to_the_logged_mean(log):
    result = evaluate(log, "prob", id="id", time="day")
    assert result.effective_sample_size == pytest.approx(result.rows_used)
    assert result.tidy().estimate[1] == pytest.approx(log.outcome[log.available == 1].mean())
