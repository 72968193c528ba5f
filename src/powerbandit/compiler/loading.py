"""Compiling the kernel once, and keeping it for later runs."""

import sys
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_LOADING = threading.Lock()
_SIGNATURE = (
    "void(i8[:, ::1], f8[::1], f8[::1], f8[:, ::1], u8[::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], i8, i8, i8, i8, i8)"
)


def can_compile() -> bool:
    """False under NUMBA_DISABLE_JIT=1. NumPy then does the same work, far sooner than Python would run the kernel."""
    import numba

    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def compiled_kernel() -> Callable[..., None]:
    with _LOADING:
        return _load()


@cache
def _load() -> Callable[..., None]:
    import numba

    from powerbandit.compiler import kernel

    # Numba renews a cached function when its own file changes, but not when something that it uses does.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    kernel.run.__qualname__ = f"run_{zlib.crc32(sources):08x}"
    function: Any = numba.njit(nogil=True, error_model="numpy")(kernel.run)
    compiled: Callable[..., None] = function
    try:
        function.enable_caching()
    except RuntimeError:  # neither the install folder nor the user's cache folder can be written
        _announce("as no folder can be written to keep it in")
        function.compile(_SIGNATURE)
        return compiled
    folder, pattern = Path(function.stats.cache_path), f"kernel.{kernel.run.__qualname__}-*.nb[ic]"
    seal = folder / f"kernel.{kernel.run.__qualname__}.crc"
    if not list(folder.glob(pattern)):
        _announce("which happens once")
    elif not seal.exists() or seal.read_bytes() != _checksum(folder, pattern):
        _announce("as the stored copy is damaged")  # loading damaged machine code could do anything
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
    function.compile(_SIGNATURE)
    function.disable_compile()
    if function.stats.cache_misses:
        with suppress(OSError):
            seal.write_bytes(_checksum(folder, pattern))
    return compiled


def _checksum(folder: Path, pattern: str) -> bytes:
    with suppress(OSError):  # another process may be replacing the files
        return str(zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob(pattern))))).encode()
    return b"unreadable"


def _announce(reason: str) -> None:
    print(f"Compiling the simulator, {reason}. It takes a few seconds.", file=sys.stderr)
