"""The one runner. It owns time, takes a batch of whole trials through their decisions, and tests them."""

import threading
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.compiler.graph import UntraceableError
from powerbandit.compiler.loading import can_compile
from powerbandit.errors import InputError
from powerbandit.policies.catalog import is_built_in
from powerbandit.simulation.engines import CompiledRun, CompiledStep, PlainRun
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.logs import assemble, tells_truth
from powerbandit.simulation.replay import Replay
from powerbandit.simulation.returns import RETURN, TREATED, Returns
from powerbandit.simulation.step import BatchState, Step
from powerbandit.simulation.verdicts import Verdicts, exact_statistics, judge
from powerbandit.world.draws import KeyedDraws, replay_keys, trial_keys

REPLAY_BATCH = 10_000
"""Participants whose replays run together."""

_NO_SOURCE = np.empty((0, 0))
_TRACING = threading.Lock()
_compiled: WeakKeyDictionary[Job, dict[type, CompiledStep | None]] = WeakKeyDictionary()


def run_chunk(job: Job, first: int, trials: int, stop: threading.Event | None = None) -> Tally:
    """Run and test the trials numbered from `first`."""
    step, keys = Step(job), trial_keys(job.seed, first, trials)
    draws = KeyedDraws(keys, step.entry)
    run = _run(step, step.start(draws), draws, _NO_SOURCE, stop)
    each = run.state.totals.reshape(len(run.state.totals), trials, -1).mean(axis=2)
    if np.isnan(each[TREATED]).any():
        raise job.randomizer.refusal(np.nan)
    if not all(np.isfinite(sums.sum()) for sums in run.state.sums):
        raise InputError("A simulated outcome or term was not a finite number. Check the study's arithmetic.")
    verdicts = Verdicts({}, 0, np.zeros(0), {}, np.full(trials, np.nan))
    if job.tested:
        verdicts = judge(job, run.state, run.recorded, trials, partial(_replay, job, run, keys, stop))
    logs: tuple[Any, ...] = ()
    if job.collect is not None:
        logs = (
            job.collect(assemble(job.model, run.recorded | _hidden(step, run, draws), step.entry, verdicts.p_value)),
        )
    kept = verdicts.kept | {"returns": each[RETURN]}
    return Tally(Returns.of(each), verdicts.rejections, verdicts.untestable, verdicts.estimand * trials, (kept,), logs)


def _hidden(step: Step, run: Any, draws: KeyedDraws) -> dict[str, Floats]:
    """`Logs.hidden`, as if each step had recorded it."""
    job, found, shape = step.job, dict[str, Any](), (step.steps, 1, draws.size)
    if not tells_truth(job.randomizer) and job.uniforms is None:
        found["draw"] = np.empty(shape)
        for now in range(step.steps):
            draws.step = now
            found["draw"][now] = draws.uniform("action")
    if not is_built_in(job.randomizer.policy):
        found["learner_seed"] = np.broadcast_to(run.seeds, shape)
    return found


def _replay(job: Job, run: Any, keys: Any, stop: threading.Event | None, trials: Any, first: int, count: int) -> Floats:
    """`count` replays, numbered from `first`, of each of these trials. Gives (statistics, trials, count)."""
    step, participants = Replay(job), job.model.participants
    log = run.recorded["replay"]
    own_keys, sources = replay_keys(keys[trials], first, count), np.repeat(trials, count)
    together = max(1, min(getattr(job.randomizer.policy, "batch", REPLAY_BATCH), REPLAY_BATCH) // participants)
    parts = []
    for at in range(0, len(sources), together):
        draws = KeyedDraws(own_keys[at : at + together], step.entry)
        columns = (sources[at : at + together, None] * participants + np.arange(participants)).ravel()
        again = _run(step, step.start_from(run.state, columns, draws), draws, log.reshape(-1, log.shape[2]), stop)
        parts.append(exact_statistics(job.model, again.state.sums, draws.trials)[0])
    return np.concatenate(parts, axis=1).reshape(-1, len(trials), count)


def _run(step: Step, state: BatchState, draws: KeyedDraws, source: Floats, stop: threading.Event | None) -> Any:
    compiled, rule = compile_step(step, state), step.job.replanning
    run = (
        PlainRun(step, state, draws, step.steps, source)
        if compiled is None
        else CompiledRun(compiled, state, draws, source)
    )
    between = step.steps if rule is None else rule.days * step.model.study.trial.decisions_per_day
    now = 0
    while now < step.steps:
        if stop is not None and stop.is_set():
            raise InterruptedError
        if now and not now % between:
            _review(step, run.state, draws.trials, now)
        if rule is not None and step.job.collect is not None and not now % between:
            run.recorded.setdefault("floors", np.empty((step.steps, *run.state.floors.shape)))[now:] = run.state.floors
        following = min(now + run.longest, now - now % between + between, step.steps)
        run.advance(now, following)
        now = following
    return run


def compile_step(step: Step, example: BatchState) -> CompiledStep | None:
    """The job's step, traced once. None where it has a user's code, or a formula that the kernel cannot run."""
    if not (step.traceable and can_compile()):
        return None
    with _TRACING:
        known = _compiled.setdefault(step.job, {})
        if type(step) not in known:
            try:
                known[type(step)] = CompiledStep(step, example, step.steps, step.model.participants)
            except UntraceableError:
                known[type(step)] = None
        return known[type(step)]


def _review(step: Step, state: Any, trials: int, now: int) -> None:
    """Solve each trial's bounds again, before the decisions of step `now`."""
    model, rule = step.model, step.job.replanning
    assert rule is not None
    reached = np.broadcast_to(np.maximum(now - step.entry, 0), (trials, model.participants))
    due = np.minimum(reached, model.decisions)
    made = due if state.last is None else np.minimum(due, state.last.reshape(trials, -1) + 1)
    totals = state.review.reshape(len(state.review), trials, -1).sum(axis=2)
    floors = rule.review(totals, reached, made, made < due, model.study.outcome.delay).floors
    state.floors[:] = np.repeat(floors.T, model.participants, axis=1)
