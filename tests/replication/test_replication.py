import numpy as np
import pytest

import powerbandit
from powerbandit.replication import experiments
from powerbandit.replication.environments import ENVIRONMENTS


def test_the_scb_draws_have_the_papers_sums():
    for world in ENVIRONMENTS["scb"]:
        effect = world.z @ world.delta
        assert effect @ effect == pytest.approx(0.7383, abs=0.002)
        assert [effect.sum(), abs(effect).sum()] == pytest.approx([-0.417, 7.091], abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["fixed", "linucb"])
def test_further_rounds_measure_the_same_thing_as_the_first(policy):
    cell = experiments.Cell("scb", policy, "clip", "dropped_feature")
    first, further = (experiments.run(cell, 80, 3, 1, alone) for alone in (True, False))
    for metric in ("power", "average_return"):
        assert further[metric] == pytest.approx(first[metric])


@pytest.mark.slow
def test_a_short_reproduction_is_within_its_own_error(tmp_path):
    result = powerbandit.reproduce(trials=100)
    cells = result.tidy()
    assert len(cells) == 168
    assert cells.agrees[cells.metric == "pi_min"].tolist() == [True] * 14
    assert set(cells.trials) == {0, 100}
    assert (result.misses.explanation != "").all()
    simulated = cells[(cells.metric != "pi_min") & (cells.scenario != "nonlinear_effect")]
    own_error = np.where(
        simulated.metric == "average_return", simulated.measured_se, simulated.tolerance / 3.5 * np.sqrt(10)
    )
    assert (abs(simulated.measured - simulated.published) <= simulated.tolerance + 4 * own_error).all()
    assert powerbandit.save(result, tmp_path)[0].read_text().count("<img") == 7
