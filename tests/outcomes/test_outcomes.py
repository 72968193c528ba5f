"""Each outcome type's moments, from its own quantile function on a fine grid, against their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import logs_of

from powerbandit.outcomes.binary import Binary
from powerbandit.outcomes.continuous import Continuous
from powerbandit.outcomes.count import Count

LATENTS = np.linspace(-7.5, 7.5, 60_001)
WEIGHTS = stats.norm.pdf(LATENTS) / stats.norm.pdf(LATENTS).sum()


def moments(values):
    mean = WEIGHTS @ values
    variance = WEIGHTS @ (values - mean) ** 2
    return mean, variance, WEIGHTS @ (values - mean) ** 3 / variance**1.5


COUNTS = [
    *((Count(zeros=zeros), mean) for zeros in (0, 0.3) for mean in (0.05, 3, 49, 51, 8000)),
    *((Count(dispersion=d, zeros=0.4), mean) for d in (0.1, 2) for mean in (0.5, 25, 70, 400, 8000)),
    *((Count(out_of=3), mean) for mean in (0.3, 1.8, 2.95)),
    *((Count(out_of=n, zeros=0.1), 0.9 * share * n) for n in (100, 5000) for share in (0.004, 0.5, 0.999)),
]


@pytest.mark.parametrize(("kind", "mean"), COUNTS)
def test_a_counts_mean_variance_and_zeros(kind, mean):
    mu, d, n = mean / (1 - kind.zeros), kind.dispersion, kind.out_of
    own = stats.binom(n, mu / n) if n else stats.nbinom(1 / d, 1 / (1 + d * mu)) if d else stats.poisson(mu)
    variance = (1 - kind.zeros) * (own.var() + kind.zeros * mu**2)
    values = kind.draw(mean, 0.0, LATENTS)
    assert kind.possible(values).all()
    assert moments(values)[:2] == pytest.approx((mean, variance), rel=2e-3)
    assert kind.variance(mean, 0.0) == pytest.approx(variance)
    assert WEIGHTS @ (values == 0) == pytest.approx(kind.zeros + (1 - kind.zeros) * own.pmf(0), abs=1e-3)


@given(st.floats(-4, 4), st.floats(-0.3, 0.9))
def test_skewed_noise_keeps_its_sd_and_autocorrelation(skew, stated):
    kind = Continuous(skew)
    assert moments(kind.draw(10.0, 2.0, LATENTS)) == pytest.approx((10, 4, skew), abs=1e-4)
    latent = kind.latent_autocorrelation(stated)
    foreseen, variance = kind.spread(0.0, 1.0, latent * LATENTS, np.sqrt(1 - latent**2), None)
    assert WEIGHTS @ (foreseen * kind.draw(0.0, 1.0, LATENTS)) == pytest.approx(stated, abs=1e-6)
    assert WEIGHTS @ (foreseen**2 + variance) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "baseline", "sd"),
    [(Continuous(), 3, 2), (Binary(), 0.04, 0.05), (Binary(), 0.7, 0.2), (Count(), 2, 3), (Count(out_of=3), 1.8, 0.6)],
)
def test_personal_baselines_have_their_mean_and_sd_and_stay_in_range(kind, baseline, sd):
    values = kind.personal(baseline, sd, LATENTS)
    assert moments(values)[:2] == pytest.approx((baseline, sd**2), rel=1e-3)
    assert kind.range[0] <= values.min() <= values.max() <= kind.range[1]


@pytest.mark.parametrize("kind", [Binary(), Count(), Count(dispersion=0.5, zeros=0.2), Count(out_of=4, zeros=0.1)])
def test_an_outcomes_latent_range_gives_it_back(kind):
    outcome = np.arange(2.0 if isinstance(kind, Binary) else 5.0)
    low, high = kind.latent_range(mean := np.full(len(outcome), 0.7), outcome)
    for share in (0.01, 0.99):
        np.testing.assert_array_equal(kind.draw(mean, 0.0, special.ndtri(low + share * (high - low))), outcome)


def test_a_simulated_count_is_as_the_study_says():
    outcome = {"type": "count", "baseline": 70, "zeros": 0.4, "dispersion": 0.1, "autocorrelation": 0.5}
    study = {"trial": {"participants": 40_000, "days": 2}, "effect": {"coefficients": [10]}, "outcome": outcome}
    (logs,) = logs_of(study, policy="fixed")
    for action, mean in ((0, 70), (1, 80)):
        values = logs.outcome[0, :, 1][logs.action[0, :, 1] == action]
        for own, expected in ((values, mean), (values == 0, 0.4), ((values - mean) ** 2, mean + mean**2 * 0.5 / 0.6)):
            assert own.mean() == pytest.approx(expected, abs=4 * stats.sem(own))
    assert 0.35 < np.corrcoef(logs.outcome[0].T)[0, 1] < 0.5
