"""The scientist's log. `analysis.events` and `exact_test.exported` read it back."""

import json
from bisect import bisect_left
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.analysis.events import PART_LENGTH, describe, export_name, is_reported, parts_of
from powerbandit.service.deciding.breaches import standing_breaches
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED, implausible_contexts, is_implausible, uniform_of
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.storage import exact_json
from powerbandit.service.storage.schema import decisions, deliveries, events, outcomes, unused
from powerbandit.service.storage.store import Row, Store
from powerbandit.study.spec import bound_columns, probability_columns

PRIVATE = ("protocol", "removed", "rewritten", "seed")
"""The details of an event that only the database's own readers need."""
FOR_REPLAYS = ("floors", "progress")


class HistoryItem(NamedTuple):
    """An item of the column `outcome_history`."""

    place: int = 0
    value: float | None = None
    screened: int = 0
    unshared: int = 0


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
    model, writer = trial.now.protocol.model, _RowWriter(store, connection, trial)
    query = sa.select(decisions, deliveries.c.delivered).select_from(with_latest(deliveries))
    stored = connection.execute(query.order_by(decisions.c.sequence)).mappings().all()
    plain = ["participant", "decision", "day", "available", *probability_columns(model.arms), "action", "outcome"]
    notes = ["fallback", "decided_at", "revisions", "other_context"]
    added = ["sequence", "calendar_day", "learned_until", *bound_columns(model.arms), "held_back", "paused", "excluded"]
    added += ["fallback_kind", "implausible", "screened", "delivered", "outcome_history", "draw", "learner_seed"]
    added += ["events", "exported_rows", "offline", "breach", "unused_answer", *(["arm"] if model.arms > 2 else [])]
    names = {name: export_name(name, model.supports) for name in added}
    rows = []
    for row, cell in zip(stored, _event_cells(connection, trial, [row["sequence"] for row in stored]), strict=True):
        context = exact_json.loads(row["context"])
        declared = [context.pop(name, None) for name in model.supports]
        cells = writer.cells(row) | {"events": cell, "exported_rows": len(stored)}
        cells["other_context"] = exact_json.dumps(context) if context else None
        rows.append([*(cells[name] for name in plain), *declared, *(cells[name] for name in notes + added)])
    frame = pd.DataFrame(
        sorted(rows, key=lambda row: row[:2]), columns=[*plain, *model.supports, *notes, *names.values()]
    )
    numeric = ["outcome", names["delivered"], names["draw"], *(model.supports.keys() - model.levels.keys())]
    return frame.astype(dict.fromkeys(numeric, np.float64) | {names["learner_seed"]: "Int64", names["events"]: object})


class _RowWriter:
    def __init__(self, store: Store, connection: sa.Connection, trial: TrialState) -> None:
        self.store, self.trial, self.model = store, trial, trial.now.protocol.model
        self.prob_columns, self.bound_columns = probability_columns(self.model.arms), bound_columns(self.model.arms)
        self.revisions = defaultdict[tuple[str, int], list[HistoryItem]](list)
        for each in connection.execute(sa.select(outcomes).order_by(outcomes.c.sequence)):
            revision = HistoryItem(each.sequence, each.value, int(bool(each.screened)), int(bool(each.unshared)))
            self.revisions[each.participant, each.decision].append(revision)
        self.unused = {row["sequence"]: row for row in connection.execute(sa.select(unused)).mappings()}
        self.breaches = standing_breaches(connection, self.model.study.trial)

    def cells(self, row: Row) -> dict[str, Any]:
        """By the columns' names, before any prefix."""
        who, number, trial = row["participant"], row["decision"], self.trial
        revisions = self.revisions.get((who, number), [])
        latest = revisions[-1] if revisions else HistoryItem()
        wild = ["outcome"] if latest.screened or is_implausible(trial.now.protocol, "outcome", latest.value) else []
        wild += implausible_contexts(trial.at(row["sequence"]).protocol, json.loads(row["context"]))
        return self._randomization(row) | {
            "participant": who,
            "decision": number,
            "day": number // self.model.study.trial.decisions_per_day,
            "arm": self.model.arm_names[row["action"]] if self.model.arms > 2 else None,
            "outcome": latest.value,
            "fallback": row["fallback"],
            "revisions": len(revisions),
            "excluded": int(who in trial.excluded),
            "implausible": ", ".join(wild) or None,
            "screened": latest.screened,
            "delivered": row["delivered"],
            "outcome_history": json.dumps(revisions) if revisions else None,
            "learner_seed": trial.seed(self.store, who),
            "offline": int(bool(row["offline"])),
            "breach": self.breaches.get(row["sequence"]),
            "unused_answer": self._unused_answer(row),
        }

    def _randomization(self, row: Row) -> dict[str, Any]:
        """What the decision knew and gave. A draw that has been used tells nothing of those to come."""
        place, withheld, workings = row["sequence"], row["withheld"], json.loads(row["workings"])
        then, probs = self.trial.at(place), [row["prob"], *workings.get("probs", [0.0] * self.model.arms)[2:]]
        low, high = self.trial.at(workings.get("issued", place)).bounds.at(row["decision"], 1)
        bounds = [float(low[0]), float(high[0])] if low.ndim == 1 else low[0].tolist()
        return {
            "available": int(row["available"] and not withheld),
            **dict(zip(self.prob_columns, probs, strict=True)),
            "action": row["action"],
            "decided_at": row["recorded_at"],
            "sequence": place,
            "calendar_day": then.day,
            "learned_until": then.known_to_learner(place),
            **dict(zip(self.bound_columns, bounds, strict=True)),
            "held_back": int(withheld not in (None, PAUSED, EXCLUDED)),
            "paused": int(withheld == PAUSED),
            "fallback_kind": row["fallback"] and Fallback.of(row["fallback"]).name,
            "draw": uniform_of(self.store, row),
        }

    def _unused_answer(self, report: Row) -> str | None:
        if (answer := self.unused.get(report["replaces"])) is None:
            return None
        context = {name: value for name, value in json.loads(answer["context"]).items() if name in self.model.supports}
        unshared = int(json.loads(report["workings"]).get("unshared", False))
        return json.dumps(self._randomization(answer) | {"context": context, "unshared": unshared})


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
