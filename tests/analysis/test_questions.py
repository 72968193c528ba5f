"""Contrasts, one-sided tests, several arms, clusters and missing outcomes in a real log."""

import numpy as np
import pandas as pd
import plain_estimators as plain
import pytest
from scipy import stats
from support import ARMS, run, run_json, small_study
from synthetic import MESSAGES, distal_log, messages_log, teams_log

from powerbandit import InputError, analyze, evaluate, save
from powerbandit.study.hypotheses import hypotheses_of, question
from powerbandit.study.tables import SecondaryTable

LOG = messages_log()
GAPPY = LOG.assign(outcome=LOG.outcome.mask(LOG.lost), count=LOG["count"].mask(LOG.lost))
CHANCES = np.array([0.4, 0.3, 0.3])


def by_hand(log, moderated=False, weights=1.0):
    """Three-arm wcls with the control x: the effects and their covariance."""
    ones, given = np.ones((len(log), 1)), np.eye(3)[log.arm]
    b = np.column_stack([ones, log.x])
    x = np.hstack([b, plain.blocks(given[:, 1:] - 1 / 3, b if moderated else ones)])
    theta, covariance = plain.least_squares(x, log.outcome.values, weights / CHANCES[log.arm], log.participant.values)
    return theta[2:], covariance[2:, 2:]


def said(result):
    return " ".join(result.warnings)


def test_two_kinds_of_message_by_name():
    result = analyze(LOG, estimator="wcls", moderators="x", **MESSAGES)
    effects, covariance = by_hand(LOG.query("available == 1"), moderated=True)
    assert result.effects.term.tolist() == ["walk: (Intercept)", "walk: x", "stand: (Intercept)", "stand: x"]
    np.testing.assert_allclose(result.effects.estimate, effects)
    np.testing.assert_allclose(result.covariance, covariance)
    assert result.tests.distribution.tolist() == ["F(4, 24)", "F(2, 24)", "F(2, 24)"]
    assert result.tests.question[1:].tolist() == ["walk against none", "stand against none"]
    assert not result.warnings


@pytest.mark.parametrize(("alternative", "sign"), [(None, 0), ("benefit", 1), ("greater", 1), ("less", -1)])
@pytest.mark.parametrize(("text", "weights"), [("walk - stand", [1, -1]), ("(walk + stand) / 2 - none", [0.5, 0.5])])
def test_a_contrast_is_tested_and_estimated(text, weights, alternative, sign):
    result = analyze(LOG, estimator="wcls", controls="x", contrasts=text, alternative=alternative, **MESSAGES)
    effects, covariance = by_hand(LOG.query("available == 1"))
    estimate, error, t = weights @ effects, np.sqrt(weights @ covariance @ weights), stats.t(30 - 4)
    expected = t.sf(sign * estimate / error) if sign else 2 * t.sf(abs(estimate) / error)
    assert (len(result.tests), result.joint["p_value"]) == (1, pytest.approx(expected))
    row = result.contrasts.iloc[0]
    assert (row.term, row.estimate) == (text, pytest.approx(estimate))
    assert (row.conf_low, row.conf_high) == pytest.approx(estimate + error * t.ppf([0.025, 0.975]))
    assert ("intervals and p-values are two-sided" in result.headline()) == bool(sign)


def test_a_study_gives_each_analysis_its_question(tmp_path):
    study = small_study(
        **ARMS | {"arm": {"walk": {"coefficients": [-0.3, 0]}, "stand": {"coefficients": [-0.3, 0]}}},
        outcome={"better": "lower"},
        analysis={"moderators": "1", "controls": "x", "contrast": "(walk + stand) / 2", "alternative": "benefit"},
        secondary={
            "which": {"contrast": "walk - stand", "alternative": "two_sided"},
            "slope": {"contrast": "stand", "moderators": "x", "terms": ["x"]},
            "all": {"contrast": "joint", "alternative": "two_sided"},
        },
    )
    log = LOG.assign(action=LOG.arm, prob=0.3, prob_2=0.3)
    result = analyze(log, study=study, estimator="wcls")
    which, slope, together = result.secondary
    assert result.joint["p_value"] > 0.99  # the outcome rose, and lower is better
    effects, covariance = by_hand(log.query("available == 1"), moderated=True)
    assert slope.joint["p_value"] == pytest.approx(stats.t.cdf(effects[3] / np.sqrt(covariance[3, 3]), 24))
    assert slope.contrasts.term.tolist() == ["stand: (Intercept)", "stand: x"]
    assert together.tests.distribution.tolist() == ["F(2, 26)"]
    assert which.to_dict()["contrasts"][0]["estimate"] == pytest.approx(-np.diff(result.effects.estimate)[0])
    save(result, tmp_path)
    page = (tmp_path / "analysis.html").read_text(encoding="utf-8")
    for words in ("the mean of walk and stand against control", "walk against stand", "in the term x", "below 0"):
        assert words in result.headline()
        assert words in page
    assert "do not establish a negative difference" in page


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + b", "the mean of a and b against control, times 2"),
        ("(a + b) / 2 - c", "the mean of a and b against c"),
        ("0.25 * a + 0.75 * b", "the weighted mean of a (0.25) and b (0.75) against control"),
        ("(a + b + c) / 3", "the mean of a, b and c against control"),
        ("-c", "control against c"),
        ("joint", "all treatments together against control"),
    ],
)
def test_a_contrast_in_words(text, words):
    (hypothesis,) = hypotheses_of("primary", SecondaryTable(contrast=text), "abc", 1, (0,), 1.0).values()
    assert question(hypothesis, "abc") == words


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"contrasts": "walk - stnd"}, "Did you mean 'stand'"),
        ({"contrasts": "walk * stand"}, "must be a sum of treatments"),
        ({"contrasts": "walk - walk"}, "nothing to test"),
        ({"contrasts": "joint", "alternative": "benefit"}, "Name one contrast"),
        ({"moderators": "x", "alternative": "less"}, "tests 2 terms together"),
        ({"alternative": "two-sided"}, "Did you mean 'two_sided'"),
        ({"alternative": ["less"]}, "no alternative"),
        ({"estimator": "wcls", "numerator": 0.4}, "Leave out --numerator"),
        ({"estimator": "dcee"}, "With several arms, use"),
        ({"estimator": "dcee", "missing_model": "x"}, "follows each decision"),
        ({"missing_model": "0"}, "has no terms"),
        ({"missing_model": "outcome"}, "is the outcome"),
        ({"cluster": "participant", "variance": "martingale"}, "cannot allow for --cluster"),
    ],
)
def test_a_question_that_cannot_be_asked(options, words):
    with pytest.raises(InputError, match=words):
        analyze(LOG, **MESSAGES | options)


def test_a_treatments_name_may_have_a_space():
    options = {"action": "arm", "prob": [0.3, 0.3]}
    assert analyze(LOG, contrasts="arm 2", **options).joint["p_value"] == analyze(LOG, **options).tests.p_value[2]
    assert analyze(LOG, contrasts="`arm 1` - `arm 2`", **options).joint["question"] == "arm 1 against arm 2"
    with pytest.raises(InputError, match="`arm 1` between backticks"):
        analyze(LOG, contrasts="arm 1 - arm 2", **options)


def test_the_commands_take_names_contrasts_and_rules(tmp_path):
    GAPPY.to_csv(path := tmp_path / "log.csv", index=False)
    flags = [path, "--untreated=none", "--prob=walk=0.3", "--prob=stand=0.3", "--missing-model=action * x"]
    options = MESSAGES | {"missing_model": "action * x"}
    printed = run_json("analyze", *flags, "--contrast=gap=walk - stand", "--contrast=2,1", "--alternative=less")
    expected = analyze(GAPPY, contrasts={"gap": "walk - stand", "2,1": [2, 1]}, alternative="less", **options)
    assert printed["joint"] == pytest.approx(expected.joint)
    assert [row["term"] for row in printed["contrasts"]] == ["gap", "2,1"]
    printed = run_json("evaluate", *flags, "--rule=stand=ifelse(x >= 0, 1, 0)")
    expected = evaluate(GAPPY, [0, "ifelse(x >= 0, 1, 0)"], **options)
    assert [row["estimate"] for row in printed["estimates"]] == pytest.approx(expected.estimates.estimate.tolist())
    assert "Cannot read --contrast" in run("analyze", *flags, "--contrast=1,x").stderr


def recorded_with_weights():
    rows = GAPPY.query("available == 1")
    recorded, given = rows.outcome.notna().to_numpy(), np.eye(3)[rows.arm]
    return rows[recorded], 1 / plain.logistic(np.hstack([given, given * rows.x.values[:, None]]), recorded)[recorded]


def test_rows_are_weighted_for_missing_outcomes():
    rows, weights = recorded_with_weights()
    options = MESSAGES | {"controls": "x", "missing_model": "action * x"}
    result, (effects, covariance) = analyze(GAPPY, estimator="wcls", **options), by_hand(rows, weights=weights)
    np.testing.assert_allclose(result.effects.estimate, effects, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-5)
    ratios = analyze(GAPPY, estimator="emee", outcome="count", **options | {"controls": "1"})
    means = [np.average(rows["count"][rows.arm == arm], weights=weights[rows.arm == arm]) for arm in range(3)]
    np.testing.assert_allclose(ratios.effects.estimate, np.log(means[1:] / means[0]), rtol=1e-5)
    whole = analyze(LOG, **options)
    assert (whole.warnings, whole.tidy().equals(analyze(LOG, controls="x", **MESSAGES).tidy())) == ((), True)


def test_a_share_missing_that_differs_by_arm_is_named():
    share = GAPPY.query("available == 1 and arm == 1").outcome.isna().mean()
    for function in (analyze, lambda log, **options: evaluate(log, [0.5, 0.5], **options)):
        assert f"{share:.0%} after walk" in said(function(GAPPY, **MESSAGES))
        assert "lacks the action" in said(function(GAPPY, missing_model="x", **MESSAGES))
        assert "--missing-model" not in said(function(GAPPY, missing_model="action", **MESSAGES))
    by_x = LOG.assign(outcome=LOG.outcome.mask(LOG.x > 0.5))
    assert "--missing-model" not in said(analyze(by_x, **MESSAGES))


def test_outcomes_that_are_seldom_or_never_recorded():
    options, late = MESSAGES | {"missing_model": "I(decision >= 20)"}, LOG.decision >= 20
    never = LOG.assign(outcome=LOG.outcome.mask(late))
    result = analyze(never, **options)
    assert "No weight can stand for those" in said(result)
    np.testing.assert_allclose(result.effects.estimate, analyze(LOG[~late], **MESSAGES).effects.estimate, rtol=1e-6)
    kept = LOG.index[late & (LOG.available == 1)]
    seldom = never.assign(outcome=never.outcome.mask(never.index.isin(kept[:5]), 1.0))
    assert f"stands for up to {len(kept) / 5:.0f} decisions" in said(analyze(seldom, **options))


def test_a_given_missing_model_reaches_the_secondary_analyses():
    study = small_study(**ARMS, secondary={"same": {}, "other": {"missing_model": "x"}})
    result = analyze(GAPPY.assign(action=LOG.arm, prob=0.3, prob_2=0.3), study=study, missing_model="action")
    assert [each.missing_model for each in (result, *result.secondary)] == ["action", "action", "x"]


def test_teams_are_the_units():
    log = teams_log(0).sample(frac=1, random_state=0)
    result = analyze(log, cluster="team")
    x = np.column_stack([np.ones(len(log)), log.action - 0.5])
    theta, covariance = plain.least_squares(x, log.outcome.values, np.ones(len(log)), log.team.values)
    assert result.joint["p_value"] == pytest.approx(2 * stats.t.sf(abs(theta[1]) / np.sqrt(covariance[1, 1]), 12 - 2))
    assert (result.participants, result.clusters, result.warnings) == (48, 12, ())
    means = log.groupby("team").outcome.mean()
    logged = evaluate(log, 0.8, cluster="team").estimates.iloc[0]
    assert (logged.std_error, logged.df) == (pytest.approx(means.sem()), 11)
    with pytest.raises(InputError, match="Too few clusters: 2"):
        analyze(log[log.team < 2], cluster="team")
    with pytest.raises(InputError, match="belongs to cluster 3 alone"):
        analyze(log.assign(site=np.where(log.team == 3, "north", "south")), cluster="team", controls="site")


def test_teams_have_only_the_wald_test():
    study = small_study(analysis={"moderators": "1", "controls": "1", "test": "rerandomization"})
    assert "randomized by 'team'" in analyze(teams_log(0), study=study, cluster="team").rerandomization.problem
    with pytest.raises(InputError, match="no re-randomization test here"):
        analyze(teams_log(0), study=study, cluster="team", replays=99)


def test_a_distal_effect_by_cluster_and_on_one_side():
    log = distal_log(0, participants=40, decisions=5)
    log = pd.concat([log, log.assign(participant=log.participant + 40)]).assign(pair=lambda rows: rows.participant % 40)
    paired, single = analyze(log, estimator="dcee", cluster="pair"), analyze(log[:200], estimator="dcee")
    pd.testing.assert_frame_equal(paired.effects, single.effects)
    side = "greater" if single.effects.estimate[0] > 0 else "less"
    one_sided = analyze(log[:200], estimator="dcee", alternative=side)
    assert one_sided.joint["p_value"] == pytest.approx(single.joint["p_value"] / 2)


def test_evaluate_with_several_arms_and_missing_outcomes():
    rows, for_missing = recorded_with_weights()
    rule = {"stand": "ifelse(x > 0, 0.1, 0.5)", "walk": "ifelse(x > 0, 0.9, 0)"}
    result = evaluate(GAPPY, rule, controls="x", missing_model="action * x", **MESSAGES).estimates
    chances = np.where(rows.x.values[:, None] > 0, [0, 0.9, 0.1], [0.5, 0, 0.5])
    importance, y = chances[np.arange(len(rows)), rows.arm] / CHANCES[rows.arm], rows.outcome.values
    x, root = np.column_stack([np.eye(3)[rows.arm], rows.x]), np.sqrt(for_missing)
    theta = np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]
    robust = np.column_stack([chances, rows.x]) @ theta + importance * (y - x @ theta)
    parts = [(y, for_missing), (y, for_missing * importance), (robust, for_missing), (robust - y, for_missing)]
    for (values, weights), row in zip(parts, result.itertuples(), strict=True):
        others = [rows.participant.values != each for each in range(30)]
        without = np.array([np.average(values[kept], weights=weights[kept]) for kept in others])
        assert row.estimate == pytest.approx(np.average(values, weights=weights), rel=1e-4)
        assert row.std_error == pytest.approx(np.sqrt(29 / 30 * np.sum((without - without.mean()) ** 2)), rel=1e-4)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (0.5, "Give one rule for each"),
        (["walk=0.5", "0.2"], "Give one rule for each"),
        ({"wlk": 0.5}, "Did you mean 'walk'"),
        ({"none": 1}, "none gets whatever"),
        (["walk=0.1", "walk=0.2"], "twice"),
        ([0.7, 0.7], "add up to more than 1"),
        (["x", 0], "not a probability"),
        ([], "Give the rule as"),
        (None, "Give the rule as"),
    ],
)
def test_a_rule_that_cannot_be_used(rule, words):
    with pytest.raises(InputError, match=words):
        evaluate(LOG, rule, **MESSAGES)


@pytest.mark.parametrize(
    ("rule", "named"),
    [
        ("ifelse(liked == 1 & x > -9, 0.9, 0.1)", "'liked',"),
        ("ifelse(mood == 'glad', 0.9, 0.1)", "'mood',"),
        ("ifelse(x * signed > 0, 0.9, 0.1)", "'signed' or 'x',"),
        ("ifelse(x > 0, 0.9, 0.1)", None),
        ("ifelse(lag(liked) == 1, 0.9, 0.1)", None),
    ],
)
def test_a_rule_that_reads_what_follows_treatment(rule, named):
    liked = np.random.default_rng(1).random(len(LOG)) < 0.2 + 0.4 * (LOG.arm == 1)
    log = LOG.assign(liked=1 * liked, mood=np.where(liked, "glad", "calm"), signed=np.sign(LOG.x) * (liked - 0.5))
    words = said(evaluate(log, {"walk": rule}, **MESSAGES))
    assert f"The rule reads {named}" in words if named else "The rule reads" not in words


def test_evaluate_has_the_checks_of_analyze():
    rare = LOG.assign(outcome=1 * (LOG.outcome > 2.6))
    assert "very few events" in said(evaluate(rare, [1, 0], **MESSAGES))
    with pytest.raises(InputError, match="copy of the outcome"):
        evaluate(LOG.assign(copy=LOG.outcome), [1, 0], controls="copy", **MESSAGES)
