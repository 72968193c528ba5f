"""The one runner. It owns time, and takes a batch of whole trials through their decisions.

It goes a stretch of decisions at a time in compiled code where it can, and otherwise one decision at a time. Both call
the same kernels on the same draws, and give the same numbers.
"""

import threading

from powerbandit.simulation.batch import Batch
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.stepwise import Stepwise
from powerbandit.simulation.stretches import Stretches, compiles


def run_chunk(job: Job, first: int, trials: int, stop: threading.Event | None = None) -> Tally:
    """Run and test the trials numbered from `first`."""
    batch = Batch(job, first, trials)
    pace, step = Stretches(batch) if compiles(job) else Stepwise(batch), 0
    while step < batch.steps:
        if stop is not None and stop.is_set():
            raise InterruptedError
        step = pace.advance(step)
    return batch.finish()
