"""Stored rows as a back end sees them."""

import json
from typing import Any

import sqlalchemy as sa

from powerbandit.service.deciding.history import ENROLMENT
from powerbandit.service.deciding.randomize import is_implausible
from powerbandit.service.deciding.record import DECISION, REVISIONS
from powerbandit.service.deciding.schedules import Entry
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.errors import not_decided, not_enrolled
from powerbandit.service.storage import exact_json
from powerbandit.service.storage.schema import decisions, deliveries, outcomes
from powerbandit.service.storage.store import Row


def _time_of(event: Row | None) -> str | None:
    return None if event is None else event["recorded_at"]


def enrolment(trial: TrialState, row: Row) -> dict[str, Any]:
    who = row["participant"]
    return {
        "participant": who,
        "enrolled_at": row["recorded_at"],
        "withdrawn_at": _time_of(trial.withdrawn.get(who)),
        "start": row["start"],
    }


def _by_name(arm_names: tuple[str, ...], action: int, probs: list[float]) -> dict[str, Any]:
    """With two arms, `action` and `prob` say it all."""
    return {"arm": arm_names[action], "probs": probs} if len(arm_names) > 2 else {}


def schedule(arm_names: tuple[str, ...], entries: dict[int, Entry]) -> list[dict[str, Any]]:
    return [
        {"decision": number, "action": entry.action, "prob": entry.probs[1]}
        | _by_name(arm_names, entry.action, entry.probs)
        | {"expires_at": entry.expires_at}
        for number, entry in entries.items()
    ]


def decision(arm_names: tuple[str, ...], row: Row) -> dict[str, Any]:
    answer = {name: row[name] for name in ("participant", "decision", "available", "action", "prob")}
    if (arms := len(arm_names)) > 2:
        probs = json.loads(row["workings"]).get("probs", [1.0] + [0.0] * (arms - 1))
        answer |= _by_name(arm_names, row["action"], probs)
    return answer | {
        "withheld": row["withheld"],
        "fallback": row["fallback"] is not None,
        "fallback_reason": row["fallback"],
        "decided_at": row["recorded_at"],
        "offline": bool(row["offline"]),
        "breach": row["breach"],
    }


def outcome(trial: TrialState, row: Row) -> dict[str, Any]:
    wild = bool(row["screened"]) or is_implausible(trial.at(row["sequence"]).protocol, "outcome", row["value"])
    stored = {name: row[name] for name in ("participant", "decision", "revision", "value", "recorded_at")}
    return stored | {"implausible": wild}


def delivery(row: Row) -> dict[str, Any]:
    return {name: row[name] for name in ("participant", "decision", "revision", "delivered", "recorded_at")}


def read_participant(connection: sa.Connection, trial: TrialState, participant: str) -> dict[str, Any]:
    if (row := connection.execute(ENROLMENT, {"participant": participant}).mappings().first()) is None:
        raise not_enrolled()
    totals = sa.select(
        sa.func.count(), sa.func.max(decisions.c.decision), sa.func.count().filter(decisions.c.action > 0)
    )
    made, last, treatments = connection.execute(totals.where(decisions.c.participant == participant)).one()
    return enrolment(trial, row) | {
        "excluded_at": _time_of(trial.excluded.get(participant)),
        "decisions": made,
        "last_decision": last,
        "treatments": treatments,
    }


def read_decision(connection: sa.Connection, trial: TrialState, key: Row) -> dict[str, Any]:
    if (row := connection.execute(DECISION, key).mappings().first()) is None:
        raise not_decided(key["decision"])
    revisions = [outcome(trial, each) for each in connection.execute(REVISIONS[outcomes], key).mappings()]
    reports = connection.execute(REVISIONS[deliveries], key).all()
    return decision(trial.now.protocol.model.arm_names, row) | {
        "context": exact_json.loads(row["context"]),
        "outcome": revisions[-1]["value"] if revisions else None,
        "revisions": revisions,
        "delivered": reports[-1].delivered if reports else None,
    }
