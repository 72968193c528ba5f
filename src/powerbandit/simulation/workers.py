"""Cutting trials into chunks, and running them on threads or on a Dask cluster."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.compiler.loading import can_compile, compiled_kernel
from powerbandit.errors import InputError, require
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.runner import OWN_POLICY_BATCH, run_chunk
from powerbandit.simulation.step import Step
from powerbandit.study.model import Model

BATCH = 20_000
"""The most participants in a chunk: enough that Python's share of the work is small."""
LEAST_BATCH, CACHED_NUMBERS = 1_000, 6_000_000
"""The compiled loop needs little of Python, so its chunks may shrink to fit the last cache."""
BATCH_NUMBERS = 16_000_000
MAX_TRIAL_NUMBERS = 250_000_000
MAX_TRIAL_DECISIONS = 20_000_000
MAX_RUN_DECISIONS = 200_000_000_000
MAX_JOBS = 256

Progress = Callable[[str, int, int], None]
"""Called with the stage's name, the trials done and the trials to do."""


def _numbers_held(model: Model, logged: bool, exact: bool) -> int:
    """About how many numbers one participant needs in memory."""
    study, contexts = model.study, len(model.supports)
    again = [each for each in model.analyses if each.variance.by_decision or not model.estimator.from_sums]
    weighting = [each.k + each.missing_model.width for each in model.analyses if each.missing_model is not None]
    each_step = (
        sum(2 * each.k + 6 for each in again)
        + sum(3 * terms + 8 for terms in weighting)
        + 2 * (5 + model.arms + contexts) * logged
        + (1 + model.arms * (2 if study.bounds.replan_days else 1) + contexts) * exact
    )
    steps = (study.trial.days + study.trial.entry_days) * study.trial.decisions_per_day
    learned = model.controls.width + model.moderators.width
    waiting = min(study.outcome.delay, steps) * (learned + contexts + 17)
    return (
        steps * each_step
        + waiting
        + (model.arms - 1) * (learned + 4) ** 2
        + sum((each.k + 4) ** 2 for each in model.analyses)
    )


def check_size(model: Model, trials: int, *, logged: bool = False, runs: int = 1) -> None:
    """Refuse, before any work, what could not finish or would not fit in memory."""
    if type(trials) is not int or trials < 1:
        raise InputError(f"The number of trials must be a whole number of at least 1, not {trials}.")
    decisions = model.participants * model.decisions
    if decisions > MAX_TRIAL_DECISIONS:
        raise InputError(
            f"One trial has {decisions:,} decisions; the limit for simulation is {MAX_TRIAL_DECISIONS:,}. "
            "Use fewer participants or days, or the closed form (design)."
        )
    if (numbers := model.participants * _numbers_held(model, logged, model.study.analysis.exact)) > MAX_TRIAL_NUMBERS:
        raise InputError(
            f"One trial needs {numbers * 8e-9:.1f} GB of memory; the limit is {MAX_TRIAL_NUMBERS * 8e-9:.0f} GB. "
            "Use fewer participants, days or terms."
        )
    if decisions * trials * runs > MAX_RUN_DECISIONS:
        raise InputError(
            f"This would simulate {decisions * trials * runs:,} decisions; the limit is {MAX_RUN_DECISIONS:,}. "
            "Use fewer trials, or a smaller study."
        )


def chunks(job: Job, trials: int, start: int = 0) -> Iterator[tuple[int, int]]:
    """(first trial, count) for each chunk. They depend on the job alone, so sums round the same way on any workers."""
    numbers = _numbers_held(job.model, job.collect is not None, job.exact)
    members = min(getattr(job.randomizer.policy, "batch", BATCH), BATCH_NUMBERS // numbers)
    if traceable := Step(job).traceable:
        members = min(
            members, max(LEAST_BATCH, CACHED_NUMBERS // numbers) if job.randomizer.built_in else OWN_POLICY_BATCH
        )
    if job.alone:
        members = min(members, LEAST_BATCH)
    count = -(-trials // max(1, members // job.model.participants))
    count = min(trials, count + count % 2) if traceable else count  # two threads share compiled work evenly
    for chunk in range(count):
        first = trials * chunk // count
        yield start + first, trials * (chunk + 1) // count - first


@dataclass(frozen=True)
class Workers:
    """Where chunks run. Get one from `workers`."""

    submit: Callable[[Job], Callable[[int, int], Any]]
    ahead: int
    progress: Progress | None
    local: bool = True

    def get_ready(self, job: Job) -> None:
        """Load or compile the kernel, so that its start-up is not counted as simulation."""
        if self.local and Step(job).traceable and can_compile():
            compiled_kernel()

    def run(self, job: Job, trials: int, stage: str = "Simulating", earlier: Tally | None = None) -> Tally:
        """The first `trials` trials. Those that are in `earlier` are not run again.

        Results are added in the order of the chunks, and only a few wait at a time, so memory stays level.
        """
        check_size(job.model, trials, logged=job.collect is not None)
        total, done = earlier, earlier.returns.trials if earlier else 0
        start, unstarted = self.submit(job), chunks(job, trials - done, done)
        running: deque[Any] = deque()
        while True:
            while len(running) < self.ahead and (chunk := next(unstarted, None)):
                running.append(start(*chunk))
            if self.progress:
                self.progress(stage, total.returns.trials if total else 0, trials)
            if total is not None and not running:
                return total
            tally = running.popleft().result()
            total = tally if total is None else total + tally


@contextmanager
def workers(
    jobs: int | None = None, scheduler: str | None = None, progress: Progress | None = None
) -> Iterator[Workers]:
    if jobs is not None and not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"jobs must be from 1 to {MAX_JOBS}, not {jobs}.")
    if scheduler is not None:
        with _cluster(scheduler) as client:
            yield Workers(
                lambda job: _remote(client, job), 8 * max(8, sum(client.nthreads().values())), progress, False
            )
        return
    jobs = jobs or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    np.empty(3_000_000)  # once glibc has freed a block this large, it stops returning each step's arrays to the system
    stop = threading.Event()
    with ThreadPoolExecutor(jobs) as pool:
        try:
            yield Workers(
                lambda job: lambda first, count: pool.submit(run_chunk, job, first, count, stop), 4 * jobs, progress
            )
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at '{address}' ({error}). Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
            _check_versions(client)
            yield client
        except (distributed.KilledWorker, distributed.CancelledError, TimeoutError) as error:
            raise InputError(
                f"The Dask cluster at '{address}' could not do the work: {error!r}. Check its workers."
            ) from None


def _check_versions(client: Any) -> None:
    from importlib.metadata import version

    for worker, installed in client.run(version, "powerbandit", on_error="return").items():
        if installed != (ours := version("powerbandit")):
            raise InputError(f"The Dask worker {worker} does not have powerbandit {ours}. Install that version there.")


def _remote(client: Any, job: Job) -> Callable[[int, int], Any]:
    """The job is a task of its own, not scattered data, so the scheduler can restore it if its worker dies."""
    held = client.submit(lambda: job, pure=False)
    return lambda *chunk: client.submit(run_chunk, held, *chunk, pure=False)
