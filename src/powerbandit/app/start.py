"""Where a design starts: a blank form, an example, a study file, or its text."""

from dataclasses import replace
from pathlib import Path

from htmltools import Tag, TagList, tags
from shiny import Inputs, reactive, render, ui

from powerbandit import InputError
from powerbandit.app import study_file
from powerbandit.app.examples import description, examples
from powerbandit.app.widgets import button, error_notice, file_button
from powerbandit.app.workspace import Snapshot, Workspace, blank


def toolbar() -> TagList:
    entries = (
        tags.li(button(TagList(tags.b(name), tags.span(description(path))), "example", name, "dropdown-item"))
        for name, path in examples().items()
    )
    opener = tags.button(
        "An example", id="examples", type="button", class_="btn btn-default dropdown-toggle", data_bs_toggle="dropdown"
    )
    bar = tags.div(
        tags.span("Start from", class_="lead-in"),
        tags.div(opener, tags.ul(*entries, class_="dropdown-menu"), class_="dropdown"),
        file_button("study_upload", "A study file"),
        button("A blank form", "blank"),
        ui.output_ui("opened", aria_live="polite"),
        class_="toolbar",
    )
    return TagList(bar, ui.output_ui("open_problem"))


def text_editor() -> Tag:
    return tags.details(
        tags.summary(tags.h2("The study file as text")),
        tags.p("Every key is here, also any that the form does not ask about.", class_="hint"),
        ui.output_ui("study_text"),
        ui.output_ui("text_problem"),
        button("Apply the text", "apply_text", data_with="study-text"),
        class_="panel",
    )


def connect(input: Inputs, space: Workspace) -> None:
    problem, text_fault = reactive.value[str | None](None), reactive.value[str | None](None)
    earlier = reactive.value[tuple[str, Snapshot] | None](None)

    def start(study: Snapshot, name: str) -> None:
        problem.set(None)
        earlier.set((name, space.study()))
        space.open(study)

    def open_file(path: Path) -> None:
        file, tables = study_file.read(path)
        start(Snapshot(tables, file, space.pilot()), path.name)

    space.on_upload("study_upload", open_file, problem)

    @reactive.effect
    @reactive.event(input.example)
    def _example() -> None:
        open_file(examples()[input.example()])

    @reactive.effect
    @reactive.event(input.blank)
    def _blank() -> None:
        start(blank(), "a blank form")

    @reactive.effect
    @reactive.event(input.undo)
    def _undo() -> None:
        if before := earlier():
            space.open(before[1])
            earlier.set(None)

    @reactive.effect
    @reactive.event(input.apply_text)
    def _apply_text() -> None:
        try:
            tables, study = study_file.parse(text := input.apply_text()["text"]), space.study()
        except InputError as error:
            text_fault.set(str(error))
        else:
            text_fault.set(None)
            space.open(replace(study, tables=tables, file=replace(study.file, source=text)))

    @render.ui
    def opened() -> Tag | None:
        if (before := earlier()) is None:
            return None
        undo = None if before[1] == blank() else button("Undo", "undo", style="link", data_then="examples")
        return tags.span(f"Opened {before[0]}. ", undo, class_="hint")

    @render.ui
    def open_problem() -> Tag | None:
        return error_notice(problem())

    @render.ui
    def text_problem() -> Tag | None:
        return error_notice(text_fault())

    @render.ui
    def study_text() -> Tag:
        return tags.textarea(
            space.study().text(),
            id="study-text",
            rows=18,
            class_="form-control code",
            aria_label="The study file",
            spellcheck="false",
            data_shiny_no_bind_input=True,
        )
