"""The Design screen: the study's form, and the closed form's answer as the form changes."""

import json
from collections.abc import Iterator
from typing import Any

from htmltools import Tag, TagList, tags
from shiny import Inputs, reactive, render, ui

from powerbandit import InputError
from powerbandit.app import start
from powerbandit.app.study_fields import STUDY
from powerbandit.app.widgets import bounds_text, button, card, command, command_line, percent, table, warnings
from powerbandit.app.workspace import Solved, Workspace

GROUPS = {group.table: group for section in STUDY for group in section.groups}
CAUTION = "The formula can be optimistic. Check the bounds by simulation before they go in a protocol."


def screen() -> TagList:
    actions = tags.div(
        button("Check by simulation", "screen", "Plan", "btn btn-primary"),
        button("Keep to compare", "keep"),
        ui.download_button("design_study", "Download the study file"),
        class_="buttons",
    )
    answer = tags.section(
        tags.h2("The answer by formula"),
        ui.output_ui("design_answer"),
        actions,
        ui.output_ui("design_command"),
        id="answer",
        class_="panel sticky",
        tabindex="-1",
    )
    skip = tags.button("Skip to the answer", type="button", class_="link visually-hidden-focusable", data_goto="answer")
    form = tags.div(skip, ui.output_ui("study_form", aria_live="off"), start.text_editor())
    return TagList(start.toolbar(), tags.div(form, answer, class_="split"))


def connect(input: Inputs, space: Workspace) -> None:
    start.connect(input, space)

    @render.ui
    def study_form() -> TagList:
        return space.form.draw(slice(len(STUDY)))

    @reactive.effect
    @reactive.event(input.add)
    def _add() -> None:
        try:
            space.form.replace(space.form.draft().added(GROUPS[input.add()["value"]], input.add()["text"].strip()))
        except InputError as error:
            ui.notification_show(tags.span(str(error)), type="warning")

    @reactive.effect
    @reactive.event(input.remove)
    def _remove() -> None:
        space.form.replace(space.form.draft().changed({tuple(json.loads(input.remove())): None}))

    @render.ui
    def design_answer() -> Tag | TagList:
        if obstacle := space.obstacle():
            return TagList(None if space.faults() else _welcome(), obstacle)
        last = space.solved.last()
        if last is None or last.value is None:
            return tags.p("Working it out…", class_="waiting")
        return tags.div(_answer(last.value), class_="solved" if space.solved.current() else "waiting")

    @render.ui
    def design_command() -> Tag | None:
        study = space.study()
        return None if space.obstacle() else command(command_line("design", study.file.name), study.files())

    @render.download_button(filename=lambda: space.file().name, media_type="application/toml")
    def design_study() -> Iterator[str]:
        yield space.study().text()


def _welcome() -> TagList:
    return TagList(
        tags.p(
            "A learner can give treatment more often where it helps. If it goes too far, the trial loses its power. "
            "Describe your trial, and this panel gives the ",
            tags.b("bounds"),
            " on the chance of treatment that keep the power, and the participants that you need.",
        ),
        tags.p("If you have a pilot's log, it can supply the outcome and the effect. ", _to_pilot()),
    )


def _to_pilot() -> Tag:
    return button("Upload one", "screen", "Pilot", "link")


def _answer(solved: Solved) -> TagList:
    design = solved.design
    result = design.to_dict()
    needed = "Too many" if design.participants_needed is None else f"{design.participants_needed:,}"
    fixed = f"At a fixed chance of {design.prob:.3g}"
    if design.cannot_answer:
        bounds = card("Bounds", "Not by formula", "Check by simulation to find them").add_class("bad")
    elif result["feasible"]:
        bounds = card("Bounds on the chance of treatment", bounds_text(result), "The learner is free within them")
    else:
        bounds = card("Bounds", "None", "No learner reaches the power").add_class("bad")
    cards = tags.div(
        bounds,
        card("Participants needed", needed, fixed),
        card(f"Power with {design.participants:,}", percent(design.power), fixed),
        class_="cards",
    )
    return TagList(
        cards,
        tags.p(f"Sized to compare {design.questions[design.binding]}.") if len(result["tests"]) == 1 else None,
        warnings(dict.fromkeys(filter(None, (design.cannot_answer, *design.warnings)))),
        tags.div(*solved.figures, class_="figures", aria_live="off"),
        _tests(result) if len(result["tests"]) > 1 else None,
        tags.p(CAUTION) if result["feasible"] and not design.cannot_answer else None,
    )


def _tests(result: dict[str, Any]) -> Tag:
    binding = result["binding"] if result["feasible"] else None
    rows = (
        (
            TagList(
                f"{test['test']} (sets the bounds)" if test["test"] == binding else test["test"],
                tags.div(result["questions"][test["test"]], class_="hint"),
            ),
            percent(None if result["cannot_answer"] else test["power_at_bounds"]),
            percent(test["power"]),
            "–" if test["participants_needed"] is None else f"{test['participants_needed']:,.0f}",
        )
        for test in result["tests"]
    )
    return table(("Test", "Power at the bounds", "At the fixed chance", "Participants needed"), rows, "numbers")
