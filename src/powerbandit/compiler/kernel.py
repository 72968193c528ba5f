"""The one compiled loop. It takes a group of participants through many steps of a program, and then the next group.

A group's rows stay in the core's own cache, and each instruction is a loop over a row, which the processor vectorises.
Positions are unsigned, as Numba vectorises only a loop whose index cannot be negative. Arithmetic is strict IEEE, so a
participant's numbers do not depend on their place in the batch.
"""

from typing import Any

import numba
import numpy as np
from numpy import uint64

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler import elementary, hashing
from powerbandit.compiler.batch import LARGEST_COUNT
from powerbandit.compiler.graph import Level
from powerbandit.compiler.hashing import EDGES, GOLDEN, HEIGHTS, TAIL
from powerbandit.compiler.instructions import GUARD, VECTOR, Operation

_helper: Any = numba.extending.register_jitable(error_model="numpy")
_helper(hashing.mix), _helper(hashing.fraction)


def run(
    code: Ints,
    f: Floats,
    tables: Floats,
    state: Floats,
    keys: Any,
    tape: Floats,
    source: Floats,
    first: int,
    stop: int,
    stride: int,
    group: int,
    participants: int,
) -> None:
    """Run the steps from `first` to `stop`. `f` is the frame. `state` and `tape` have a column for each participant."""
    scratch, places = np.empty(2 * stride), np.empty(stride, np.uint32)
    for start in range(0, len(keys), group):
        count = min(group, len(keys) - start)
        own, origin = uint64(count), uint64(start)
        wide, trials = uint64((count + VECTOR - 1) // VECTOR * VECTOR), uint64(count // max(participants, 1))
        for row in range(len(state)):
            _move(f, row * stride, state[row], start, count)
        for step in range(first, stop):
            following = 0
            while following < len(code):
                at, following = following, following + 1
                if code[at, GUARD] >= 0 and step > first and f[code[at, GUARD]] == 0.0:
                    continue
                operation, level = code[at, 0], code[at, 1]
                n = wide if level == Level.PARTICIPANT else trials if level == Level.TRIAL else uint64(1)
                t, a, b, c = uint64(code[at, 2]), uint64(code[at, 3]), uint64(code[at, 4]), uint64(code[at, 5])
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
                        _move(f, code[at, 2], f, np.int64(chosen), np.int64(n))
                elif operation == Operation.step:
                    f[t] = step
                elif operation == Operation.spread_step:
                    x = f[a]
                    for i in range(n):
                        f[t + i] = x
                elif operation == Operation.spread_trial:
                    for trial in range(trials):
                        x, place = f[a + trial], t + trial * uint64(participants)
                        for i in range(uint64(participants)):
                            f[place + i] = x
                elif operation == Operation.sum:
                    _sums(f, t, a, trials, uint64(participants))
                elif operation == Operation.lookup:
                    _take(f, t, a, n, tables[b : b + c], places)
                elif operation == Operation.uniform:
                    shift = a + uint64(step) * GOLDEN
                    for i in range(own):
                        f[t + i] = hashing.fraction(hashing.mix(keys[origin + i] + shift))
                elif operation == Operation.normal:
                    _normals(f, t, keys, origin, own, a + uint64(step) * GOLDEN, scratch.view(np.uint64))
                elif operation == Operation.normal_cdf:
                    elementary.normal_cdf(f, t, a, n, scratch)
                elif operation == Operation.count_quantile:
                    _count_quantile(f, t, a, b, c, uint64(code[at, 6]), min(n, own), scratch)
                elif operation == Operation.delay:
                    held = tape[code[at, 4] + step % code[at, 5]]
                    _move(f, code[at, 2], held, start, count)
                    _move(held, start, f, code[at, 3], count)
                elif operation == Operation.load:
                    _move(f, code[at, 2], tape[int(f[a]) + code[at, 4]], start, count)
                elif operation == Operation.store:
                    _move(tape[int(f[b]) + code[at, 5]], start, f, code[at, 3], count)
                elif operation == Operation.accumulate:
                    held = tape[int(f[b]) + code[at, 5]]
                    for i in range(own):
                        held[origin + i] += f[a + i]
                elif operation == Operation.skip:
                    following = following if f[a] != 0.0 else code[at, 4]
                elif operation == Operation.gather:
                    _take(f, t, a, own, source[int(f[b]) + code[at, 5]], places)
                elif operation == Operation.exp:
                    elementary.exp(f, t, a, n)
                elif operation == Operation.log or operation == Operation.log1p:
                    elementary.log(f, t, a, n, 1.0 if operation == Operation.log1p else 0.0)
                else:
                    for i in range(n):
                        f[t + i] = _rare(operation, f[a + i], f[b + i] if operation >= Operation.power else 0.0)
        for row in range(len(state)):
            _move(state[row], start, f, row * stride, count)


@_helper
def _move(target: Floats, to: int, source: Floats, origin: int, count: int) -> None:
    for i in range(uint64(count)):
        target[uint64(to) + i] = source[uint64(origin) + i]


@_helper
def _take(f: Floats, t: Any, a: Any, n: Any, table: Floats, places: Any) -> None:
    """Look a row of indices up. They are first made safe, as a row's padding may hold nonsense."""
    last = float(len(table) - 1)
    for i in range(n):
        index = f[a + i]
        places[i] = np.int32(last if index > last else index if index > 0.0 else 0.0)
    for i in range(n):
        f[t + i] = table[places[i]]


@_helper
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


@_helper
def _sums(f: Floats, t: Any, a: Any, trials: Any, participants: Any) -> None:
    """Four running totals keep the adder busy."""
    one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
    for trial in range(trials):
        at, w, x, y, z = a + trial * participants, 0.0, 0.0, 0.0, 0.0
        for _ in range(participants // four):
            w, x, y, z, at = w + f[at], x + f[at + one], y + f[at + two], z + f[at + three], at + four
        for i in range(participants % four):
            w += f[at + i]
        f[t + trial] = (w + x) + (y + z)


@_helper
def _normals(f: Floats, t: Any, keys: Any, origin: Any, n: Any, shift: Any, bits: Any) -> None:
    for i in range(n):
        bits[i] = hashing.mix(keys[origin + i] + shift)
    for i in range(n):
        layer = bits[i] & uint64(255)
        x = (2.0 * hashing.fraction(bits[i]) - 1.0) * EDGES[layer]
        f[t + i] = x if abs(x) < EDGES[layer + uint64(1)] else _outside(bits[i])


@_helper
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


@_helper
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
