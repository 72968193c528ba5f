"""The app as a trial team uses it, in Chromium."""

import json
import shlex
import shutil
import tomllib

import pandas as pd
import pytest
from app_support import download, field, open_example, press, show
from playwright.sync_api import expect
from support import DATA, EXAMPLES, ROOT, protocol_for, run_json

import powerbandit
from powerbandit.app.uploads import MAX_UPLOAD_BYTES
from powerbandit.app.widgets import bounds_text

HEARTSTEPS = ROOT.parent / "shared" / "reference" / "heartsteps.csv"
MARKUP = "<img src=x onerror=alert(1)>"


def repeat(page, folder):
    """Run the command that the screen shows."""
    program, *arguments = shlex.split(page.locator(".command code:visible").inner_text())
    assert program == "powerbandit"
    return run_json(*arguments, cwd=folder)


def fault_beside(page, label):
    return field(page, label).locator("..").locator(".fault")


@pytest.mark.slow
def test_from_a_pilot_to_a_protocol(app, tmp_path):
    show(app, "Pilot")
    if HEARTSTEPS.exists():
        app.get_by_label("Upload a pilot").set_input_files(HEARTSTEPS)
        for label, column in {
            "Decision or time": "decision.index.nogap",
            "Day in the study": "study.day.nogap",
            "Outcome": "jbsteps30.log",
            "Probability of treatment": "The same at every decision",
        }.items():
            field(app, label).select_option(label=column)
        field(app, "That probability").fill("0.6")
        expect(app.locator("#pilot_summary")).to_contain_text("6,061")
    app.get_by_label("Upload a pilot").set_input_files(log := DATA / "adaptive.csv")
    expect(field(app, "Participant")).to_have_value("id")
    field(app, "Decision or time").select_option("day")
    expect(app.locator("#pilot_summary")).to_contain_text("745")

    press(app, "Finish the design")
    answers = {"Participants": "60", "Days for each": "20", "What the effect depends on": "1 + stress"}
    answers |= {"What predicts the outcome": "1 + stress"}
    for label, text in answers.items():
        field(app, label).fill(text)
    expect(app.locator("#design_answer")).to_contain_text("Power with 60")
    press(app, "Check by simulation")
    field(app, "Simulated trials").fill("20")
    press(app, "Run the plan")
    expect(app.frame_locator("#plan_report iframe").locator("h1")).to_contain_text("60 participants", timeout=280_000)

    protocol = json.loads(download(app, "Protocol", tmp_path).read_text())
    assert "60 participants" in download(app, "Report", tmp_path).read_text()
    study = tomllib.loads(download(app, "Study file", tmp_path).read_text())
    assert (study["format"], protocol["policy"]["name"]) == (3, "hierarchical_thompson")
    assert powerbandit.load_study(study).analysis.test == "rerandomization"
    shutil.copy(log, tmp_path)
    repeated = repeat(app, tmp_path)
    assert (repeated["pi_min"], repeated["pi_max"]) == (protocol["pi_min"], protocol["pi_max"])
    assert json.loads((tmp_path / "plan" / "protocol.json").read_text()) == protocol
    show(app, "Design")
    by_formula = repeat(app, tmp_path)
    expect(app.locator(".solved")).to_contain_text(bounds_text(by_formula))


@pytest.mark.slow
def test_a_log_is_analysed(app, tmp_path):
    frame = pd.read_csv(DATA / "adaptive.csv").rename(columns={"outcome": MARKUP})
    frame.to_excel(log := tmp_path / "my trial.xlsx", index=False)
    show(app, "Analyse")
    app.get_by_label("Upload the log").set_input_files(log)
    field(app, "Decision or time").select_option("day")
    field(app, "Outcome").select_option(MARKUP)
    field(app, "What the effect depends on").fill("day + place")
    field(app, "Estimator").select_option("wcls")
    app.get_by_text("Groups, missing outcomes").click()
    field(app, "Contrasts").fill("day 10 = 1, 10, 0, 0")
    press(app, "Analyse the log")
    report = app.frame_locator("#analysis_result iframe")
    expect(report.locator("h1")).to_contain_text(MARKUP)
    expect(report.get_by_role("img", name="The effect over time")).to_be_visible()
    expect(report.get_by_role("img", name="The probability of treatment over time")).to_be_visible()
    expect(app.locator("#analysis_result")).to_contain_text("Of 940 rows, 745 were available")
    assert app.locator("img[src=x]").count() == 0

    effects, repeated = pd.read_csv(download(app, "Download the effects", tmp_path)), repeat(app, tmp_path)
    assert (repeated["estimator"], list(effects.term)[-1]) == ("wcls", "day 10")
    assert list(effects.estimate) == pytest.approx(
        [row["estimate"] for row in repeated["effects"] + repeated["contrasts"]]
    )
    assert (
        download(app, "Download the report", tmp_path).read_text() == (tmp_path / "analysis/analysis.html").read_text()
    )
    field(app, "What the effect depends on").fill("day")
    expect(app.locator("#analysis_result")).to_contain_text("The form has changed")


@pytest.mark.slow
def test_a_pilot_with_named_arms_sizes_a_contrast(app, tmp_path):
    show(app, "Pilot")
    app.get_by_label("Upload a pilot").set_input_files(log := DATA / "exports" / "named_arms.csv")
    field(app, "Probability of treatment").select_option(label="One for each of several treatments")
    field(app, "Each treatment's probability").fill("walk = 0.35\nstand = 25%")
    app.get_by_text("Times, named arms").click()
    field(app, "Name of no treatment").fill("none")
    expect(app.locator("#pilot_summary")).to_contain_text("stand: (Intercept)")
    press(app, "Give the design these arms")
    expect(app.locator("#pilot_summary")).to_contain_text("The pilot's, for walk and stand")
    press(app, "Finish the design")
    field(app, "What is compared").select_option(label="A comparison that I write")
    for label, text in {"That comparison": "stand - walk", "Participants": "90", "Days for each": "30"}.items():
        field(app, label).fill(text)
    expect(app.locator(".solved")).to_contain_text("Power with 90")
    expect(app.locator(".solved")).to_contain_text("Sized to compare stand against walk.")
    study = tomllib.loads(download(app, "Download the study file", tmp_path).read_text())
    assert (study["analysis"]["contrast"], study["pilot"]["prob"]) == ("stand - walk", {"walk": 0.35, "stand": 0.25})
    shutil.copy(log, tmp_path)
    expect(app.locator(".solved")).to_contain_text(bounds_text(repeat(app, tmp_path)))


@pytest.mark.slow
def test_a_protocol_supplies_the_analysis(app, tmp_path):
    study = powerbandit.load_study(EXAMPLES / "three_arms.toml", {"trial.days": 10})
    (protocol := tmp_path / "protocol.json").write_text(protocol_for(study).text())
    (logs,) = powerbandit.simulate(study, pi_min=0.2, trials=1, collect=lambda logs: logs).collected
    logs.frame().to_csv(log := tmp_path / "log.csv", index=False)
    show(app, "Analyse")
    app.get_by_label("Upload a protocol").set_input_files(protocol)
    expect(app.locator("#protocol_held")).to_contain_text("protocol.json")
    app.get_by_label("Upload the log").set_input_files(log)
    expect(field(app, "What the effect depends on")).to_have_attribute("placeholder", "as planned")
    app.get_by_text("Groups, missing outcomes").click()
    field(app, "Replays").fill("99")
    press(app, "Analyse the log")
    expect(app.frame_locator("#analysis_result iframe").locator("body")).to_contain_text("breathe: stress")
    assert repeat(app, tmp_path)["rerandomization"]["replays"] == 99
    assert (
        download(app, "Download the report", tmp_path).read_text() == (tmp_path / "analysis/analysis.html").read_text()
    )


@pytest.mark.slow
def test_a_bad_log_is_refused_and_the_page_goes_on(app, tmp_path):
    show(app, "Analyse")
    with (large := tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_UPLOAD_BYTES + 1)
    app.get_by_label("Upload the log").set_input_files(large)
    expect(app.locator("#upload_problem")).to_contain_text("larger than 200 MB")

    (damaged := tmp_path / "damaged.xlsx").write_text("not a workbook")
    app.get_by_label("Upload the log").set_input_files(damaged)
    expect(app.locator("#analysis_obstacle")).to_contain_text("Cannot read 'damaged.xlsx'")

    frame = pd.read_csv(DATA / "adaptive.csv")
    frame.assign(prob=100 * frame.prob).to_csv(percentages := tmp_path / "log.csv", index=False)
    app.get_by_label("Upload the log").set_input_files(percentages)
    field(app, "Probability of treatment").wait_for()
    press(app, "Analyse the log")
    expect(fault_beside(app, "Probability of treatment")).to_contain_text("outside 0 to 1 in 745 rows")
    expect(app.locator("iframe")).to_have_count(0)


@pytest.mark.slow
def test_errors_show_beside_their_fields_and_hide_the_answer(app):
    open_example(app, "secondary")
    for label, wrong, right, words in (
        ("Participants", "fifty", "50", "not a number"),
        ("Power wanted", "80", "80%", "less than or equal to 0.999"),
        ("What predicts the outcome", "1 + plaec", "1 + place", "Did you mean 'place'"),
    ):
        field(app, label).fill(wrong)
        expect(fault_beside(app, label)).to_contain_text(words)
        expect(app.locator(".figure-card:visible")).to_have_count(0)
        field(app, label).fill(right)
        expect(fault_beside(app, label)).to_be_empty()
    expect(app.locator(".solved").get_by_role("img")).to_have_count(3)


@pytest.mark.slow
def test_an_uploaded_study_keeps_its_text_reads_no_other_file_and_outlasts_a_reload(app, tmp_path):
    text = (
        f"# Our notes\n[trial]\nparticipants = 40  # funded\ndays = 30\n[effect]\n[pilot]\nid = 'id'\ntime = 'day'\n"
        f"file = '{DATA / 'adaptive.csv'}'\n[scenario.'{MARKUP}']\neffect_scale = 0.5\n"
    )
    (study := tmp_path / "ours.toml").write_text(text)
    assert powerbandit.closed_form(study).pilot.participants == 24
    app.get_by_label("A study file").set_input_files(study)
    expect(app.locator("#design_answer")).to_contain_text("Upload that log under Pilot")
    expect(app.locator("legend")).to_have_text(MARKUP)
    field(app, "Participants").fill("45")
    field(app, "Participants").blur()
    app.get_by_text("The study file as text").click()
    expect(app.locator("#study-text")).to_have_value(text.replace("= 40", "= 45"))
    assert download(app, "Download the study file", tmp_path / "out").read_text() == text.replace("= 40", "= 45")
    show(app, "Pilot")
    app.get_by_label("Upload a pilot").set_input_files(DATA / "adaptive.csv")
    expect(app.locator("#pilot_summary")).to_contain_text("745")

    show(app, "Design")
    press(app, "Keep to compare")
    expect(app.get_by_text("Kept as design A")).to_be_visible()
    app.on("dialog", lambda dialog: dialog.accept())
    for _ in range(2):
        app.reload()
        expect(app.locator(".solved")).to_contain_text("Power with 45")
    assert download(app, "Download the study file", tmp_path / "again").read_text().startswith("# Our notes")
    show(app, "Compare")
    expect(app.get_by_role("columnheader", name="Design A")).to_be_visible()
    with app.context.browser.new_page() as other:
        other.goto(app.url)
        expect(field(other, "Participants")).to_have_value("")


@pytest.mark.slow
def test_designs_are_compared_while_a_plan_runs_until_it_is_cancelled(app, tmp_path):
    open_example(app, "mobile")
    press(app, "Keep to compare")
    press(app, "Check by simulation")
    field(app, "Simulated trials").fill("1000000")
    press(app, "Run the plan")
    expect(app.get_by_role("progressbar")).to_be_visible()
    show(app, "Design")
    field(app, "Participants").fill("31")
    press(app, "Keep to compare")
    show(app, "Compare")
    bounds = [
        powerbandit.closed_form(powerbandit.load_study(EXAMPLES / "mobile.toml", {"trial.participants": n}))
        for n in (20, 31)
    ]
    row = app.get_by_role("row").filter(has=app.get_by_role("rowheader", name="Bounds")).first
    expect(row.get_by_role("cell")).to_have_text([bounds_text(each.to_dict()) for each in bounds])
    assert powerbandit.load_study(download(app, "Download design B", tmp_path)).trial.participants == 31
    show(app, "Plan")
    press(app, "Cancel")
    expect(app.locator("#plan_progress")).to_have_text("Cancelled.")
    show(app, "Compare")
    press(app, "Open design A")
    expect(field(app, "Participants")).to_have_value("20")


@pytest.mark.slow
def test_a_design_by_keyboard_alone(app):
    def tab_to(target):
        for _ in range(80):
            app.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return
        pytest.fail(f"Tab never reached {target}")

    for label, text in {
        "Participants": "40",
        "Days for each": "60",
        "Standard deviation": "1",
        "Average effect": ".2",
    }.items():
        tab_to(field(app, label))
        app.keyboard.type(text)
    tab_to(field(app, "Name of a new context"))
    app.keyboard.type("stress\n")
    expect(app.locator("legend")).to_have_text("stress")
    expect(field(app, "Name of a new context")).to_be_focused()
    expect(app.locator(".solved")).to_contain_text("Power with 40")
    tab_to(app.get_by_role("button", name="Check by simulation"))
    app.keyboard.press("Enter")
    app.keyboard.press("ArrowRight")
    expect(app.get_by_role("heading", name="Designs side by side")).to_be_visible()
