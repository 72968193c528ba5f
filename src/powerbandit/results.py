"""What every result record offers."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd

from powerbandit.tables import readable, table_text


class Result(ABC):
    """Base of the result records. Declare each with `@dataclass(frozen=True, repr=False, eq=False)`."""

    warnings: tuple[str, ...]

    @abstractmethod
    def headline(self) -> str:
        """The answer in a sentence or two."""

    @abstractmethod
    def tidy(self) -> pd.DataFrame:
        """The result as one table."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as the command's `--json` prints it."""

    def shown(self) -> pd.DataFrame:
        """The table as a person reads it."""
        return self.tidy()

    def __str__(self) -> str:
        return f"{self.headline()}\n\n{table_text(self.shown())}"

    def __repr__(self) -> str:
        return "\n".join([str(self), *(f"Warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings)
        table = readable(self.shown()).to_html(index=False, border=0)
        return f"<p>{html.escape(self.headline())}</p>{table}{notes}"


def announce(warnings: Iterable[str]) -> tuple[str, ...]:
    """Issue each as a Python warning from the caller's caller, so that a script cannot lose rows silently."""
    distinct = tuple(dict.fromkeys(warnings))
    for warning in distinct:
        warn(warning, stacklevel=3)
    return distinct


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with None for a number that is undefined."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
