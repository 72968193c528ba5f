"""What one browser tab holds, and its screens share: the study, its pilot, its closed form and its plans."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from htmltools import Tag
from shiny import Session, reactive

from powerbandit import InputError, closed_form, load_study
from powerbandit.app.background import Latest
from powerbandit.app.draft import Draft, Fault
from powerbandit.app.faults import locate
from powerbandit.app.fields import Tables
from powerbandit.app.figures import figures
from powerbandit.app.form import Form
from powerbandit.app.jobs import Finished
from powerbandit.app.log_fields import log_section
from powerbandit.app.reloads import Pages
from powerbandit.app.study_fields import BLANK, study_sections
from powerbandit.app.study_file import StudyFile, confined, pilot_name
from powerbandit.app.uploads import TOO_LARGE


@dataclass(frozen=True)
class UploadedLog:
    """An uploaded log, and its columns once they could be read."""

    path: Path
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Snapshot:
    """A study as it stood, with all that is needed to open it again."""

    tables: dict[str, Any]
    file: StudyFile
    pilot: UploadedLog | None = None

    def runnable(self) -> dict[str, Any]:
        return confined(self.tables, self.pilot.path if self.pilot else None)

    def same_study(self, other: "Snapshot") -> bool:
        return self.tables == other.tables and ("pilot" not in self.tables or self.pilot == other.pilot)

    def text(self) -> str:
        return self.file.text(self.tables)

    def files(self) -> list[str]:
        """Those that a command needs."""
        return [self.file.name, *([self.tables["pilot"]["file"]] if "pilot" in self.tables else [])]

    def draft(self) -> Draft:
        columns = self.pilot.columns if self.pilot else ()
        pilot = (log_section("pilot", columns, needs_time=True),) if self.pilot and "pilot" in self.tables else ()
        return Draft((*study_sections(self.tables), *pilot), self.tables)


@dataclass(frozen=True)
class PlanRequest:
    study: Snapshot
    options: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Solved:
    design: Any
    figures: list[Tag]


@dataclass(frozen=True)
class Kept:
    """A design to compare."""

    study: Snapshot
    design: dict[str, Any]
    """The closed form's JSON."""


@dataclass(frozen=True)
class Work:
    """What outlasts a reload."""

    draft: Draft
    file: StudyFile
    pilot: UploadedLog | None = None
    plans: tuple[Finished[PlanRequest], ...] = ()
    kept: dict[str, Kept] = field(default_factory=dict)


_PAGES = Pages[Work]()


def blank() -> Snapshot:
    return Snapshot(copy.deepcopy(BLANK), StudyFile())


def solve(study: Tables) -> Solved:
    design = closed_form(study)
    return Solved(design, figures(design, study))


class Workspace:
    def __init__(self, session: Session) -> None:
        with reactive.isolate():
            secret = session.input.this_page()
            page = _PAGES.open(secret, session.input.earlier_page())
        session.on_ended(lambda: _PAGES.close(secret, page))
        work = page.work or Work(blank().draft(), StudyFile())
        self.session, self.folder = session, page.folder
        self.form = Form("study", work.draft, session)
        self.file = reactive.value(work.file)
        self.pilot = reactive.value[UploadedLog | None](work.pilot)
        self.pilot_fault = reactive.value[Fault | None](None)
        self.plans, self.kept = reactive.value(work.plans), reactive.value(work.kept)
        self.study = reactive.calc(lambda: Snapshot(self.form.draft().tables, self.file(), self.pilot()))
        self._checked = reactive.calc(self._check)
        self.solved = Latest(self.runnable, solve)
        self.faults = reactive.calc(self._faults)
        self.form.show_faults(self.faults)

        @reactive.effect
        def _remember() -> None:
            page.work = Work(self.form.draft(), self.file(), self.pilot(), self.plans(), self.kept())

    def open(self, study: Snapshot) -> None:
        """A pilot is held only for a study that names it."""
        if study.pilot and study.pilot.path.name != pilot_name(study.tables):
            study = replace(study, pilot=None)
        self.file.set(study.file)
        self.pilot.set(study.pilot)
        self.form.replace(study.draft())

    def runnable(self) -> dict[str, Any] | None:
        """The study as the library may have it, or None while the form is not ready."""
        checked = self._checked()
        return checked if isinstance(checked, dict) else None

    def obstacle(self) -> Tag | None:
        return self.form.obstacle(self.faults())

    def plan_for(self, study: Snapshot) -> Finished[PlanRequest] | None:
        return next((plan for plan in reversed(self.plans()) if plan.request.study.same_study(study)), None)

    def fault(self, message: str, draft: Draft) -> Fault:
        return locate(self.folder.without_paths(message), draft)

    def on_upload(self, id: str, receive: Callable[[Path], None], problem: reactive.Value[str | None]) -> None:
        """Pass each file from the `file_button` of this id to `receive`. `problem` says why one was refused."""

        @reactive.effect
        @reactive.event(self.session.input[id])
        def _received() -> None:
            try:
                problem.set(None)
                receive(self.folder.receive(self.session.input[id]()[0]))
            except InputError as error:
                problem.set(f"The file was not opened. {self.folder.without_paths(str(error))}")

        @reactive.effect
        @reactive.event(self.session.input[f"{id}_too_large"])
        def _too_large() -> None:
            problem.set(TOO_LARGE)

    def _check(self) -> dict[str, Any] | list[Fault]:
        draft = self.form.draft()
        if draft.faults() or draft.unanswered():
            return draft.faults()
        try:
            load_study(study := self.study().runnable())
        except InputError as error:
            return [self.fault(str(error), draft)]
        return study

    def _faults(self) -> list[Fault]:
        if not self.form.draft().faults() and (fault := self.pilot_fault()):
            return [fault]
        if isinstance(checked := self._checked(), list):
            return checked
        answer = self.solved.current()
        return [self.fault(answer.error, self.form.draft())] if answer and answer.error else []
