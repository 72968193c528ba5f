"""The `powerbandit` command. Each command imports what it needs when it runs, so `--help` is quick."""

import os
import signal
import sys
from types import FrameType

import typer

from powerbandit.errors import InputError
from powerbandit.files import discard_unfinished

app = typer.Typer(
    help="Plan, simulate, run and analyse a micro-randomized trial that personalizes treatment and keeps its power.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _interrupted(number: int, frame: FrameType | None) -> None:
    """Stop now. An exception could be swallowed by the compiler, or wait on a busy thread."""
    discard_unfinished()
    os.write(2, b"\x1b[?25h\nInterrupted.\n" if os.isatty(2) else b"Interrupted.\n")
    os._exit(128 + number)


def main() -> None:
    signal.signal(signal.SIGINT, _interrupted)
    signal.signal(signal.SIGTERM, _interrupted)
    try:
        app(prog_name="powerbandit")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
