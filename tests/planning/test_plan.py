import json

import numpy as np
import pytest
from support import ARMS, DATA, logs_of, small_study

from powerbandit import InputError, analyze, closed_form, load_study, plan, save, simulate
from powerbandit.planning.protocol import load_protocol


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


def test_an_invalid_test_is_warned_of():
    result = plan(small_study(analysis={"variance": "asymptotic"}), trials=1000)
    assert any("simulated Type 1 error" in warning for warning in result.warnings)


def test_an_edited_protocol_is_refused(tmp_path):
    document = json.loads((DATA / "format_1" / "protocol.json").read_text())
    (path := tmp_path / "protocol.json").write_text(json.dumps(document, sort_keys=True))
    assert load_protocol(path).checksum == document["checksum"]
    for change, message in (({"pi_min": 0.01}, "was changed"), ({"format": 99}, "Upgrade")):
        path.write_text(json.dumps(document | change))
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
