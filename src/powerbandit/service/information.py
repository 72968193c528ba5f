"""What a decision adds to the test: its planned squared effect over the noise, as if its probability were on a bound.

Where the effect's moderators draw on past actions or outcomes, the planned mean stands in, so that it reveals neither.
"""

from typing import Any

import numpy as np
import sqlalchemy as sa

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.planning.protocol import Protocol, information_weights
from powerbandit.service.schema import decisions
from powerbandit.service.state import TrialState
from powerbandit.study.terms import LAG_ACTION, LAG_OUTCOME


def _draws_on_past(protocol: Protocol) -> bool:
    return bool(protocol.model.moderators.variables & {LAG_OUTCOME, LAG_ACTION})


def _planned_signal(protocol: Protocol) -> float:
    setting = protocol.setting
    return float(sum(each @ setting.moderator_moments @ each for each in setting.coefficients) / setting.noise_sd**2)


def information(protocol: Protocol, bounds: Bounds, number: int, moderators: Floats) -> float:
    weight = information_weights(bounds)[number if bounds.scheduled else 0]
    if _draws_on_past(protocol):
        return float(weight * _planned_signal(protocol))
    return float(weight * np.sum((moderators @ protocol.model.coefficients.T / protocol.setting.noise_sd) ** 2))


def stored_information(trial: TrialState) -> Any:
    """An expression for each row's information. Format 1 stored a figure that was not always blind."""
    if not _draws_on_past(first := trial.timeline[0].protocol):
        return decisions.c.information
    planned = float(information_weights(first.bounds).mean() * _planned_signal(first))
    return sa.case((decisions.c.calendar_day.is_(None), planned), else_=decisions.c.information)
