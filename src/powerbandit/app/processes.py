"""Starting the app's own helper processes."""

import subprocess
import sys


def start_python(*arguments: str, stdout: int | None = None) -> subprocess.Popen[bytes]:
    """A Python whose standard input closes when the app has gone. Ctrl-C is for the app, and does not reach it."""
    command = [sys.executable, *arguments]
    if sys.platform == "win32":
        apart = subprocess.CREATE_NEW_PROCESS_GROUP
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, creationflags=apart)
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=stdout, start_new_session=True)
