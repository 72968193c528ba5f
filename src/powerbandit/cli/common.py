"""Options and output that the commands share."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import powerbandit
from powerbandit.errors import InputError

if TYPE_CHECKING:
    from powerbandit.results import Result
    from powerbandit.study.spec import Study

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a study key. Repeatable.")
]
Trials = Annotated[int, typer.Option(help="Number of simulated trials.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result, for any --jobs.")]
Jobs = Annotated[int | None, typer.Option(help="Threads. By default, one for each core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")]


def show(result: "Result", as_json: bool, *, closing: str = "", **extra: Any) -> None:
    """Print a result, with its warnings on standard error. `extra` joins the JSON; `closing` ends the text."""
    for warning in result.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        print(json.dumps(result.to_dict() | extra, allow_nan=False))
    else:
        print(f"{result}\n\n{closing}".rstrip())


def show_saved(result: Any, as_json: bool, folder: Path | None) -> None:
    paths = [str(path) for path in powerbandit.save(result, folder)] if folder else []
    show(result, as_json, closing=f"Wrote {' and '.join(paths)}." if paths else "", files=paths)


def read_study(path: Path, settings: list[str] | None) -> "Study":
    from powerbandit.study.load import load_study, parse_changes

    return load_study(path, parse_changes(settings))


def parse_numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        raise InputError(
            f"Cannot read {option} '{text}'. Give numbers with commas between them, as in 1,0.5."
        ) from None


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A function of (stage, done, total) that draws a bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():  # a disabled bar prints an empty line in older versions of Rich
        yield lambda stage, done, total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Preparing", total=None)
        yield lambda stage, done, total: bar.update(task, description=stage, completed=done, total=total)
