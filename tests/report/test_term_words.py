import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import small_study

from powerbandit import load_study
from powerbandit.report.prose import number, significant
from powerbandit.report.term_words import TermWords
from powerbandit.study.model import Model, declared_supports

CODE = re.compile(r"[%*^~`=<>_/]{2}|[*^~`=<>_/]|\w\(|\w:\w|Intercept|\bnan\b|\bNone\b")
CONTEXTS = {
    "at_home": {"distribution": "bernoulli"},
    "place": {"distribution": "categorical", "levels": ["away", "home", "work"]},
}


def model_of(moderators="1"):
    """The learner's moderators are the ones to put in words, as they need no coefficients."""
    study = load_study(small_study(context=CONTEXTS, policy={"moderators": moderators}))
    model = Model(study, declared_supports(study))
    return model, TermWords(model, model.learner_variables)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1", ""),
        ("lag(outcome) + dose(0.9)", "the latest recorded outcome and the recent dose"),
        ("dose(0.5) + dose(0.9)", "the recent dose with memory 0.5 and the recent dose with memory 0.9"),
        ("I(decision %% 2)", "the time of day"),
        ("place * x", "“place”, “x”, and the interaction of “place” with “x”"),
        ("I(((day - 1) / 45) ** 2)", "the square of the day in the trial (rescaled)"),
        ("I(x > 1)", "whether “x” is above 1"),
        ("poly(x, 3, raw = TRUE)", "a smooth curve in “x”"),
        ("I(tanh(x * day))", "a function of the day in the trial and “x”"),
    ],
)
def test_a_formula_in_words(formula, expected):
    model, words = model_of(formula)
    assert words.terms(model.moderators.columns) == expected


@pytest.mark.parametrize(
    ("formula", "coefficients", "expected"),
    [
        (
            "I(decision %% 2) + dose(0.9)",
            [12, 6, -10],
            "12, plus 6 at the second decision of the day, minus 10 times the recent dose",
        ),
        ("place", [0, 1, -2], "1 when “place” is home, minus 2 when “place” is work"),
        ("at_home:x", [1, 2], "1, plus 2 times “x” when “at home” holds"),
        ("I((day - 4) / 2)", [1, 3], "−5, plus 1.5 for each day since entry"),
        ("day + I(day^2)", [1, 6, -1], "a curve that starts at 1, peaks at 10 after 3 days and ends at −26"),
        ("log(day + 1) + x", [0, 1, 2], "a curve that rises from 0 at entry to 2.3 at the end, plus 2 times “x”"),
    ],
)
def test_an_effect_in_words(formula, coefficients, expected):
    model, words = model_of(formula)
    assert words.combination(coefficients, model.moderators.columns) == expected


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (1.8, "1.8"),
        ("125 - 75 * day / 50", "125, minus 1.5 for each day since entry"),
        ("2 * (1 - at_home)", "2, minus 2 when “at home” holds"),
        ("exp(-day)", "a curve that falls from 1 at entry to 0.000123 at the end"),
        ("plogis(-1 + x)", "a probability whose log odds are −1, plus 1 times “x”"),
        ('where(place == "work", 0.2, 0.9)', "0.2 when “place” is work, and otherwise 0.9"),
        ("1 / (1 + x^2)", "a function of “x”"),
    ],
)
def test_a_quantity_in_words(source, expected):
    assert model_of()[1].quantity(source) == expected


TERMS = [
    *("x", "day", "place", "at_home", "lag(outcome)", "lag(action)", "dose(0.8)", "factor(day %% 7)", "I(x^2)"),
    *("factor(at_home)", "I(day %% 7 >= 5)", 'I(place %in% c("home", "work"))', "scale(x, 1, 2)", "abs(x - 1)"),
    *("bs(day, knots = 4, Boundary.knots = c(0, 9))", 'relevel(place, ref = "work")', "I(!at_home)", "I(-x)"),
    *("I(x > 0 & day < 3)", "factor(decision %% 2)", "I(decision %/% 3)", "I(pmin(x, 2))", "sin(pi * day / 7)"),
]


@given(st.lists(st.sampled_from(TERMS), min_size=1, max_size=2, unique=True), st.sampled_from([" + ", ":"]))
def test_no_formula_leaves_code_in_the_words(terms, operator):
    model, words = model_of(operator.join(terms))
    columns = model.moderators.columns
    text = [
        words.terms(columns),
        words.combination(range(1, len(columns) + 1), columns),
        *map(words.coefficient, columns),
    ]
    assert all(text)
    assert not CODE.search(" ".join(text))


def test_numbers_have_no_exponent_and_no_negative_zero():
    assert [significant(each) for each in (0.00001234, 999.7, 12345.6, -0.0)] == ["0.0000123", "1000", "12,346", "0"]
    assert number(-0.0001, 1) == "0.0"
