"""The values that are too strange to learn from. A live trial stores them, and keeps them from its learner."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from powerbandit.arrays import ArrayLike
from powerbandit.compiler.batch import between
from powerbandit.study.spec import Study

OUTCOME = "outcome"
CONTEXT_SDS, OUTCOME_SDS = 20.0, 12.0

Ranges = dict[str, tuple[float, float]]
"""The least and the greatest plausible value of the outcome, and of each numeric context."""


def declared_ranges(study: Study, defaults: Mapping[str, tuple[float, float]] | None = None) -> Ranges:
    """Each `min` and `max` of the study, with `defaults` for the ends that it leaves open."""
    ranges = dict(defaults or {})
    for name, table in {OUTCOME: study.outcome, **study.context}.items():
        own: Any = table
        if own.min is not None or own.max is not None:
            low, high = ranges.get(name, (-np.inf, np.inf))
            ranges[name] = low if own.min is None else own.min, high if own.max is None else own.max
    return ranges


def context_ranges(study: Study) -> Ranges:
    """Wide limits for the contexts whose distribution the study gives."""
    normal = {name: table for name, table in study.context.items() if table.distribution == "normal"}
    return {name: (own.mean - CONTEXT_SDS * own.sd, own.mean + CONTEXT_SDS * own.sd) for name, own in normal.items()}


def within(ranges: Ranges, name: str, value: ArrayLike) -> ArrayLike:
    """1 or 0."""
    return between(value, *ranges[name]) if name in ranges else 1.0
