"""What `analyze` says of a learner: how its probabilities moved, and what it may have steered."""

import json

import numpy as np
import pandas as pd
import pytest
from support import ARMS, protocol_for, small_study

from powerbandit import analyze, save

SIZE, DAYS = 30, 20


def learner_log(cooldown=False, personal=0.0):
    """The probability rises with the days and with x, between 0.2 and 0.8."""
    random, rows, last = np.random.default_rng(0), [], np.zeros(SIZE, bool)
    lean = personal * random.normal(size=SIZE)
    for decision in range(2 * DAYS):
        x, place = random.normal(size=SIZE), random.choice(["home", "<b>work"], SIZE)
        available = (random.random(SIZE) < 0.9) & ~(last & cooldown)
        prob = np.clip(0.4 + 0.01 * decision + 0.1 * x + lean, 0.2, 0.8)
        last = available & (random.random(SIZE) < prob)
        row = {"participant": range(SIZE), "decision": decision, "day": decision // 2, "x": x, "place": place}
        row |= {"available": available, "prob": prob, "action": last, "outcome": random.normal(size=SIZE)}
        rows.append(pd.DataFrame(row))
    return pd.concat(rows, ignore_index=True)


LOG = learner_log()
STUDY = small_study(trial={"days": DAYS}, analysis={"moderators": "1"})


def test_probabilities_by_day_and_moderator(tmp_path):
    result = analyze(LOG.assign(pi_min=0.2, pi_max=0.8), moderators="x + place + day")
    learned, rows = result.learned, LOG[LOG.available]
    by_day, table = rows.groupby("day").prob, learned.over_time.set_index("time")
    np.testing.assert_allclose(table["mean"], by_day.mean())
    for column, share in (("low", 0.1), ("high", 0.9)):
        expected = by_day.agg(lambda probs, share=share: np.quantile(probs, share, method="inverted_cdf"))
        np.testing.assert_allclose(table[column], expected, atol=1 / 500)
    np.testing.assert_allclose(table.at_max, by_day.agg(lambda probs: (probs == 0.8).mean()))
    np.testing.assert_allclose(table.at_min, by_day.agg(lambda probs: (probs == 0.2).mean()))
    np.testing.assert_allclose(table[["pi_min", "pi_max"]], np.tile([0.2, 0.8], (DAYS, 1)))
    by_moderator = learned.by_moderator.groupby("moderator")
    assert list(by_moderator.groups) == ["place", "x"]
    np.testing.assert_allclose(by_moderator.get_group("place")["mean"], rows.groupby("place").prob.mean())
    np.testing.assert_allclose(by_moderator.get_group("x")["mean"], rows.groupby(pd.qcut(rows.x, 5)).prob.mean())
    first, last = rows.prob[rows.day < 4].mean(), rows.prob[rows.day >= 16].mean()
    assert f"{first:.2f} in the first fifth of the time, and {last:.2f} in the last" in result.headline()
    assert f"upper bound at {(rows.prob == 0.8).mean():.0%}" in result.headline()
    printed = json.loads(json.dumps(result.to_dict(), allow_nan=False))["learned"]
    assert (printed["bounds"], len(printed["over_time"])) == ("the log's own", DAYS)
    save(result, tmp_path)
    page = (tmp_path / "analysis.html").read_text(encoding="utf-8")
    assert (page.count("<img"), "What it learned" in page, "<b>work" in page) == (3, True, False)


def test_a_moderator_that_is_mostly_zero_or_sometimes_blank():
    steps = np.where(LOG.x > 1.2, 1e4 * LOG.x, 0.0)
    log = LOG.assign(steps=steps, home=np.where(LOG.index % 7, LOG.place == "home", np.nan))
    table, rows = analyze(log, moderators="steps + home").learned.by_moderator, log[log.available]
    assert table.value.tolist() == ["0", "1", "0", f"0 to {rows.steps.max():.0f}"]
    assert table.decisions.tolist() == [*rows.groupby("home").size(), *rows.groupby(rows.steps > 0).size()]


def test_bounds_are_claimed_only_if_they_are_known():
    wide = analyze(LOG, study=protocol_for(STUDY, 0.1)).learned
    assert (wide.bounds, wide.over_time.pi_max[0], wide.over_time.at_max.max()) == ("the protocol's", 0.9, 0)
    assert set(wide.by_moderator.moderator) == {"x"}  # the learner's, though the analysis has none
    for study in (None, STUDY, protocol_for(STUDY, 0.3)):
        learned = analyze(LOG, study=study).learned
        assert (learned.bounds, "bound" in learned.text) == ("the extremes in the log", False)
    assert analyze(LOG.drop(columns="x"), study=STUDY, controls="1").learned.by_moderator.empty


def test_each_arm_has_its_own_rows_and_ceiling():
    log = LOG.assign(prob=LOG.prob / 2, prob_2=0.25, floor_0=0.3, floor_1=0.1, floor_2=0.25)
    draw = np.random.default_rng(1).random(len(log))
    log["action"] = log.available * np.where(draw < log.prob, 1, 2 * (draw > 0.75))
    first_day = analyze(log, study=small_study(**ARMS)).learned.over_time.query("time == 0").set_index("arm")
    assert first_day.pi_max.to_dict() == pytest.approx({"a": 0.45, "b": 0.6})
    assert first_day.at_min.b == 1


def test_a_constant_probability_learned_and_steered_nothing():
    study = small_study(effect={"moderators": "1 + dose(0.8)"}, analysis={"moderators": "1"})
    result = analyze(LOG.assign(prob=0.6), study=study)
    assert (result.learned, result.estimand, result.to_dict()["learned"]) == (None, None, None)
    assert not any("steered" in each for each in result.warnings)


def test_an_effect_that_depends_on_what_was_steered():
    study = small_study(effect={"moderators": "1 + dose(0.8)"}, analysis={"moderators": "1"})
    (warning,) = analyze(LOG, study=study).warnings
    assert "depend on dose(0.8), which the learner steered" in warning
    assert not analyze(LOG, study=study, moderators="dose(0.8)").warnings
    alone = analyze(LOG)
    assert not alone.warnings
    assert "a trial at even odds would find another" in alone.headline()


@pytest.mark.parametrize(("cooldown", "personal"), [(True, 0.2), (True, 0.0), (False, 0.2)])
def test_steered_availability_is_seen_in_the_log(cooldown, personal):
    warnings = analyze(learner_log(cooldown, personal)).warnings
    assert any("give the fewest decisions" in each for each in warnings) == (cooldown and personal > 0)
