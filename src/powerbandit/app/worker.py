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
    os.read(sys.stdin.fileno(), 1)  # this returns when the app has gone, however it went
    os._exit(1)


def main() -> None:
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_stop_with_the_app, daemon=True).start()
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
