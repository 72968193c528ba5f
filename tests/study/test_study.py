import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, small_study

from powerbandit import InputError, closed_form, load_study
from powerbandit.data.categorical import Categorical
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula
from powerbandit.study.load import parse_changes, parse_grid


def test_terms_are_named_as_in_r():
    values = {"a.b": np.arange(4.0), "place": Categorical(np.array([0, 1, 2, 0]), ("home", "other", "work"))}
    names = [column.name for column in Formula("~ place * a.b").columns(values)]
    assert names == ["(Intercept)", "placeother", "placework", "a.b", "placeother:a.b", "placework:a.b"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 * 3^2", 18),
        ("2 * 7 %% 4", 6),
        ("3 > 2 & 1 > 2 | !0", 1),
        ("2^-1", 0.5),
        ("9^9^9", np.inf),
    ],
)
def test_precedence_is_r(text, expected):
    assert Expression(text)({}) == expected


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "I(x.__class__())", "{x}", "I(x[0])", "y ~ x", "x^2", "(" * 500, "*".join("abcdefghijklm")],
)
def test_a_formula_is_only_arithmetic(text):
    with pytest.raises(InputError):
        Formula(text)


@given(st.text("ab1 0+-*:^()~,.I`'", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        formula = Formula(text)
    except InputError as error:
        assert text.strip() in str(error) or "In '" in str(error)
    else:
        assert len(set(formula.terms)) == len(formula.terms)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"trial.particpants": 3}, "Did you mean 'participants'"),
        ({"trial.sd": 3}, r"belongs in \[outcome\]"),
        ({"trial.days": 2.5}, "trial.days"),
        ({"trial.days": 10**9}, "limit is 20,000"),
        ({"trial.availability": 1.5}, "trial.availability is a probability"),
        ({"trial.participants": 5}, "Too few participants"),
        ({"effect.coefficients": [1]}, "has 1 values, but the moderators make 2"),
        ({"effect.coefficients": [0, 0]}, "is zero"),
        ({"effect.moderators": "1 + xx"}, "Did you mean 'x'"),
        ({"effect.moderators": "0 + x + I(2 * x)"}, r"'I\(2 \* x\)' is collinear with 'x'"),
        ({"effect.moderators": "log(day)"}, "not a finite number at decision 0"),
        ({"analysis.controls": "log(x)"}, "not always a finite number"),
        ({"outcome.sd": -1}, "must be above 0"),
        ({"outcome.type": "binary", "outcome.sd": None}, "is a probability"),
        ({"policy.eta": 1}, "acts has no parameter 'eta'"),
        ({"format": 99}, "Upgrade powerbandit"),
        ({"outcome.between_sd": 1}, "baseline_sd"),
        ({"outcome.zeros": 0.2}, 'needs type = "count"'),
        ({"outcome.type": "counts"}, "Did you mean 'count'"),
        ({"analysis.variance": "clustered"}, "Did you mean 'cluster'"),
        ({"outcome": {"type": "count", "baseline": "0.2 + x"}}, "outcome.baseline is the mean of a count.*below 0"),
        ({"outcome": {"type": "count", "baseline": 0.1}}, "plus the effect is the mean of a count"),
        ({"outcome": {"type": "count", "baseline": 4, "out_of": 3}}, "between 0 and 3"),
        ({"outcome": {"type": "count", "baseline": 1, "out_of": 3, "dispersion": 1}}, "takes no dispersion"),
        ({"outcome": {"type": "binary", "baseline": 0.1, "baseline_sd": 0.5}}, "baseline_sd is 0.5, more than"),
        ({"effect.scale": "log_ratio"}, "needs a binary outcome or a count"),
        ({"analysis.estimator": "emee"}, "needs a binary outcome or a count"),
        ({"bounds.lowest": 0.6, "bounds.highest": 0.4}, "wrong way round"),
        ({"analysis.test": "rerandomization", "analysis.replays": 9}, "no p-value can be as small"),
        ({"policy.warm_up_days": 10}, "no day to personalize"),
        ({"effect.coefficients": [0, 1], "analysis.moderators": "1"}, "is zero"),
        ({"scenario.odd.set.policy.name": "fixed"}, "In the scenario 'odd'.*not a guess"),
        ({"arm": {str(at): {"coefficients": [1, 1]} for at in range(9)}}, "at 'arm': there are 9, and the limit is 8"),
    ],
)
def test_a_bad_study_names_its_fault(changes, message):
    with pytest.raises(InputError, match=message):
        closed_form(load_study(small_study(), changes))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "study.toml").write_bytes(
        ("# é\n" + (DATA / "mobile.toml").read_text()).replace("\n", "\r\n").encode(encoding)
    )
    assert load_study(path) == load_study(DATA / "mobile.toml")


def test_command_line_values_are_toml_or_bare_text():
    assert parse_changes(["a.b=2", "a.c=1 + day", "a.d=[1, 2]"]) == {"a.b": 2, "a.c": "1 + day", "a.d": [1, 2]}
    assert parse_grid(["a=1,2", "b=acts,bose", "c=[[1], [2]]"]) == {"a": [1, 2], "b": ["acts", "bose"], "c": [[1], [2]]}
