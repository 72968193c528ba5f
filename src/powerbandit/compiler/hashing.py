"""Random numbers as a hash of a key (SplitMix64), in NumPy. The kernel makes the same numbers one at a time."""

from typing import Any

import numpy as np

from powerbandit.arrays import Floats

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""A key moves on by this much at each step."""
TAIL, _LAYER_AREA = 3.6541528853610088, 0.004928673233974658  # the ziggurat of Marsaglia and Tsang, 256 layers


def _layers() -> Floats:
    edges = [_LAYER_AREA / np.exp(-(TAIL**2) / 2), TAIL]
    while len(edges) < 256:
        edges.append(np.sqrt(-2 * np.log(_LAYER_AREA / edges[-1] + np.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


EDGES = _layers()
HEIGHTS = np.exp(-(EDGES**2) / 2)


def mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def fraction(bits: Any) -> Any:
    """The top 52 bits as a number in [0, 1)."""
    return np.uint64((bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)).view(np.float64) - 1.0


def uniforms(keys: Any) -> Floats:
    return np.asarray(fraction(mix(keys)))


def normals(keys: Any) -> Floats:
    return _ziggurat(mix(keys))


def _ziggurat(bits: Any) -> Floats:
    layer = (bits & np.uint64(255)).astype(np.intp)
    x = (2.0 * fraction(bits) - 1.0) * EDGES[layer]
    if len(outside := np.flatnonzero(abs(x) >= EDGES[layer + 1])):
        layer, bits = layer[outside], mix(bits[outside] + GOLDEN)
        height = HEIGHTS[layer] + fraction(bits) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        tail, again = layer == 0, (layer > 0) & (height >= np.exp(-x[outside] * x[outside] / 2))
        x[outside[tail]] = np.copysign(TAIL + _beyond(bits[tail]), x[outside[tail]])
        x[outside[again]] = _ziggurat(mix(bits[again] + GOLDEN))
    return np.asarray(x)


def _beyond(bits: Any) -> Floats:
    """How far a draw in the tail lies past its start."""
    beyond, bits = -np.log(1.0 - fraction(bits)) / TAIL, mix(bits + GOLDEN)
    if (again := -2.0 * np.log(1.0 - fraction(bits)) <= beyond * beyond).any():
        beyond[again] = _beyond(mix(bits[again] + GOLDEN))
    return np.asarray(beyond)
