"""The scientist's log."""

import json
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.service.schema import decisions, outcomes
from powerbandit.study.model import Model
from powerbandit.study.spec import probability_columns


def with_latest_outcomes() -> Any:
    """Every decision, joined to the latest revision of its outcome if it has one."""
    other = outcomes.alias()
    same = [outcomes.c[key] == decisions.c[key] for key in ("participant", "decision")]
    latest = sa.select(sa.func.max(other.c.revision)).where(
        *(other.c[key] == decisions.c[key] for key in ("participant", "decision"))
    )
    return decisions.outerjoin(
        outcomes, sa.and_(*same, outcomes.c.revision == latest.correlate(decisions).scalar_subquery())
    )


def export(connection: sa.Connection, model: Model) -> pd.DataFrame:
    probs = probability_columns(model.arms)
    query = sa.select(decisions, outcomes.c.value, outcomes.c.revision).select_from(with_latest_outcomes())
    rows = []
    for row in connection.execute(query):
        context = json.loads(row.context)
        declared = [context.pop(name, None) for name in model.supports]
        further = json.loads(row.workings).get("probs", [0.0] * model.arms)[2:] if model.arms > 2 else []
        day = row.decision // model.study.trial.decisions_per_day
        notes = (
            row.fallback,
            row.recorded_at,
            row.revision or 0,
            json.dumps(context, ensure_ascii=True) if context else None,
        )
        rows.append(
            (
                row.participant,
                row.decision,
                day,
                int(row.available),
                row.prob,
                *further,
                row.action,
                row.value,
                *declared,
                *notes,
            )
        )
    columns = ["participant", "decision", "day", "available", *probs, "action", "outcome", *model.supports]
    frame = pd.DataFrame(
        sorted(rows, key=lambda row: row[:2]),
        columns=[*columns, "fallback", "decided_at", "revisions", "other_context"],
    )
    numeric = ["outcome", *(name for name in model.supports if name not in model.levels)]
    return frame.astype(dict.fromkeys(numeric, np.float64))
