"""What a simulated decision adds to the participants' returns, and to the trial's log."""

import numpy as np

from powerbandit.compiler.batch import stack
from powerbandit.simulation.engines import Engine
from powerbandit.simulation.job import Job
from powerbandit.simulation.records import BatchState, Happening
from powerbandit.simulation.returns import measures


def add_returns(job: Job, state: BatchState, happening: Happening, size: int) -> None:
    assert state.totals is not None
    encounter, foresight = happening.encounter, happening.foresight
    added = measures(
        baseline=job.model.sign * np.positive(encounter.situation.baseline),
        gains=foresight.gains,
        advantages=foresight.advantages,
        prob=happening.prob[1:],
        floors=encounter.floors,
        present=encounter.present,
        available=happening.randomized,
    )
    state.totals = state.totals + stack(added, size)


def record_log(job: Job, engine: Engine, happening: Happening) -> None:
    """What `logs.assemble` reads."""
    if job.collect is None:
        return
    encounter, response = happening.encounter, happening.response
    flags = encounter.present, happening.randomized, encounter.offered - happening.randomized
    outcome = np.where(response.recorded, response.outcome, np.nan)
    engine.record("log", stack([*flags, happening.action, outcome, *encounter.context.values()], engine.size))
    engine.record("probabilities", stack(happening.prob, engine.size))
