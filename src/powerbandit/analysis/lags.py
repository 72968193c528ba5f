"""Values from other rows of the same participant: lag() and lead().

lag(x) is x in the participant's previous row, however many decisions are absent in between. lag(outcome) is what a
live trial gives its learner: the latest outcome that was recorded. lead() counts decisions, and never skips one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.data.categorical import Categorical
from powerbandit.data.log import Log


def taken_from(column: Any, rows: Ints) -> Any:
    """A column's values at these rows. They are missing at −1."""
    if isinstance(column, Categorical):
        return replace(column, codes=np.where(rows < 0, -1, column.codes[rows]))
    return np.where(rows < 0, np.nan, column[rows])


def previous_rows(log: Log) -> Ints:
    return np.where(log.position > 0, np.arange(len(log.first)) - 1, -1)


def rows_ahead(log: Log, decisions: Floats, steps: int) -> Ints:
    """The row of the participant's decision that is `steps` later, or −1 if the log lacks it."""
    key = log.participant * (np.ptp(decisions) + steps + 1) + (decisions - decisions.min())
    rows = np.minimum(np.searchsorted(key, key + steps), len(key) - 1)
    return np.where(key[rows] == key + steps, rows, -1)


def reach_warning(log: Log, name: str, reach: Floats, carried: bool) -> list[str]:
    """`reach` is how many decisions further back than usual each row's lag was taken from."""
    if not (far := log.available & (reach > 0)).any():
        return []
    gap = "decisions that are absent from the log"
    rule = "It is the value in the participant's previous row."
    if carried:
        gap, rule = f"blank outcomes, or of {gap}", "It is the latest outcome that was recorded."
    return [
        f"{name} reaches over a gap of {gap}, in {log.listed(far)} of the {log.available.sum():,} available. The "
        f"longest gap is {reach[far].max():,.0f}. {rule}"
    ]
