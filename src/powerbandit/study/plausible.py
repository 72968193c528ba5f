"""The values that are too strange to learn from. A live trial stores them, and keeps them from its learner."""

from collections.abc import Mapping

import numpy as np

from powerbandit.arrays import ArrayLike
from powerbandit.compiler.batch import between
from powerbandit.study.spec import Study
from powerbandit.study.tables import ContextTable, OutcomeTable

OUTCOME = "outcome"
CONTEXT_SDS, OUTCOME_SDS = 20.0, 12.0

Ranges = dict[str, tuple[float, float]]
"""The least and the greatest plausible value of the outcome, and of each numeric context."""


def declared_ranges(study: Study, defaults: Mapping[str, tuple[float, float]] | None = None) -> Ranges:
    """Each `min` and `max` of the study, with `defaults` for the ends that it leaves open."""
    ranges = dict(defaults or {})
    tables: dict[str, OutcomeTable | ContextTable] = {OUTCOME: study.outcome, **study.context}
    for name, table in tables.items():
        if table.min is not None or table.max is not None:
            low, high = ranges.get(name, (-np.inf, np.inf))
            ranges[name] = low if table.min is None else table.min, high if table.max is None else table.max
    return ranges


def context_ranges(study: Study) -> Ranges:
    """Wide limits for the contexts whose distribution the study gives."""
    normal = {name: table for name, table in study.context.items() if table.distribution == "normal"}
    return {
        name: (table.mean - CONTEXT_SDS * table.sd, table.mean + CONTEXT_SDS * table.sd)
        for name, table in normal.items()
    }


def within(ranges: Ranges, name: str, value: ArrayLike) -> ArrayLike:
    """1 or 0."""
    return between(value, *ranges[name]) if name in ranges else 1.0
