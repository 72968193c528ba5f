"""The commands of a running trial."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

import powerbandit
from powerbandit.cli.common import Json, Seed, progress_bar, show
from powerbandit.errors import InputError
from powerbandit.files import check_writable, write_files

ProtocolFile = Annotated[Path, typer.Argument(metavar="PROTOCOL", help="The protocol.json that plan wrote.")]
Database = Annotated[
    str | None,
    typer.Option(
        metavar="URL", envvar="POWERBANDIT_DB", help="A SQLite file or a database URL [trial.db beside the protocol]."
    ),
]


def serve(
    protocol: ProtocolFile,
    db: Database = None,
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    host: Annotated[str, typer.Option(help="Leave it on loopback, behind a proxy that adds TLS.")] = "127.0.0.1",
) -> None:
    """Run the trial over HTTP. Needs POWERBANDIT_TOKEN."""
    token = os.environ.get("POWERBANDIT_TOKEN", "").strip()
    if not token:
        raise InputError("The server does not start without a token. Set POWERBANDIT_TOKEN to a long random secret.")
    if len(token) < 16:
        print("Warning: POWERBANDIT_TOKEN is short enough to guess. Use 16 characters or more.", file=sys.stderr)
    from powerbandit.service.server import build_server, listen

    with listen(host, port) as socket, powerbandit.Trial(protocol, db) as trial:
        server = build_server(trial, token)
        print(
            f"Serving on http://{host}:{socket.getsockname()[1]}. The status page is /status.",
            file=sys.stderr,
            flush=True,
        )
        server.run([socket])


def export(
    protocol: ProtocolFile,
    out: Annotated[Path, typer.Option(metavar="CSV", help="The log to write.")],
    db: Database = None,
    as_json: Json = False,
) -> None:
    """Write the trial's log, for analyze --study."""
    from powerbandit.data.write import csv_text

    check_writable(out)
    if out.suffix.lower() in (".db", ".sqlite", ".sqlite3", ".json"):
        raise InputError(
            f"The log is CSV, and writing it to '{out}' could destroy the trial's files. End the name in .csv."
        )
    with powerbandit.Trial(protocol, db, read_only=True) as trial:
        log = trial.export()
    write_files({out: csv_text(log)})
    print(
        json.dumps({"decisions": len(log), "file": str(out)}) if as_json else f"Wrote {len(log):,} decisions to {out}."
    )


def audit(protocol: ProtocolFile, db: Database = None, as_json: Json = False) -> None:
    """Replay every decision from the log. Exits with 1 on any difference."""
    with powerbandit.Trial(protocol, db, read_only=True) as trial:
        result = trial.audit()
    show(result, as_json)
    if result.mismatches:
        raise typer.Exit(1)


def rehearse(
    protocol: ProtocolFile,
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="The study, if its pilot is needed.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Keep the exported log.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Drive a simulated trial through HTTP; export, audit and analyse it."""
    from powerbandit.service.rehearsal import rehearse as run

    if out:
        check_writable(out)
    with progress_bar() as progress:
        result = run(protocol, study=study, seed=seed, progress=progress)
    if out:
        write_files({out: result.log})
    show(result, as_json)
    if not result.passed:
        raise typer.Exit(1)
