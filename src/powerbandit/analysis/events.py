"""What a live trial's export says beyond a plain log: its events, its protocols, and whom it excludes.

The column `events` holds JSON lists. An item is an event, or a part of the text of a protocol or of a long event.
"""

import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from powerbandit.analysis import edits
from powerbandit.data import cells
from powerbandit.data.table import Table, counted, listed, loose
from powerbandit.errors import InputError
from powerbandit.study.spec import bound_columns as bound_columns

PREFIX = "trial_"
PART_LENGTH = 10_000
"""A spreadsheet's cell holds 32,767 characters."""
_MARKS = ("learned_until", "outcome_history", "exported_rows")
"""Only an export has any of these."""
_IF_LOST = {
    "events": "its pauses, amendments, exclusions and erasures cannot be listed or checked",
    "excluded": "only its events tell who was excluded",
    "implausible": "any values that the trial flagged cannot be pointed out",
    "outcome_history": "the outcomes cannot be checked against the trial's record",
}
_READ = tuple(dict.fromkeys([*_MARKS, *_IF_LOST]))
TEXT_COLUMNS = [prefix + name for name in ("events", "implausible", "outcome_history") for prefix in ("", PREFIX)]
COLUMNS = [prefix + name for name in _READ for prefix in ("", PREFIX)]
"""What a reader must be asked for."""

WORDS = {
    "pause": "paused",
    "resume": "resumed",
    "amend": "amended",
    "withdraw": "withdrew",
    "exclude": "excluded",
    "reinstate": "reinstated",
    "erase": "erased",
    "anonymize": "anonymized",
    "rollback": "noticed lost rows",
    "restore": "put back",
    "loss": "recorded the loss of",
}
LOSSES = ("rollback", "loss")
"""Rows that a running server found to be gone, and rows that could not be put back after a restore."""
UNDONE = {"withdraw": "withdrawal", "exclude": "exclusion"}
"""What a reinstatement can undo."""


def export_name(name: str, contexts: Collection[str]) -> str:
    """A context keeps its name, so a column of the export that would share it takes a prefix."""
    return PREFIX + name if loose(name) in map(loose, contexts) else name


def column_in(table: Table, name: str) -> str:
    """The name that a column of the export has in this table."""
    return PREFIX + name if table.find(PREFIX + name) is not None else name


def parts_of(key: str | int, document: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """`key` is a protocol's checksum, or a long event's place."""
    text = json.dumps(document)
    for part, start in enumerate(range(0, len(text), PART_LENGTH)):
        yield {"kind": "part", "of": key, "part": part, "text": text[start : start + PART_LENGTH]}


def is_reported(event: Mapping[Any, Any]) -> bool:
    """Whether an event departs from the plain course of a trial. A back end's own withdrawals do not."""
    return event["kind"] in WORDS and event["operator"] is not None


def took_data(event: Mapping[str, Any], kind: str) -> bool:
    """Whether this is an "erase" or a "loss" that took from the log any decision that may have been randomized."""
    details = event["details"]
    return event["kind"] == kind and bool(details.get("available", details["decisions"]) or details.get("unlisted"))


def describe(event: Mapping[str, Any]) -> str:
    """An event in a sentence."""
    details, what = event["details"], ""
    if event["kind"] == "erase":
        what = f" a participant with {counted(details['decisions'], 'decision')}"
    elif event["kind"] == "anonymize":
        what = f" a participant, who {'is now ' + event['participant'] if event['participant'] else 'was later erased'}"
    elif event["kind"] in ("restore", "loss"):
        what = f" {counted(details['rows'], 'row')} of the log, with {counted(details['decisions'], 'decision')}"
        what += f" and {counted(details['outcomes'], 'outcome')}"
        if details.get("unlisted"):
            what += f", and of {details['unlisted']:,} more that were not listed"
    elif event["kind"] == "amend":
        changed = (f"{key} from {_shown(old)} to {_shown(new)}" for key, (old, new) in details["changes"].items())
        what = f" the protocol ({'; '.join(changed) or 'planned again'})"
    elif event["kind"] in ("withdraw", "exclude", "reinstate"):
        what = f" {event['participant'] or 'a participant who was later erased'}"
        if event["kind"] == "reinstate":
            what += f", undoing their {UNDONE[details['undoes']]}"
            what += f"; their {UNDONE[details['remains']]} stands" if "remains" in details else ""
    elif event["kind"] in ("pause", "resume"):
        what = " the trial"
    when = event["recorded_at"][:16].replace("T", " ")
    return f"{when} UTC, {event['operator']} {WORDS[event['kind']]}{what}. Reason: {event['reason']}"


def _shown(value: Any) -> str:
    return "unset" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, eq=False)
class TrialRecord:
    """For a log that is not a live trial's export, the tables are the same and the rest is empty."""

    whole: Table
    kept: Table
    """Without the rows of excluded participants."""
    is_export: bool = False
    events: tuple[dict[str, Any], ...] = ()
    """In order. Each has a `sequence`, `kind`, `recorded_at`, `operator`, `reason`, `participant` and `details`."""
    protocols: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    """Each protocol's document, by the checksum that is an amendment's `from` or `to`."""
    is_edited: bool = False
    """Whether rows were removed, added, left out or put back by hand."""

    @property
    def reported(self) -> tuple[dict[str, Any], ...]:
        return tuple(event | {"text": describe(event)} for event in self.events if is_reported(event))


def read_record(table: Table, id_column: str = "participant") -> TrialRecord:
    """The table's notes gain an account of who is left out, of implausible values that are not, and of any edits."""
    names = {name: own for name in _READ if table.find(own := column_in(table, name)) is not None}
    if not (names.keys() & _MARKS or names.keys() >= {"events", "excluded", "implausible"}):
        if "excluded" in names:
            edits.note_unread_marks(table, names["excluded"])
        return TrialRecord(table, table)
    for name, consequence in _IF_LOST.items():
        if name not in names:
            table.note(f"The export has lost its column '{name}', so {consequence}.")
    events, protocols = _items(table, names["events"]) if "events" in names else ((), {})
    marked = cells.numbers(table, names["excluded"]) == 1 if "excluded" in names else None
    excluded, changes = edits.left_out(table, id_column, marked, events if "events" in names else None)
    changes += edits.lost_rows(table, names["exported_rows"]) if "exported_rows" in names else []
    table.notes.extend(changes)
    if "outcome_history" in names:
        edits.note_changed_outcomes(table, names["outcome_history"], ~excluded)
    if "implausible" in names and (wild := (cells.text(table, names["implausible"]).codes >= 0) & ~excluded).any():
        table.notes.append(
            f"The trial flagged an implausible value in {listed(table.rows[wild])}; see the column "
            f"'{names['implausible']}'. The analysis uses it as it stands. Correct it, or blank it if it is wrong."
        )
    if erased := [event["details"]["decisions"] for event in events if took_data(event, "erase")]:
        table.notes.append(
            f"The log lacks {counted(sum(erased), 'decision')} of {counted(len(erased), 'erased participant')}. "
            "The estimate is biased if being erased depends on the outcomes."
        )
    table.notes.extend(f"The log is incomplete: {describe(event)}" for event in events if event["kind"] == "loss")
    kept = replace(table, cells=lambda at: table.cells(at)[~excluded], rows=table.rows[~excluded])
    return TrialRecord(table, kept if excluded.any() else table, True, events, protocols, bool(changes))


def _items(table: Table, name: str) -> tuple[tuple[dict[str, Any], ...], dict[str, dict[str, Any]]]:
    events, parts = [], defaultdict[str | int, dict[int, str]](dict)
    column = table.column(name)
    filled = column.notna().to_numpy()
    for row, cell in zip(table.rows[filled], column[filled], strict=True):
        try:
            for item in json.loads(cell.strip() or "[]"):
                if item["kind"] == "part":
                    parts[item["of"]][item["part"]] = item["text"]
                    continue
                if is_reported(item):
                    describe(item)
                events.append(item | {"sequence": int(item["sequence"])})
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError(f"The column '{name}' is damaged in row {row}. Export the trial again.") from None
    protocols = {}
    for key, texts in parts.items():
        try:
            whole = json.loads("".join(texts[part] for part in sorted(texts)))
        except ValueError:  # rows were removed; only a replay needs what is cut into parts
            continue
        if isinstance(key, str):
            protocols[key] = whole
        else:
            events.append(whole)
    return tuple(sorted(events, key=lambda event: event["sequence"])), protocols
