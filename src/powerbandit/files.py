"""Writing files so that a failure or an interruption leaves earlier output as it was."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from powerbandit.errors import InputError

_unfinished: set[Path] = set()


def check_writable(path: Path) -> None:
    """Refuse a destination that cannot be written, before any long work is done for it."""
    if path.is_dir():
        raise InputError(f"Cannot write '{path}': it is a folder. Give a file name.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise InputError(f"Cannot write '{path}': '{folder}' is a file, not a folder. Choose another place.")
    if not os.access(folder, os.W_OK):
        raise InputError(f"Cannot write '{path}': '{folder}' is read-only. Choose another place.")


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block finishes.

    Only its owner can read a `private` file, from its first byte on. On Windows it takes its folder's permissions.
    """
    check_writable(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    _unfinished.add(scratch)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if private:
            scratch.touch(mode=0o600, exist_ok=False)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        advice = "Close any program that has it open, or choose" if isinstance(error, PermissionError) else "Choose"
        raise InputError(f"Cannot write '{path}': {error.strerror}. {advice} another place.") from error
    finally:
        _discard(scratch)


def write_files(contents: Mapping[Path, str | bytes], *, private: bool = False) -> None:
    """Write every file in full before any of them replaces an earlier one."""
    with ExitStack() as stack:
        for path, content in contents.items():
            scratch = stack.enter_context(replacing(path, private=private))
            scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def discard_unfinished() -> None:
    """Remove the scratch files of writes in progress. For a process that is about to stop at once."""
    for scratch in list(_unfinished):
        _discard(scratch)


def _discard(scratch: Path) -> None:
    with suppress(OSError):  # it has taken its place already; or it is open, and Windows will not remove it
        scratch.unlink()
    _unfinished.discard(scratch)
