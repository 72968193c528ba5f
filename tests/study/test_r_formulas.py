"""Formulas against R's own model matrices, which tests/fixtures/write_with_r.R stores."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

from powerbandit import InputError
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.data.categorical import Categorical
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula

VALUES = {"x": np.arange(12.0), "place": Categorical(np.arange(12) % 3, ("home", "other", "work"))}


def names(text, **options):
    return [column.name for column in Formula(text).columns(VALUES, **options)]


@pytest.mark.parametrize(
    "r", json.loads((DATA / "r/model_matrices.json").read_text(encoding="utf-8")), ids=lambda r: r["formula"]
)
def test_columns_are_rs(r):
    formula = Formula(r["formula"])
    source = Source(DATA / "r/log.csv", {"id": "id", "time": "day"}, [formula])
    source.log.available[:] = True
    sample = Sample(source, formula, Formula("1"))
    assert len(sample.rows) == r["rows"]
    np.testing.assert_allclose(sample.z @ np.cos(sample.rows + 1), r["probe"], rtol=1e-8, atol=1e-10)
    if r["formula"] in ("0 + place + weekend", "weekend * place", "0 + sex + worn"):  # weekend, as one column
        r["names"] = [name.replace("weekendTRUE", "weekend").replace("wornYes", "worn") for name in r["names"]]
    assert list(sample.moderators.names) == r["names"]


def test_a_logical_term_is_a_number_unless_levels_are_asked_for():
    assert names("0 + I(x>5)") == ["I(x>5)"]
    assert names("0 + I(x>5)", logical_levels=True) == ["I(x > 5)FALSE", "I(x > 5)TRUE"]
    assert names("x * I(x>5)", logical_levels=True) == names("x * I(x>5)")


@given(st.lists(st.floats(0.5, 10.5), min_size=1, max_size=5, unique_by=round), st.integers(1, 4))
def test_b_splines_sum_to_one(knots, degree):
    text = f"0 + bs(x, knots = c({str(knots)[1:-1]}), degree = {degree}, intercept = TRUE, Boundary.knots = c(0, 11))"
    np.testing.assert_allclose(sum(column(VALUES) for column in Formula(text).columns(VALUES)), 1, atol=1e-6)


def test_dose_is_a_variable_with_one_spelling():
    assert Expression("dose(.50) + dose(0.5) * dose(0)").variables == {"dose(0.5)", "dose(0.0)"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("poly(x, 2)", r"must fix it beforehand, as in poly\(x, 2, raw = TRUE\)"),
        ("ns(x, df = 3)", r"must fix it beforehand, as in ns\(x, knots"),
        ("bs(x, knots = 4)", r"must fix it beforehand, as in bs\(x, knots"),
        ("I(scale(x, center = 3)^2)", "must fix it beforehand"),
        ("ns(x, knots = 11, Boundary.knots = c(0, 11))", "strictly between"),
        ("poly(x, 2.5, raw = TRUE)", "whole number"),
        ("poly(x, x)", "spell the values out"),
        ("poly(x, 2, coefs = 1)", "not 'coefs'"),
        ("poly(place, 2, raw = TRUE) + I(poly(x, 2))", "whole term"),
        ("factor(place, levels = c('home', 'work'))", "leaves out the level 'other'"),
        ("factor(x > 2, labels = 'a')", "2 different labels"),
        ("relevel(place, 'wrk')", "Did you mean 'work'"),
        ("relevel(factor(x), 0)", "put it in quotes"),
        ("I(place %in% c('home', 'Work'))", "'Work' is not a level"),
        ("I(x %in% 1:1e9)", "more than 1,000"),
        ("I(x = 2)", "write =="),
        ("I(1:3)", "only follow %in%"),
        ("dose(1)", "below 1"),
        ("dose(x)", "one number"),
        ("ns(x, knots = system('ls'))", "'system' is not allowed"),
        ("I(x %in% c(eval(1)))", "'eval' is not allowed"),
    ],
)
def test_a_formula_is_refused_with_the_reason(text, message):
    with pytest.raises(InputError, match=message):
        names(text)
