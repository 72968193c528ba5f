"""The process that does the app's long work."""

import subprocess

from powerbandit.app.processes import start_python

SCRIPT = """
import os, stat, time
from powerbandit.app.worker import _stop_with_the_app

_stop_with_the_app()
print(stat.S_ISFIFO(os.fstat(0).st_mode), flush=True)
time.sleep(600)
"""


def test_the_worker_leaves_standard_input_free_and_stops_with_the_app():
    with start_python("-c", SCRIPT, stdout=subprocess.PIPE) as worker:
        try:
            assert worker.stdout.readline().strip() == b"False"
            assert worker.poll() is None
            worker.stdin.close()
            assert worker.wait(60) == 1
        finally:
            worker.kill()
