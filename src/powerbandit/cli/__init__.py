"""The `powerbandit` command. Each command imports what it needs when it runs, so `--help` is quick."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Annotated

import typer

import powerbandit
from powerbandit.cli import analysis, live, manage, planning
from powerbandit.cli.app import app as browser_app
from powerbandit.errors import InputError
from powerbandit.files import discard_unfinished

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS: list[Callable[..., None]] = [
    *(planning.init, planning.design, planning.simulate, planning.plan, planning.tune, planning.sweep),
    *(live.rehearse, live.serve, manage.manage, live.export, live.audit, live.backup),
    *(analysis.analyze, analysis.evaluate, planning.reproduce),
]
for _command in (*_COMMANDS, browser_app):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"powerbandit {powerbandit.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Plan, simulate, run and analyse a micro-randomized trial that personalizes treatment and keeps its power."""


def _interrupted(number: int, frame: FrameType | None) -> None:
    """Stop now. An exception could be swallowed by the compiler, or wait on a busy thread."""
    discard_unfinished()
    os.write(2, b"\x1b[?25h\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
    os._exit(128 + number)


def run(arguments: Sequence[str] | None = None) -> None:
    """Run one command, by default the process's own, and exit with its status."""
    warnings.filterwarnings("ignore", category=UserWarning, module="powerbandit")  # `show` prints them plainly
    try:
        app(arguments, prog_name="powerbandit")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and the trials have their own threads
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may lack a level's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGINT, _interrupted)
    signal.signal(signal.SIGTERM, _interrupted)
    run()
