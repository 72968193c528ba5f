"""Columns of text, and columns that are both levels and numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

FLAGS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)


@dataclass(frozen=True)
class Categorical:
    """Positions in `levels`, with −1 for missing. The first level is the reference.

    A study's contexts have codes and levels alone. The other fields describe a column of a log.
    """

    codes: Any
    levels: tuple[str, ...]
    numbers: tuple[float, ...] | None = None
    """What each level is in arithmetic: a labelled value, the digits of a text, or 0 and 1 for no and yes."""
    ranks: tuple[float, ...] | None = None
    """For a stored factor, each level's place from 1, which is what as.numeric() gives in R."""

    def __getitem__(self, rows: Any) -> "Categorical":
        return replace(self, codes=self.codes[rows])

    @property
    def logical(self) -> bool:
        """Whether it is false and true, under any names."""
        return self.numbers == (0.0, 1.0)

    def decoded(self, values: tuple[float, ...] | None = None) -> Any:
        """Each row's entry of `values`, by default `numbers`. NaN where it is missing."""
        return np.array([*(values or self.numbers or ()), np.nan])[self.codes]

    def find(self, level: str | float) -> int | None:
        """The position of a level, given by its name or its number."""
        if isinstance(level, str) and level not in self.levels and self.logical:
            level = FLAGS.get(level.lower(), level)
        if isinstance(level, str) and level in self.levels:
            return self.levels.index(level)
        if self.numbers is not None:
            names = [level_name(number) for number in self.numbers]
            return names.index(level_name(level)) if level_name(level) in names else None
        spellings = [level] if isinstance(level, str) else [as_in_r(level), level_name(level)]
        return next((self.levels.index(name) for name in spellings if name in self.levels), None)


def level_name(level: str | float) -> str:
    return level if isinstance(level, str) else f"{level:.15g}"


def as_in_r(number: float) -> str:
    """A number as R's as.character() writes it: to 15 digits, and as 1e+05 where that is shorter."""
    if not np.isfinite(number):
        return "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-", exp_digits=2)
    return fixed if len(fixed) <= len(scientific) else scientific


def is_missing(column: Any) -> Any:
    """Which rows of a numeric or categorical column have no value."""
    return column.codes < 0 if isinstance(column, Categorical) else np.isnan(column)
