import pytest
from support import ARMS, small_study

from powerbandit import load_study
from powerbandit.planning.questions import what_is_tested
from powerbandit.report.hypothesis_words import labels, side_words
from powerbandit.study.model import Model, declared_supports


def model_of(**tables):
    study = load_study(small_study(**tables))
    return Model(study, declared_supports(study))


@pytest.mark.parametrize(
    ("contrast", "words"),
    [
        ("each", "each treatment against no treatment"),
        ("joint", "all treatments together against no treatment"),
        ("b - a", "'b' against 'a'"),
        ("(a + b) / 2", "the mean of 'a' and 'b' against no treatment"),
    ],
)
def test_a_contrast_in_words(contrast, words):
    assert what_is_tested(model_of(**ARMS, analysis={"contrast": contrast})) == f"The primary analysis tests {words}."


def test_only_a_one_sided_test_is_called_that():
    model = model_of(
        analysis={"moderators": "1", "alternative": "benefit"}, secondary={"both": {"alternative": "two_sided"}}
    )
    assert (
        what_is_tested(model)
        == "The primary analysis tests treatment against no treatment, one-sided, for a benefit only."
    )
    assert [side_words(each, "lower")[:56] for each in model.analyses] == [
        "That test rejects only if treatment gives lower outcomes",
        "",
    ]
    assert labels(model) == {"primary": "primary", "both": "both"}
    assert what_is_tested(model_of()) == ""
