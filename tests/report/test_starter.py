import pytest
from support import EXAMPLES, run

from powerbandit import load_study, simulate


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_an_example_chooses_the_exact_test(path):
    study = load_study(path)
    assert (study.format, study.analysis.test) == (3, "rerandomization")


def test_personalizing_matters_in_the_study_that_init_writes(tmp_path):
    path = tmp_path / "study.toml"
    assert run("init", path).returncode == 0
    study = load_study(path)
    assert (study.format, study.analysis.test) == (3, "rerandomization")
    assert study.policy.name == "hierarchical_thompson"
    quick = {"analysis.test": "wald"}
    learner = simulate(load_study(study, quick), trials=50)
    for prob in (learner.pi_min, learner.pi_max):  # nothing carries over, so the best constant is one of these
        constant = simulate(load_study(study, quick | {"policy.name": "fixed", "policy.prob": prob}), trials=50)
        assert learner.benefit_share > constant.benefit_share + 0.3
