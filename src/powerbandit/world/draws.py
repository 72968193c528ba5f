"""Random numbers keyed by seed, trial, participant, decision and stream.

Each draw is a hash of those five, so it does not depend on chunks, threads, machines, or on which other draws were
made. Scenarios, policies and sample sizes that are compared therefore share their noise.
"""

import hashlib
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.compiler.hashing import GOLDEN, mix, normals, uniforms
from powerbandit.compiler.loop import Tracer


class Draws(Protocol):
    """One number for each member of the batch. A stream gives new numbers at each decision, and only then."""

    size: int

    def uniform(self, stream: str) -> Floats:
        """Uniform between 0 and 1, from the stream of this name."""

    def normal(self, stream: str) -> Floats:
        """Standard normal, from the stream of this name."""


@lru_cache(maxsize=1024)
def stream_key(name: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little"))


def child_keys(keys: Any, numbers: Any) -> Any:
    """A new key for each of `numbers` under each of `keys`, in that order."""
    return mix(np.reshape(keys, (-1, 1)) + np.asarray(numbers).astype(np.uint64) * GOLDEN).ravel()


def trial_keys(seed: int, first: int, trials: int) -> Any:
    return child_keys(stream_key(f"seed {seed}"), np.arange(first, first + trials))


def replay_keys(trials: Any, first: int, replays: int) -> Any:
    """The keys of these replays of each trial, which share no draw with the trial itself."""
    return child_keys(mix(trials ^ stream_key("replays")), np.arange(first, first + replays))


class KeyedDraws:
    """`step` is None before the first decision. A participant's own decision is `step` less their `entry`."""

    def __init__(self, trials: Any, entry: Ints) -> None:
        self.size, self.trials = len(trials) * len(entry), len(trials)
        self.step: int | None = None
        self._first_keys = child_keys(trials, np.arange(len(entry)))
        self.keys = self._first_keys - np.tile(entry.astype(np.uint64), len(trials)) * GOLDEN

    def once(self, stream: str) -> Any:
        return self._first_keys + stream_key(f"once {stream}")

    def _keys(self, stream: str) -> Any:
        if self.step is None:
            return self.once(stream)
        return self.keys + np.uint64((int(stream_key(stream)) + self.step * int(GOLDEN)) % 2**64)

    def uniform(self, stream: str) -> Floats:
        return uniforms(self._keys(stream))

    def normal(self, stream: str) -> Floats:
        return normals(self._keys(stream))


class TracedDraws:
    """The same draws, for a compiled loop."""

    size = 1

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer

    def uniform(self, stream: str) -> Any:
        return self._tracer.draw("uniform", stream_key(stream))

    def normal(self, stream: str) -> Any:
        return self._tracer.draw("normal", stream_key(stream))


class OwnDraws:
    """A user's draws. Whatever they name a stream, it is apart from the simulator's, and from the other kind's."""

    def __init__(self, draws: Draws) -> None:
        self._draws, self.size = draws, draws.size

    def uniform(self, stream: str) -> Floats:
        return self._draws.uniform(f"environment uniform {stream}")

    def normal(self, stream: str) -> Floats:
        return self._draws.normal(f"environment normal {stream}")
