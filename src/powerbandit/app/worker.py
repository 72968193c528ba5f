"""One plan or analysis in a process of its own, so that the page stays alive and Cancel stops it at once.

It reads a request as one line of JSON. It writes lines of JSON: its progress, and then a result or an error.
"""

import json
import os
import sys
import threading
import warnings
from typing import Any

import powerbandit


def _say(**message: Any) -> None:
    print(json.dumps(message), flush=True)


def _stop_with_the_app() -> None:
    """Wait for the pipe from the app to close, as it does however the app goes.

    The pipe is first moved off standard input. On Windows a compiled library looks at standard input as it loads, and
    would hang behind a read that is waiting there (numpy issue 24290). Such libraries load all through the work.
    """
    pipe = os.dup(sys.stdin.fileno())
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())

    def wait() -> None:
        os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def main() -> None:
    request = json.loads(sys.stdin.readline())
    _stop_with_the_app()
    warnings.simplefilter("ignore", UserWarning)  # they are in the result
    try:
        function = getattr(powerbandit, request["function"])
        result = function(**request["arguments"], progress=lambda *progress: _say(progress=progress))
        _say(progress=("Writing the report", 0, 0))
        powerbandit.save(result, request["folder"])
    except powerbandit.InputError as error:
        _say(error=str(error))
    else:
        _say(result=result.to_dict())


if __name__ == "__main__":
    main()
