"""Array types, and the decorator that compiles a loop over a batch."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

TILE = 256
"""Some kernels pass over a batch in tiles of this many members, so that their scratch rows stay in the first cache."""

_PART: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _fingerprint() -> str:
    """A checksum of every file that has compiled code."""
    root = Path(__file__).parent
    folders = ("*.py", "inference/*.py", "policies/*.py", "simulation/*.py")
    texts = [path.read_bytes() for folder in folders for path in sorted(root.glob(folder))]
    compiled = [text for text in texts if re.search(rb"(?m)^@(brief_)?(kernel|part|inline|_intrinsic)", text)]
    return format(zlib.crc32(b"".join(compiled)), "08x")


def _compile(function: Function, nogil: bool) -> Function:
    """Numba renews a cached kernel when its own file changes, but not when a kernel that it calls does.

    After an upgrade in place it would run a mix of old and new code. So the cache's name depends on all the sources.
    """
    function.__qualname__ += f"_{_fingerprint()}"
    try:
        return cast(Function, numba.njit(nogil=nogil, error_model="numpy", cache=True)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder can be written
        return cast(Function, numba.njit(nogil=nogil, error_model="numpy")(function))


def kernel(function: Function) -> Function:
    """Compile on first call, to run without the GIL.

    Arithmetic is strict IEEE, so a member's result does not depend on its place in a batch.
    """
    return _compile(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """A kernel so short that handing the GIL over and back would cost more than it takes."""
    return _compile(function, nogil=False)


def inline(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def part(function: Function) -> Function:
    """Compile a function that only kernels call. With no way in from Python, it compiles sooner."""
    return cast(Function, numba.njit(**_PART)(function))


def for_lanes(function: Function) -> Function:
    """A `part` that is the body of a loop over members, for one of them or for a pack. See `packs`."""
    return cast(Function, numba.njit(forceinline=True, **_PART)(function))


@inline
def span(start: int, stop: int) -> range:
    """An unsigned range. Numba vectorises a loop over it, as no index can be negative."""
    return range(np.uint64(start), np.uint64(stop))


@part
def copy_row(target: Floats, source: Floats, size: int) -> None:
    """`target[:size] = source[:size]`, which Numba would compile slowly and not vectorise."""
    for lane in range(size):
        target[lane] = source[lane]


def lanes(values: Any) -> Floats:
    """An array in the kernels' layout, with the batch moved to the last axis. The simulator's need no copy."""
    return np.ascontiguousarray(values.T, dtype=float)


def item(value: Any, lane: Any) -> float:
    """`value[lane]`, or `value` itself if it is one number for the whole batch."""
    return float(value[lane] if np.ndim(value) else value)


@numba.extending.overload(item, inline="always")
def _compiled_item(value, lane):  # type: ignore[no-untyped-def]  # Numba wants the signatures to match exactly
    return (lambda value, lane: value[lane]) if isinstance(value, numba.types.Array) else (lambda value, lane: value)
