"""The compiled loop over a stretch of decisions, for two arms. It never needs the GIL.

It takes one small group of participants through the whole stretch before it starts the next, so their state stays in
the core's own cache. Each step's numbers are the rows of a frame. The policy and the wrapper come in as pointers to
their kernels, so the loop is compiled once for all of them.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from powerbandit.arrays import Flags, Floats, Ints, copy_row, kernel, part
from powerbandit.inference.sums import centered_rows, sum_by_trial
from powerbandit.policies.compiled import State, Told, View
from powerbandit.policies.normal import chance_positive
from powerbandit.policies.randomizer import first_improbable
from powerbandit.policies.wrappers import Assignment
from powerbandit.simulation.draws import fill_normals, fill_uniforms
from powerbandit.simulation.returns import add_returns
from powerbandit.simulation.testing import Books, pages, post
from powerbandit.simulation.world import combine_outcome

TOLD_ACTION, TOLD_PROB, OUTCOME, SEEN, SCRIPTED = range(5)
"""The frame's rows that the loop writes. Those from SCRIPTED on come from the script."""
INDEX, BASELINE, EFFECT, SD, AVAILABLE, RECORDED, PI_MIN, PI_MAX, LOW, HIGH, UNIFORM, FRESH, TERMS = range(
    SCRIPTED, SCRIPTED + 13
)
"""LOW and HIGH are the bounds that the learner sees. From TERMS on are each analysis's controls and moderators."""
COMMON, VARYING, PAST, UNIFORM_DRAW, NORMAL_DRAW = range(5)
"""Where a row comes from."""
LAST_OUTCOME, LAST_ACTION, NO_OUTCOME, NOISE, FIRST_NOISE = range(5)
"""The rows of the past. As controls need it, LAST_OUTCOME is 0 until there is one."""

_COMPILING = threading.Lock()


class Script(NamedTuple):
    """The rows that no action can change, for the steps from `first` on."""

    first: int
    sources: Ints
    """For each row of the frame, where it comes from, and its position there."""
    common: Floats
    """(rows, steps): the values that the whole batch shares."""
    varying: Floats
    """(positions, steps, batch)."""


class Rules(NamedTuple):
    group: int
    """How many participants go through the stretch together. If the policy pools, they make whole trials."""
    members: int
    """The size of a trial if the policy pools, and else 0."""
    delay: int
    persistence: float
    binary: bool
    streams: Any
    """The keys of the action's and the noise's streams."""
    terms: Ints
    """For each analysis, the rows at which its controls begin, its moderators begin, and they end."""


class Memory(NamedTuple):
    """What lasts from one stretch to the next. The batch is the last axis."""

    keys: Any
    state: State
    books: Books
    totals: Floats
    past: Floats
    waiting: Floats
    """The frames, one below another, whose outcomes may not have arrived."""


def run_stretch(kernels: tuple[Callable[..., Any], ...], *others: Any) -> float:
    """Run `_stretch`. It gives the first proposal that is not a probability, and stops there; or else 0."""
    loop: Any = _stretch
    with _COMPILING:
        if not loop.overloads:
            loop.compile((*_pointers(), *map(numba.typeof, others)))
            loop.disable_compile()  # or Numba would compile it again for each policy, where it should take a pointer
    return float(loop(*kernels, *others))


def _pointers() -> tuple[Any, ...]:
    """The types of the wrapper, and of a policy's propose, learn and contribute."""
    row, rows, flags = np.empty(1), np.empty((1, 1)), np.empty(1, dtype=bool)
    state, view = State(rows, row), View(row, rows, rows, row, row, row, row, rows)
    examples: list[tuple[Any, ...]] = [
        (Assignment(row, row, row, row, flags), row, row, row, row),
        (row, state, view),
        (None, state, view, Told(row, row, row, flags)),
        (rows, state),
    ]
    signatures = [numba.typeof(result)(*map(numba.typeof, arguments)) for result, *arguments in examples]
    return tuple(map(numba.types.FunctionType, signatures))


@kernel
def _stretch(
    wrapper: Any,
    propose: Any,
    learn: Any,
    contribute: Any,
    rules: Rules,
    script: Script,
    memory: Memory,
    record: Floats,
) -> float:
    """`record` takes each step's probability, action and outcome, unless it is empty."""
    height, depth, terms = len(script.sources), rules.delay + 1, rules.terms
    for start in range(0, len(memory.keys), rules.group):
        keys = memory.keys[start : start + rules.group]
        size = len(keys)
        state = State(_take(memory.state.numbers, start, size), memory.state.parameters)
        running, kept, places, steps = memory.books
        books = Books(_take(running, start, size), kept, places, steps)
        totals, past = _take(memory.totals, start, size), _take(memory.past, start, size)
        frames = _take(memory.waiting, start, size) if rules.delay else np.empty((height, size))
        available, used, seen = np.empty(size, np.bool_), np.empty(size, np.bool_), np.empty(size, np.bool_)
        action = np.empty(size)

        for at in range(script.common.shape[1]):
            step = script.first + at
            now = frames[step % depth * height :][:height]
            _load(now, script, at, start, past, keys, rules.streams, at < depth)
            pooled = sum_by_trial(contribute(state), size // rules.members) if rules.members else totals[:0]
            proposal = propose(state, _view(now, terms, pooled))
            bad = first_improbable(proposal)
            if bad >= 0:
                return float(proposal[bad])
            drawn, prob, told_action, told_prob, told = wrapper(proposal, now[PI_MIN], now[PI_MAX], now[UNIFORM])
            for lane in range(size):
                action[lane] = drawn[lane] * now[AVAILABLE, lane]
                available[lane] = now[AVAILABLE, lane] != 0.0
                used[lane] = now[AVAILABLE, lane] * now[RECORDED, lane] != 0.0
            baseline, effect = now[BASELINE], now[EFFECT]
            add_returns(totals, baseline, effect, (effect, effect, effect), prob, available, now[PI_MIN], now[PI_MAX])
            outcome = _respond(now, past, action, rules, script.sources[INDEX, 0] == VARYING)
            for which in range(len(terms)):
                b, z = now[terms[which, 0] : terms[which, 1]], now[terms[which, 1] : terms[which, 2]]
                _, rows, weights = pages(books, which)
                centered_rows((b, z, action, prob, outcome, used), rows[step % 2], weights[step % 2])
                post(books, which, step, start)
            if len(record):
                copy_row(record[0, at, start:], prob, size)
                copy_row(record[1, at, start:], action, size)
                copy_row(record[2, at, start:], outcome, size)
            _hold(now, told_action, told_prob, outcome, used, told)
            if step >= rules.delay:
                due = frames[(step - rules.delay) % depth * height :][:height]
                _arrive(due, past, seen)
                learn(state, _view(due, terms, pooled), Told(due[TOLD_ACTION], due[TOLD_PROB], due[OUTCOME], seen))

        _put(memory.state.numbers, state.numbers, start)
        _put(running, books.running, start)
        _put(memory.totals, totals, start)
        _put(memory.past, past, start)
        _put(memory.waiting, frames, start)
    return 0.0


@part
def _load(now: Floats, script: Script, at: int, start: int, past: Floats, keys: Any, streams: Any, new: bool) -> None:
    """Fill a frame. Unless it is `new` to this script, a common row that already holds its value is left alone."""
    size = len(keys)
    for row in range(SCRIPTED, len(now)):
        source, position = script.sources[row, 0], script.sources[row, 1]
        if source == COMMON:
            value = script.common[row, at]
            if new or now[row, 0] != value:
                for lane in range(size):
                    now[row, lane] = value
        elif source == VARYING:
            copy_row(now[row], script.varying[position, at, start:], size)
        elif source == PAST:
            copy_row(now[row], past[position], size)
        elif source == UNIFORM_DRAW:
            fill_uniforms(now[row], keys, streams[position], script.first + at)
        else:
            fill_normals(now[row], keys, streams[position], script.first + at)


@part
def _view(frame: Floats, terms: Ints, pooled: Floats) -> View:
    b, z = frame[terms[0, 0] : terms[0, 1]], frame[terms[0, 1] : terms[0, 2]]
    return View(frame[INDEX], b, z, frame[INDEX][:0], frame[LOW], frame[HIGH], frame[EFFECT], pooled)


@part
def _respond(now: Floats, past: Floats, action: Floats, rules: Rules, staggered: bool) -> Floats:
    """`World.respond`, from a frame."""
    size, noise, first_noise = len(action), past[NOISE], past[FIRST_NOISE]
    for lane in range(size * staggered):
        waiting, moving = first_noise[lane], noise[lane]
        noise[lane] = waiting if now[INDEX, lane] == 0.0 else moving
    following, outcome = combine_outcome(
        noise, now[FRESH], rules.persistence, now[BASELINE], action, now[EFFECT], now[SD]
    )
    if rules.binary:
        rank = chance_positive(following, np.ones(size), 1.0)
        for lane in range(size):
            outcome[lane] = 1.0 if rank[lane] < outcome[lane] else 0.0
    copy_row(noise, following, size)
    copy_row(past[LAST_ACTION], action, size)
    return outcome


@part
def _hold(now: Floats, action: Floats, prob: Floats, outcome: Floats, used: Flags, told: Flags) -> None:
    """Keep in the frame what the learner will be told, until its outcome arrives."""
    copy_row(now[TOLD_ACTION], action, len(used))
    copy_row(now[TOLD_PROB], prob, len(used))
    for lane in range(len(used)):
        value = outcome[lane]
        now[OUTCOME, lane] = value if now[RECORDED, lane] != 0.0 else 0.0
    for lane in range(len(used)):
        now[SEEN, lane] = 1.0 if used[lane] & told[lane] else 0.0


@part
def _arrive(due: Floats, past: Floats, seen: Flags) -> None:
    """A frame's outcomes become the lags, where they were recorded."""
    recorded, outcome, last, absent, told = due[RECORDED], due[OUTCOME], past[LAST_OUTCOME], past[NO_OUTCOME], due[SEEN]
    for lane in range(len(seen)):
        new, old = outcome[lane], last[lane]
        last[lane] = new if recorded[lane] != 0.0 else old
        absent[lane] *= 1.0 - recorded[lane]
    for lane in range(len(seen)):
        seen[lane] = told[lane] != 0.0


@part
def _take(whole: Floats, start: int, size: int) -> Floats:
    """A group's columns, as an array of their own."""
    own = np.empty((len(whole), size))
    for row in range(len(whole)):
        copy_row(own[row], whole[row, start:], size)
    return own


@part
def _put(whole: Floats, own: Floats, start: int) -> None:
    for row in range(len(whole)):
        copy_row(whole[row, start:], own[row], own.shape[1])
