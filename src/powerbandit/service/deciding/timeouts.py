"""Calling a user's policy with a limit on its time."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

GRACE = 0.25
"""Seconds past the deadline for work that watches the deadline to stop by itself."""
REST = 10.0
"""Seconds for which a policy is not asked after two timeouts in a row, so that requests do not queue behind it."""
MOST_ABANDONED = 16


class OutOfTimeError(Exception):
    """The work stopped at its deadline, or never began. Its state is sound."""


class AbandonedError(OutOfTimeError):
    """The work is still running, so its state must not be used again."""


class TimeLimit:
    """With `seconds` None, work runs in the caller's thread for as long as it takes."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds, self._in_a_row, self._rest_until = seconds, 0, 0.0
        self._abandoned: list[threading.Thread] = []

    def run(self, work: Callable[[float], T]) -> T:
        """`work` is given its deadline, on the monotonic clock."""
        if self.seconds is None:
            return work(math.inf)
        self._abandoned = [thread for thread in self._abandoned if thread.is_alive()]
        if time.monotonic() < self._rest_until or len(self._abandoned) >= MOST_ABANDONED:
            raise OutOfTimeError
        future: Future[T] = Future()
        arguments = work, time.monotonic() + self.seconds, future
        (thread := threading.Thread(target=_settle, args=arguments, daemon=True)).start()
        if wait([future], self.seconds + GRACE).done:
            self._in_a_row = 0
            return future.result()
        self._abandoned.append(thread)
        self._in_a_row += 1
        if self._in_a_row >= 2:
            self._rest_until = time.monotonic() + REST
        raise AbandonedError


def _settle(work: Callable[[float], T], deadline: float, future: "Future[T]") -> None:
    try:
        future.set_result(work(deadline))
    except Exception as error:
        future.set_exception(error)
