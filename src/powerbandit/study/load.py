"""Reading a study from a TOML file, a protocol or a dictionary."""

import copy
import json
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from powerbandit.data.encoding import decode, read_bytes
from powerbandit.errors import InputError
from powerbandit.study.expansion import as_before_format_3
from powerbandit.study.spec import FORMAT, Study

MAX_STUDY_BYTES = 1_000_000
MAX_PROTOCOL_BYTES = 20_000_000

StudySource = str | os.PathLike[str] | Mapping[str, Any] | Study


def load_study(source: StudySource, changes: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study.

    Args:
        source: A TOML file, a protocol, a dictionary of tables, or another study.
        changes: New values by dotted key. None removes a key.

    Example:
        >>> load_study("examples/mobile.toml", {"trial.participants": 40}).trial.participants
        40
    """
    check_mapping(changes, "changes", '{"trial.participants": 40}')
    if isinstance(source, Study) and not changes:
        return source
    folder = Path()
    if isinstance(source, Study):
        tables = source.to_dict()
    elif is_protocol(document := getattr(source, "document", {})):
        tables = _study_of(document)
    elif isinstance(source, Mapping):
        tables = copy.deepcopy(dict(source))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"A study is a file, a protocol or a dictionary of tables, not a {type(source).__name__}.")
    else:
        folder, tables = Path(source).parent, read_document(Path(source))
        if is_protocol(tables):
            tables = _study_of(tables)
    for key, value in (changes or {}).items():
        _assign(tables, key, value)
    check_format(tables.get("format", 1), FORMAT, "study")
    if isinstance(pilot := tables.get("pilot"), dict) and isinstance(pilot.get("file"), str):
        pilot["file"] = str((folder / pilot["file"]).absolute())
    try:
        return Study.model_validate(tables)
    except ValidationError as error:
        raise InputError(describe(error, "study")) from None


def check_mapping(value: Any, name: str, example: str) -> None:
    if value is not None and not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
        raise InputError(f"{name} must be a dictionary by name, such as {example}, not a {type(value).__name__}.")


def _study_of(protocol: Mapping[str, Any]) -> dict[str, Any]:
    """The order of the arms is their numbering, and a JSON object need not keep an order."""
    tables: dict[str, Any] = copy.deepcopy(protocol["study"])
    if "arm" in tables and set(tables["arm"]) == set(protocol.get("arms", [None])[1:]):
        tables["arm"] = {name: tables["arm"][name] for name in protocol["arms"][1:]}
    if protocol.get("format") in (1, 2):
        _keep_columns(tables)
    return tables


def _keep_columns(tables: dict[str, Any]) -> None:
    """Rewrite the formulas of an older protocol whose brackets were not read as in R, so that its trial goes on."""
    named = [tables.get(name, {}) for name in ("effect", "analysis", "policy")]
    for table in (*named, *tables.get("secondary", {}).values()):
        for key in table.keys() & {"moderators", "controls"}:
            table[key] = as_before_format_3(table[key])


def is_protocol(document: Mapping[str, Any]) -> bool:
    return document.get("kind") == "powerbandit protocol" and isinstance(document.get("study"), dict)


def read_document(path: Path) -> dict[str, Any]:
    """The contents of a study file (TOML) or a protocol (JSON)."""
    text = decode(read_bytes(path, MAX_PROTOCOL_BYTES), path).replace("\r\n", "\n").replace("\r", "\n")
    if text.lstrip().startswith("{"):
        try:
            document: dict[str, Any] = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"'{path}' is not valid JSON ({error}). Restore it, or run plan again.") from None
        if not is_protocol(document):
            raise InputError(f"'{path}' is not a protocol. Give the protocol.json that plan wrote, or a TOML study.")
        return document
    if len(text) > MAX_STUDY_BYTES:
        raise InputError(f"'{path}' is too large for a study file; the limit is {MAX_STUDY_BYTES:,} bytes.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"'{path}' is not valid TOML: {error}. {toml_remedy(text, str(error))}") from None


def toml_remedy(text: str, fault: str) -> str:
    """What to do about the parser's `fault`. Word processors and web pages put in marks that look like TOML's own."""
    place = re.search(r"at line (\d+), column (\d+)", fault)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    for mark in re.sub("\"[^\"]*\"|'[^']*'|#.*", "", line):
        if mark in "“”‘’„":
            return "Use straight quotes."
        if not mark.isascii() and (kind := unicodedata.category(mark))[0] not in "LMN":
            plain = "a plain space" if kind == "Zs" else "a plain hyphen" if kind == "Pd" or mark == "−" else ""
            named = f"{unicodedata.name(mark, 'character').lower()} (U+{ord(mark):04X})"
            return f"That line has a stray {named}. {f'Type {plain} in its place' if plain else 'Delete it'}."
    if re.search("overwrite|twice", fault):
        return "Give each table and each key once."
    if re.search(r'=\s*"[^"]*\\', line):
        return "Write a path with / in place of \\, or put it in single quotes."
    if re.search(r"=\s*[+-]?(\d+,\d|\.\d|\d+\.(?!\d)|[\d.]+\s*%)", line):
        return "Write numbers as in 0.25 or 1000."
    if re.search(r"=\s*(True|TRUE|False|FALSE)\s*(#|$)", line):
        return "Write true and false in lower case."
    return "Each line is [table] or key = value, and text and formulas go in double quotes."


def check_format(found: Any, supported: int, kind: str) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"The {kind}'s format version is {found!r}. It should be a whole number, such as {supported}.")
    if found > supported:
        raise InputError(
            f"The {kind} has format {found}, and this release reads up to {supported}. Upgrade powerbandit."
        )


def parse_value(text: str) -> Any:
    """A TOML value, or else a bare string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(r"\s*[+-]?(\.\d+|\d+\.)\s*", text) else text.strip()


def parse_changes(assignments: Iterable[str] | None, option: str = "--set") -> dict[str, Any]:
    """The changes that `--set table.key=value` options ask for."""
    changes = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals or "." not in key:
            raise InputError(
                f"Cannot read {option} '{assignment}'. Write table.key=value, as in trial.participants=40."
            )
        changes[key.strip()] = parse_value(value)
    return changes


def parse_grid(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """The values that `--vary key=a,b` options ask for: a TOML array, with or without brackets, or else
    bare strings.
    """
    grid = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not text or key in grid:
            raise InputError(
                f"Cannot read --vary '{assignment}'. Name each key once, as in trial.participants=20,30,40."
            )
        values = parse_value(f"[{text}]")
        if not isinstance(values, list):
            values = [parse_value(part) for part in re.split(r",(?![^(]*\))", text.strip("[]"))]
        grid[key] = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    return grid


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    parts = key.split(".")
    if parts[0] == "scenario" and "set" in parts[2:-1]:
        at = parts.index("set", 2)
        parts = [parts[0], ".".join(parts[1:at]), "set", ".".join(parts[at + 1 :])]
    elif parts[0] in ("context", "arm", "secondary", "scenario") and len(parts) > 3:  # a dotted name
        parts = [parts[0], ".".join(parts[1:-1]), parts[-1]]
    for part in parts[:-1]:
        tables = tables.setdefault(part, {})
        if not isinstance(tables, dict):
            raise InputError(f"Cannot set '{key}': '{part}' is not a table. Write table.key=value.")
    if value is None:
        tables.pop(parts[-1], None)
    else:
        tables[parts[-1]] = value.tolist() if hasattr(value, "tolist") else value


def describe(error: ValidationError, kind: str) -> str:
    """The first fault, as one message."""
    fault = error.errors()[0]
    place = ".".join(str(part) for part in fault["loc"] if isinstance(part, str))
    if fault["type"] == "missing":
        return f"The {kind} lacks '{place}'. Add it."
    if fault["type"] in ("model_type", "dict_type"):
        reason = "it must be a table of keys"
    elif fault["type"] == "too_long":
        reason = f"there are {len(fault['input'])}, and the limit is {fault['ctx']['max_length']}"
    elif fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
    else:
        reason = f"{fault['msg'].replace('Input', 'it').replace('List', 'it')}, not {repr(fault['input'])[:60]}"
    where = f"In the {kind}, at '{place}'" if place else f"In the {kind}"
    return f"{where}: {reason}{'' if reason.endswith(('.', '?')) else '.'}"
