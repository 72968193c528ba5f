"""What carries over from one decision to the next for a batch: who is in the trial, and their lags."""

from collections import deque
from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.study.model import Model
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME, NO_LAG


def entry_steps(model: Model) -> Ints:
    """When each participant makes their first decision. Entry is spread evenly, in whole days."""
    trial = model.study.trial
    return np.rint(np.linspace(0, trial.entry_days, trial.participants)).astype(np.int64) * trial.decisions_per_day


def retention(model: Model) -> Floats:
    """The chance of still being in the trial at each decision. The hazard of leaving is constant."""
    return (1 - model.study.trial.dropout) ** np.linspace(0, 1, model.decisions)


class History:
    """The lags of `study.terms`, kept up to date as decisions are made."""

    def __init__(self, model: Model, size: int, stand_in: float) -> None:
        self._delay = model.study.outcome.delay
        self._waiting: deque[tuple[Floats, Flags | None]] = deque()
        self.values: dict[str, Any] = {LAG_OUTCOME: np.full(size, stand_in), NO_LAG: True, LAG_ACTION: np.zeros(size)}

    def record(self, action: Floats, outcome: Floats, recorded: Flags | None) -> None:
        """`recorded` is None where every outcome was."""
        self.values[LAG_ACTION] = action
        self._waiting.append((outcome, recorded))
        if len(self._waiting) <= self._delay:
            return
        outcome, recorded = self._waiting.popleft()
        if recorded is None:
            self.values |= {LAG_OUTCOME: outcome, NO_LAG: False}
        else:
            latest = np.where(recorded, outcome, self.values[LAG_OUTCOME])
            self.values |= {LAG_OUTCOME: latest, NO_LAG: self.values[NO_LAG] & ~recorded}
