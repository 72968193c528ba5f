"""The re-randomization test in simulated trials."""

import numpy as np
import pytest
from scipy import stats
from support import ARMS, DATA, MESSY, logs_of, small_study, within

from powerbandit import load_study, simulate
from powerbandit.inference.rerandomization import scores_of
from powerbandit.inference.sums import sums_by_participant

RARE = load_study(DATA / "rare_event.toml", {"trial.participants": 40, "trial.days": 15})


@pytest.mark.parametrize("tested", [[2], [3], [2, 3]])
def test_the_statistic_and_its_interval_against_a_plain_fit(tested):
    random = np.random.default_rng(0)
    rows, weights = random.normal(size=(5, 200)) + 0.3, random.uniform(1, 5, 200)

    def plain(outcome):
        others, root = np.delete(rows[:4], tested, axis=0).T, np.sqrt(weights)[:, None]
        targets = np.column_stack([rows[tested].T, outcome])
        left = targets - others @ np.linalg.lstsq(root * others, root * targets)[0]
        u = (weights[:, None] * left[:, :-1] * left[:, -1:]).reshape(20, 10, -1).sum(axis=1)
        return u.sum(axis=0) @ np.linalg.solve(u.T @ u, u.sum(axis=0))

    scores = scores_of(sums_by_participant(rows, weights, np.full(20, 10)), 4, 1, tested)
    assert scores.statistic()[0] == pytest.approx(plain(rows[4]))
    for end in scores.pivot().interval(3.5) if len(tested) == 1 else ():
        assert plain(rows[4] - end * rows[tested[0]]) == pytest.approx(3.5)


@pytest.mark.slow
def test_it_keeps_its_level_where_the_wald_test_does_not():
    options = {"pi_min": 0.03, "effect_scale": 0, "trials": 2000}
    assert simulate(RARE, **options).rejection_rate > 0.05 + 4 * 0.005
    assert within(simulate(RARE, replays=39, **options).rejection_rate, 0.05, 2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        ARMS | MESSY,
        {
            "trial": {"decisions_per_day": 4, "days": 5, "cooldown": 1, "max_per_day": 1, "dropout": 0.2},
            "bounds": {"replan_days": 2},
            "analysis": {"controls": "lag(outcome) + dose(0.7)"},
            "policy": {"update_days": 1, "moderators": "dose(0.7)", "wrapper": "flip"},
        },
    ],
    ids=["arms", "rules"],
)
def test_p_values_are_uniform_under_the_null(tables):
    study = load_study(small_study(**tables), {"outcome.skew": 6, "policy.name": "pooled_thompson"})
    p_values = np.concatenate([logs.p_value for logs in logs_of(study, 1500, effect_scale=0, replays=19, pi_min=0.1)])
    assert stats.chisquare(np.bincount(np.rint(20 * p_values).astype(int), minlength=21)[1:]).pvalue > 1e-3


def test_stopping_early_changes_no_verdict():
    options = {"pi_min": 0.2, "effect_scale": 0.5, "trials": 100, "replays": 199}
    early, whole = (
        simulate(small_study(), collect=collect, **options) for collect in (None, lambda logs: logs.p_value)
    )
    assert early.rejection_rate == whole.rejection_rate == np.mean(np.concatenate(whole.collected) <= 0.05)
    assert 0.1 < early.rejection_rate < 0.9


@pytest.mark.slow
def test_one_critical_value_for_all_is_like_each_trial_alone():
    study = small_study(
        trial={"participants": 20}, analysis={"test": "rerandomization"}, policy={"name": "pooled_thompson"}
    )
    options = {"pi_min": 0.2, "effect_scale": 0.5}
    pooled, alone = simulate(study, trials=8000, **options), simulate(study, trials=1000, replays=199, **options)
    for key in ("rejection_rate", "coverage"):
        error = np.hypot(getattr(pooled, f"{key}_se"), getattr(alone, f"{key}_se"))
        assert getattr(pooled, key) == pytest.approx(getattr(alone, key), abs=4 * error)
    assert within(alone.coverage, 0.95, 1000)
