"""Running many replays, in batches that depend on the log alone, so that threads cannot change a result."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.instructions import VECTOR
from powerbandit.errors import InputError
from powerbandit.exact_test.runner import Replayer
from powerbandit.simulation.workers import MAX_RUN_DECISIONS, MAX_TRIAL_NUMBERS, Progress
from powerbandit.world.draws import replay_keys, trial_keys

COMPILED_BATCH, PLAIN_BATCH = 192, 2_048
TAPE_NUMBERS = 40_000_000
STAGE = "Replaying the trial"


def keys_of(seed: int, first: int, count: int) -> Any:
    """They share no draw with a trial that was simulated with the same seed."""
    return replay_keys(trial_keys(seed, 0, 1), first, count)


def check_size(rows: int, replays: int) -> None:
    if rows * replays > MAX_RUN_DECISIONS:
        raise InputError(
            f"This would replay {rows * replays:,} decisions; the limit is {MAX_RUN_DECISIONS:,}. Use fewer replays."
        )
    if VECTOR * rows > MAX_TRIAL_NUMBERS:
        raise InputError(
            f"The log has {rows:,} rows; the limit for the re-randomization test is {MAX_TRIAL_NUMBERS // VECTOR:,}. "
            "Use --test wald."
        )


def batch_size(runner: Replayer) -> int:
    room = max(VECTOR, TAPE_NUMBERS // runner.height // VECTOR * VECTOR)
    if runner.compiled:
        return min(COMPILED_BATCH, room)
    limit = getattr(runner.history.scheme.randomizer.policy, "batch", None)  # every participant has a state at once
    return min(PLAIN_BATCH, room, max(1, limit // len(runner.history.log.ids)) if limit else room)


def replayed(
    runner: Replayer,
    summarize: Callable[[Floats], Floats],
    replays: int,
    seed: int,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Floats:
    """`summarize` of each batch's tape, joined along the last axis."""
    size, stop, thread = batch_size(runner), threading.Event(), threading.local()

    def run(first: int) -> Floats:
        count = min(size, replays - first)
        if not hasattr(thread, "room"):
            thread.room = np.zeros(runner.height * min(size, replays))
        tape = thread.room[: runner.height * count].reshape(runner.height, count)
        runner.with_keys(keys_of(seed, first, count), tape, stop)
        return summarize(tape)

    def gather(results: Iterable[Floats]) -> Floats:
        parts = []
        for part in results:
            parts.append(part)
            if progress:
                progress(STAGE, min(len(parts) * size, replays), replays)
        return np.concatenate(parts, axis=-1)

    if progress:
        progress(STAGE, 0, replays)
    if not runner.compiled:  # threads would only queue for the interpreter
        return gather(map(run, range(0, replays, size)))
    with ThreadPoolExecutor(jobs or _cores()) as pool:
        try:
            return gather(pool.map(run, range(0, replays, size)))
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
