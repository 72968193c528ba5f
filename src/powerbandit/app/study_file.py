"""A study on its way into the app and out again."""

import copy
import tomllib
from collections.abc import Mapping, MutableMapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from powerbandit import InputError, load_study
from powerbandit.app.fields import Tables, lookup
from powerbandit.app.kinds import dotted
from powerbandit.app.uploads import file_name
from powerbandit.study.load import toml_remedy

MAX_STUDY_BYTES = 1_000_000
TABLE_ORDER = ("format", "trial", "bounds", "pilot", "context", "effect", "arm", "outcome", "analysis", "policy")


@dataclass(frozen=True)
class StudyFile:
    """Where a draft came from."""

    name: str = "study.toml"
    source: str = ""
    """The text as it came, whose comments and layout are kept."""

    def text(self, tables: Tables) -> str:
        """TOML that holds exactly `tables`, as near to the source as can be."""
        with suppress(ValueError, TOMLKitError):  # tomlkit cannot edit every layout, so its work is read back
            document = tomlkit.parse(self.source)
            _update(document, tables)
            read_back = tomllib.loads(text := tomlkit.dumps(document))
            if self.source and read_back == tables and _arms(read_back) == _arms(tables):
                return text
        return tomlkit.dumps({key: tables[key] for key in (*TABLE_ORDER, *tables) if key in tables})


def _arms(tables: Tables) -> list[str]:
    """In order, which is their numbering, and which a comparison of tables ignores."""
    return list(arms) if isinstance(arms := tables.get("arm"), Mapping) else []


def _update(document: MutableMapping[str, Any], tables: Tables) -> None:
    for key in document.keys() - tables.keys():
        del document[key]
    for key, value in tables.items():
        if isinstance(value, Mapping) and isinstance(document.get(key), MutableMapping):
            _update(document[key], value)
        elif key not in document or document[key] != value:
            document[key] = value


def parse(text: str) -> dict[str, Any]:
    if len(text) > MAX_STUDY_BYTES:
        raise InputError(f"The text is too long for a study file; the limit is {MAX_STUDY_BYTES:,} bytes.")
    try:
        tables = tomllib.loads(text)
        copy.deepcopy(tables)  # which fails on keys nested past all reason
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}. {toml_remedy(text, str(error))}") from None
    return tables


def read(path: Path) -> tuple[StudyFile, dict[str, Any]]:
    """A study file or a protocol. TOML opens even if its values are wrong, so that the form can point to them."""
    name = f"{path.stem}.toml"
    if path.stat().st_size <= MAX_STUDY_BYTES:
        with suppress(InputError, UnicodeError):
            source = path.read_text("utf-8-sig")
            if tables := parse(source):
                return StudyFile(name, source), tables
    tables = load_study(path).to_dict()  # another encoding, or a protocol; or else this says what is wrong
    if "pilot" in tables and (pilot := Path(tables["pilot"]["file"])).is_relative_to(path.parent):
        tables["pilot"]["file"] = pilot.relative_to(path.parent).as_posix()
    return StudyFile(name), tables


def pilot_name(tables: Tables) -> str | None:
    """The name of the log that the study asks for, without its folder."""
    return file_name(str(lookup(tables, "pilot", "file") or "")) if "pilot" in tables else None


def confined(tables: Tables, pilot: Path | None) -> dict[str, Any]:
    """The study with the uploaded `pilot` as the only file that it can name."""
    for key, _ in dotted({"scenario": tables.get("scenario")}):
        if ".set.pilot." in f"{key}.":
            raise InputError(f"A scenario cannot change the pilot, as {key} does.")
    if "pilot" not in tables:
        return dict(tables)
    if pilot is None or pilot.name != pilot_name(tables) or not isinstance(tables["pilot"], dict):
        raise InputError(
            f"This study takes values from a pilot's log, '{pilot_name(tables)}'. Upload that log under Pilot. "
            "The app reads only the files that you upload."
        )
    return {**tables, "pilot": tables["pilot"] | {"file": str(pilot)}}
