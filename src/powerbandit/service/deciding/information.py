"""What a decision adds to the test: its planned squared effect over the noise, as if its probability were on a bound.

Whatever follows from past actions or outcomes is replaced by its planned mean, so that the figure reveals neither.
"""

from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.storage.schema import decisions
from powerbandit.study.past import HELD_BACK, Event, Past, remembered
from powerbandit.trial.protocol import Protocol, information_weights

SHADOWS, SHADOW_DECISIONS = 2_000, 200
"""The size of the simulation that finds the share that the rules hold back. Its error is about 0.001."""


def _planned(protocol: Protocol) -> Floats:
    """The mean for a usable decision of each number, before its weight."""
    if protocol.information is not None:
        return protocol.information
    setting = protocol.setting
    mean_square = sum(each @ setting.moderator_moments @ each for each in setting.coefficients)
    return np.full(setting.decisions, mean_square / setting.noise_sd**2)


def _follows_from_request(protocol: Protocol) -> bool:
    """Whether the learner's features and scales are the effect's and the test's, and hold nothing of the past."""
    model = protocol.model
    same = (model.moderators.names, model.controls.names) == (model.effect.names, model.analyses[0].controls.names)
    return same and not model.ratio and not remembered(model.effect.variables)


def information(protocol: Protocol, bounds: Bounds, number: int, moderators: Floats) -> float:
    weight = information_weights(bounds)[number if bounds.scheduled else 0]
    if not _follows_from_request(protocol):
        return float(weight * _planned(protocol)[number])
    return float(weight * np.sum((moderators @ protocol.model.coefficients.T / protocol.setting.noise_sd) ** 2))


def stored_information(trial: TrialState) -> Any:
    """An expression for each row's information. Format 1 stored a figure that was not always blind."""
    if _follows_from_request(first := trial.timeline[0].protocol):
        return decisions.c.information
    planned = float(np.mean(information_weights(first.bounds) * _planned(first)))
    return sa.case((decisions.c.calendar_day.is_(None), planned), else_=decisions.c.information)


def share_not_held_back(protocol: Protocol, availability: float) -> float:
    """The share of available decisions that the rules would leave randomized at even odds."""
    model, past = protocol.model, Past((), protocol.study.trial)
    if not (past.has_rules and availability):
        return 1.0
    per_day, random = model.study.trial.decisions_per_day, np.random.default_rng(0)
    state, free = past.start(SHADOWS), []
    for index in range(min(model.decisions, per_day * -(-SHADOW_DECISIONS // per_day))):
        free.append(1 - np.mean(held_back := past.variables(state, index, 0.0)[HELD_BACK]))
        treated = (random.random(SHADOWS) < availability * (1 - 1 / model.arms)) & ~held_back
        state = past.after(state, Event(index, 1.0 * treated, 0.0, 0.0))
    return float(np.mean(free))
