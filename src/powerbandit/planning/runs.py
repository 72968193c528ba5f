"""Running one job, and stopping as soon as more trials could hardly change what it is run to decide.

A check compares a rate with a limit after N trials. After n of them, the rate so far differs from the final one by a
normal error of variance σ²(1/n − 1/N), whatever the true rate is. So a run stops at a *look* if its rate is clear of
the limit by `CLEAR` times that error. Over all looks, this changes fewer than 1 in 200 verdicts, at any true rate. The
looks are at fixed numbers of trials, so where a run stops does not depend on the workers.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from powerbandit.simulation.job import Job
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.verdicts import pooled_replays
from powerbandit.simulation.workers import Workers
from powerbandit.simulation.yardsticks import compare

CLEAR = 2.75
LOOKS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)
"""As shares of the most trials."""


class Stopping(NamedTuple):
    least: int
    """No run stops with fewer trials."""
    settled: Callable[[Simulation], bool]

    def looks(self, most: int) -> list[int]:
        later = [count for share in LOOKS if (count := round(share * most)) > 1.2 * self.least]
        return [self.least, *later] if self.least < most else []


def clears(margin: float, error: float, trials: int, most: int) -> bool:
    """Whether a rate that is `margin` on the right side of its limit, with this standard error, will stay there."""
    return bool(margin > CLEAR * error * (1 - trials / most) ** 0.5)


def run_job(
    pool: Workers,
    job: Job,
    trials: int,
    stage: str = "Simulating",
    *,
    warnings: tuple[str, ...] = (),
    benefit: bool = True,
    stopping: Stopping | None = None,
) -> Simulation:
    """Without `benefit`, the result has no regrets and no benefit, which can need further runs."""
    looks = stopping.looks(trials) if stopping else []
    if job.exact and not job.alone:
        job = replace(job, replays=pooled_replays(job.model, min([*looks, trials]), job.randomizer.built_in))
    pool.get_ready(job)
    start, tally = time.perf_counter(), None
    for count in looks:
        tally = pool.run(job, count, stage, tally)
        if stopping and stopping.settled(Simulation.of(job, tally, None, 0.0)):
            break
    else:
        tally = pool.run(job, trials, stage, tally)
    assert tally is not None
    comparison = compare(pool, job, tally, trials) if benefit else None
    return Simulation.of(job, tally, comparison, time.perf_counter() - start, warnings)
