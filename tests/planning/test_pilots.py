"""Pilots that lack rows, have several arms, or show no clear effect. Their logs are made without the simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import shared, within

from powerbandit import InputError, analyze, closed_form, load_study
from powerbandit.planning.prepared import prepare
from powerbandit.planning.uncertainty import size_of

TRIAL = {"participants": 60, "days": 14, "decisions_per_day": 3}
ARMS = {"untreated": "none", "prob": {"stand": 0.25, "walk": 0.35}}


def pilot_log(seed=0, people=40, availability=0.4, effect=0.3, cooldown=False):
    random, shape = np.random.default_rng(seed), (people, 42)
    available, action = random.random(shape) < availability, random.random(shape) < 0.5
    for at in range(42):
        if cooldown and at:
            available[:, at] &= ~action[:, at - 1]
        action[:, at] &= available[:, at]
    columns = dict(zip(("participant", "decision"), np.indices(shape), strict=True))
    columns |= {"available": 1 * available, "action": 1 * action, "x": random.normal(size=shape)}
    columns["outcome"] = effect * action + random.normal(size=shape) + 0.5 * random.normal(size=(people, 1))
    log = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
    minutes = 60 * np.array([8, 13, 19])[log.decision % 3] + random.integers(0, 90, len(log))
    sent = pd.Timestamp("2026-01-05") + pd.to_timedelta(1440 * (log.decision // 3 + log.participant) + minutes, "min")
    return log.assign(prob=0.5, day=log.decision // 3, slot=log.decision % 3 + 1, sent=sent)


def study_of(tmp_path, log, pilot=None, **tables):
    log.to_csv(path := tmp_path / "pilot.csv", index=False)
    study = {"format": 2, "trial": TRIAL, "effect": {"coefficients": [0.15]}, "pilot": {"file": str(path)}}
    return load_study(study | {"pilot": study["pilot"] | (pilot or {})} | tables)


@pytest.mark.parametrize("availability", [0.2, 0.4, 0.8])
@pytest.mark.parametrize("time", ["decision", ["day", "slot"], "sent"])
def test_absent_decisions_are_unavailable(tmp_path, time, availability):
    log = pilot_log(availability=availability)
    whole = closed_form(study_of(tmp_path, log))
    rows = log.query("available == 1").drop(columns=[] if time == "decision" else ["decision", "available"])
    part = closed_form(study_of(tmp_path, rows, {"time": time}))
    assert part.pilot.availability == pytest.approx(log.available.mean(), rel=0.04 if time == "sent" else 0.005)
    assert part.participants_needed == pytest.approx(whole.participants_needed, rel=0.04 if time == "sent" else 0.01)
    assert any("are absent from the log" in each for each in part.warnings)


def test_a_dropout_is_not_unavailable(tmp_path):
    log = pilot_log(availability=0.7).query("participant > 9 or decision < 15")
    design = closed_form(study_of(tmp_path, log.query("available == 1")))
    assert design.pilot.availability == pytest.approx(log.available.mean(), abs=0.005)


def test_absent_decisions_under_a_cooldown_are_not_charged_twice(tmp_path):
    rows = pilot_log(availability=0.8, cooldown=True).query("available == 1")
    design = closed_form(study_of(tmp_path, rows, trial=TRIAL | {"cooldown": 1}))
    assert within(design.pilot.availability, 0.8, len(rows))


def test_without_numbers_the_assumption_is_said(tmp_path):
    rows = pilot_log().query("available == 1")
    study = study_of(tmp_path, rows.assign(decision=rows.groupby("participant").cumcount()))
    assert any("assumed to be 100%" in each and "would be 4" in each for each in closed_form(study).warnings)
    assert not any("100%" in each for each in closed_form(load_study(study, {"trial.availability": 0.4})).warnings)
    assert not closed_form(study_of(tmp_path, pilot_log(availability=1))).warnings


def test_heartsteps_asks_for_as_many_from_its_available_rows(tmp_path):
    log, study = pd.read_csv(shared("reference/heartsteps.csv")), load_study(shared("studies/heartsteps.toml"))
    log[log.avail == 1].to_csv(path := tmp_path / "available.csv", index=False)
    whole, part = (closed_form(each) for each in (study, load_study(study, {"pilot.file": str(path)})))
    assert abs(whole.participants_needed - part.participants_needed) <= 2


def arms_log(binary, seed=1):
    log, random = pilot_log(seed, people=60, availability=0.8), np.random.default_rng(seed)
    arm = np.where(log.available, random.choice(3, len(log), p=[0.4, 0.35, 0.25]), 0)
    noise = random.random(len(log)) if binary else random.normal(size=len(log))
    outcome = (
        1 * (noise < 0.3 * np.exp(np.array([0, 0.6, 0.4])[arm])) if binary else np.array([0, 0.6, 0.4])[arm] + noise
    )
    return log.assign(action=np.array(["none", "walk", "stand"])[arm], outcome=outcome).drop(columns="prob")


@pytest.mark.parametrize("binary", [False, True])
def test_a_pilot_supplies_each_arms_effect(tmp_path, binary):
    log, effect = arms_log(binary), {"scale": "log_ratio"} if binary else {}
    tables = {"effect": effect} | ({"outcome": {"type": "binary"}} if binary else {})
    study = study_of(tmp_path, log, ARMS, arm={"walk": {}, "stand": {}}, **tables)
    means = log.query("available == 1").groupby("action").outcome.mean()
    plain = (np.log(means / means.none) if binary else means - means.none)[["walk", "stand"]]
    prepared, design = prepare(study), closed_form(study)
    np.testing.assert_allclose(prepared.model.coefficients.ravel(), plain, rtol=0.01)
    assert design.pilot.effects.term.tolist() == ["walk: (Intercept)", "stand: (Intercept)"]
    assert design.pilot.baseline == pytest.approx(means.none, abs=0.03)
    by_hand = {"format": 2, "trial": TRIAL | {"availability": log.available.mean()}, "effect": effect}
    by_hand["outcome"] = {"type": "binary", "baseline": means.none} if binary else {"sd": design.pilot.sd}
    by_hand["arm"] = {name: {"coefficients": [value]} for name, value in plain.items()}
    assert design.participants_needed == pytest.approx(closed_form(by_hand).participants_needed, abs=1)
    assert analyze(study.pilot.file, study=study).effects.term.tolist() == design.pilot.effects.term.tolist()


def test_a_pilot_of_one_treatment_gives_several_arms_their_noise_alone(tmp_path):
    arms = {"a": {"coefficients": [0.3]}, "b": {"coefficients": [0.2]}}
    assert closed_form(study_of(tmp_path, pilot_log(), arm=arms, effect={})).pilot.sd == pytest.approx(1.12, abs=0.1)
    with pytest.raises(InputError, match="It has 2 arms and the study 3"):
        closed_form(study_of(tmp_path, pilot_log(), arm={"a": {}, "b": {}}, effect={}))


def test_a_pilot_takes_the_options_of_analyze(tmp_path):
    log = pilot_log(availability=0.8)
    expected = closed_form(study_of(tmp_path, log.query("day < 10")))
    seconds = (log.sent.dt.tz_localize("Asia/Tokyo") - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    raw = log.assign(ms=1000 * seconds, steps=np.exp(log.outcome), action=log.action.map({0: "none", 1: "walk"}))
    options = {"time": "ms", "timezone": "Asia/Tokyo", "outcome": "log(steps)", "untreated": "none"}
    raw = raw.query("day < 10").drop(columns=["decision", "day", "outcome"])
    design = closed_form(study_of(tmp_path, raw, options | {"available": "available & hour < 23"}))
    assert design.power == pytest.approx(expected.power)
    with pytest.raises(InputError, match=r"pilot\.untreated"):
        closed_form(study_of(tmp_path, raw, {"time": "ms", "outcome": "steps"}))


@pytest.mark.parametrize("terms", [1, 3, 6])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_the_interval_holds_the_size_along_the_estimate(terms, size):
    """Each pilot is the mean of 15 participants' normal effects, for which Hotelling's T² is exact."""
    random, missed, trials = np.random.default_rng(terms), 0, 1000
    truth, moments = size * np.ones(terms), np.diag(np.arange(1.0, terms + 1))
    for people in random.normal(truth, np.arange(1, terms + 1), (trials, 15, terms)):
        estimate = people.mean(axis=0)
        interval = size_of(estimate, np.atleast_2d(np.cov(people.T)) / 15, moments, 14)
        missed += not interval.low < (estimate @ moments @ truth) / (estimate @ moments @ estimate) < interval.high
    assert missed <= stats.binom.ppf(0.999, trials, 0.05)
    assert terms > 1 or within(missed / trials, 0.05, trials)


def test_noise_in_other_directions_is_not_counted_as_effect():
    one, three = (size_of(np.eye(terms)[0], 0.09 * np.eye(terms), np.eye(terms), 30) for terms in (1, 3))
    assert one.plausible(30).mean() == pytest.approx(1)
    assert three.plausible(30).mean() == pytest.approx(np.sqrt(1 - 2 * 0.09))
    assert three.plausible(30).std() == pytest.approx(0.3 * np.sqrt(30 / 28), rel=0.01)


@pytest.mark.parametrize(("effect", "clear"), [(0.0, False), (0.6, True)])
def test_a_pilot_with_no_clear_effect_says_so_first(tmp_path, effect, clear):
    design = closed_form(study_of(tmp_path, pilot_log(effect=effect), effect={"moderators": "1 + x + day"}))
    assert str(design).startswith("The pilot shows no clear effect") != clear
    assert design.warnings[0].startswith("The pilot shows no clear effect") != clear


def test_a_clear_moderation_does_not_make_the_tested_average_clear(tmp_path):
    log = pilot_log(effect=0.0).eval("outcome = outcome + action * x")
    for tested, clear in (("1", False), ("x", True)):
        design = closed_form(study_of(tmp_path, log, effect={"moderators": "x"}, analysis={"moderators": tested}))
        assert str(design).startswith("The pilot shows no clear effect") != clear
