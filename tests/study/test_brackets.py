"""Random formulas against R's model.matrix, whose answers tests/fixtures/write_formulas.R stores."""

import lzma

import numpy as np
import pytest
from support import DATA

from powerbandit import InputError, load_study
from powerbandit.data.categorical import Categorical, as_in_r
from powerbandit.study.formula import Formula

ROW = np.arange(1, 37)
VALUES = {"x": np.sin(ROW), "z": np.cos(2 * ROW), "w": np.sqrt(ROW), "k": 1.0 * (ROW % 5 % 3)}
VALUES |= {"f": Categorical(ROW % 3, tuple("abc")), "g": Categorical(ROW // 19, tuple("AB"))}


def columns(text):
    return Formula(text).columns(VALUES, logical_levels=True)


def names(text):
    return [column.name for column in columns(text)]


@pytest.mark.parametrize("step", [5, pytest.param(1, marks=pytest.mark.slow)])
def test_thousands_of_formulas_have_rs_columns(step):
    with lzma.open(DATA / "formulas.tsv.xz", "rt", encoding="utf-8") as file:
        answers = [line.rstrip("\n").split("\t") for line in file]
    assert len(answers) > 3900
    redundant = []
    for text, in_r, checksum in answers[::step]:
        ours, in_r = columns(text), in_r.replace("0)TRUE", "0)").split("|") if in_r else []
        named = [column.name.replace("0)TRUE", "0)") for column in ours]
        if named != in_r:
            # With no intercept, R gives the first factor all its levels, even beside the margin that they sum to.
            extra = [name for name in in_r if name not in named]
            assert [name for name in in_r if name in named] == named, text
            assert all(any(level in name for level in ("fa", "gA", "k)0", "FALSE")) for name in extra), text
            assert "(Intercept)" not in named, text
            redundant.append(text)
            continue
        probes = [np.sum(np.cos(ROW) * column(VALUES)) for column in ours]
        assert np.dot(probes, np.sqrt(np.arange(len(ours)) + 1)) == pytest.approx(float(checksum), abs=1e-4), text
    assert len(redundant) <= 25


@pytest.mark.parametrize(
    ("text", "then", "now"),
    [
        ("(0+x)+z", ["(Intercept)", "x", "z"], ["x", "z"]),
        ("(1+x):z", ["(Intercept)", "z", "x:z"], ["(Intercept)", "x:z"]),
        ("z:x + (1+w):(x-1)", ["(Intercept)", "x", "z:x", "x:w"], ["z:x", "x:w"]),
        ("0 + (x+z)^2 - x", ["z", "x:z"], ["z", "x:z"]),
    ],
)
def test_an_older_protocol_keeps_the_columns_that_it_was_planned_with(text, then, now):
    study = {"trial": {"participants": 9, "days": 9}, "effect": {"coefficients": [1]}, "outcome": {"sd": 1}}
    study |= {"analysis": {"controls": text}, "secondary": {"other": {"moderators": text}}}
    for version, expected in ((1, then), (2, then), (3, now)):
        protocol = type(
            "Protocol", (), {"document": {"kind": "powerbandit protocol", "format": version, "study": study}}
        )
        loaded = load_study(protocol)
        assert names(loaded.analysis.controls) == names(loaded.secondary["other"].moderators) == expected
        assert (loaded.analysis.controls == text) == (expected == now)


@pytest.mark.parametrize("text", ["(x", "x)", "x + * z", "()", "x z", "2 * x", "x:1", "(x + z)^w", "x / z", "x +"])
def test_a_malformed_formula_is_refused(text):
    with pytest.raises(InputError, match="Cannot read"):
        Formula(text)


def test_numbers_are_labels_as_r_writes_them():
    numbers = [100000, 100001, 110000, 1200000, 0.0001, 0.00012, 1e15, 123456789012, 1 / 3]
    assert list(map(as_in_r, numbers)) == (
        ["1e+05", "100001", "110000", "1200000", "1e-04", "0.00012", "1e+15", "123456789012", "0.333333333333333"]
    )
    assert names("factor(k, labels = c(5, 100000, 25000))")[1].endswith("25000))1e+05")
    assert names('relevel(factor(k * 1e5), "1e+05")')[1].endswith(")0")
