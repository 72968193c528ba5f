import numpy as np
import pytest
from support import shared_plan, small_study

from powerbandit import simulate
from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import prepare
from powerbandit.planning.runs import Stopping, clears, run_job
from powerbandit.planning.search import LEAST_TRIALS
from powerbandit.simulation.workers import workers


@pytest.mark.parametrize(("limit", "side"), [(0.8, 1), (0.055, -1), (0.065, -1)])
def test_stopping_changes_fewer_than_one_verdict_in_200_at_any_true_rate(limit, side):
    """Against the verdict that the same coin flips give in full."""
    random, most, runs = np.random.default_rng(0), 10_000, 10_000
    looks, sd = [*Stopping(LEAST_TRIALS, bool).looks(most), most], np.sqrt(limit * (1 - limit))
    changed, stopped = [], []
    for errors in (-2, -1, -0.5, 0, 0.5, 1, 6):
        counts = random.binomial(np.diff(looks, prepend=0), limit + side * errors * sd / most**0.5, (runs, len(looks)))
        margins = side * (counts.cumsum(axis=1) / looks - limit)
        early = np.zeros(runs, bool)
        for at, trials in enumerate(looks[:-1]):
            distinct = np.unique(margins[:, at])
            passing = [each for each in distinct if clears(each, sd / trials**0.5, trials, most)]
            early |= np.isin(margins[:, at], passing)
        changed.append(np.mean(early & (margins[:, -1] < 0)))
        stopped.append(early.mean())
    assert max(changed) < 1 / 200
    assert stopped[-1] > 0.99


@pytest.mark.parametrize("test", ["wald", "rerandomization"])
def test_a_run_that_stops_is_the_shorter_run_on_any_workers(test):
    study = small_study(analysis={"test": test})
    prepared = prepare(study)
    job, shorter = (
        prepared.job(Bounds.of(0.1), prepared.randomizer(), 3),
        simulate(study, pi_min=0.1, trials=1500, seed=3),
    )
    for jobs in (1, 3):
        with workers(jobs) as pool:
            run = run_job(pool, job, 10_000, stopping=Stopping(1000, lambda run: run.trials > 1000))
        assert (run.trials, run.rejection_rates, run.coverage) == (1500, shorter.rejection_rates, shorter.coverage)
        assert run.benefit_share == pytest.approx(shorter.benefit_share, rel=1e-9)


@pytest.mark.slow
def test_only_a_plan_without_a_number_of_trials_stops_early_and_it_says_so():
    study = small_study(
        trial={"participants": 20, "days": 4}, effect={"coefficients": [2, 0]}, bounds={"lowest": 0.3, "highest": 0.7}
    )
    result = shared_plan(study)
    counts, (test,) = result.to_dict()["trials_by_figure"], result.to_dict()["tests"]
    assert (result.trials, counts["worst_case_power"]) == (10_000, 1000)
    assert [test[f"{key}_trials"] for key in ("power", "type1_error")] == [counts["power"], counts["type1_error"]]
    rate = result.type1_error
    assert result.type1_error_se == pytest.approx(np.sqrt(rate * (1 - rate) / counts["type1_error"]))
    assert "the worst case from 1,000" in result.headline()
    given = shared_plan(study, trials=1300).trials_by_figure
    assert {given[key] for key in ("power", "worst_case_power", "type1_error", "coverage")} == {1300}
