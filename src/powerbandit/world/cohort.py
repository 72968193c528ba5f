"""Who is in the trial, and when."""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.study.model import Model


def entry_steps(model: Model) -> Ints:
    """When each participant makes their first decision. Entry is spread evenly, in whole days."""
    trial = model.study.trial
    return np.rint(np.linspace(0, trial.entry_days, trial.participants)).astype(np.int64) * trial.decisions_per_day


def retention(model: Model) -> Floats:
    """The chance of still being in the trial at each decision. The hazard of leaving is constant."""
    return (1 - model.study.trial.dropout) ** np.linspace(0, 1, model.decisions)
