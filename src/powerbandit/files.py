"""Writing files so that a failure or an interruption leaves earlier output as it was."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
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
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block finishes."""
    check_writable(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    _unfinished.add(scratch)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"Cannot write '{path}': {error.strerror}. Choose another place.") from error
    finally:
        scratch.unlink(missing_ok=True)
        _unfinished.discard(scratch)


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file in full before any of them replaces an earlier one."""
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(replacing(path)).write_bytes(content.encode() if isinstance(content, str) else content)


def discard_unfinished() -> None:
    """Remove the scratch files of writes in progress. For a process that is about to stop at once."""
    for scratch in list(_unfinished):
        scratch.unlink(missing_ok=True)
