"""Rows, cells, ids, arms and expressions from the field. Each must equal a plain log, or name its fault."""

import gzip
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import DATA

from powerbandit import InputError, analyze, load_study
from powerbandit.analysis.source import Source
from powerbandit.data.sheet_errors import failed_cells

LOG = pd.read_csv(DATA / "exports" / "numbered.csv")
MODEL = {"moderators": "x", "controls": "z"}
CLEAN = analyze(LOG, **MODEL).effects


def agree(data, expected=CLEAN, **options):
    result = analyze(data, **MODEL | options)
    np.testing.assert_allclose(result.effects[["estimate", "std_error"]], expected[["estimate", "std_error"]])
    return " ".join(result.warnings)


def refusal(data, **options):
    with pytest.raises(InputError) as caught:
        analyze(data, **MODEL | options)
    assert "Fill it in" not in str(caught.value)
    return str(caught.value)


def written(folder, text, name="log.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("quotes", ['""', '"""'])
@pytest.mark.parametrize("mark", [".", ","])
def test_numbers_in_doubled_quotes(tmp_path, quotes, mark):
    rows = [";".join(f"{quotes}{cell}{quotes}".replace(".", mark) for cell in row) for row in LOG.to_numpy()]
    assert not agree(written(tmp_path, "\n".join([";".join(LOG), *rows])))


def test_short_rows_are_read_and_a_cut_is_noticed(tmp_path):
    lines = LOG.assign(note=np.where(LOG.index % 4, "", "late"), more="").to_csv(index=False).splitlines()
    text = "\n".join(line.rstrip(",") for line in lines) + "\n"
    assert not agree(written(tmp_path, text))
    assert "cut short" in agree(written(tmp_path, text[:-2]))
    assert "cut short" in refusal(written(tmp_path, text[:-14]))
    whole = LOG.to_csv(index=False).splitlines()
    whole[9] = whole[9].rpartition(",")[0]
    assert "fewer cells than its header in 1 row (row 10)" in agree(written(tmp_path, "\n".join(whole)))


def test_json(tmp_path):
    records = [
        {key: value for key, value in row.items() if key != "x"} | {"at": {"x": row["x"]}}
        for row in LOG.to_dict("records")
    ]
    lines = "\n".join(map(json.dumps, records))
    (tmp_path / "log.jsonl.gz").write_bytes(gzip.compress(lines.replace("\n", "\r\n\r\n").encode("utf-16")))
    for path in (
        tmp_path / "log.jsonl.gz",
        written(tmp_path, json.dumps(records, indent=1), "list.json"),
        written(tmp_path, json.dumps({"version": 2, "data": records}), "wrapped.json"),
    ):
        assert not agree(path, moderators="at.x")
    assert f"not valid JSON from line {len(LOG)}" in refusal(written(tmp_path, lines[:-9], "cut.jsonl"))


@pytest.mark.parametrize(
    ("cell", "available", "words"),
    [
        ("#VALUE!", 1, "spreadsheet's error in 1 row"),
        ("=1/0", 1, "never calculated"),
        ("#DIV/0!", 0, "#DIV/0! while unavailable"),
        ("#N/A", 1, "Left out while available"),
    ],
)
def test_a_workbooks_failed_formula(tmp_path, cell, available, words):
    book, log = openpyxl.Workbook(), LOG.query("decision < 6")
    sheet = book.create_sheet("log")
    book.active["A1"] = "#REF!"
    for row in (list(log), *log.to_numpy().tolist()):
        sheet.append(row)
    sheet.cell(2 + int(np.argmax(log.available == available)), list(log).index("z") + 1, cell)
    book.save(path := tmp_path / "log.xlsx")
    assert words in (refusal(path) if "error" in words or "never" in words else analyze(path, **MODEL).warnings[0])


def test_errors_in_the_other_workbooks(tmp_path):
    spaces = 'xmlns:t="urn:table" xmlns:c="urn:calcext"'
    cells = (
        '<t:table-cell t:number-columns-repeated="2"/><t:table-cell c:value-type="error"><p>#NUM!</p></t:table-cell>'
    )
    rows = f'<t:table-row t:number-rows-repeated="3"/><t:table-row>{cells}</t:table-row>'
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("content.xml", f'<d {spaces}><t:table t:name="log">{rows}</t:table></d>')
    assert list(failed_cells(tmp_path / "a.ods", "log", 0)) == [(3, 2, "#NUM!")]
    start = (
        struct.pack("<4H12x", 0x809, 16, 0x600, 5)
        + struct.pack("<2H", 10, 0)
        + struct.pack("<4H12x", 0x809, 16, 0x600, 16)
    )
    formula = struct.pack("<5H4B2x2B8x", 6, 22, 4, 1, 0, 2, 0, 7, 0, 255, 255)
    (tmp_path / "a.xls").write_bytes(start + formula + struct.pack("<5H2B2H", 0x205, 8, 5, 0, 0, 15, 1, 10, 0))
    assert list(failed_cells(tmp_path / "a.xls", "log", 0)) == [(4, 1, "#DIV/0!"), (5, 0, "#VALUE!")]


def test_one_id_in_two_spellings():
    number = 100_000 * (LOG.participant.str[1:].astype(int) + 1)
    for spelt in (number.map("{}.0".format), number.map("{:.1e}".format)):
        assert "taken as one" in agree(LOG.assign(participant=number.astype(str).where(LOG.decision < 20, spelt)))
    both = LOG.participant.replace({"P00": "7", "P01": "7.0"})
    assert "count as different" in agree(LOG.assign(participant=both))
    padded = number.astype(str).where(LOG.decision < 20, "0" + number.astype(str))
    assert "count as different" in analyze(LOG.assign(participant=padded)).warnings[0]


@pytest.mark.parametrize(
    ("row", "at"),
    [
        ("Total,,400,,200,,2500,,", None),
        ("Total,9000,400,252,200,3,2500,7,9", None),
        (",,400,,200,,2500,,", None),
        ("Exported on 3 May,,,,,,,,", None),
        ("P03 total,,30,,12,,170,,", 100),
        (",number,yes/no,probability,yes/no,sd,log steps,sd,steps", 1),
        (",,,,,sd,log steps,sd,steps", 1),
    ],
)
def test_totals_and_units_are_named(tmp_path, row, at):
    lines = LOG.to_csv(index=False).splitlines()
    lines.insert(at := at or len(lines), row)
    assert f"totals, units or a note in place of a decision, in 1 row (row {at + 1})" in refusal(
        written(tmp_path, "\n".join(lines))
    )


def test_the_remedy_for_a_row_that_was_never_randomized_works():
    lost = (LOG.index % 50 == 7) & (LOG.available == 1)
    expected = analyze(LOG.assign(available=LOG.available * ~lost, action=LOG.action * ~lost), **MODEL).effects
    for column in ("action", "prob", "available"):
        blank = LOG.assign(**{column: LOG[column].mask(lost)})
        remedy = refusal(blank).partition("--available ")[2].rstrip(".")[1:-1]
        agree(blank, expected, available=remedy)
    blank = LOG.assign(action=LOG.action.map({1: "sent"}))
    assert not agree(blank, untreated="")


def test_a_control_that_only_treatment_has():
    message = refusal(LOG.assign(z=LOG.z.where(LOG.action == 1)))
    assert "'z' is missing" in message and "cannot be a control" in message and "--action" not in message


@pytest.mark.parametrize(("days", "words"), [(7, "hold for 7 decisions"), (2, "hold for 2 dec"), (42, "all of a part")])
def test_one_draw_that_holds(days, words):
    draws = np.random.default_rng(0).integers(0, 2, (12, 42))
    action = draws[LOG.participant.factorize()[0], LOG.decision // days] * LOG.available
    said = " ".join(analyze(LOG.assign(action=action)).warnings)
    assert words in said and "disagree" not in said


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("seed", range(3))
def test_shared_draws_are_noticed_and_not_blamed_on_the_probabilities(size, seed):
    random, (person, decision) = np.random.default_rng(seed), np.indices((48, 20)).reshape(2, -1)
    log = pd.DataFrame({"participant": person, "decision": decision, "team": person % (48 // size), "prob": 0.4})
    log = log.assign(available=random.random(len(log)) < 0.8, outcome=random.normal(size=len(log)))
    log["action"] = (random.random((48, 20)) < 0.4)[log.team, decision] & log.available
    assert ["--cluster" in each for each in analyze(log).warnings] == [True]
    assert not Source(log, {}, [], cluster="team").warnings
    with pytest.raises(InputError, match="more than one cluster"):
        Source(log.assign(team=log.team + (decision > 9)), {}, [], cluster="team")


def test_expressions_are_their_columns():
    log = LOG.query("(decision + 3 * x) % 7 > 1").assign(day=lambda each: each.decision // 3)
    later = LOG.loc[log.index, ["participant", "decision", "steps"]].assign(decision=log.decision - 2)
    plain = log.drop(columns="steps").merge(later, how="left")
    plain = plain.assign(outcome=np.log(plain.steps + 0.5), available=plain.available * (plain.day < 10))
    expected = analyze(plain, **MODEL).effects
    renamed = (
        log.assign(sent=np.where(log.action, "walk", "none")).drop(columns="action").sample(frac=1, random_state=0)
    )
    for outcome in ("log(lead(steps, 2) + 0.5)", "lead(log(steps + 0.5), n = 2)"):
        said = agree(renamed, expected, outcome=outcome, action="sent == 'walk'", available="available & day < 10")
        assert "while unavailable" not in said
    assert not agree(LOG.rename(columns={"outcome": "x - z"}), outcome="x - z")
    agree(LOG.assign(post=LOG.outcome + LOG.z), outcome="post - z")


def test_the_lag_of_a_later_outcome_never_follows_the_decision():
    opened = Source(LOG, {"outcome": "lead(steps, 2)"}, [])
    expected = LOG.groupby("participant").steps.shift().where(LOG.decision > 2)
    np.testing.assert_array_equal(opened.variable("lag(outcome)"), expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outcome": "log(steps - 50)"}, "not a finite number"),
        ({"outcome": "log(stepz)"}, "Did you mean 'steps'"),
        ({"outcome": "step-count"}, "no column 'step-count'"),
        ({"outcome": "log(steps", }, "as an expression for --outcome"),
        ({"outcome": "log(steps)", "controls": "steps"}, "'steps' is the outcome"),
        ({"outcome": "lead(steps, 0)"}, "whole number of decisions"),
        ({"controls": "lead(z)"}, "only a log's outcome"),
        ({"available": "lead(available)"}, "only a log's outcome"),
        ({"moderators": "hour"}, "if --time names timestamps"),
    ],
)  # fmt: skip
def test_an_expression_is_refused_with_the_cause(options, words):
    assert words in refusal(LOG, **options)


def test_lags_over_gaps_are_counted():
    log = LOG.assign(available=1, action=LOG.index % 3 % 2, outcome=LOG.outcome.mask(LOG.decision == 20))
    said = analyze(log.query("decision not in (5, 6)"), controls="lag(x) + lag(outcome) + lag(action)").warnings
    counts = {each.split()[0]: each.split(", in ")[1].split()[0] for each in said if "over a gap" in each}
    assert counts == {"lag(x)": "12", "lag(action)": "12", "lag(outcome)": "24"}
    assert not any("gap" in each for each in analyze(LOG, controls="lag(x) + lag(outcome)").warnings)


ARMS = pd.read_csv(DATA / "exports" / "named_arms.csv")
NUMBERED = ARMS.assign(action=ARMS.action.map({"none": 0, "walk": 1, "stand": 2}), prob=0.35, prob_2=0.25)
STUDY = {"trial": {"participants": 12, "days": 42}, "effect": {}, "outcome": {"sd": 1}}
STUDY |= {"arm": {"walk": {"coefficients": [1]}, "stand": {"coefficients": [1]}}}


@pytest.mark.parametrize(
    ("log", "options"),
    [
        (ARMS, {"untreated": "none", "prob": {"walk": 0.35, "stand": 0.25}}),
        (ARMS.assign(p=0.25), {"prob": ["none=0.4", "walk=0.35", "stand=0.25"], "untreated": "none"}),
        (ARMS.assign(p=0.25), {"prob": ["stand=p", "walk=0.35"], "study": STUDY}),
        (NUMBERED, {"study": STUDY}),
        (NUMBERED, {"prob": ["stand=prob_2", "walk=prob"], "study": STUDY}),
        (NUMBERED.assign(action=ARMS.action.replace("none", "control")), {"study": STUDY}),
        (ARMS.assign(prob_walk=0.35, prob_stand=0.25), {"study": STUDY}),
    ],
)
def test_arms_by_name(log, options):
    expected = analyze(NUMBERED, prob=["prob", "prob_2"]).effects
    result = analyze(log, **options)
    np.testing.assert_allclose(result.effects.estimate, expected.estimate)
    assert (result.effects.term.tolist(), result.warnings) == (["walk: (Intercept)", "stand: (Intercept)"], ())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prob": 0.6}, "Say which is the control with --untreated"),
        ({"prob": 0.6, "untreated": "none"}, "Give each one's probability"),
        ({"prob": [0.35, 0.25], "untreated": "none"}, "Give each one's probability"),
        ({"prob": {"walk": 0.6}, "untreated": "None"}, "Did you mean 'none'"),
        ({"prob": {"walk": 0.35, "stnd": 0.25}, "untreated": "none"}, "is 'stand' in"),
        ({"prob": {"walk": 0.7, "stand": 0.5}, "untreated": "none"}, "sum to more than 1"),
        ({"prob": {"walk": 0.3, "run": 0.3}, "study": STUDY}, "the study's treatments are walk, stand"),
    ],
)
def test_arms_are_refused_with_the_cause(options, words):
    assert words in refusal(ARMS, controls="1", **options)


def test_an_expression_does_not_hide_a_code_for_missing():
    log = LOG.assign(mood=(LOG.steps % 7 + 1).mask(LOG.index % 20 == 0, 99))
    assert "'mood' is 99 in" in analyze(log, outcome="mood > 4").warnings[0]
    expected = analyze(log.assign(outcome=log.mood.mask(log.mood == 99)), **MODEL).effects
    assert "99 in" not in agree(log, expected, outcome="ifelse(mood == 99, NA, mood)")


def test_the_previous_arm_by_name():
    named = analyze(ARMS, prob={"walk": 0.35, "stand": 0.25}, moderators="I(lag(action) == 'stand')")
    numbered = analyze(NUMBERED, prob=[0.35, 0.25], moderators="I(lag(action) == 2)")
    np.testing.assert_allclose(named.effects.estimate, numbered.effects.estimate)


def test_an_arm_in_two_spellings():
    typed = LOG.action.map({0: "none", 1: "walk"}).mask(LOG.index == 1, "Walk.")
    assert "If they are one arm, correct 1 row (row 2)" in refusal(LOG.assign(action=typed), untreated="none")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("days\xa0= 9", "no-break space"),
        ("days = 9\u200b", "zero width space"),
        ("days = –9", "plain hyphen"),
        ("availability = “1”", "straight quotes"),
        ("dropout = 0,3", "as in 0.25"),
        ("participants = 9", "each key once"),
        ("availability = day", "double quotes"),
    ],
)
def test_a_study_files_stray_mark_is_named(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        load_study(written(tmp_path, f"# “a\xa0note”\n[trial]\nparticipants = 8\n{line}\n", "study.toml"))
