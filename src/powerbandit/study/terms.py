"""The rule for a lag that does not exist yet, shared by the simulator, the live trial and the analysis.

`lag(outcome)` is the participant's latest recorded outcome from an earlier decision, available or not. With a delay
of d, the last d decisions are too recent to count. Where there is no such outcome:

- a control that uses it is 0, and one extra control marks those rows and so gives them a mean of their own. That
  marker is not counted in k.
- a moderator that uses it is undefined, so the row is left out of the test.

`lag(action)` is the action at the participant's previous decision, and 0 at the first.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from powerbandit.study.expression import Values
from powerbandit.study.formula import Column

INDEX = "(index)"
"""The variable that holds the decision's number as an integer."""
LAG_OUTCOME = "lag(outcome)"
LAG_ACTION = "lag(action)"
NO_LAG = "(no lagged outcome)"


def latest_outcome(first: Any, decision: Any, outcome: Any, delay: int) -> NDArray[np.float64]:
    """`lag(outcome)` for whole logs, NaN where there is none.

    Rows are sorted by participant and decision, and `first` is the position of each row's participant's first row.
    """
    rows = np.arange(len(outcome))
    eligible = rows - 1
    if delay:
        key = first * (np.ptp(decision) + delay + 2) + decision
        eligible = np.searchsorted(key, key - delay) - 1
    recorded = np.maximum.accumulate(np.where(np.isnan(outcome), -1, rows))
    source = np.where(eligible >= 0, recorded[eligible], -1)
    return np.where(source >= first, outcome[source], np.nan)


class Terms:
    """Coded columns, ready to evaluate. `values[NO_LAG]` is true where `values[LAG_OUTCOME]` is a stand-in."""

    def __init__(
        self, columns: Sequence[Column], *, controls: bool, tables: Mapping[int, Any] | None = None, alias: str = ""
    ) -> None:
        """`tables` gives the columns of time alone, by position, to look up by `values[INDEX]`.

        `alias` is another name for `lag(outcome)`.
        """
        self.columns = tuple(columns)
        self.names = tuple(column.name for column in columns)
        self.variables = frozenset().union(*(column.variables for column in columns))
        self._lagged = [row for row, column in enumerate(columns) if {LAG_OUTCOME, alias} & column.variables]
        self.lagged = bool(self._lagged)
        self.marked = controls and self.lagged
        self.width = len(self.names) + self.marked
        self.varying = [(row, column) for row, column in enumerate(columns) if row not in (tables or {})]
        self.table = np.zeros((self.width, len(next(iter(tables.values()))))) if tables else None
        for row, column_table in (tables or {}).items():
            self.table[row] = column_table  # type: ignore[index]

    def __call__(self, values: Values, size: int) -> NDArray[np.float64]:
        """The model matrix, with shape (width, size)."""
        result = np.empty((self.width, size))
        result[:] = 0.0 if self.table is None else self.table[:, values[INDEX]].reshape(self.width, -1)
        for row, column in self.varying:
            result[row] = column(values)
        if self.marked and (absent := values[NO_LAG]) is not False:
            result[-1] = absent
            for row in self._lagged:
                np.copyto(result[row], 0.0, where=absent)
        return result
