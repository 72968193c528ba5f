import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, EXAMPLES

from powerbandit import analyze, closed_form, load_study

LINEAR = {
    "trial": {"participants": 30, "days": 20, "decisions_per_day": 2},
    "effect": {"moderators": "1 + day", "coefficients": [0.4, -0.02]},
    "outcome": {"sd": 1},
}


def test_the_curves_follow_the_formula():
    design, effect = closed_form(LINEAR), 0.4 - 0.02 * np.arange(20)
    assert list(design.effect_curve.effect) == pytest.approx(effect)

    def power(participants, prob):
        noncentrality = participants * prob * (1 - prob) * 2 * (effect**2).sum()
        return stats.ncf.sf(stats.f.isf(0.05, 2, participants - 3), 2, participants - 3, noncentrality)

    sizes, probs = design.power_by_size, design.power_by_prob
    assert list(sizes.power) == pytest.approx(power(sizes.participants, 0.5))
    assert list(probs.power) == pytest.approx(power(30, probs.prob))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("secondary", {}),
        ("three_arms", {"bounds.lowest": 0.1}),
        ("habituation", {"trial.days": 20, "trial.participants": 30}),
        ("realistic", {"trial.cooldown": 1, "bounds.highest": 0.6, "trial.days": 12, "trial.participants": 200}),
        ("mobile", {"bounds.lowest": 0.4, "bounds.highest": 0.4}),
    ],
)
def test_the_curves_pass_through_the_answers(name, changes):
    design = closed_form(study := load_study(EXAMPLES / f"{name}.toml", changes))
    by_size = design.power_by_size.groupby("participants").power.min()
    assert by_size[design.participants] == pytest.approx(design.power)
    assert by_size.index[by_size >= 0.8][0] == design.participants_needed
    for prob, power in design.power_by_prob.groupby("prob").power.min().iloc[::-11].items():
        assert power == pytest.approx(closed_form(study, prob=prob).power, abs=0.01)


def test_the_pilots_summary_is_of_its_log():
    log, pilot = pd.read_csv(DATA / "adaptive.csv"), {"file": str(DATA / "adaptive.csv"), "id": "id", "time": "day"}
    study = {"trial": {"participants": 40, "days": 30}, "effect": {}, "pilot": pilot}
    summary = closed_form(load_study(study, {"analysis.controls": "stress"})).pilot
    assert (summary.participants, summary.decisions) == (log.id.nunique(), log.available.sum())
    assert (summary.availability, summary.missing, summary.contexts) == (log.available.mean(), 0, ("stress",))
    effects = analyze(log, id="id", time="day", controls="stress").effects
    assert list(summary.effects.estimate) == pytest.approx(list(effects.estimate))
    assert closed_form(LINEAR).pilot is None


def test_the_json_holds_only_the_answer():
    assert not closed_form(LINEAR).to_dict().keys() & {"effect_curve", "power_by_size", "power_by_prob", "pilot"}


@pytest.mark.slow
def test_interpolated_sums_give_the_bounds_of_exact_ones():
    exact, interpolated = (closed_form(load_study(EXAMPLES / "habituation.toml", {"format": n})) for n in (1, 2))
    assert interpolated.pi_min == pytest.approx(exact.pi_min, abs=0.005)  # the curve has an eighth of the points
    assert interpolated.pi_min + interpolated.pi_max == pytest.approx(1)
