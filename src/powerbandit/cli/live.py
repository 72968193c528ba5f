"""The commands of a running trial."""

import importlib
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import powerbandit
from powerbandit.cli.common import Json, Seed, progress_bar, show
from powerbandit.errors import InputError
from powerbandit.files import check_writable, write_files

if TYPE_CHECKING:
    from powerbandit.service.http.app import Served

ProtocolFile = Annotated[Path, typer.Argument(metavar="PROTOCOL", help="The protocol.json that plan wrote.")]
Database = Annotated[
    str | None,
    typer.Option(
        metavar="URL", envvar="POWERBANDIT_DB", help="A SQLite file or a database URL [trial.db beside the protocol]."
    ),
]
OwnPolicy = Annotated[
    str | None,
    typer.Option(metavar="MODULE:NAME", help="Your own policy, or a class or function that makes it from nothing."),
]


def load_policy(reference: str | None) -> Any:
    """The module is looked for in the working folder first. It may also be a path that ends in .py."""
    if reference is None:
        return None
    module, _, name = reference.rpartition(":")
    if not module or not name:
        raise InputError(f"Write --policy as module:name, such as my_policy:MyPolicy, not '{reference}'.")
    folder, module = (Path(module).parent, Path(module).stem) if module.endswith(".py") else (Path(), module)
    sys.path.insert(0, str(folder.absolute()))
    try:
        found: Any = importlib.import_module(module)
        for part in name.split("."):
            found = getattr(found, part)
        return found() if isinstance(found, type) or (callable(found) and not hasattr(found, "start")) else found
    except Exception as error:
        raise InputError(f"Cannot load the policy '{reference}': {type(error).__name__}: {error}.") from None


@contextmanager
def database_errors() -> Iterator[None]:
    importlib.import_module("powerbandit.service")  # it names the extra, if that is missing
    from sqlalchemy.exc import SQLAlchemyError

    from powerbandit.service.storage.store import fault

    try:
        yield
    except SQLAlchemyError as error:
        raise InputError(f"The database failed: {fault(error)}. It is safe to repeat the command.") from None


def _check_destination(path: Path, protocol: Path) -> None:
    """A log must not replace a protocol, a database, its write-ahead log or a backup, whatever they are named."""
    check_writable(path)
    start = b""
    database = Path(re.sub("-(wal|shm|journal)$", "", str(path)))
    with suppress(OSError):
        if database.is_file():
            with database.open("rb") as file:
                start = file.read(16)
    if (
        path.suffix.lower() in (".db", ".db-wal", ".db-shm", ".sqlite", ".sqlite3", ".json")
        or start.startswith((b"SQLite format 3\0", b"PGDMP"))
        or (path.exists() and protocol.exists() and path.samefile(protocol))
    ):
        raise InputError(
            f"The log is CSV, and writing it to '{path}' could destroy the trial's files. Give it a name of its own, "
            "ending in .csv."
        )


def _tokens() -> tuple[str, str | None, str | None]:
    """The back end's, the monitor's, and the back end's previous one."""
    names = "POWERBANDIT_TOKEN", "POWERBANDIT_MONITOR_TOKEN", "POWERBANDIT_PREVIOUS_TOKEN"
    token, monitor_token, previous = tokens = [os.environ.get(name, "").strip() for name in names]
    if not token:
        raise InputError("The server does not start without a token. Set POWERBANDIT_TOKEN to a long random secret.")
    for name, value in zip(names, tokens, strict=True):
        if value and value == monitor_token and name != "POWERBANDIT_MONITOR_TOKEN":
            raise InputError(f"POWERBANDIT_MONITOR_TOKEN must differ from {name}, or it would open every route.")
        if 0 < len(value) < 16:
            print(f"Warning: {name} is short enough to guess. Use 16 characters or more.", file=sys.stderr)
    return token, monitor_token or None, previous or None


def _named_protocols(components: list[str]) -> dict[str, Path]:
    protocols = {}
    for component in components:
        name, _, path = component.partition("=")
        if not name or not path:
            raise InputError(f"Write --component as NAME=PROTOCOL, such as walk=walk/protocol.json, not '{component}'.")
        if name in protocols:
            raise InputError(f"Two components are named '{name}'.")
        protocols[name] = Path(path).expanduser()
    return protocols


@contextmanager
def _opened(
    protocol: Path | None, components: dict[str, Path], db: str | None, policy: str | None, **options: Any
) -> Iterator["Served"]:
    from powerbandit.service.components.serving import check_served_whole, open_components
    from powerbandit.service.storage.backends import PLACEHOLDER

    if protocol is None:

        def policy_of(name: str) -> Any:
            return load_policy(policy and policy.replace(PLACEHOLDER, name))

        with open_components(components, db, policy_of, **options) as opened:
            yield opened
    else:
        with powerbandit.Trial(protocol, db, policy=load_policy(policy), **options) as trial:
            check_served_whole(trial)
            yield trial


def serve(
    protocol: Annotated[
        Path | None, typer.Argument(metavar="PROTOCOL", help="The protocol.json that plan wrote.")
    ] = None,
    component: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=PROTOCOL",
            help="In place of PROTOCOL, once for each component. In --db and --policy, {component} stands for NAME.",
        ),
    ] = None,
    db: Database = None,
    port: Annotated[int, typer.Option(min=0, max=65535)] = 8000,
    host: Annotated[str, typer.Option(help="Leave it on loopback, behind a proxy that adds TLS.")] = "127.0.0.1",
    resume: Annotated[bool, typer.Option("--resume", help="Refuse to start a new trial.")] = False,
    policy: OwnPolicy = None,
    policy_timeout: Annotated[float, typer.Option(metavar="SECONDS", help="When your own policy falls back.")] = 2.0,
) -> None:
    """Run the trial over HTTP. Needs POWERBANDIT_TOKEN."""
    if (protocol is None) == (not component):
        raise InputError("Give either PROTOCOL, or --component NAME=PROTOCOL for each component.")
    components, tokens = _named_protocols(component or []), _tokens()
    from powerbandit.service.http.app import trials_of
    from powerbandit.service.http.server import build_server, listen, opening_words, start_listening, stopping_in_order

    opened = _opened(protocol, components, db, policy, resume=resume, policy_timeout=policy_timeout)
    with database_errors(), listen(host, port) as socket, ExitStack() as trials_open:
        trials = trials_of(served := trials_open.enter_context(opened))
        with stopping_in_order(server := build_server(served, *tokens)):
            host, port = socket.getsockname()[:2]
            address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
            openings = "".join((f"\n{name}: " if name else " ") + opening_words(trials[name]) for name in trials)
            warnings = [f"Warning: {text}" for each in trials.values() for text in each._store.backend.warnings()]
            start_listening(socket)
            print(
                f"Serving on {address}. The status page is /status.{openings}",
                *warnings,
                sep="\n",
                file=sys.stderr,
                flush=True,
            )
            server.run([socket])
            trials_open.close()  # while a second signal still cannot cut it short
    print("Stopped.", file=sys.stderr)


def backup(
    protocol: ProtocolFile,
    out: Annotated[
        str, typer.Option(metavar="FILE", help="A new SQLite file; or, to restore, an empty PostgreSQL database's URL.")
    ],
    db: Database = None,
    policy: OwnPolicy = None,
    as_json: Json = False,
) -> None:
    """Make a private, whole copy of the trial's database, and keep it if it passes its audit. Servers may run."""
    with database_errors():
        from powerbandit.service.storage.backends import name_of
        from powerbandit.service.storage.backup import back_up

        result = back_up(protocol, db or protocol.with_name("trial.db"), out, load_policy(policy))
    if result.mismatches:
        show(result, as_json, closing="The copy was not kept. Run audit on the trial itself.", file=None)
        raise typer.Exit(1)
    show(result, as_json, closing=f"Wrote {name_of(out)}.", file=name_of(out))


def export(
    protocol: ProtocolFile,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="The log to write: a row for each decision.")] = None,
    events: Annotated[Path | None, typer.Option(metavar="CSV", help="Every event and revision, in order.")] = None,
    db: Database = None,
    policy: OwnPolicy = None,
    as_json: Json = False,
) -> None:
    """Write the trial's log, for analyze --study."""
    from powerbandit.data.table import counted
    from powerbandit.data.write import csv_text

    if (out and out.resolve()) == (events and events.resolve()):
        raise InputError("Give --out for the log, --events for every event and revision, or a file for each.")
    for path in filter(None, (out, events)):
        _check_destination(path, protocol)
    with database_errors(), powerbandit.Trial(protocol, db, policy=load_policy(policy), read_only=True) as trial:
        wanted = {"decisions": (out, "file", trial.export), "events": (events, "events_file", trial.export_events)}
        made = [(noun, path, key, make()) for noun, (path, key, make) in wanted.items() if path]
    write_files({path: csv_text(frame) for _, path, _, frame in made}, private=True)
    if as_json:
        print(json.dumps({k: v for noun, path, key, frame in made for k, v in ((noun, len(frame)), (key, str(path)))}))
    else:
        print(*(f"Wrote {counted(len(frame), noun[:-1])} to {path}." for noun, path, _, frame in made), sep="\n")


def audit(protocol: ProtocolFile, db: Database = None, policy: OwnPolicy = None, as_json: Json = False) -> None:
    """Replay every decision from the log. Exits with 1 on any difference."""
    with database_errors(), powerbandit.Trial(protocol, db, policy=load_policy(policy), read_only=True) as trial:
        result = trial.audit()
    show(result, as_json)
    if result.mismatches:
        raise typer.Exit(1)


def rehearse(
    protocol: ProtocolFile,
    study: Annotated[Path | None, typer.Option(metavar="FILE", help="The study, if its pilot is needed.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="CSV", help="Keep the exported log.")] = None,
    seed: Seed = 0,
    policy: OwnPolicy = None,
    as_json: Json = False,
) -> None:
    """Drive a simulated trial through HTTP; export, audit and analyse it."""
    from powerbandit.rehearsal import rehearse as run

    if out:
        _check_destination(out, protocol)
    with progress_bar() as progress:
        result = run(protocol, study=study, seed=seed, policy=load_policy(policy), progress=progress)
    if out:
        write_files({out: result.log})
    show(result, as_json)
    if not result.passed:
        raise typer.Exit(1)
