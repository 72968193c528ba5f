"""The files that a user sends: their limit, their names, and the only places from which the app reads."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from powerbandit import InputError
from powerbandit.app.processes import start_python

MAX_UPLOAD_BYTES = 200_000_000
LIMIT = f"{MAX_UPLOAD_BYTES // 1_000_000} MB"
TOO_LARGE = f"The file is larger than {LIMIT}, which is the app's limit. The command line reads larger logs."
MAX_NAME_BYTES = 140
"""With the temporary folders before it, a path stays within the 260 characters that Windows allows."""

_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)
_REMOVE_WHEN_ORPHANED = "import shutil, sys; sys.stdin.read(); shutil.rmtree(sys.argv[1], ignore_errors=True)"


@contextmanager
def private_folder() -> Iterator[None]:
    """Keep every temporary file, Shiny's too, in one folder that only this user can open, and then delete it.

    A second process deletes it as soon as this one has gone, so that not even a kill leaves participants' data behind.
    """
    earlier, folder = tempfile.tempdir, tempfile.mkdtemp(prefix="powerbandit-")
    with start_python("-I", "-c", _REMOVE_WHEN_ORPHANED, folder):
        tempfile.tempdir = folder
        try:
            yield
        finally:
            tempfile.tempdir = earlier


def file_name(path: str) -> str:
    """The last part of a path from any system, as a name that is safe to store and to type."""
    name = re.sub(r'[\x00-\x1f\x7f\ud800-\udfff<>:"|?*]', "_", re.split(r"[\\/]", path)[-1]).lstrip("-").strip(". ")
    name = name.encode()[-MAX_NAME_BYTES:].decode(errors="ignore") or "file"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name


class Folder:
    """One browser tab's files. Each has a folder to itself, so that it keeps its name and has no neighbours."""

    def __init__(self) -> None:
        self.root = Path(tempfile.mkdtemp()).resolve()  # messages may name it so; on macOS it lies behind a link

    def new(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))

    def receive(self, upload: Mapping[str, Any]) -> Path:
        """Take over a file that Shiny has stored. The page says where it is, so that is checked."""
        stored = Path(upload["datapath"]).resolve()
        if not stored.is_relative_to(self.root.parent) or not stored.is_file():
            raise InputError("The upload did not arrive. Choose the file again.")
        return stored.rename(self.new() / file_name(upload["name"]))

    def without_paths(self, message: str) -> str:
        """A message that names files as their owner knows them."""
        return re.sub(rf"{re.escape(f'{self.root}{os.sep}')}\w+{re.escape(os.sep)}", "", message)

    def delete(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
