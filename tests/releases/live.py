"""Half-run trials. The release ran the first half and its database is stored; today's code runs the second."""

import sqlite3
from contextlib import closing

import powerbandit

PEOPLE = ("0071", "71", "Zoë", "d", "e", "f", "g", "h", "i", "j", "k", "l")
HALF, END = 6, 12


def send(trial, requests, steps):
    """The answers to the requests of those steps. Clock times and prose are reduced to whether they are there."""
    answers = [getattr(trial, method)(*given, **named) for step, method, given, named in requests if step in steps]
    return [
        {key: value is not None if key.endswith(("_at", "_reason", "text")) else value for key, value in answer.items()}
        for answer in answers
    ]


def restore(protocol, folder):
    """Open a copy of the database that is stored beside the protocol."""
    with closing(sqlite3.connect(folder / "trial.db")) as connection:
        connection.executescript("PRAGMA synchronous = OFF;" + protocol.with_suffix(".sql").read_text(encoding="utf-8"))
    return powerbandit.Trial(protocol, folder / "trial.db")


def timeless(frame):
    return frame[[column for column in frame if not column.endswith(("_at", "_reason"))]]


def carry_on(trial, requests, protocol):
    """What the trial answers from its halfway point to its analysis."""
    before, answers = trial.audit().to_dict(), send(trial, requests, range(HALF, 2 * END))
    log = trial.export()
    return {
        "audit_before": before,
        "answers": answers,
        "audit_after": trial.audit().to_dict(),
        "export": timeless(log),
        "analysis": powerbandit.analyze(log, study=protocol).to_dict(),
    }
