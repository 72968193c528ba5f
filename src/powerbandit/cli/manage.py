"""The command that changes the course of a running trial."""

import json
from pathlib import Path
from typing import Annotated

import typer

from powerbandit.cli.common import Json
from powerbandit.cli.live import Database, OwnPolicy, ProtocolFile, database_errors, load_policy
from powerbandit.errors import InputError, suggest

NEEDS = {
    "pause": None,
    "resume": None,
    "amend": "--to",
    "exclude": "--participant",
    "reinstate": "--participant",
    "erase": "--participant",
    "anonymize": "--participant",
    "reapply": "--from",
}
"""Each action is the method of `Trial` with that name, and takes this option."""


def manage(
    action: Annotated[str, typer.Argument(metavar="ACTION", help=f"One of: {', '.join(NEEDS)}.")],
    protocol: ProtocolFile,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It is kept in the log, and the monitor sees it.")],
    db: Database = None,
    participant: Annotated[str | None, typer.Option(metavar="ID", help="Whom the action is about.")] = None,
    to: Annotated[Path | None, typer.Option(metavar="NEW", help="For amend: the new protocol.")] = None,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="CSV", help="For reapply: a later export --events, or a list of withdrawals."),
    ] = None,
    undo: Annotated[
        str | None, typer.Option(metavar="WHAT", help="For reinstate: withdrawal or exclusion, if they have both.")
    ] = None,
    operator: Annotated[str | None, typer.Option(metavar="NAME", help="Who is acting [the logged-in user].")] = None,
    policy: OwnPolicy = None,
    as_json: Json = False,
) -> None:
    """Pause, resume or amend the trial; exclude, reinstate, anonymize or erase a participant. Servers may run."""
    if action not in NEEDS:
        raise InputError(f"There is no action '{action}'. {suggest(action, NEEDS)}")
    options = {"--participant": participant, "--to": to, "--from": source}
    for option, value in options.items():
        if (value is None) == (option == NEEDS[action]):
            raise InputError(f"{action} {'needs' if value is None else 'does not take'} {option}.")
    if undo is not None and action != "reinstate":
        raise InputError(f"{action} does not take --undo.")
    from powerbandit.service.components.managing import manage_all
    from powerbandit.service.storage.store import timestamp
    from powerbandit.service.trial import Console

    started = timestamp()
    with database_errors(), Console(protocol, db, policy=load_policy(policy), resume=True) as trial:
        given = [value for value in options.values() if value is not None]
        done = manage_all(trial, action, *given, reason, operator=operator, **({} if undo is None else {"undo": undo}))
    events = done if isinstance(done, list) else [done]
    if as_json:
        print(json.dumps({"events": events} if isinstance(done, list) else events[0]))
        return
    repeated = action != "reapply" and all(event["recorded_at"] < started for event in events)
    lines = [("Already done: " if repeated else "Recorded: ") + event["text"] for event in events]
    print(*lines or ["Nothing needed to be applied again."], sep="\n")
