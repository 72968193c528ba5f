"""Long work: starting it in a worker, following it on the page, and cancelling it."""

import json
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from htmltools import Tag, TagList, tags
from shiny import Session, reactive, render, ui

from powerbandit.app.processes import start_python
from powerbandit.app.widgets import button

POLL_SECONDS = 0.25
Request = TypeVar("Request")


class BackgroundCall:
    """A call of a public function, whose result is saved in `folder`."""

    def __init__(self, function: str, arguments: dict[str, Any], folder: Path) -> None:
        self.folder, self.started = folder, time.monotonic()
        self.reported: dict[str, Any] = {"progress": ("Preparing", 0, 0)}
        request = json.dumps({"function": function, "arguments": arguments, "folder": str(folder)})
        self._process = start_python("-P", "-m", "powerbandit.app.worker", stdout=subprocess.PIPE)
        threading.Thread(target=self._follow, args=(request,), daemon=True).start()

    def _follow(self, request: str) -> None:
        with suppress(OSError, ValueError), self._process as process:
            assert process.stdin and process.stdout
            process.stdin.write(f"{request}\n".encode())
            process.stdin.flush()
            for line in process.stdout:
                self.reported = self.reported | json.loads(line)
        if not self.finished:
            self.reported = {"error": "The work stopped unexpectedly. The terminal that runs the app may say why."}

    @property
    def finished(self) -> bool:
        return "result" in self.reported or "error" in self.reported

    def cancel(self) -> None:
        self._process.kill()


@dataclass(frozen=True, eq=False)
class Finished(Generic[Request]):
    request: Request
    """What the screen held when the work began."""
    result: dict[str, Any]
    """As the command's `--json` prints it."""
    folder: Path

    def read(self, name: str) -> str:
        return (self.folder / name).read_bytes().decode()


def controls(name: str, label: str, *others: Tag) -> TagList:
    """The button that starts the work, and the places for Cancel and for the progress."""
    start = button(label, f"{name}_start", style="btn btn-primary", id=f"{name}-start")
    buttons = tags.div(start, *others, class_="buttons")
    return TagList(buttons, ui.output_ui(f"{name}_progress"), ui.output_ui(f"{name}_stop"))


class Runner(Generic[Request]):
    """At most one job at a time, behind a screen's `controls`."""

    def __init__(self, name: str, session: Session, on_result: Callable[[Finished[Request]], object]) -> None:
        self.running = reactive.value[tuple[BackgroundCall, Request] | None](None)
        self.failure = reactive.value[tuple[str, Request] | None](None)
        self._cancelled = reactive.value(False)
        session.on_ended(self._cancel)

        @reactive.effect
        def _collect() -> None:
            if (running := self.running()) is None:
                return
            job, request = running
            if not job.finished:
                reactive.invalidate_later(POLL_SECONDS / 2)
                return
            with reactive.isolate():
                self.running.set(None)
                if "result" in job.reported:
                    on_result(Finished(request, job.reported["result"], job.folder))
                else:
                    self.failure.set((job.reported["error"], request))

        @reactive.effect
        @reactive.event(session.input[f"{name}_cancel"])
        def _on_cancel() -> None:
            self._cancel()
            self.running.set(None)
            self._cancelled.set(True)

        @session.output(id=f"{name}_stop")
        @render.ui
        def _stop() -> Tag | None:
            return button("Cancel", f"{name}_cancel", data_then=f"{name}-start") if self.running() else None

        @session.output(id=f"{name}_progress")
        @render.ui
        def _progress() -> Tag | None:
            if (running := self.running()) is None:
                return tags.p("Cancelled.", class_="progress-note") if self._cancelled() else None
            reactive.invalidate_later(POLL_SECONDS)
            return _progress_bar(running[0])

    def start(self, function: str, arguments: dict[str, Any], folder: Path, request: Request) -> None:
        self._cancel()
        self._cancelled.set(False)
        self.failure.set(None)
        self.running.set((BackgroundCall(function, arguments, folder), request))

    def _cancel(self) -> None:
        with reactive.isolate():
            if running := self.running():
                running[0].cancel()


def _progress_bar(job: BackgroundCall) -> Tag:
    stage, done, total = job.reported.get("progress", ("Finishing", 0, 0))
    minutes, seconds = divmod(int(time.monotonic() - job.started), 60)
    count = f": {done:,} of {total:,}" if total else ""
    return tags.div(
        tags.progress(value=done if total else None, max=total or None, aria_label=stage),
        tags.p(f"{stage}{count}", tags.span(f"{minutes}:{seconds:02}")),
        class_="progress-note",
        aria_live="off",
    )
