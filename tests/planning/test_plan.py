import json

import numpy as np
import pytest
from support import ARMS, DATA, logs_of, shared_plan, small_study

from powerbandit import InputError, analyze, closed_form, load_study, plan, save, simulate
from powerbandit.design.bounds import Bounds
from powerbandit.planning.prepared import prepare
from powerbandit.planning.validity import nearest_even_odds
from powerbandit.trial.protocol import load_protocol

UNTESTABLE = small_study(trial={"participants": 8, "days": 20}, analysis={"variance": "asymptotic"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        DATA / "mobile.toml",
        small_study(**ARMS, trial={"participants": 16}),
        small_study(secondary={"slope": {"terms": ["x"]}}),
    ],
    ids=["mobile", "arms", "secondary"],
)
def test_planned_bounds_hold_on_other_draws(study, tmp_path):
    result = plan(study, trials=3000)
    assert [path.name for path in save(result, tmp_path)] == ["report.html", "protocol.json"]
    options = {"protocol": tmp_path / "protocol.json", "trials": 10_000, "seed": 1}
    rates = simulate(study, policy="oracle", **options).rejection_rates
    assert min(rates.values()) > 0.8 - 3 * 0.004
    assert result.worst_case_power < 0.8 + 6 * result.worst_case_power_se
    assert max(simulate(study, effect_scale=0, **options).rejection_rates.values()) < 0.05 + 4 * 0.0022


@pytest.mark.slow
def test_a_schedule_lowers_regret_and_travels_in_the_protocol():
    study = small_study(
        trial={"participants": 20}, effect={"moderators": "1", "coefficients": [1]}, outcome={"sd": "1 + 0.3 * day"}
    )
    result = plan(study, schedule=True, trials=2000)
    summary = result.to_dict()
    assert summary["oracle_regret"] < summary["oracle_regret_with_constant_bounds"]
    (logs,) = logs_of(study, pi_min=None, protocol=result.protocol, policy="oracle")
    np.testing.assert_allclose(logs.prob[0, 0], 1 - np.array(summary["schedule"]))


def test_an_infeasible_plan_gives_a_size_that_works():
    study = small_study(effect={"coefficients": [0.3, -0.25]})
    with pytest.raises(InputError, match=r"needs at least \d+ participants") as caught:
        plan(study, trials=2000)
    needed = int(str(caught.value).split("at least ")[1].split()[0])
    check = simulate(load_study(study, {"trial.participants": needed}), pi_min=0.5, seed=9)
    assert 0.8 - 3 * check.rejection_rate_se < check.rejection_rate < 0.87


@pytest.mark.slow
def test_a_test_that_no_bounds_make_valid_is_the_headline():
    result = shared_plan(UNTESTABLE, trials=500)
    assert not result.valid
    assert result.headline().startswith("This plan is not valid, and no bounds make it so: the simulated Type 1 error")
    assert result.serious_warnings[0] in result.headline()


@pytest.mark.slow
def test_bounds_narrow_until_a_rare_event_is_tested_validly():
    study, announced = load_study(DATA / "rare_event.toml", {"trial.participants": 150, "trial.days": 20}), []
    result = plan(study, trials=3000, announce=announced.append)
    assert simulate(study, effect_scale=0, trials=3000).rejection_rate > 0.05 + 6 * 0.004
    assert result.valid
    assert result.set_by["lower"] in ("Type 1 error", "coverage")
    assert announced == [f"Confirmed: keep the probability of treatment between {result.pi_min} and {result.pi_max}."]
    options = {"protocol": result.protocol, "seed": 1}
    assert simulate(study, effect_scale=0, **options).rejection_rate < 0.059 + 3 * 0.004
    assert simulate(study, **options).coverage > 0.935 - 3 * 0.004
    assert result.to_dict()["with_rerandomization"]["pi_min"] < result.pi_min


@pytest.mark.slow
def test_a_limit_on_one_side_and_a_rule_leave_the_other_to_the_power():
    trial = {"participants": 30, "decisions_per_day": 4, "days": 5, "cooldown": 1}
    study = small_study(trial=trial, bounds={"highest": 0.4}, analysis={"moderators": "1", "test": "rerandomization"})
    result = plan(study, trials=2000)
    assert (result.pi_max, result.set_by) == (0.4, {"lower": "power", "upper": "limit"})
    seldom = load_study(study, {"policy": {"name": "fixed", "prob": 0.001}})
    at_the_bound = simulate(seldom, protocol=result.protocol, seed=1)
    assert at_the_bound.mean_probability == pytest.approx(result.pi_min)
    assert 0.8 - 3 * result.power_se < at_the_bound.rejection_rate < 0.8 + 6 * result.power_se


@pytest.mark.parametrize(
    ("floors", "nearest"),
    [
        ([0.3, 0.1], [0.5, 0.5]),
        ([0.6, 0.1], [0.6, 0.4]),
        ([0.05, 0.5, 0.1], [0.25, 0.5, 0.25]),
        ([0.3, 0.5, 0.1], [0.3, 0.5, 0.2]),
    ],
)
def test_bounds_are_narrowed_towards_even_odds(floors, nearest):
    assert nearest_even_odds(Bounds(np.array([floors]))).floors[0] == pytest.approx(nearest)


@pytest.mark.slow
def test_more_treatment_is_not_passed_off_as_personalizing():
    study = small_study(effect={"moderators": "1", "coefficients": [0.7]}, policy={"name": "pooled_thompson"})
    result = plan(study, trials=50)
    assert result.best_constant_share == pytest.approx(1 - 2 * result.pi_min)
    assert any("no better than a constant rule" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_fixed_probability_that_is_clipped_is_a_serious_warning():
    result = plan(small_study(policy={"name": "fixed", "prob": 0.99}), trials=20)
    assert f"it averages {result.pi_max:.3g}" in result.serious_warnings[0]


def test_a_count_pilot_gives_back_its_ratio_zeros_and_dispersion(tmp_path):
    outcome = {"type": "count", "sd": None, "baseline": 6, "zeros": 0.3, "dispersion": 0.4, "autocorrelation": None}
    effect = {"scale": "log_ratio", "moderators": "1", "coefficients": [0.2]}
    truth = small_study(trial={"participants": 500}, effect=effect, outcome=outcome, analysis={"controls": "1"})
    logs_of(truth, policy="fixed")[0].frame().to_csv(path := tmp_path / "pilot.csv", index=False)
    study = {"trial": {"participants": 500, "days": 10, "decisions_per_day": 2}, "pilot": {"file": str(path)}}
    study |= {"effect": {"scale": "log_ratio"}, "outcome": {"type": "count"}, "analysis": {"estimator": "emee"}}
    prepared = prepare(study)
    (estimate,), error = prepared.pilot.fit.effects, np.sqrt(prepared.pilot.fit.covariance[0, 0])
    assert estimate == pytest.approx(0.2, abs=4 * error)
    assert (prepared.model.outcome.zeros, prepared.model.outcome.dispersion) == pytest.approx((0.3, 0.4), abs=0.07)
    again = analyze(logs_of(load_study(study, {"trial.participants": 8000}), policy="fixed")[0].frame(), study=study)
    assert again.effects.estimate[0] == pytest.approx(estimate, abs=4 * again.effects.std_error[0])


def test_stored_studies_and_protocols_of_format_2_open():
    stored = load_protocol(DATA / "format_2" / "planned.json")
    assert (stored.document["format"], stored.study) == (2, load_study(DATA / "format_2" / "planned.toml"))
    run = simulate(stored, trials=1000, seed=1)
    assert run.rejection_rate == pytest.approx(stored.document["evidence"]["power"], abs=6 * run.rejection_rate_se)


@pytest.mark.slow
def test_a_new_plan_does_not_lose_a_running_trials_protocol(tmp_path):
    (tmp_path / "protocol.json").write_text("earlier", encoding="utf-8")
    (tmp_path / "trial.db").touch()
    *_, kept = save(shared_plan(small_study(), trials=20), tmp_path)
    assert (kept.name.startswith("earlier-protocol"), kept.read_text(encoding="utf-8")) == (True, "earlier")


def test_an_edited_protocol_is_refused(tmp_path):
    document = json.loads((DATA / "format_1" / "protocol.json").read_text(encoding="utf-8"))
    (path := tmp_path / "protocol.json").write_text(json.dumps(document, sort_keys=True), encoding="utf-8")
    assert load_protocol(path).checksum == document["checksum"]
    for change, message in (({"pi_min": 0.01}, "was changed"), ({"format": 99}, "Upgrade")):
        path.write_text(json.dumps(document | change), encoding="utf-8")
        with pytest.raises(InputError, match=message):
            load_protocol(path)


@pytest.mark.parametrize("outcome", [{}, {"type": "binary", "sd": None, "baseline": 0.4}])
def test_a_pilot_gives_back_the_study_that_made_it(tmp_path, outcome):
    truth = small_study(trial={"participants": 300}, effect={"coefficients": [0.15, -0.05]}, outcome=outcome)
    logs_of(truth, policy="fixed")[0].frame().to_csv(path := tmp_path / "pilot.csv", index=False)
    estimates = analyze(path, study=truth).effects.estimate.tolist()
    study = truth | {"pilot": {"file": str(path)}, "context": {}, "effect": {"moderators": "1 + x"}}
    study |= {
        "trial": {"participants": 300, "days": 10, "decisions_per_day": 2},
        "outcome": {"type": outcome.get("type", "continuous")},
    }
    calibrated, parametric = closed_form(study), closed_form(load_study(truth, {"effect.coefficients": estimates}))
    assert calibrated.residual_sd == pytest.approx(parametric.residual_sd, rel=4 / np.sqrt(2 * 4800))
    assert "uncertain" in calibrated.warnings[-1]
    again = analyze(
        logs_of(load_study(study, {"trial.participants": 6000}), policy="fixed")[0].frame(), study=study
    ).effects
    assert (abs(again.estimate - estimates) < 4 * again.std_error).all()


def test_a_learner_that_cannot_run_is_left_out_of_the_comparison(monkeypatch):
    monkeypatch.setattr("powerbandit.policies.hierarchical.policy.MOST_COEFFICIENTS", 1)
    study = {"trial": {"participants": 20, "days": 6}, "effect": {"coefficients": [1.2]}, "outcome": {"sd": 1}}
    compared = {row["policy"] for row in plan(study, trials=20, jobs=1).to_dict()["policies"]}
    assert "thompson" in compared
    assert "hierarchical_thompson" not in compared
