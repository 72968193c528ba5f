"""A formula's columns as a model matrix, for the simulator, the live trial and the analysis alike.

Where a participant has no lagged outcome yet:

- a control that uses it is 0, and one extra control marks those rows and so gives them a mean of their own. That
  marker is not counted in k.
- a moderator that uses it is undefined, so the row is left out of the test.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from powerbandit.compiler.batch import lookup, stack
from powerbandit.study.expression import Values
from powerbandit.study.formula import Column
from powerbandit.study.past import LAG_OUTCOME, NO_LAG

INDEX = "(index)"
"""The variable that holds the decision's number as an integer."""
TIME = frozenset({"day", "decision"})
"""The variables that follow from that number alone."""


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
        self._tables = tables or {}

    def rows(self, values: Values) -> list[Any]:
        """Each column of the model matrix, as one number or an array."""
        rows = [
            lookup(self._tables[row], values[INDEX]) if row in self._tables else column(values)
            for row, column in enumerate(self.columns)
        ]
        if not self.marked:
            return rows
        absent = values[NO_LAG]
        return [*(np.where(absent, 0.0, own) if row in self._lagged else own for row, own in enumerate(rows)), absent]

    def __call__(self, values: Values, size: int) -> Any:
        """The model matrix, with shape (width, size)."""
        return stack(self.rows(values), size)
