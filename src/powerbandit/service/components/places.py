"""Where each component's database is. Each records where the others are, so `manage` needs only one."""

import json
import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.service.storage import schema
from powerbandit.service.storage.backends import PLACEHOLDER, open_backend, place_of
from powerbandit.service.storage.store import Writer
from powerbandit.service.trial import Console, Trial
from powerbandit.trial.protocol import Protocol

Place = Path | sa.URL


def places_of(protocols: Mapping[str, Path], db: str | None) -> dict[str, Place]:
    for name in protocols:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}", name):
            raise InputError(f"A component's name is up to 40 letters, digits, _ or -, not {name!r}.")
    if len({name.lower() for name in protocols}) < len(protocols):
        raise InputError("Components' names must differ by more than their case.")
    if db is None:
        return {name: _beside_protocol(name, protocols) for name in protocols}
    places = {name: place_of(db.replace(PLACEHOLDER, name)) for name in protocols}
    apart = {place.resolve() if isinstance(place, Path) else place.database for place in places.values()}
    servers = {place.set(database="") for place in places.values() if isinstance(place, sa.URL)}
    if len(apart) < len(places) or len(servers) > 1:
        raise InputError(
            f"Each component needs a database of its own. Put {PLACEHOLDER} in the name that --db or POWERBANDIT_DB "
            f"gives, as in data/{PLACEHOLDER}.db or postgresql://user@host/trial_{PLACEHOLDER}."
        )
    return places


def _beside_protocol(name: str, protocols: Mapping[str, Path]) -> Path:
    """trial.db, as for a lone trial; or NAME.db, where protocols share a folder."""
    folders = {each: path.absolute().parent.resolve() for each, path in protocols.items()}
    usual, by_name = folders[name] / "trial.db", folders[name] / f"{name}.db"
    if list(folders.values()).count(folders[name]) == 1:
        return usual
    if usual.exists() and not by_name.exists():
        raise InputError(
            f"Several protocols share a folder, so each one's database is NAME.db, but '{usual}' is there too. "
            "Stop its server and rename it for its component, or give --db."
        )
    return by_name


def text_of(place: Place) -> str:
    return str(place) if isinstance(place, Path) else place.render_as_string(hide_password=False)


def _seen_from(here: Place, there: Place) -> str:
    """What a database keeps of another's place. It holds no password, and stays true if they move together."""
    if isinstance(here, sa.URL) or isinstance(there, sa.URL):
        return str(getattr(there, "database", there))
    try:
        return Path(os.path.relpath(there.resolve(), here.resolve().parent)).as_posix()
    except ValueError:  # it is on another of Windows' drives
        return str(there.resolve())


def _followed(here: Place, kept: str) -> Place:
    return (here.resolve().parent / kept).resolve() if isinstance(here, Path) else here.set(database=kept)


def write_records(trials: Mapping[str, Trial]) -> None:
    places = {name: trial._store.backend.place for name, trial in trials.items()}
    for name, trial in trials.items():
        record = {"name": name, "databases": {each: _seen_from(places[name], places[each]) for each in places}}
        trial._recorder.write(partial(_write_record, json.dumps(record)))


def _write_record(record: str, writer: Writer) -> None:
    writer.connection.execute(schema.trial.update().values(components=record))


def record_of(trial: Trial) -> dict[str, Any] | None:
    text = trial._store.read(lambda connection: connection.scalar(sa.select(schema.trial.c.components)))
    return None if text is None else dict(json.loads(text))


def open_other(here: Place, record: dict[str, Any], name: str) -> Trial:
    there = _followed(here, record["databases"][name])
    backend = open_backend(text_of(there), False, 8.0, read_only=True)
    try:
        with backend.engine.connect() as connection:
            protocol, theirs = connection.execute(sa.select(*schema.trial.c["protocol", "components"])).one()
    finally:
        backend.close(wrote=False)
    if json.loads(theirs or "{}").get("databases", {}).get(record["name"]) != _seen_from(there, here):
        raise InputError(
            f"{backend.name} does not know this database, which may be a copy. If it has moved, serve the components "
            "once where they now are."
        )
    return Console(Protocol(json.loads(protocol)), text_of(there), resume=True)
