"""Columns of text."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Categorical:
    """Positions in `levels`, with −1 for missing. The first level is the reference."""

    codes: Any
    levels: tuple[str, ...]

    def __getitem__(self, rows: Any) -> "Categorical":
        return Categorical(self.codes[rows], self.levels)
