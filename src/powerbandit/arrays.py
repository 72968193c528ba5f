"""Array types, and the decorator that compiles a loop over a batch."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

TILE = 256
"""Kernels pass over a batch in tiles of this many members, so that their scratch rows stay in the first cache."""

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, nogil: bool) -> Function:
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


def for_lanes(function: Function) -> Function:
    """Compile the body of a loop over members, for one of them or for a pack. See `packs`."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy")(function))


@inline
def span(start: int, stop: int) -> range:
    """An unsigned range. Numba vectorises a loop over it, as no index can be negative."""
    return range(np.uint64(start), np.uint64(stop))


@kernel
def copy_row(target: Floats, source: Floats, size: int) -> None:
    """`target[:size] = source[:size]`, which Numba would compile slowly and not vectorise."""
    for lane in range(size):
        target[lane] = source[lane]


def item(value: Any, lane: Any) -> float:
    """`value[lane]`, or `value` itself if it is one number for the whole batch."""
    return float(value[lane] if np.ndim(value) else value)


@numba.extending.overload(item, inline="always")
def _compiled_item(value, lane):  # type: ignore[no-untyped-def]  # Numba wants the signatures to match exactly
    return (lambda value, lane: value[lane]) if isinstance(value, numba.types.Array) else (lambda value, lane: value)
