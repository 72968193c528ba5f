from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from powerbandit.replication.pooled_test import PooledTest

DAYS = 12
Z = np.column_stack([np.ones(DAYS), np.linspace(-1, 1, DAYS)])
BASELINE = np.linspace(1, 2, DAYS)


def trials(count, seed):
    random, shape = np.random.default_rng(seed), (count, 8, DAYS)
    prob = random.choice([0.0, 0.2, 0.5, 0.9], shape)
    action = 1.0 * (random.uniform(size=shape) < prob)
    return SimpleNamespace(prob=prob, action=action, outcome=BASELINE + 0.5 * action + random.normal(size=shape))


@pytest.mark.parametrize("with_prob", [True, False])
def test_it_is_weighted_least_squares_with_an_averaged_sandwich(with_prob):
    logs, thetas, gram, middle = trials(40, 0), [], 0, 0
    for prob, action, outcome in zip(logs.prob, logs.action, logs.outcome, strict=True):
        who, day = rows = np.nonzero(prob)
        p, y = prob[rows][:, None], outcome[rows]
        x = np.column_stack([BASELINE[day], *[p * Z[day]] * with_prob, (action[rows][:, None] - p) * Z[day]])
        root = 1 / np.sqrt(p * (1 - p))
        thetas.append(np.linalg.lstsq(root * x, root[:, 0] * y)[0])
        scores = np.eye(8)[who].T @ (root**2 * x * (y - x @ thetas[-1])[:, None])
        gram, middle = gram + x.T @ (root**2 * x) / 40, middle + scores.T @ scores / 40
    precision = np.linalg.inv(np.linalg.inv(gram) @ middle @ np.linalg.inv(gram))[-2:, -2:]
    expected = np.mean([theta[-2:] @ precision @ theta[-2:] > stats.chi2.ppf(0.95, 2) for theta in thetas])
    test = PooledTest(Z, BASELINE, with_prob)
    assert test(logs).theta == pytest.approx(np.array(thetas))
    assert 0 < test.rejection_rate(test(logs))[0] == pytest.approx(expected)


def test_the_stated_error_is_the_spread_between_runs():
    test, runs = PooledTest(Z, BASELINE, False), 200
    rates, variances = np.transpose([test.rejection_rate(fits) for fits in test(trials(50 * runs, 1)).split(runs)])
    assert np.sqrt(variances.mean()) == pytest.approx(rates.std(ddof=1), rel=4 / np.sqrt(2 * runs))
