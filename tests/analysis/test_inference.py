"""The estimators and statistics for a batch of trials, against plain versions on the same draws."""

import numpy as np
import plain_estimators as plain
import pytest
from scipy import optimize, special, stats
from support import within

from powerbandit.inference.estimands import log_linear
from powerbandit.inference.estimator import DIFFERENCE, LOG_RATIO, Rows
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.inference.exact import UNTESTABLE, ExactStatistic
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.inference.logistic import fit_logistic
from powerbandit.inference.missing import LEAST_CHANCE, recording_chances
from powerbandit.inference.rerandomization import at_least, contrast_scores, critical_value, squared_t
from powerbandit.inference.sums import added, centered_row, empty_sums
from powerbandit.inference.trials import Decisions, fit_trials, missing_weights
from powerbandit.inference.variances import VARIANCES
from powerbandit.inference.wald import quadratic_form, wald_test

N, STEPS = 14, 12


def batch(seed, arms, *, timed=False, trials=3):
    random, shape = np.random.default_rng(seed), (STEPS, trials * N)
    day = np.arange(STEPS)[:, None] / STEPS + np.zeros(shape)
    x = day**2 if timed else random.normal(size=shape)
    prob = np.moveaxis(random.dirichlet(np.full(arms, 6.0), shape), -1, 0)
    action = 1.0 * (random.random(shape) > prob.cumsum(axis=0)).sum(axis=0)
    outcome = 1.0 * random.poisson(np.exp(0.5 + 0.3 * x + 0.2 * action * (1 - day)))
    weights = (random.random(shape) < 0.85) * random.uniform(1, 2, shape)
    weights[:, 1] = 0
    terms = np.array([np.ones(shape), x]), np.array([np.ones(shape), day])
    return Decisions(trials, *terms, action, prob, outcome, weights)


class Table:
    """One trial of a batch, with a row for each decision that is used."""

    def __init__(self, decisions, trial):
        step, member = np.nonzero((decisions.weights > 0) & (np.arange(decisions.trials * N) // N == trial))
        self.participant, self.arms = member, decisions.arms
        self.b, self.z = decisions.controls[:, step, member].T, decisions.moderators[:, step, member].T
        self.y, self.extra = decisions.outcome[step, member], decisions.weights[step, member]
        self.prob = decisions.prob[:, step, member].T
        self.given = np.eye(self.arms)[decisions.action[step, member].astype(int)]
        self.weights = self.extra / (self.given * self.prob).sum(axis=1)

    def design(self, centre):
        return np.hstack([self.b, plain.blocks((self.given - centre)[:, 1:], self.z)])

    def centered(self):
        if self.arms == 2:
            return self.design(self.prob), self.y, self.extra / self.prob.prod(axis=1), self.participant
        return self.design(1 / self.arms), self.y, self.weights, self.participant


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize(("name", "rows_at_once"), [("centered", 10_000), ("wcls", 10_000), ("wcls", 25), ("wcls", 1)])
def test_least_squares_with_weights(name, rows_at_once, arms, monkeypatch):
    monkeypatch.setattr("powerbandit.inference.sums.ROWS_AT_ONCE", rows_at_once)
    decisions = batch(0, arms)
    effects, covariance = fit_trials(ESTIMATORS[name], VARIANCES["cluster"], decisions)
    assert decisions.participants().tolist() == [N - 1, N, N]
    for trial in range(3):
        t = Table(decisions, trial)
        rows = t.centered() if name == "centered" else (t.design(1 / arms), t.y, t.weights, t.participant)
        theta, expected = plain.least_squares(*rows)
        np.testing.assert_allclose(effects[trial], theta[2:], rtol=1e-9)
        np.testing.assert_allclose(covariance[trial], expected[2:, 2:], rtol=1e-8)


@pytest.mark.parametrize("arms", [2, 3])
def test_variances_over_participants_and_decisions(arms):
    decisions = batch(1, arms)
    x, y, weights, participant = Table(decisions, 1).centered()
    bread = np.linalg.inv(x.T * weights @ x)
    scores = x * (weights * (y - x @ bread @ (x.T * weights @ y)))[:, None]
    for name, units in (("martingale", scores), ("asymptotic", plain.by_participant(scores, participant))):
        covariance = fit_trials(ESTIMATORS["centered"], VARIANCES[name], decisions)[1][1]
        np.testing.assert_allclose(covariance, (bread @ units.T @ units @ bread)[2:, 2:], rtol=1e-8)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize(("name", "timed"), [("emee", False), ("emee", True), ("emee2", False)])
def test_ratios_with_weights(name, timed, arms):
    decisions = batch(2, arms, timed=timed)
    assert (decisions.timed() is not None) == timed
    fits = {key: fit_trials(ESTIMATORS[name], variance, decisions) for key, variance in VARIANCES.items()}
    for trial in (0, 2):
        t = Table(decisions, trial)
        if name == "emee":
            terms = t.design(0)[:, 2:], t.design(1 / arms), t.y, t.weights
        else:
            terms = t.design(t.prob)[:, 2:], t.design(t.prob), t.y, t.extra
        theta, expected = plain.ratio(t.b, *terms, t.participant, raw=name == "emee")
        for key, (effects, covariance) in fits.items():
            np.testing.assert_allclose(effects[trial], theta[2:], rtol=1e-7)
            np.testing.assert_allclose(covariance[trial], expected[key][2:, 2:], rtol=1e-6)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("silent", [(0,), (1,), (0, 1)])
def test_a_trial_with_no_root_leaves_the_others_alone(timed, silent):
    decisions = batch(3, 2, timed=timed)
    before = fit_trials(ESTIMATORS["emee"], VARIANCES["cluster"], decisions)
    decisions.outcome[:, N : 2 * N] *= ~np.isin(decisions.action[:, N : 2 * N], silent)
    for old, new in zip(before, fit_trials(ESTIMATORS["emee"], VARIANCES["cluster"], decisions), strict=True):
        assert np.isnan(new[1]).all()
        np.testing.assert_allclose(new[[0, 2]], old[[0, 2]], rtol=1e-9)


def hypothesis(weights, terms, p=2, direction=0.0):
    return Hypothesis("test", np.array(weights, dtype=float), terms, p, direction)


HYPOTHESES = [
    hypothesis(np.eye(2), (0, 1)),
    hypothesis([[1, -1]], (0, 1)),
    hypothesis([[0.3, 0.7]], (1,)),
    hypothesis([[1, -2]], (0,), direction=1.0),
    hypothesis([[1, -2]], (0,), direction=-1.0),
    hypothesis([[1, 2], [0, 3]], (1,)),
]


@pytest.mark.parametrize("null", HYPOTHESES)
def test_the_score_statistic_of_a_contrast(null):
    decisions = batch(4, 3)
    statistics = ExactStatistic(null, DIFFERENCE, False).from_sums(decisions.sums(), 6, 3)
    for trial, statistic in enumerate(statistics):
        matrix = np.hstack([np.zeros((len(null.matrix), 2)), null.matrix])
        form, sign = plain.score_statistic(*Table(decisions, trial).centered(), matrix)
        assert statistic == pytest.approx(null.direction * sign * np.sqrt(form) if null.direction else form)


def test_the_score_statistic_of_any_matrix():
    decisions, matrix = batch(4, 3), np.random.default_rng(4).normal(size=(2, 6))
    expected = plain.score_statistic(*Table(decisions, 1).centered(), matrix)[0]
    assert contrast_scores(decisions.sums(), 6, 3, matrix).form()[1] == pytest.approx(expected)


def test_wald_tests_of_contrasts():
    effects, covariance = np.array([[0.5, 0.1, 0.2, -0.3]]), np.diag([0.01, 0.04, 0.02, 0.05])[None]
    t, joint = (0.5 - 0.4) / np.sqrt(0.01 + 0.08), 0.3**2 / 0.03 + 0.4**2 / 0.09
    for null, name, expected in [
        (HYPOTHESES[3], "cluster", stats.t.sf(t, 7)),
        (HYPOTHESES[4], "cluster", stats.t.cdf(t, 7)),
        (HYPOTHESES[3], "asymptotic", stats.norm.sf(t)),
        (HYPOTHESES[1], "asymptotic", stats.chi2.sf(joint, 2)),
        (HYPOTHESES[1], "cluster", stats.f.sf(joint * 7 / (2 * 8), 2, 7)),
    ]:
        assert wald_test(null, effects, covariance, 7, VARIANCES[name])[1][0] == pytest.approx(expected)
        assert np.isnan(wald_test(null, effects, covariance, np.array([0]), VARIANCES[name])[1][0])


def test_negative_statistics_tie_and_an_untestable_one_never_rejects():
    replayed = np.array([-2.0, -1.0 - 1e-12, 0.5, UNTESTABLE])
    assert at_least(replayed, -1.0).tolist() == [False, True, True, False]
    assert at_least(replayed, UNTESTABLE).all()
    assert critical_value(-np.arange(1.0, 40), 0.05) == -2.0
    decisions = batch(5, 3)
    decisions.weights[:, :N] = 0
    for null in HYPOTHESES:
        assert ExactStatistic(null, DIFFERENCE, False).from_sums(decisions.sums(), 6, 3)[0] == UNTESTABLE


def test_which_nulls_are_the_same_for_ratios():
    assert [null.on_any_scale for null in HYPOTHESES] == [True, True, False, False, False, False]
    assert not hypothesis([[1]], (1,)).on_any_scale
    assert not hypothesis([[0.5, 0.5]], (0,), 1).on_any_scale


def test_a_wald_statistic_goes_to_a_score_statistic_and_back():
    values = np.random.default_rng(0).normal(0.4, 1, 9)
    effects, covariance = np.array([[values.mean()]]), np.array([[[values.var(ddof=1) / 9]]])
    score = values.sum() ** 2 / (values @ values)
    for direction, expected in ((0.0, score), (-1.0, -np.sqrt(score))):
        statistic = ExactStatistic(hypothesis([[1]], (0,), 1, direction), LOG_RATIO, False)
        assert statistic.from_fit(effects, covariance, 9)[0] == pytest.approx(expected)
    assert squared_t(score, 9) == pytest.approx(stats.ttest_1samp(values, 0).statistic ** 2)


def test_a_contrast_of_log_ratios_has_the_delta_methods_statistic():
    whole, weights = batch(6, 3), np.array([0.3, 0.7])
    decisions = Decisions(**vars(whole) | {"moderators": whole.moderators[:1], "outcome": whole.outcome - 2})
    statistic = ExactStatistic(hypothesis([weights], (0,), 1, 1.0), LOG_RATIO, True)
    x, y, w, participant = Table(decisions, 1).centered()

    def contrast(by_person):
        weighted = w * by_person[participant - N]
        effects = np.append(0, np.linalg.solve(x.T * weighted @ x, x.T * weighted @ y)[2:])
        means = 2 + weighted @ (y - x[:, 2:] @ effects[1:]) / weighted.sum() + effects - effects.mean()
        return weights @ np.log(means[1:] / means[0])

    influence = np.array([contrast(1 + 1e-20j * unit).imag / 1e-20 for unit in np.eye(N)])
    u = influence + contrast(np.ones(N)) * plain.by_participant(w, participant) / w.sum()
    assert statistic.from_sums(decisions.sums(), 4, 3, shift=2)[1] == pytest.approx(u.sum() / np.sqrt(u @ u))


def test_opposite_log_ratios_average_to_no_effect():
    random, trials, shape = np.random.default_rng(7), 400, (20, 400 * 40)
    action, one = 1.0 * random.integers(0, 3, shape), np.ones((1, 20, 1))
    outcome = 1.0 * (random.random(shape) < 0.3 * np.exp(np.array([0, 0.9, -0.9]))[action.astype(int)])
    sums = Decisions(trials, one, one, action, np.full((3, *shape), 1 / 3), outcome, np.ones(shape)).sums()
    null = hypothesis([[0.5, 0.5]], (0,), 1)
    ratios, differences = (
        np.mean(ExactStatistic(null, scale, True).from_sums(sums, 3, trials) > stats.chi2.isf(0.05, 1))
        for scale in (LOG_RATIO, DIFFERENCE)
    )
    assert within(ratios, 0.05, trials, errors=3)
    assert differences > 0.8


def test_weights_for_missing_outcomes():
    decisions, random = batch(8, 2), np.random.default_rng(8)
    terms = np.array([*decisions.controls, decisions.action, 1e9 + decisions.moderators[1], 2 * decisions.action])
    recorded, randomized = random.random(terms[0].shape) < special.expit(1 + terms[1] - terms[2]), decisions.weights > 0
    recorded[:, :N] = True
    weights = missing_weights(terms, recorded, randomized, 3)
    assert (weights[:, :N] == 1).all()
    rows = randomized & (np.arange(3 * N) // N == 2)
    x = np.column_stack([terms[:3, rows].T, decisions.moderators[1][rows]])
    np.testing.assert_allclose(1 / weights[rows], plain.logistic(x, recorded[rows]), rtol=1e-5)


def test_separation_gives_each_group_its_share():
    group = np.repeat([0, 1, 2], 20)
    recorded = np.concatenate([np.arange(20) < 5, np.ones(20, bool), np.zeros(20, bool)])
    x, every = np.array([np.ones(60), group == 1, group == 2])[None], np.ones((1, 60), bool)
    np.testing.assert_allclose(recording_chances(x, recorded[None], every)[0], np.repeat([0.25, 1, 0], 20), atol=2e-6)
    assert recording_chances(x, recorded[None], every).min() == LEAST_CHANCE
    assert fit_logistic(x, recorded[None], every).separated[0]
    assert not fit_logistic(x[:, :1], recorded[None], every).separated[0]


@pytest.mark.parametrize("seed", [0, 72, 237])
def test_wild_terms_do_not_throw_the_logistic_fit(seed):
    """On the last two, Newton's method goes astray unless its steps are halved."""
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(40), random.standard_cauchy((40, 3))])
    event = random.random(40) < special.expit(2 + 3 * x[:, 1] - 3 * x[:, 2])
    chance = fit_logistic(x.T[None], event[None], np.ones((1, 40), bool)).chance[0]
    np.testing.assert_allclose((event - chance) @ x / abs(x).sum(axis=0), 0, atol=1e-6)


def rows_of(z, action, outcome, each):
    ones = np.ones((1, len(action)))
    return Rows(ones, z, action, np.full((2, len(action)), 0.5), outcome, np.full(len(action) // each, each))


@pytest.mark.parametrize(("effect", "has_root"), [(-9.0, True), (9.0, True), (17.0, False)])
def test_a_ratio_far_from_one_in_long_records(effect, has_root):
    random = np.random.default_rng(10)
    action, participant = 1.0 * (random.random(2000) < 0.5), np.arange(2000) // 400
    rows = rows_of(np.ones((1, 2000)), action, random.gamma(4, size=2000) * np.exp(effect * action), 400)
    estimate = ESTIMATORS["emee"].fit(rows, VARIANCES["asymptotic"])
    if not has_root:
        assert estimate is None
        return
    means = np.array([rows.outcome[action == arm].mean() for arm in (0, 1)])
    parts = (rows.outcome / means[action.astype(int)] - 1) * np.where(action, 1 / action.sum(), -1 / (1 - action).sum())
    assert estimate[0][0] == pytest.approx(np.log(means[1] / means[0]))
    assert estimate[1][0, 0] == pytest.approx(np.sum(plain.by_participant(parts, participant) ** 2))


def test_the_limit_of_a_ratio_that_the_moderators_miss():
    random = np.random.default_rng(11)
    x, (weights, top, bottom) = np.array([np.ones(50), random.normal(size=50)]), random.uniform(0.2, 2, (3, 50))
    for by_fit, equations in [
        (False, lambda beta: x @ (weights * (top * np.exp(-beta @ x) - bottom))),
        (True, lambda beta: x @ (weights * (top - bottom * np.exp(beta @ x)))),
    ]:
        expected = optimize.fsolve(equations, np.zeros(2))
        np.testing.assert_allclose(log_linear(x, weights, top, bottom, by_fit=by_fit), expected, rtol=1e-6)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize(("name", "timed"), [("centered", False), ("emee", False), ("emee", True)])
def test_a_decision_that_was_not_randomized_has_no_weight(name, timed, arms):
    certain, left_out = batch(12, arms, timed=timed), batch(12, arms, timed=timed)
    certain.prob[:, 3] = np.array([[1.0], [0.0]] if arms == 2 else [[0.5], [0.5], [0.0]])
    certain.action[3], left_out.weights[3] = 0, 0
    for ours, expected in zip(
        *(fit_trials(ESTIMATORS[name], VARIANCES["cluster"], each) for each in (certain, left_out)), strict=True
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, equal_nan=False)


def test_terms_are_shared_only_if_all_are():
    timed, varied = batch(13, 2, timed=True), batch(13, 2)
    assert Decisions(**vars(timed) | {"moderators": varied.controls}).timed() is None


def test_running_sums_are_the_weighted_products():
    decisions, sums = batch(14, 2), empty_sums(4, 3 * N)
    for step, prob in enumerate(decisions.prob[1]):
        b, z, both = decisions.controls[:, step], decisions.moderators[:, step], np.array([1 - prob, prob])
        sums = added(
            sums, *centered_row(b, z, decisions.action[step], both, decisions.outcome[step], decisions.weights[step])
        )
    x, y, weights, participant = Table(decisions, 0).centered()
    rows = np.column_stack([x, y])[participant == 2]
    np.testing.assert_allclose(sums[:, 2], (rows.T * weights[participant == 2] @ rows)[np.tril_indices(5)][:-1])


def test_a_repeated_control_is_skipped_and_a_repeated_effect_has_no_estimate():
    decisions, fit = batch(15, 2), lambda each: fit_trials(ESTIMATORS["centered"], VARIANCES["cluster"], each)[0]
    np.testing.assert_allclose(
        fit(Decisions(**vars(decisions) | {"controls": decisions.controls[[0, 1, 1]]})), fit(decisions)
    )
    assert np.isnan(fit(Decisions(**vars(decisions) | {"moderators": decisions.moderators[[0, 0]]}))).all()
    assert np.isnan(quadratic_form(np.array([[1.0, 2.0]]), np.ones((1, 2, 2)))[0])


def test_an_interval_ends_where_the_shifted_outcome_is_just_rejected():
    decisions, weights = batch(16, 3), np.array([[1, 0, -2, 0.5]])
    pivot = contrast_scores(decisions.sums(), 6, 3, weights).pivot()
    x, y, w, participant = Table(decisions, 1).centered()
    for end in pivot.interval(3.0):
        shifted = y - end[1] * x[:, 2]
        assert plain.score_statistic(x, shifted, w, participant, np.pad(weights, ((0, 0), (2, 0))))[0] == pytest.approx(
            3
        )
        assert pivot.statistic(end)[1] == pytest.approx(3)


def test_an_arm_with_no_events_has_no_log_ratio():
    whole = batch(17, 3)
    changes = {
        "controls": whole.controls[:1],
        "moderators": whole.moderators[:1],
        "outcome": whole.outcome * (whole.action < 2),
    }
    statistic = ExactStatistic(hypothesis([[0.5, 0.5]], (0,), 1), LOG_RATIO, True)
    decisions = Decisions(
        **vars(whole) | changes | {"prob": np.full(whole.prob.shape, 1 / 3), "weights": np.ones(whole.action.shape)}
    )
    assert (statistic.from_sums(decisions.sums(), 3, 3) == UNTESTABLE).all()


def test_the_chance_of_missing_an_effect():
    assert VARIANCES["cluster"].miss(9.0, 2, 7, 0.05) == pytest.approx(stats.ncf.cdf(stats.f.isf(0.05, 2, 7), 2, 7, 9))
    assert VARIANCES["asymptotic"].miss(9.0, 2, 7, 0.05) == pytest.approx(stats.ncx2.cdf(stats.chi2.isf(0.05, 2), 2, 9))
    assert [bool(VARIANCES["asymptotic"].cautions(count)) for count in (99, 100)] == [True, False]
