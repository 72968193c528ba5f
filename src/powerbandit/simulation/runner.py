"""The one runner. It owns time, takes a batch of whole trials through their decisions, and tests them."""

import threading
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.graph import UntraceableError, warn_of_plain_engine
from powerbandit.compiler.loading import can_compile
from powerbandit.policies.catalog import is_built_in
from powerbandit.simulation.engines import CompiledRun, CompiledStep, PlainRun, learner_seeds
from powerbandit.simulation.evidence import Tape
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.logs import assemble
from powerbandit.simulation.records import BatchState
from powerbandit.simulation.replay import Replay
from powerbandit.simulation.returns import RETURN, TREATED, Returns
from powerbandit.simulation.step import Step
from powerbandit.simulation.verdicts import Verdicts, exact_statistics, judge
from powerbandit.world.draws import KeyedDraws, replay_keys, trial_keys

Run = PlainRun | CompiledRun

REPLAY_BATCH = 10_000
"""Participants whose replays run together."""
OWN_POLICY_BATCH = 5_000
"""Participants for each call of a user's policy: enough to pay for the call, and few enough for the cache."""

_NO_SOURCE = np.empty((0, 0))
_TRACING = threading.Lock()
_compiled: WeakKeyDictionary[Job, dict[type, CompiledStep | str]] = WeakKeyDictionary()
"""Each job's traced steps, or else the warning that says why there is none."""


def run_chunk(
    job: Job, first: int, trials: int, stop: threading.Event | None = None, price: float | None = None
) -> Tally:
    """Run and test the trials numbered from `first`. A `price` replaces the job's, and needs no new program."""
    step, keys = Step(job), trial_keys(job.seed, first, trials)
    draws = KeyedDraws(keys, step.entry)
    run = _run(step, partial(step.start, draws, price), draws, _NO_SOURCE, stop)
    assert run.state.totals is not None
    each = run.state.totals.reshape(len(run.state.totals), trials, -1).mean(axis=2)
    if np.isnan(each[TREATED]).any():
        raise job.randomizer.refusal(np.nan)
    verdicts = Verdicts({}, 0, np.zeros(0), {}, np.full(trials, np.nan))
    if job.tested:
        tape = Tape(job.model, run.recorded, step.entry, trials)
        verdicts = judge(job, run.state, tape, partial(_replay, Replay(step), run, keys, stop))
    logs: tuple[Any, ...] = ()
    if job.collect is not None:
        logs = (job.collect(assemble(job.model, run.recorded | _hidden(step, draws), step.entry, verdicts.p_value)),)
    kept = verdicts.kept | {"returns": each[RETURN]}
    slow = tuple(dict.fromkeys(each for each in _compiled.get(job, {}).values() if isinstance(each, str)))
    estimand = verdicts.estimand * trials
    return Tally(Returns.of(each), verdicts.rejections, verdicts.untestable, estimand, (kept,), logs, slow)


def _hidden(step: Step, draws: KeyedDraws) -> dict[str, Floats]:
    """`Logs.hidden`, as if each step had recorded it."""
    job, hidden, shape = step.job, dict[str, Any](), (step.steps, 1, draws.size)
    if not job.randomizer.kind.tells_truth and job.uniforms is None:
        hidden["draw"] = np.empty(shape)
        for now in range(step.steps):
            draws.step = now
            hidden["draw"][now] = draws.uniform("action")
    if not is_built_in(job.randomizer.policy):
        hidden["learner_seed"] = np.broadcast_to(learner_seeds(draws), shape)
    if job.replanning is not None:
        hidden["floors"] = np.tile(job.bounds.floors.T, (step.steps, 1, draws.size))
        for first, floors in step.reviewed.items():
            hidden["floors"][first:] = floors
    return hidden


def _replay(
    step: Replay, run: Run, keys: Any, stop: threading.Event | None, trials: Any, first: int, count: int
) -> Floats:
    """`count` replays, numbered from `first`, of each of these trials. Gives (statistics, trials, count)."""
    job, participants = step.job, step.model.participants
    log = run.recorded["replay"]
    own_keys, sources = replay_keys(keys[trials], first, count), np.repeat(trials, count)
    most = REPLAY_BATCH if job.randomizer.built_in else OWN_POLICY_BATCH
    together = max(1, min(getattr(job.randomizer.policy, "batch", REPLAY_BATCH), most) // participants)
    parts = []
    for at in range(0, len(sources), together):
        draws = KeyedDraws(own_keys[at : at + together], step.entry)
        columns = (sources[at : at + together, None] * participants + np.arange(participants)).ravel()
        again = _run(
            step, partial(step.start_from, run.state, columns, draws), draws, log.reshape(-1, log.shape[2]), stop
        )
        parts.append(exact_statistics(job, again.state.sums, draws.trials)[0])
    return np.concatenate(parts, axis=1).reshape(-1, len(trials), count)


def _run(
    step: Step, start: Callable[[], BatchState], draws: KeyedDraws, source: Floats, stop: threading.Event | None
) -> Run:
    job, compiled = step.job, _compile(step, start, draws.size)
    run: Run = (
        PlainRun(step, job, start(), draws, step.steps, source)
        if compiled is None
        else CompiledRun(compiled, job, start(), draws, source)
    )
    for first, following in pairwise([0, *step.review_steps, step.steps]):
        if first:
            step.review(run.state, first)
        for now in range(first, following, run.longest):
            if stop is not None and stop.is_set():
                raise InterruptedError
            run.advance(now, min(now + run.longest, following))
    return run


def _compile(step: Step, start: Callable[[], BatchState], size: int) -> CompiledStep | None:
    """The job's step, traced once. None with a user's world or wrapper, or anything that the kernel cannot run."""
    if not (step.traceable and can_compile()):
        return None
    with _TRACING:
        known = _compiled.setdefault(step.job, {})
        if type(step) not in known:
            try:
                known[type(step)] = CompiledStep(step, step.job, start(), size, step.entry)
            except UntraceableError as error:
                known[type(step)] = warn_of_plain_engine("simulation", error)
        compiled = known[type(step)]
        return compiled if isinstance(compiled, CompiledStep) else None
