"""Files that R and haven wrote (see tests/fixtures/write_with_r.R), and the types of frames."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

from powerbandit import InputError, analyze

R = DATA / "r"
MODEL = {"id": "id", "time": "day", "moderators": "day + place + sex", "controls": "stress + sleep + lag(outcome)"}
TYPED = [R / f"typed.{suffix}" for suffix in ("rds", "sav", "zsav", "dta", "xpt", "sas7bdat")]
PLAIN = [*(path for path in sorted(R.iterdir()) if path.stem not in ("typed", "log", "model_matrices"))]
PLAIN += sorted((DATA / "spreadsheets").iterdir())


def same(path, ours, theirs=None):
    """The file with these options gives what the CSV file gives with those."""
    found, expected = analyze(path, **MODEL | ours), analyze(R / "log.csv", **MODEL | (theirs or {}))
    np.testing.assert_allclose(found.effects[["estimate", "std_error"]], expected.effects[["estimate", "std_error"]])
    return found


@pytest.mark.parametrize("path", PLAIN + TYPED, ids=lambda path: path.name)
def test_every_format_gives_the_same_result(path):
    assert same(path, {}).effects.term.tolist() == ["(Intercept)", "day", "placeother", "placework", "sexM"]


@pytest.mark.parametrize("path", TYPED, ids=lambda path: path.name)
def test_types_are_kept(path):
    digits = same(path, {"moderators": "site"}, {"moderators": "factor(mood, levels = c(2:5, 1))"})
    assert digits.effects.term.tolist()[1:] == ["site15", "site20", "site25", "site5"]
    assert any("as.numeric(site)" in warning for warning in digits.warnings)
    same(path, {"moderators": "as.numeric(site)"}, {"moderators": "I(5 * mood)"})
    same(path, {"time": "when"})
    same(path, {"day": "date"})


@pytest.mark.parametrize("path", TYPED[:4], ids=lambda path: path.name)
def test_a_labelled_column_is_both_levels_and_numbers(path):
    same(
        path,
        {"moderators": "I(place == 'work') + as.numeric(sex)"},
        {"moderators": "I(place == 'work') + I(1 + (sex == 'M'))"},
    )
    same(path, {"moderators": "I(place %in% 2:3)"}, {"moderators": "I(place != 'home')"})
    assert any("coded 1 = F and 2 = M" in each for each in analyze(path, id="id", time="day", outcome="sex").warnings)


def test_rs_other_column_types():
    path, known = R / "typed.rds", {"moderators": "mood"}
    assert same(path, {"moderators": "steps"}, known).participants == 24
    same(path, {"moderators": "as.numeric(deferred)"}, known)
    same(path, {"moderators": "z"}, {"moderators": "scale(stress)"})
    same(path, {"moderators": "I(latin == 'café')"}, {"moderators": "weekend"})
    ranks = same(path, {"moderators": "as.numeric(grade)"}, {"moderators": "I(mood + 1)"})
    assert any("counts its levels" in warning for warning in ranks.warnings)
    for name in ("pair", "nested"):
        with pytest.raises(InputError, match=f"'{name}' is a matrix or a list"):
            analyze(path, **MODEL | {"moderators": name})


@given(st.integers(0, 20_000))
def test_an_r_file_that_is_cut_short_is_refused(tmp_path_factory, size):
    (path := tmp_path_factory.getbasetemp() / "cut.rds").write_bytes(gzip.decompress(TYPED[0].read_bytes())[:size])
    with pytest.raises(InputError, match=r"as a \.rds file"):
        analyze(path, **MODEL)


@pytest.mark.parametrize(
    ("choices", "terms"),
    [
        (["F", "F", "F", "M"], ["xM"]),
        (["Yes", "No", "Yes", "Unsure"], ["xUnsure", "xYes"]),
        (["N", "S", "N", "N"], ["xS"]),
        (["T", "F", "N", "T"], ["xN", "xT"]),
        (["None", "1", "2", "1"], ["x2", "xNone"]),
        (["0", "1", "0", "2+"], ["x1", "x2+"]),
        (["None", "0.5", "2", "1"], ["x"]),
        (["no", "Yes", "NO", "yes"], ["x"]),
        (["1", "2", "3", "NA"], ["x"]),
    ],
)
def test_text_covariates(tmp_path, choices, terms):
    log = pd.read_csv(R / "log.csv")
    log.assign(x=np.random.default_rng(0).choice(choices, len(log))).to_csv(path := tmp_path / "log.csv", index=False)
    assert analyze(path, id="id", time="day", moderators="x").effects.term.tolist()[1:] == terms


@pytest.mark.parametrize(("labels", "warned"), [(("1", "2", "6"), True), (("1", "2", "3"), False), ("abc", False)])
def test_an_outcome_labelled_with_other_numbers_is_named(tmp_path, labels, warned):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"participant": np.repeat(range(10), 10), "action": random.integers(2, size=100), "prob": 0.5})
    frame["outcome"] = pd.Categorical.from_codes(random.integers(3, size=100), list(labels))
    coded = frame.assign(outcome=frame.outcome.cat.codes + 1)
    coded.to_stata(tmp_path / "log.dta", value_labels={"outcome": dict(enumerate(labels, 1))})
    with warnings.catch_warnings(action="ignore"):
        assert ("such as 3 = 6" in " ".join(analyze(tmp_path / "log.dta").warnings)) == warned
