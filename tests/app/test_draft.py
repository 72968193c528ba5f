"""The form's answers, and the study files that go in and out, without a browser."""

import shlex
import tomllib
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import BaseModel
from support import DATA, EXAMPLES, protocol_for, shared_plan, small_study

import powerbandit
from powerbandit.app import study_file
from powerbandit.app.analysis import read_protocol
from powerbandit.app.analysis_fields import arguments, flags, sections
from powerbandit.app.compare import BY_SIMULATION
from powerbandit.app.design import GROUPS
from powerbandit.app.draft import Draft
from powerbandit.app.faults import locate
from powerbandit.app.figures import steadied
from powerbandit.app.kinds import NUMBER, NUMBERS, SHARE, WORDS
from powerbandit.app.log_fields import guess_columns, log_section
from powerbandit.app.study_fields import BLANK, STUDY, study_sections
from powerbandit.app.widgets import bounds_text, command_line
from powerbandit.policies.catalog import POLICIES
from powerbandit.study.spec import FORMAT, Study

STUDIES = sorted(EXAMPLES.glob("*.toml"))


def draft_of(name):
    tables = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    return Draft(study_sections(tables), tables)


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


@pytest.mark.parametrize("name", POLICIES)
def test_the_form_shows_each_policys_own_keys(name):
    def shown(draft):
        return sorted(slot.path[1] for slot in draft.slots() if slot.path[0] == "policy" and draft.shows(slot))

    common = ["controls", "moderators", "name", "update_days", "warm_up_days", "wrapper"]
    assert shown(typed(Draft(STUDY, BLANK), policy__name=name)) == sorted([*common, *POLICIES[name].keys])


@pytest.mark.parametrize(
    ("tables", "defaults"),
    [
        ({}, ("wald", "pooled_thompson")),
        ({"format": 2}, ("wald", "pooled_thompson")),
        (BLANK, ("rerandomization", "hierarchical_thompson")),
    ],
)
def test_the_form_shows_the_defaults_of_the_studys_format(tables, defaults):
    fields = {field.key: field for section in study_sections(tables) for field in section.fields}
    assert (fields["analysis.test"].default, fields["policy.name"].default) == defaults
    assert BLANK["format"] == FORMAT


def answered(draft, *answers):
    """Each answer is a field's label, and its text or the words of its menu's entry."""
    for label, text in answers:
        (slot,) = (slot for slot in draft.slots() if slot.field.label == label and draft.shows(slot))
        draft = draft.typed(
            slot.id, {words: value for value, words in (slot.field.choices or {}).items()}.get(text, text)
        )
    return draft


def test_a_written_contrast_is_needed_and_goes_with_the_arms():
    draft = answered(draft_of("three_arms"), ("What is compared", "A comparison that I write"))
    assert [slot.field.label for slot in draft.unanswered()] == ["That comparison"]
    draft = answered(draft, ("That comparison", "each"), ("That comparison", "walk - breathe"))
    assert powerbandit.load_study(draft.tables).analysis.contrast == "walk - breathe"
    assert "contrast" not in draft.changed({("arm",): None}).tables["analysis"]


def test_the_answers_about_a_log_make_the_call_and_the_command():
    draft = answered(
        Draft(sections(["participant", "date", "clock", "steps", "action"], planned=False), {}),
        ("Decision or time", "clock"),
        ("Clock time or slot", "clock"),
        ("Decision or time", "date"),
        ("Outcome", "An expression"),
        ("Outcome, as an expression", "steps"),
        ("Outcome, as an expression", "steps + 1"),
        ("Probability of treatment", "One for each of several treatments"),
    )
    assert [slot.field.label for slot in draft.unanswered()] == ["Each treatment's probability"]
    assert answered(draft, ("Each treatment's probability", "a = 0.3\n0.2")).faults()
    numbered = answered(draft, ("Each treatment's probability", "30%\np"), ("Clock time or slot", "Not apart"))
    assert arguments(numbered.tables) == {"time": "date", "outcome": "steps + 1", "prob": [0.3, "p"]}
    named = answered(draft, ("Each treatment's probability", "a walk = 0.3\nstand = p"))
    assert command_line(flags=flags(arguments(named.tables))) == (
        'powerbandit --time date --time clock --outcome "steps + 1" --prob "a walk=0.3" --prob stand=p'
    )


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (0.06342, 0.93658, "0.064 to 0.936"),
        (0.1, 1 - 0.2, "0.1 to 0.8"),
        (0.000123, 0.7, "0.00013 to 0.7"),
        (0.42861, 0.42861, "Always 0.429"),
    ],
)
def test_bounds_are_rounded_inward(low, high, text):
    assert bounds_text({"pi_min": low, "pi_max": high}) == text


@pytest.mark.slow
def test_a_plans_figures_are_shown_for_comparing():
    plan = shared_plan(small_study(trial={"participants": 30}), trials=20).to_dict()
    shown = {label: words(plan) for label, words in BY_SIMULATION.items()}
    assert shown["Simulated trials, for the power"] == "20"
    benefit = float(shown["Benefit a decision, over even odds"].split()[0])
    assert benefit == pytest.approx(plan["benefit_per_decision"], rel=0.01)
    assert BY_SIMULATION["Share of the possible benefit"](plan | {"oracle_barely_helps": True}) == "–"


def test_only_a_wobble_is_taken_out_of_the_effect():
    days = np.arange(42)
    wobble = np.random.default_rng(0).normal(0, 0.01, 42)
    assert np.ptp(steadied(pd.Series(1 + wobble))) == 0
    assert steadied(pd.Series(1 - days / 100 + wobble)).to_numpy() == pytest.approx(1 - days / 100, abs=0.006)
    for effect in (1 + days / 2000, 1 + 0.2 * (days % 7 > 4), 0.9**days, np.array([1.0, 1.01])):
        assert steadied(pd.Series(effect)).to_numpy() == pytest.approx(effect)


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_a_study_comes_out_as_it_went_in(path):
    file, tables = study_file.read(path)
    assert file.text(tables) == path.read_text()
    draft = Draft(study_sections(tables), tables)
    assert not draft.unanswered()
    for slot in draft.slots():
        asked = any(draft.applies(each) for each in draft.slots() if each.path == slot.path)
        assert asked or draft.value(slot) is None, slot.path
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
