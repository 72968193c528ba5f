"""The form's answers, and the study files that go in and out, without a browser."""

import shlex
import tomllib
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel
from support import DATA, EXAMPLES, protocol_for

import powerbandit
from powerbandit.app import study_file
from powerbandit.app.analysis import read_protocol
from powerbandit.app.design import GROUPS
from powerbandit.app.draft import Draft
from powerbandit.app.faults import locate
from powerbandit.app.kinds import NUMBER, NUMBERS, SHARE, WORDS
from powerbandit.app.log_fields import guess_columns, log_section
from powerbandit.app.study_fields import STUDY
from powerbandit.app.widgets import command_line
from powerbandit.study.spec import Study

STUDIES = sorted(EXAMPLES.glob("*.toml"))


def draft_of(name):
    return Draft(STUDY, tomllib.loads((EXAMPLES / f"{name}.toml").read_text()))


def typed(draft, **answers):
    """`trial__days="3"` types into the field of `trial.days`."""
    for key, text in answers.items():
        draft = draft.typed(next(slot.id for slot in draft.slots() if slot.path == tuple(key.split("__"))), text)
    return draft


def test_the_form_asks_for_every_key_of_a_study():
    keys = set()
    for name, table in Study.model_fields.items():
        kinds = (table.annotation, *get_args(table.annotation))
        for model in (kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)):
            keys |= {(name, key) for key in model.model_fields}
    draft = Draft((*STUDY, log_section("pilot", ["a"])), {})
    for group in GROUPS.values():
        draft = draft.added(group, "name")
    assert {(slot.path[0], slot.path[-1]) for slot in draft.slots()} == keys - {("pilot", "file")}


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_study_comes_out_as_it_went_in(path):
    file, tables = study_file.read(path)
    assert file.text(tables) == path.read_text()
    draft = Draft(STUDY, tables)
    assert not draft.unanswered()
    for slot in draft.slots():
        assert draft.applies(slot) or draft.value(slot) is None, slot.path
        draft = draft.typed(slot.id, draft.text(slot))
    assert tomllib.loads(file.text(draft.tables)) == tables


@pytest.mark.parametrize(
    "source",
    [
        "trial = {participants = 9, days = 5}\nfuture.key = [1, 2]\n",
        "trial.days = 5\n[context.a]\nsd = 2\n[later]\nwhen = 2020-01-01\n[context.'b.c']\np = 0.5\n",
        "trial = 3\narm = 2\ncontext = [1]\n[scenario.x]\nset = {'trial.dropout' = 0.3, outcome.sd = 2}\n",
    ],
)
def test_an_edit_changes_one_key_in_any_layout(source):
    before = tomllib.loads(source)
    after = typed(Draft(STUDY, before), trial__days="7").added(GROUPS["context"], 'a "b".c').tables
    assert tomllib.loads(study_file.StudyFile(source=source).text(after)) == after
    assert (after["trial"]["days"], after["context"]['a "b".c']) == (7, {"distribution": "normal"})
    assert all(after[key] == before[key] for key in before.keys() - {"trial", "context"})


def test_other_encodings_and_protocols_open(tmp_path):
    (wide := tmp_path / "wide.toml").write_text((EXAMPLES / "mobile.toml").read_text(), encoding="utf-16")
    (protocol := tmp_path / "protocol.json").write_text(protocol_for(wide).text())
    for path in (wide, protocol):
        assert study_file.read(path)[1] == draft_of("mobile").tables


def test_answers_that_no_longer_apply_are_set_aside_and_come_back():
    draft = draft_of("mobile")
    other = typed(draft, outcome__type="binary", effect__shape="constant")
    assert "sd" not in other.tables["outcome"] and other.tables["effect"] == {"shape": "constant"}
    assert [slot.path for slot in other.unanswered()] == [("effect", "mean")]
    assert typed(other, outcome__type="", effect__shape="").tables == draft.tables


def test_text_that_is_no_value_never_leaves_the_old_one():
    draft = typed(draft_of("mobile"), outcome__autocorrelation="0,5")
    with pytest.raises(powerbandit.InputError, match="autocorrelation"):
        powerbandit.load_study(draft.tables)
    assert [fault.slot.path for fault in draft.faults()] == [("outcome", "autocorrelation")]
    assert typed(draft, outcome__autocorrelation="0.5").faults() == []


@pytest.mark.parametrize(
    ("example", "key", "text"),
    [
        ("mobile", "trial__participants", "3"),
        ("mobile", "trial__days", "30000"),
        ("mobile", "trial__availability", "1.5"),
        ("mobile", "trial__availability", "0.9 - dya"),
        ("mobile", "trial__cooldown", "-1"),
        ("mobile", "effect__coefficients", "1, 2"),
        ("mobile", "effect__coefficients", "0, 0, 0"),
        ("mobile", "effect__moderators", "1 + ("),
        ("mobile", "outcome__sd", "-1"),
        ("mobile", "outcome__delay", "900"),
        ("mobile", "analysis__controls", "day + I(2 * day)"),
        ("mobile", "analysis__moderators", "stress"),
        ("mobile", "policy__prior_mean", "1"),
        ("mobile", "bounds__lowest", "1.2"),
        ("realistic", "outcome__baseline", "1.3"),
        ("realistic", "scenario__novelty__effect_scale", "nothing"),
        ("secondary", "context__place__probabilities", "0.5, 0.6"),
        ("secondary", "secondary__at_home__terms", "home"),
        ("three_arms", "arm__breathe__coefficients", "1"),
    ],
)
def test_an_error_finds_its_field(example, key, text):
    draft = typed(draft_of(example), **{key: text})
    with pytest.raises(powerbandit.InputError) as raised:
        powerbandit.closed_form(draft.tables)
    fault = locate(str(raised.value), draft)
    assert fault.slot and fault.slot.path == tuple(key.split("__")), raised.value


def test_a_study_can_name_only_the_uploaded_pilot(tmp_path):
    tables = draft_of("mobile").tables | {"pilot": {"file": str(DATA / "adaptive.csv")}}
    assert study_file.confined(tables, tmp_path / "adaptive.csv")["pilot"] == {"file": str(tmp_path / "adaptive.csv")}
    for uploaded in (None, tmp_path / "other.csv"):
        with pytest.raises(powerbandit.InputError, match="Upload that log"):
            study_file.confined(tables, uploaded)
    for changes in ({"pilot.file": "x.csv"}, {"pilot": {"file": "x.csv"}}):
        with pytest.raises(powerbandit.InputError, match="cannot change the pilot"):
            study_file.confined({"scenario": {"a": {"set": changes}}}, None)
    (study := tmp_path / "study.toml").write_text(study_file.StudyFile().text(tables))
    assert read_protocol(study).source["pilot"]["file"] == str(tmp_path / "adaptive.csv")


def test_columns_are_guessed_only_where_the_usual_name_is_absent():
    columns = ["User", "decision", "time", "Avail", "steps"]
    assert guess_columns(columns, {"outcome": "steps", "prob": 0.6}) == {
        "id": "User",
        "outcome": "steps",
        "available": "Avail",
    }


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_read_back_exactly(values):
    assert NUMBERS.parse(NUMBERS.show(values)) == values
    assert NUMBER.parse(NUMBER.show(values[0])) == values[0]


def test_percentages_and_words():
    assert (SHARE.parse("7%"), SHARE.parse("0.07"), SHARE.parse("12.5 %")) == (0.07, 0.07, 0.125)
    assert WORDS.parse(WORDS.show(levels := ["at home", "work, paid", '5"'])) == levels


@given(st.text())
def test_a_shown_command_gives_a_shell_the_text_as_typed(text):
    line = command_line("analyze", flags=[("controls", text)])
    assert shlex.split(line) == ["powerbandit", "analyze", "--controls", text]
