"""The Analyse screen: a trial's log, its protocol if it has one, and the effect of treatment."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from htmltools import Tag, TagChild, TagList, tags
from shiny import Inputs, reactive, render, ui

from powerbandit import load_study
from powerbandit.app.analysis_fields import OF_A_PROTOCOL, arguments, flags, sections
from powerbandit.app.columns import FORMATS, follow_columns
from powerbandit.app.draft import Draft, Fault
from powerbandit.app.fields import Section, Tables
from powerbandit.app.form import Form
from powerbandit.app.jobs import Finished, Runner, controls
from powerbandit.app.log_fields import guess_columns
from powerbandit.app.study_file import confined
from powerbandit.app.uploads import LIMIT, file_name
from powerbandit.app.widgets import button, command, command_line, downloads, error_notice, file_button, notice, report
from powerbandit.app.workspace import UploadedLog, Workspace

NO_PILOT = "The study file takes values from a pilot's log. Upload its protocol instead, which holds them."


@dataclass(frozen=True)
class UploadedProtocol:
    """An uploaded protocol or study file."""

    path: Path
    source: str | dict[str, Any]
    """What `analyze` is given. It names no file outside the upload's own folder."""
    pilot: dict[str, Any]
    """Which column was which in its pilot."""
    is_planned: bool
    """Whether it is a protocol, with bounds and a checksum that `source` may lack."""


@dataclass(frozen=True)
class AnalysisRequest:
    log: Path
    protocol: UploadedProtocol | None
    arguments: dict[str, Any]


def read_protocol(path: Path) -> UploadedProtocol:
    tables = load_study(path).to_dict()
    named = Path(tables["pilot"]["file"]) if "pilot" in tables else None
    beside = path.parent / file_name(str(named)) if named else None
    safe = confined(tables, beside)
    is_json = re.match(rb"[\s\0\x80-\xff]*{", path.read_bytes()) is not None  # in any encoding; a study file is TOML
    return UploadedProtocol(path, str(path) if named == beside else safe, tables.get("pilot", {}), is_json)


def screen() -> Tag:
    uploads = tags.section(
        tags.h2("The trial's files"),
        tags.div(file_button("log_upload", "Upload the log"), ui.output_ui("log_held"), class_="buttons"),
        tags.p(f"One row for each decision. {FORMATS}, up to {LIMIT}. It stays on this computer.", class_="hint"),
        tags.div(file_button("protocol_upload", "Upload a protocol"), ui.output_ui("protocol_held"), class_="buttons"),
        tags.p("If the trial has one. It supplies the planned analysis. A study file will also do.", class_="hint"),
        ui.output_ui("upload_problem"),
        class_="panel",
    )
    run = tags.div(controls("analysis", "Analyse the log"), ui.output_ui("analysis_obstacle"), class_="panel")
    side = tags.div(uploads, ui.output_ui("analysis_form", aria_live="off"), run)
    result = tags.section(ui.output_ui("analysis_result", aria_live="off"), id="effects", class_="panel", tabindex="-1")
    return tags.div(side, result, class_="split wide")


def connect(input: Inputs, space: Workspace) -> None:
    log, protocol = reactive.value[UploadedLog | None](None), reactive.value[UploadedProtocol | None](None)
    problem, done = reactive.value[str | None](None), reactive.value[Finished[AnalysisRequest] | None](None)
    form = Form("analysis", Draft((), {}), space.session)
    runner = Runner[AnalysisRequest]("analysis", space.session, done.set)

    def questions() -> tuple[Section, ...]:
        return sections(held.columns, planned=protocol() is not None) if (held := log()) else ()

    def hints() -> Tables:
        return held.pilot if (held := protocol()) else {}

    unreadable = follow_columns(space, form, "log", log, questions, hints)

    def open_log(path: Path) -> None:
        log.set(UploadedLog(path))
        done.set(None)
        form.replace(replace(form.draft().changed({("log",): None}), sections=questions()))

    def open_protocol(path: Path | None) -> None:
        protocol.set(read_protocol(path) if path else None)
        draft, held = form.draft(), log()
        chosen = guess_columns(held.columns if held else (), hints()) | draft.tables.get("log", {})
        model = {key: value for key, value in draft.tables.get("model", {}).items() if path or key not in OF_A_PROTOCOL}
        if not path and model.get("alternative") == "benefit":  # the protocol said which direction that is
            del model["alternative"]
        form.replace(replace(draft, sections=questions(), tables={"log": chosen, "model": model}))

    space.on_upload("log_upload", open_log, problem)
    space.on_upload("protocol_upload", open_protocol, problem)

    @reactive.effect
    @reactive.event(input.remove_protocol)
    def _remove_protocol() -> None:
        open_protocol(None)

    @reactive.calc
    def request() -> AnalysisRequest | None:
        draft, held = form.draft(), log()
        if held is None or not held.columns or draft.faults() or draft.unanswered():
            return None
        return AnalysisRequest(held.path, protocol(), arguments(draft.tables))

    @reactive.calc
    def faults() -> list[Fault]:
        if fault := unreadable():
            return [fault]
        if (failure := runner.failure()) is None or failure[1] != request():
            return form.draft().faults()
        return [space.fault(re.sub(r"Cannot open .*? Check the path\.", NO_PILOT, failure[0]), form.draft())]

    form.show_faults(faults)

    @reactive.effect
    @reactive.event(input.analysis_start)
    def _start() -> None:
        if asked := request():
            study = {"study": asked.protocol.source} if asked.protocol else {}
            study |= {"protocol": str(asked.protocol.path)} if asked.protocol and asked.protocol.is_planned else {}
            done.set(None)
            runner.start("analyze", {"data": str(asked.log), **study, **asked.arguments}, space.folder.new(), asked)

    @render.ui
    def log_held() -> Tag | None:
        return tags.b(held.path.name) if (held := log()) else None

    @render.ui
    def protocol_held() -> Tag | None:
        remove = button("Remove", "remove_protocol", style="link", data_then="protocol_upload")
        return tags.span(tags.b(held.path.name), " ", remove) if (held := protocol()) else None

    @render.ui
    def upload_problem() -> Tag | None:
        return error_notice(problem())

    @render.ui
    def analysis_form() -> TagList:
        return form.draw()

    @render.ui
    def analysis_obstacle() -> Tag | None:
        return form.obstacle(faults()) if log() else tags.p("Upload a log first.", class_="hint")

    @render.ui
    def analysis_result() -> TagChild:
        return _result(finished) if (finished := done()) else _introduction()

    @render.ui
    def analysis_stale() -> Tag | None:
        if (finished := done()) is None or finished.request == request():
            return None
        return notice("The form has changed since this result. Analyse the log again to update it.", kind="warning")

    def offer(id: str, name: str) -> None:
        @space.session.output(id=id)
        @render.download_button(filename=name)
        def _download() -> Iterator[str]:
            if finished := done():
                yield finished.read(name)

    offer("effects_file", "effects.csv")
    offer("analysis_file", "analysis.html")


def _introduction() -> TagList:
    return TagList(
        tags.h2("The effect of treatment"),
        tags.p(
            "The log is checked first: for repeated decisions, for probabilities that disagree with the treatments "
            "given, and for missing values. Then the effect is estimated and tested."
        ),
    )


def _result(finished: Finished[AnalysisRequest]) -> TagList:
    asked, result = finished.request, finished.result
    files = [asked.log.name, *([asked.protocol.path.name] if asked.protocol else [])]
    options = [*(("study", name) for name in files[1:]), *flags(asked.arguments), ("out", "analysis")]
    excluded = "{rows_excluded:,} were excluded, " if result["rows_excluded"] else ""
    words = "Of {rows_read:,} rows, " + excluded + "{rows_available:,} were available and {rows_used:,} were used."
    rows, count = words.format_map(result), len(result["warnings"])
    checks = {0: "The checks found nothing amiss.", 1: "The checks gave 1 warning, below."}.get(
        count, f"The checks gave {count} warnings, below."
    )
    return TagList(
        ui.output_ui("analysis_stale"),
        notice(tags.b(checks), " ", rows, kind="warning" if count else "good"),
        tags.span(data_arrive="effects"),
        downloads({"analysis_file": "Download the report", "effects_file": "Download the effects"}),
        command(command_line("analyze", files[0], flags=options), files),
        report(finished.read("analysis.html"), "The analysis"),
    )
