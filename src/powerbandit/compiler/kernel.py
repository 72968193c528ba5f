"""The one compiled loop. It takes a group of participants through many steps of a program, and then the next group.

A group's rows stay in the core's own cache, and each instruction is a loop over a row, which the processor vectorises.
Positions are unsigned, as Numba vectorises only a loop whose index cannot be negative. Arithmetic is strict IEEE, so a
participant's numbers do not depend on their place in the batch.

A group of whole trials is *interleaved*: every trial's first participant, then every trial's second. Those who have
entered and not yet finished are then one stretch of each row, the step's *window*.
"""

from typing import Any

import numpy as np
from numpy import uint64

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler import elementary, hashing
from powerbandit.compiler.batch import LARGEST_COUNT
from powerbandit.compiler.elementary import helper
from powerbandit.compiler.graph import Level
from powerbandit.compiler.hashing import EDGES, GOLDEN, HEIGHTS, TAIL
from powerbandit.compiler.instructions import GUARD, HELD, VECTOR, WINDOWED, Operation

helper(hashing.mix), helper(hashing.fraction)


def run(
    code: Ints,
    f: Floats,
    tables: Floats,
    state: Floats,
    keys: Any,
    tape: Floats,
    source: Floats,
    windows: Ints,
    first: int,
    stop: int,
    stride: int,
    group: int,
    participants: int,
) -> None:
    """Run the steps from `first` to `stop`. `f` is the frame. `state` and `tape` have a column for each participant.

    `windows`, unless it is empty, gives each step's first participant of a trial and the one after its last; and
    then the same for held values. At the first step those are worked out for everyone.
    """
    scratch, places = np.empty(2 * stride), np.empty(stride, np.uint32)
    columns, homes, group_keys = np.empty(stride, np.uint32), np.empty(stride, np.uint32), np.empty(stride, np.uint64)
    for start in range(0, len(keys), group):
        count = min(group, len(keys) - start)
        wide, trials = uint64((count + VECTOR - 1) // VECTOR * VECTOR), uint64(count // max(participants, 1))
        mixed = 0 < participants < count
        _find_columns(columns, start, count, participants)
        for i in range(count):
            group_keys[i] = keys[columns[i]]
            homes[columns[i] - start] = i
        for row in range(len(state)):
            _fetch(f, uint64(row * stride), state[row, start : start + count], homes, mixed)
        for step in range(first, stop):
            present = near = uint64(0), uint64(count)
            if len(windows):
                present = uint64(windows[step, 0]) * trials, uint64(windows[step, 1]) * trials
                if step > first:
                    near = uint64(windows[step, 2]) * trials, uint64(windows[step, 3]) * trials
            following = 0
            while following < len(code):
                at, following = following, following + 1
                if code[at, GUARD] >= 0 and step > first and f[code[at, GUARD]] == 0.0:
                    continue
                operation, level, rows = code[at, 0], code[at, 1], code[at, WINDOWED]
                n = wide if level == Level.PARTICIPANT else trials if level == Level.TRIAL else uint64(1)
                t, a, b, c = uint64(code[at, 2]), uint64(code[at, 3]), uint64(code[at, 4]), uint64(code[at, 5])
                origin, members = uint64(0), uint64(count)
                if rows:
                    low, high = near if rows & HELD else present
                    n, origin, members = (wide if high == uint64(count) else high) - low, low, high - low
                    t, a = t + low, a + (low if rows & 2 else uint64(0))
                    b, c = b + (low if rows & 4 else uint64(0)), c + (low if rows & 8 else uint64(0))
                if operation == Operation.add:
                    for i in range(n):
                        f[t + i] = f[a + i] + f[b + i]
                elif operation == Operation.add_to:
                    for i in range(n):
                        f[t + i] += f[b + i]
                elif operation == Operation.add_product:
                    for i in range(n):
                        f[t + i] = f[a + i] + f[b + i] * f[c + i]
                elif operation == Operation.add_product_to:
                    for i in range(n):
                        f[t + i] += f[b + i] * f[c + i]
                elif operation == Operation.subtract:
                    for i in range(n):
                        f[t + i] = f[a + i] - f[b + i]
                elif operation == Operation.subtract_product:
                    for i in range(n):
                        f[t + i] = f[a + i] - f[b + i] * f[c + i]
                elif operation == Operation.subtract_product_from:
                    for i in range(n):
                        f[t + i] -= f[b + i] * f[c + i]
                elif operation == Operation.multiply:
                    for i in range(n):
                        f[t + i] = f[a + i] * f[b + i]
                elif operation == Operation.divide:
                    for i in range(n):
                        f[t + i] = f[a + i] / f[b + i]
                elif operation == Operation.minimum:
                    for i in range(n):
                        x, y = f[a + i], f[b + i]
                        f[t + i] = x if (x < y) | (x != x) else y
                elif operation == Operation.maximum:
                    for i in range(n):
                        x, y = f[a + i], f[b + i]
                        f[t + i] = x if (x > y) | (x != x) else y
                elif operation == Operation.less:
                    for i in range(n):
                        f[t + i] = 1.0 if f[a + i] < f[b + i] else 0.0
                elif operation == Operation.less_equal:
                    for i in range(n):
                        f[t + i] = 1.0 if f[a + i] <= f[b + i] else 0.0
                elif operation == Operation.equal:
                    for i in range(n):
                        f[t + i] = 1.0 if f[a + i] == f[b + i] else 0.0
                elif operation == Operation.not_equal:
                    for i in range(n):
                        f[t + i] = 1.0 if f[a + i] != f[b + i] else 0.0
                elif operation == Operation.between:
                    for i in range(n):
                        f[t + i] = 1.0 if (f[b + i] <= f[a + i]) & (f[a + i] <= f[c + i]) else 0.0
                elif operation == Operation.where:
                    for i in range(n):
                        x, y = f[b + i], f[c + i]
                        f[t + i] = x if f[a + i] != 0.0 else y
                elif operation == Operation.absolute:
                    for i in range(n):
                        f[t + i] = abs(f[a + i])
                elif operation == Operation.sqrt:
                    for i in range(n):
                        f[t + i] = np.sqrt(f[a + i])
                elif operation == Operation.floor:
                    for i in range(n):
                        f[t + i] = np.floor(f[a + i])
                elif operation == Operation.sign:
                    for i in range(n):
                        x = f[a + i]
                        f[t + i] = 1.0 if x > 0.0 else -1.0 if x < 0.0 else x
                elif operation == Operation.copy:
                    for i in range(n):
                        f[t + i] = f[a + i]
                elif operation == Operation.hold:
                    if (chosen := b if f[a] != 0.0 else c) != t:
                        _move(f, t, f, chosen, n)
                elif operation == Operation.step:
                    f[t] = step
                elif operation == Operation.spread_step:
                    x = f[a]
                    for i in range(n):
                        f[t + i] = x
                elif operation == Operation.spread_trial:
                    _spread(f, t, a, min(trials, members), members)
                elif operation == Operation.sum:
                    _sums(f, t, a, trials, uint64(participants), scratch)
                elif operation == Operation.sum_product:
                    _sums_of_products(f, t, a, b, trials, uint64(participants), scratch)
                elif operation == Operation.lookup:
                    _take(f, t, a, n, tables[b : b + c], places)
                elif operation == Operation.uniform:
                    shift = a + uint64(step) * GOLDEN
                    for i in range(members):
                        f[t + i] = hashing.fraction(hashing.mix(group_keys[origin + i] + shift))
                elif operation == Operation.normal:
                    _normals(f, t, group_keys, origin, members, a + uint64(step) * GOLDEN, scratch.view(np.uint64))
                elif operation == Operation.normal_cdf:
                    elementary.normal_cdf(f, t, a, n, scratch)
                elif operation == Operation.count_quantile:
                    _count_quantile(f, t, a, b, c, uint64(code[at, 6]) + origin, min(n, members), scratch)
                elif operation == Operation.delay:
                    held, place = tape[code[at, 4] + step % code[at, 5]], uint64(start) + origin
                    _move(f, t, held, place, members)
                    _move(held, place, f, a, members)
                elif operation == Operation.load:
                    _read(f, t, tape[int(f[a]) + code[at, 4]], columns[origin : origin + members], mixed)
                elif operation == Operation.store and members == count:
                    _put_back(tape[int(f[b]) + code[at, 5], start : start + count], f, a, homes, mixed)
                elif operation == Operation.store:
                    _write(tape[int(f[b]) + code[at, 5]], columns[origin : origin + members], f, a, mixed)
                elif operation == Operation.accumulate:
                    _add(tape[int(f[b]) + code[at, 5]], columns[origin : origin + members], f, a, mixed)
                elif operation == Operation.skip:
                    following = following if f[a] != 0.0 else code[at, 4]
                elif operation == Operation.gather:
                    _take(f, t, a, members, source[int(f[b]) + code[at, 5]], places)
                elif operation == Operation.exp:
                    elementary.exp(f, t, a, n)
                elif operation == Operation.log or operation == Operation.log1p:
                    elementary.log(f, t, a, n, 1.0 if operation == Operation.log1p else 0.0)
                else:
                    for i in range(n):
                        f[t + i] = _rare(operation, f[a + i], f[b + i] if operation >= Operation.power else 0.0)
        for row in range(len(state)):
            _put_back(state[row, start : start + count], f, uint64(row * stride), homes, mixed)


@helper
def _find_columns(columns: Any, start: int, count: int, participants: int) -> None:
    """Each member's column in the batch."""
    trials = count // participants if participants else 1
    for person in range(count // trials):
        for trial in range(trials):
            columns[person * trials + trial] = start + trial * participants + person


@helper
def _move(target: Floats, to: Any, source: Floats, origin: Any, count: Any) -> None:
    for i in range(count):
        target[to + i] = source[origin + i]


@helper
def _fetch(f: Floats, t: Any, row: Floats, homes: Any, mixed: bool) -> None:
    """A group's row of the state is read in its own order, as it is not in the cache."""
    if mixed:
        for i in range(uint64(len(row))):
            f[t + homes[i]] = row[i]
    else:
        _move(f, t, row, uint64(0), uint64(len(row)))


@helper
def _put_back(row: Floats, f: Floats, a: Any, homes: Any, mixed: bool) -> None:
    if mixed:
        for i in range(uint64(len(row))):
            row[i] = f[a + homes[i]]
    else:
        _move(row, uint64(0), f, a, uint64(len(row)))


@helper
def _read(f: Floats, t: Any, row: Floats, columns: Any, mixed: bool) -> None:
    """Unless the columns are `mixed` they are consecutive, which is quicker."""
    if mixed:
        for i in range(uint64(len(columns))):
            f[t + i] = row[columns[i]]
    elif len(columns):
        _move(f, t, row, uint64(columns[0]), uint64(len(columns)))


@helper
def _write(row: Floats, columns: Any, f: Floats, a: Any, mixed: bool) -> None:
    if mixed:
        for i in range(uint64(len(columns))):
            row[columns[i]] = f[a + i]
    elif len(columns):
        _move(row, uint64(columns[0]), f, a, uint64(len(columns)))


@helper
def _add(row: Floats, columns: Any, f: Floats, a: Any, mixed: bool) -> None:
    if mixed:
        for i in range(uint64(len(columns))):
            row[columns[i]] += f[a + i]
    elif len(columns):
        start = uint64(columns[0])
        for i in range(uint64(len(columns))):
            row[start + i] += f[a + i]


@helper
def _take(f: Floats, t: Any, a: Any, n: Any, table: Floats, places: Any) -> None:
    """Look a row of indices up. They are first made safe, as a row's padding may hold nonsense."""
    last = float(len(table) - 1)
    for i in range(n):
        index = f[a + i]
        places[i] = np.int32(last if index > last else index if index > 0.0 else 0.0)
    for i in range(n):
        f[t + i] = table[places[i]]


@helper
def _rare(operation: int, x: float, y: float) -> Any:
    if operation == Operation.expm1:
        return np.expm1(x)
    if operation == Operation.log2:
        return np.log2(x)
    if operation == Operation.log10:
        return np.log10(x)
    if operation == Operation.sin:
        return np.sin(x)
    if operation == Operation.cos:
        return np.cos(x)
    if operation == Operation.tanh:
        return np.tanh(x)
    if operation == Operation.ceil:
        return np.ceil(x)
    if operation == Operation.rint:
        return np.rint(x)
    if operation == Operation.power:
        return np.power(x, y)
    if operation == Operation.remainder:
        return np.remainder(x, y)
    return np.floor_divide(x, y) if y == 0.0 or not np.isinf(x) else np.nan


@helper
def _spread(f: Floats, t: Any, a: Any, trials: Any, count: Any) -> None:
    """Each trial's value for each of its participants. Each round doubles those who have it."""
    _move(f, t, f, a, trials)
    done = trials
    while done < count:
        _move(f, t + done, f, t, min(done, count - done))
        done += done


@helper
def _sums(f: Floats, t: Any, a: Any, trials: Any, participants: Any, scratch: Floats) -> None:
    """Each round adds the later half of the participants to the earlier."""
    pairs, kept = participants // uint64(2) * trials, (participants - participants // uint64(2)) * trials
    for i in range(pairs):
        scratch[i] = f[a + i] + f[a + kept + i]
    _move(scratch, pairs, f, a + pairs, kept - pairs)
    _fold(f, t, trials, participants - participants // uint64(2), scratch)


@helper
def _sums_of_products(f: Floats, t: Any, a: Any, b: Any, trials: Any, participants: Any, scratch: Floats) -> None:
    """It rounds as `_sums` of the products does."""
    pairs, kept = participants // uint64(2) * trials, (participants - participants // uint64(2)) * trials
    for i in range(pairs):
        scratch[i] = f[a + i] * f[b + i] + f[a + kept + i] * f[b + kept + i]
    for i in range(pairs, kept):
        scratch[i] = f[a + i] * f[b + i]
    _fold(f, t, trials, participants - participants // uint64(2), scratch)


@helper
def _fold(f: Floats, t: Any, trials: Any, parts: Any, scratch: Floats) -> None:
    while parts > 1:
        pairs = parts // uint64(2)
        parts -= pairs
        for i in range(pairs * trials):
            scratch[i] += scratch[parts * trials + i]
    _move(f, t, scratch, uint64(0), trials)


@helper
def _normals(f: Floats, t: Any, keys: Any, origin: Any, n: Any, shift: Any, bits: Any) -> None:
    for i in range(n):
        bits[i] = hashing.mix(keys[origin + i] + shift)
    for i in range(n):
        f[t + i] = 2.0 * hashing.fraction(bits[i]) - 1.0
    for i in range(n):  # the one loop that is not vectorised
        layer = bits[i] & uint64(255)
        x = f[t + i] * EDGES[layer]
        f[t + i] = x if abs(x) < EDGES[layer + uint64(1)] else _outside(bits[i])


@helper
def _outside(bits: Any) -> Any:
    """The 1.5% of normal draws that fall in a wedge of the ziggurat, or in its tail."""
    while True:
        layer = np.int64(bits & uint64(255))
        x = (2.0 * hashing.fraction(bits) - 1.0) * EDGES[layer]
        if abs(x) < EDGES[layer + 1]:
            return x
        bits = hashing.mix(bits + GOLDEN)
        while layer == 0:
            beyond = -np.log(1.0 - hashing.fraction(bits)) / TAIL
            bits = hashing.mix(bits + GOLDEN)
            if -2.0 * np.log(1.0 - hashing.fraction(bits)) > beyond * beyond:
                return np.copysign(TAIL + beyond, x)
            bits = hashing.mix(bits + GOLDEN)
        if HEIGHTS[layer] + hashing.fraction(bits) * (HEIGHTS[layer + 1] - HEIGHTS[layer]) < np.exp(-x * x / 2):
            return x
        bits = hashing.mix(bits + GOLDEN)


@helper
def _count_quantile(f: Floats, t: Any, uniform: Any, first: Any, a: Any, b: Any, n: Any, scratch: Floats) -> None:
    """`batch.count_quantile`, for a few participants at a time until the last of them is done."""
    for start in range(uint64(0), n, uint64(2 * VECTOR)):
        stop = min(start + uint64(2 * VECTOR), n)
        for i in range(start, stop):
            f[t + i], scratch[i], scratch[n + i] = 0.0, f[first + i], f[uniform + i] - f[first + i]
        for k in range(1, LARGEST_COUNT):
            inverse, short = 1.0 / k, 0
            for i in range(start, stop):
                chance, left = scratch[i] * (f[a + i] + f[b + i] * inverse), scratch[n + i]
                going = (left > 0.0) & (chance > 0.0)
                f[t + i] += 1.0 if going else 0.0
                scratch[i], scratch[n + i], short = chance if going else 0.0, left - chance, short + going
            if not short:
                break
