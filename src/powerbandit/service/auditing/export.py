"""The scientist's log, and the list of everything that happened. `analysis.events` reads the first back."""

import json
from bisect import bisect_left
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.analysis.events import PART_LENGTH, bound_columns, describe, export_name, is_reported, parts_of
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED, implausible_contexts, is_implausible
from powerbandit.service.deciding.state import InForce, TrialState, parsed
from powerbandit.service.storage import exact_json
from powerbandit.service.storage.schema import decisions, deliveries, enrolments, events, outcomes
from powerbandit.service.storage.store import Row, Store, in_sequence
from powerbandit.study.model import Model
from powerbandit.study.spec import probability_columns

PRIVATE = ("protocol", "removed", "rewritten")
"""The details of an event that only the database's own readers need."""
FOR_REPLAYS = ("floors", "progress")


def with_latest(table: sa.Table, until: int | None = None) -> Any:
    """Every decision, joined to the latest revision of its outcome or delivery, if it has one by the place `until`."""
    other, keys = table.alias(), ("participant", "decision")
    latest = sa.select(sa.func.max(other.c.revision)).where(*(other.c[key] == decisions.c[key] for key in keys))
    latest = latest if until is None else latest.where(other.c.sequence <= until)
    same = [table.c[key] == decisions.c[key] for key in keys]
    return decisions.outerjoin(table, sa.and_(*same, table.c.revision == latest.correlate(decisions).scalar_subquery()))


def _without(event: Row, details: tuple[str, ...]) -> dict[str, Any]:
    return {**event, "details": {key: value for key, value in event["details"].items() if key not in details}}


def summary(event: Row) -> dict[str, Any]:
    """A parsed event as people see it."""
    return _without(event, PRIVATE + FOR_REPLAYS) | ({"text": describe(event)} if is_reported(event) else {})


def export(store: Store, connection: sa.Connection, trial: TrialState) -> pd.DataFrame:
    model = trial.now.protocol.model
    revisions = defaultdict(list)
    for each in connection.execute(sa.select(outcomes).order_by(outcomes.c.sequence)):
        revision = [each.sequence, each.value, int(bool(each.screened)), int(bool(each.unshared))]
        revisions[each.participant, each.decision].append(revision)
    query = sa.select(decisions, deliveries.c.delivered).select_from(with_latest(deliveries))
    rows = []
    for row in connection.execute(query.order_by(decisions.c.sequence)).mappings():
        history = revisions.get((row["participant"], row["decision"]), [])
        rows.append([*_plain(model, row, history), *_known(trial, row, history), *_chance(store, row)])
    plain = ["participant", "decision", "day", "available", *probability_columns(model.arms), "action", "outcome"]
    plain += [*model.supports, "fallback", "decided_at", "revisions", "other_context"]
    known = ["sequence", "calendar_day", "learned_until", *bound_columns(model.arms), "held_back", "paused"]
    known += [
        "excluded",
        "fallback_kind",
        "implausible",
        "screened",
        "delivered",
        "outcome_history",
        "draw",
        "learner_seed",
    ]
    names = {name: export_name(name, model.supports) for name in [*known, "events"]}
    frame = pd.DataFrame(rows, columns=[*plain, *(names[name] for name in known)])
    frame[names["events"]] = pd.Series(_event_cells(connection, trial, frame[names["sequence"]].tolist()), dtype=object)
    frame[export_name("exported_rows", model.supports)] = len(frame)
    numeric = [
        "outcome",
        names["delivered"],
        names["draw"],
        *(name for name in model.supports if name not in model.levels),
    ]
    order = sorted(range(len(rows)), key=lambda at: rows[at][:2])
    return (
        frame.astype(dict.fromkeys(numeric, np.float64) | {names["learner_seed"]: "Int64"})
        .iloc[order]
        .reset_index(drop=True)
    )


def _plain(model: Model, row: Row, history: list[list[Any]]) -> list[Any]:
    context = exact_json.loads(row["context"])
    declared = [context.pop(name, None) for name in model.supports]
    further = json.loads(row["workings"]).get("probs", [0.0] * model.arms)[2:] if model.arms > 2 else []
    when = row["participant"], row["decision"], row["decision"] // model.study.trial.decisions_per_day
    given = int(row["available"] and not row["withheld"]), row["prob"], *further, row["action"]
    notes = row["fallback"], row["recorded_at"], len(history), exact_json.dumps(context) if context else None
    return [*when, *given, history[-1][1] if history else None, *declared, *notes]


def _known(trial: TrialState, row: Row, history: list[list[Any]]) -> list[Any]:
    """What the decision knew, and what became of it."""
    then, withheld = trial.at(row["sequence"]), row["withheld"]
    _, value, screened, _ = history[-1] if history else (0, None, 0, 0)
    wild = ["outcome"] if screened or is_implausible(trial.now.protocol, "outcome", value) else []
    wild += implausible_contexts(then.protocol, json.loads(row["context"]))
    return [
        *(row["sequence"], then.day, then.known_to_learner(row["sequence"]), *_bounds(then, row["decision"])),
        *(int(withheld not in (None, PAUSED, EXCLUDED)), int(withheld == PAUSED)),
        int(row["participant"] in trial.excluded),
        row["fallback"] and Fallback.of(row["fallback"]).name,
        *(", ".join(wild) or None, screened, row["delivered"], json.dumps(history) if history else None),
    ]


def _chance(store: Store, row: Row) -> list[Any]:
    """A draw that has been used tells nothing of those to come."""
    who, randomized = row["participant"], row["available"] and not row["withheld"]
    return [store.draw(who, row["decision"]) if randomized else None, store.seed(who)]


def _bounds(then: InForce, number: int) -> list[float]:
    low, high = then.bounds.at(number, 1)
    return [float(low[0]), float(high[0])] if low.ndim == 1 else list(low[0].tolist())


def _event_cells(connection: sa.Connection, trial: TrialState, places: list[int]) -> list[str | None]:
    """An event goes in the row of the next decision, or of the last. What is long is cut up, to fit in cells."""
    cells: list[list[Any]] = [[] for _ in places]
    documents: dict[str | int, Any] = {}
    for row in connection.execute(sa.select(events).where(events.c.kind != "day").order_by("sequence")).mappings():
        event = _without(parsed(row), PRIVATE)
        if row["kind"] == "amend":
            before, after = (trial.at(row["sequence"] + step).protocol for step in (0, 1))
            event["details"] |= {"from": before.checksum, "to": after.checksum}
            documents |= {each.checksum: each.document for each in (before, after)}
        if not is_reported(event) and len(json.dumps(event)) > PART_LENGTH:
            documents[row["sequence"]] = event
        elif cells:
            cells[min(bisect_left(places, row["sequence"]), len(cells) - 1)].append(event)
    parts = (part for key, document in documents.items() if cells for part in parts_of(key, document))
    for at, part in enumerate(parts):
        cells[at % len(cells)].append(part)
    return [json.dumps(cell) if cell else None for cell in cells]


_KINDS = {enrolments: "enroll", decisions: "decision", outcomes: "outcome", deliveries: "delivery"}
_SHARED = ["sequence", "recorded_at", "kind", "participant", "decision", "revision", "value", "operator", "reason"]


def export_events(connection: sa.Connection, trial: TrialState) -> pd.DataFrame:
    rows = []
    for table, stored in in_sequence(connection):
        row = {"kind": _KINDS.get(table), **stored}
        if table is events:
            details = summary(event := parsed(stored))["details"]
            details |= {"to": event["details"]["protocol"]["checksum"]} if row["kind"] == "amend" else {}
        else:
            own = row.keys() - {*_SHARED, "seal", "workings", "information"}
            details = {key: row[key] for key in sorted(own) if row[key] is not None}
            details |= {"context": exact_json.loads(row["context"])} if "context" in details else {}
        rows.append([*map(row.get, _SHARED), exact_json.dumps(details) if details else None, row["seal"]])
    frame = pd.DataFrame(rows, columns=[*_SHARED, "details", "seal"])
    return frame.astype({"decision": "Int64", "revision": "Int64", "value": np.float64})
