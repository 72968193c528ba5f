import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import ARMS, EXAMPLES, MESSY, free_port, logs_of, small_study, within

from powerbandit import InputError, Situation, analyze, load_study, plan, simulate, sweep, tune
from powerbandit.world.draws import KeyedDraws, trial_keys


def numbers(result):
    return {key: value for key, value in result.to_dict().items() if key != "seconds"}


def test_draws_are_standard_and_independent():
    draws = KeyedDraws(trial_keys(0, 0, 2000), np.zeros(1000, dtype=np.int64))
    draws.step = 0
    normal, uniform = draws.normal("a"), draws.uniform("b")
    draws.step = 1
    assert stats.kstest(normal, "norm").pvalue > 1e-4
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    assert within(np.mean(abs(normal) > 3.7), 2 * stats.norm.sf(3.7), len(normal))
    for other in (uniform, draws.normal("a"), np.roll(normal, 1), np.roll(normal, 1000)):
        assert abs(np.corrcoef(normal, other)[0, 1]) < 4 / np.sqrt(len(normal))


def test_the_seed_alone_fixes_the_result():
    one, three, other = (
        numbers(simulate(small_study(), trials=8000, jobs=jobs, seed=seed)) for jobs, seed in ((1, 5), (3, 5), (1, 6))
    )
    assert one == three
    assert one["average_return"] != other["average_return"]


@pytest.mark.parametrize("variance", ["cluster", "martingale", "asymptotic"])
@pytest.mark.parametrize(
    "tables", [{}, MESSY, ARMS, {"effect": {"moderators": "lag(outcome)"}, "analysis": {"controls": "lag(action)"}}]
)
def test_analyze_gives_the_simulators_p_value(tables, variance):
    study = load_study(small_study(**tables), {"analysis.variance": variance})
    (logs,) = logs_of(study, effect_scale=0.3)
    assert analyze(logs.frame().sample(frac=1, random_state=0), study=study).joint["p_value"] == pytest.approx(
        logs.p_value[0], rel=1e-8
    )


def test_the_world_is_as_the_study_says():
    study = small_study(trial={"participants": 4000, "dropout": 0.3}, outcome={"missing": 0.1, "sd": 2})
    (logs,) = logs_of(study, policy="fixed")
    x = logs.context["x"][0]
    noise = logs.outcome[0] - 3 - 0.5 * x - logs.action[0] * (0.6 - 0.5 * x)
    assert within(logs.present[0, :, -1].mean(), 0.7, 4000)
    assert within(logs.available[logs.present].mean(), 0.8, logs.present.sum())
    assert within(np.isnan(logs.outcome[logs.present]).mean(), 0.1, logs.present.sum())
    assert np.nanvar(noise[:, 0]) == pytest.approx(4, abs=4 * 4 * np.sqrt(2 / 3600))
    assert np.nanmean(noise[:, 0] * noise[:, 1]) == pytest.approx(1.6, abs=4 * 4.3 / np.sqrt(3200))


def test_returns_have_their_closed_forms():
    study = small_study(
        trial={"availability": 1},
        effect={"moderators": "I(day >= 5)", "coefficients": [2, -3]},
        outcome={"baseline": 1},
    )
    fixed, oracle = (simulate(study, pi_min=0.2, policy=name, trials=4) for name in ("fixed", "oracle"))
    assert (fixed.average_return, fixed.regret, fixed.clipped_regret, fixed.benefit_share) == pytest.approx(
        (25, 15, 9, 0)
    )
    assert (oracle.regret, oracle.clipped_regret, oracle.benefit_share) == pytest.approx((6, 0, 0.6))


def test_mdp_regret_is_the_difference_in_return():
    study, options = EXAMPLES / "habituation.toml", {"pi_min": 0.15, "trials": 200}
    best, learner, even = (simulate(study, policy=name, **options) for name in ("oracle", "ucbvi", "fixed"))
    error = best.average_return_se + learner.average_return_se + learner.clipped_regret_se
    assert learner.clipped_regret == pytest.approx(best.average_return - learner.average_return, abs=4 * error)
    assert learner.average_return > even.average_return + 4 * error


def test_a_late_outcome_reaches_the_learner_late():
    (logs,) = logs_of(small_study(trial={"availability": 1}, outcome={"delay": 3}))
    assert (logs.prob[0, :, :4] == 0.5).all()
    assert (logs.prob[0, :, 4] != 0.5).all()


def test_a_scenario_changes_the_truth_on_the_same_noise():
    plain, changed = (
        logs_of(small_study(), policy="fixed", scenario=each)[0]
        for each in (None, {"extra_effect": "x^2", "extra_baseline": "day"})
    )
    np.testing.assert_allclose(
        changed.outcome - plain.outcome, plain.action * plain.context["x"] ** 2 + np.arange(20) // 2, atol=1e-12
    )


def test_a_users_environment():
    class Flat:
        def start(self, draws):
            return None

        def observe(self, state, known, draws):
            return Situation(baseline=1.0, effect=2.0, context={"x": draws.normal("x")})

        def respond(self, state, situation, action, draws):
            return 1 + 2 * action + draws.normal("noise")

    assert simulate(
        small_study(), environment=Flat(), policy="oracle", pi_min=0.25, trials=10
    ).average_return == pytest.approx(50)


@pytest.mark.parametrize(
    ("changes", "trials"), [({"trial.participants": 10**6, "trial.days": 1000}, 1), ({}, 10**12), ({}, 0)]
)
def test_too_much_is_refused(changes, trials):
    with pytest.raises(InputError, match=r"limit|at least 1"):
        simulate(load_study(small_study(), changes), trials=trials)


def test_tuning_picks_the_best_return_on_shared_noise():
    result = tune(small_study(), values=[0.5, 500.0], pi_min=0.2, trials=300)
    assert result.best == 0.5
    assert (
        result.table.average_return[1]
        == simulate(small_study(policy={"sigma": 500}), pi_min=0.2, trials=300).average_return
    )


def test_a_sweep_resumes_without_repeating(tmp_path):
    grid, stages = {"trial.participants": [6, 12, 20], "policy.name": ["acts", "bose"]}, []

    def interrupt(stage, done, total):
        if stage.startswith("Cell 5"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(small_study(), grid, checkpoints=tmp_path, trials=100, progress=interrupt)
    resumed = sweep(
        small_study(), grid, checkpoints=tmp_path, trials=100, progress=lambda stage, *_: stages.append(stage)
    )
    assert set(stages) == {"Cell 5 of 6", "Cell 6 of 6"}
    assert resumed.tidy().equals(sweep(small_study(), grid, trials=100).tidy())
    assert resumed.table.feasible.tolist() == [False] * 2 + [True] * 4
    assert sweep(small_study(outcome={"sd": 0.9}), grid, checkpoints=tmp_path, trials=100).resumed == 0


@pytest.mark.slow
def test_dask_gives_the_local_numbers_though_a_worker_is_killed(tmp_path):
    import distributed

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    commands = [
        [
            "dask_scheduler",
            "--host",
            "127.0.0.1",
            "--port",
            str(port),
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
    ]
    commands += [["dask_worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]] * 2
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", f"distributed.cli.{name}", *rest], cwd=tmp_path, stderr=subprocess.DEVNULL
        )
        for name, *rest in commands
    ]
    killed_at = []

    def kill_one(stage, done, total):
        if stage == "Simulating" and done and not killed_at:
            killed_at.append(done)
            processes[1].send_signal(signal.SIGKILL)

    try:
        with distributed.Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        remote = simulate(small_study(), trials=150_000, scheduler=address, progress=kill_one)
        assert 0 < killed_at[0] < 150_000
        assert numbers(remote) == numbers(simulate(small_study(), trials=150_000))
        grid = {"effect_scale": [0, 1]}
        assert sweep(small_study(), grid, scheduler=address).tidy().equals(sweep(small_study(), grid).tidy())
        planned = plan(study := small_study(trial={"participants": 20}), trials=100, scheduler=address)
        assert planned.to_dict() == plan(study, trials=100).to_dict()
    finally:
        for process in processes:
            process.kill()
            process.wait()
