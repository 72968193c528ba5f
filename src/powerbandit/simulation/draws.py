"""Random numbers keyed by seed, trial, participant, decision and stream.

Each draw is a hash of those five (SplitMix64), so it does not depend on chunks, threads, machines, or on which other
draws were made. Scenarios, policies and sample sizes that are compared therefore share their noise.
"""

import hashlib
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from powerbandit.arrays import Floats, Ints, inline, kernel, part

_GOLDEN = 0x9E3779B97F4A7C15
_STEP = np.uint64(_GOLDEN)
_TAIL, _LAYER_AREA = 3.6541528853610088, 0.004928673233974658  # the ziggurat of Marsaglia and Tsang, 256 layers


class Draws(Protocol):
    """One number for each member of the batch. A stream gives new numbers at each decision, and only then."""

    size: int

    def uniform(self, stream: str) -> Floats: ...

    def normal(self, stream: str) -> Floats: ...


class KeyedDraws:
    """`step` is None before the first decision. A participant's own decision is `step` less their `entry`.

    If `steps` is set, the draws are for that many steps from `step` on, and have shape (steps, size).
    """

    def __init__(self, seed: int, first_trial: int, trials: int, entry: Ints) -> None:
        self.size = trials * len(entry)
        self.step: int | None = None
        self.steps: int | None = None
        self._first_keys = _keys(np.uint64(_hash(f"seed {seed}")), first_trial, trials, len(entry))
        self.keys = self._first_keys - np.tile(entry.astype(np.uint64), trials) * _STEP

    def _draw(self, stream: str, normal: bool) -> Floats:
        if self.step is None:
            return np.asarray(_block(self._first_keys, stream_key(f"once {stream}"), 0, 1, normal)[0])
        block = _block(self.keys, stream_key(stream), self.step, self.steps or 1, normal)
        return block if self.steps else block[0]

    def uniform(self, stream: str) -> Floats:
        return self._draw(stream, False)

    def normal(self, stream: str) -> Floats:
        return self._draw(stream, True)


def stream_key(stream: str) -> np.uint64:
    return np.uint64(_hash(stream))


@lru_cache(maxsize=1024)
def _hash(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def _layers() -> Floats:
    edges = [_LAYER_AREA / np.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < 256:
        edges.append(np.sqrt(-2 * np.log(_LAYER_AREA / edges[-1] + np.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _layers()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@inline
def _mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def _fraction(bits: Any) -> Any:
    """The top 52 bits as a number in [0, 1)."""
    return np.uint64((bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)).view(np.float64) - 1.0


@kernel
def _keys(seed: Any, first_trial: int, trials: int, participants: int) -> Any:
    keys = np.empty(trials * participants, dtype=np.uint64)
    for trial in range(trials):
        key = _mix(seed + np.uint64(first_trial + trial) * _STEP)
        for participant in range(participants):
            keys[trial * participants + participant] = _mix(key + np.uint64(participant) * _STEP)
    return keys


@kernel
def _block(keys: Any, stream: Any, first: int, steps: int, normal: bool) -> Floats:
    result = np.empty((steps, len(keys)))
    for at in range(steps):
        if normal:
            fill_normals(result[at], keys, stream, first + at)
        else:
            fill_uniforms(result[at], keys, stream, first + at)
    return result


@part
def fill_uniforms(result: Floats, keys: Any, stream: Any, step: int) -> None:
    position = stream + np.uint64(step) * _STEP
    for lane in range(len(keys)):
        result[lane] = _fraction(_mix(keys[lane] + position))


@part
def fill_normals(result: Floats, keys: Any, stream: Any, step: int) -> None:
    position, bits = stream + np.uint64(step) * _STEP, result.view(np.uint64)
    for lane in range(len(keys)):
        bits[lane] = _mix(keys[lane] + position)
    for lane in range(len(keys)):
        own = bits[lane]
        layer = own & np.uint64(255)
        x = (2.0 * _fraction(own) - 1.0) * _EDGES[layer]
        result[lane] = x if abs(x) < _EDGES[layer + np.uint64(1)] else _outside(own)


@part
def _outside(bits: Any) -> float:
    """The 1.5% of draws that fall in a wedge or in the tail."""
    while True:
        layer = np.int64(bits & np.uint64(255))
        x = float((2.0 * _fraction(bits) - 1.0) * _EDGES[layer])
        if abs(x) < _EDGES[layer + 1]:
            return x
        bits = _mix(bits + _STEP)
        while layer == 0:
            beyond = -np.log(1.0 - _fraction(bits)) / _TAIL
            bits = _mix(bits + _STEP)
            if -2.0 * np.log(1.0 - _fraction(bits)) > beyond * beyond:
                return float(np.copysign(_TAIL + beyond, x))
            bits = _mix(bits + _STEP)
        if _HEIGHTS[layer] + _fraction(bits) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < np.exp(-x * x / 2):
            return x
        bits = _mix(bits + _STEP)
