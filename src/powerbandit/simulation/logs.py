"""The logs of simulated trials."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.study.model import Model
from powerbandit.study.spec import probability_columns


@dataclass(frozen=True, eq=False)
class Logs:
    """A batch of trials.

    Arrays are (trials, participants, decisions); with several arms `prob` adds an axis of arms.
    """

    present: Flags
    """False once a participant has dropped out."""
    available: Flags
    prob: Floats
    action: Floats
    outcome: Floats
    """NaN where it is missing."""
    context: Mapping[str, Floats]
    """A text context is given as positions in its `levels`."""
    levels: Mapping[str, tuple[str, ...]]
    decisions_per_day: int
    p_value: Floats
    """Each trial's, from the primary test."""

    def frame(self, trial: int = 0) -> pd.DataFrame:
        """One trial, in the columns that `analyze` reads by default."""
        rows = participant, decision = np.nonzero(self.present[trial])
        available, prob = self.available[trial][rows], self.prob[trial][rows]
        arms = [prob] if prob.ndim == 1 else prob.T[1:]
        probs = {name: each * available for name, each in zip(probability_columns(len(arms) + 1), arms, strict=True)}
        columns: dict[str, Any] = {"participant": participant + 1, "decision": decision}
        columns |= {"day": decision // self.decisions_per_day, "available": available.astype(int), **probs}
        columns |= {"action": self.action[trial][rows].astype(int), "outcome": self.outcome[trial][rows]}
        for name, values in self.context.items():
            own = values[trial][rows]
            columns[name] = np.array(self.levels[name], dtype=object)[own.astype(int)] if name in self.levels else own
        return pd.DataFrame(columns)


def assemble(model: Model, steps: list[tuple[Any, ...]], entry: Ints, p_value: Floats) -> Logs:
    """From the runner's (present, available, prob, action, outcome, context) at each step, to
    participants' own time.
    """
    trials, participants = len(p_value), np.arange(len(entry))[:, None]
    own_steps = entry[:, None] + np.arange(model.decisions)

    def arrange(arrays: Any) -> Any:
        stacked = np.stack(arrays, axis=1)
        stacked = stacked.reshape(trials, len(entry), *stacked.shape[1:])
        return stacked[:, participants, own_steps] if entry.any() else stacked

    *columns, contexts = zip(*steps, strict=True)
    context = {name: arrange([step[name] for step in contexts]) for name in model.supports}
    present, available, prob, action, outcome = map(arrange, columns)
    per_day = model.study.trial.decisions_per_day
    return Logs(present, available, prob, action, outcome, context, model.levels, per_day, p_value)
