"""The logs of simulated trials."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.design.bounds import Bounds
from powerbandit.policies.forms import treatment_rows
from powerbandit.study.model import Model
from powerbandit.study.spec import bound_columns, probability_columns

HIDDEN = ("draw", "learner_seed")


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
    """Each trial's, from the primary Wald test; or from its own replays, if `simulate` was given `replays`."""
    held_back: Flags | None = None
    """Where a cooldown or daily maximum made an available decision unavailable. None if there is no such rule."""
    hidden: Mapping[str, Floats] = field(default_factory=dict)
    """What else a replay needs to check the log, named as in an export: the `draw` that settled each action, under
    the wrappers that tell the learner something else; `learner_seed`, for a user's own policy; and the bounds, where
    they are solved again."""

    def frame(self, trial: int = 0) -> pd.DataFrame:
        """One trial, in the columns that `analyze` reads by default."""
        rows = participant, decision = np.nonzero(self.present[trial])
        available, prob = self.available[trial][rows], self.prob[trial][rows]
        arms = treatment_rows(prob)
        probs = {name: each * available for name, each in zip(probability_columns(len(arms) + 1), arms, strict=True)}
        columns: dict[str, Any] = {"participant": participant + 1, "decision": decision}
        columns |= {"day": decision // self.decisions_per_day, "available": available.astype(int), **probs}
        columns |= {"action": self.action[trial][rows].astype(int), "outcome": self.outcome[trial][rows]}
        if self.held_back is not None:
            columns["held_back"] = self.held_back[trial][rows].astype(int)
        for name, values in self.context.items():
            column = values[trial][rows]
            columns[name] = (
                np.array(self.levels[name], dtype=object)[column.astype(int)] if name in self.levels else column
            )
        for name, values in self.hidden.items():
            columns[f"trial_{name}" if name in self.context else name] = values[trial][rows]
        return pd.DataFrame(columns)


def assemble(model: Model, recorded: Mapping[str, Floats], entry: Ints, p_value: Floats) -> Logs:
    """From what was recorded at each step of the calendar, (steps, rows, batch), to participants' own time."""
    steps_of_each = entry[:, None] + np.arange(model.decisions)

    def arranged(name: str) -> Any:
        steps, rows, _ = recorded[name].shape
        values = recorded[name].reshape(steps, rows, len(p_value), len(entry)).transpose(1, 2, 3, 0)
        return values[:, :, np.arange(len(entry))[:, None], steps_of_each] if entry.any() else values.copy()

    present, available, held_back, action, outcome, *contexts = arranged("log")
    prob = arranged("probabilities")
    hidden = {name: arranged(name)[0] for name in HIDDEN if name in recorded}
    if "floors" in recorded:
        floors = arranged("floors")
        hidden |= zip(bound_columns(model.arms), floors if model.arms > 2 else Bounds.ends(floors), strict=True)
    return Logs(
        present=present > 0,
        available=available > 0,
        prob=prob[1] if model.arms == 2 else np.moveaxis(prob, 0, -1),
        action=action,
        outcome=outcome,
        context=dict(zip(model.supports, contexts, strict=True)),
        levels=model.levels,
        decisions_per_day=model.study.trial.decisions_per_day,
        p_value=p_value,
        held_back=held_back > 0 if model.past.has_rules else None,
        hidden=hidden,
    )
