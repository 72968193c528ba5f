"""Counting refused requests by cause. The counts are outside the log, and hold nothing that a request sent."""

import threading
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.storage.schema import refusals
from powerbandit.service.storage.store import Writer, timestamp

SAVE_SECONDS = 0.2


class Refusals:
    """A count waits in memory until it can be saved, so that refusals for want of a database are counted too."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._lock = recorder, threading.Lock()
        self._unsaved, self._last_at = Counter[str](), dict[str, str]()

    def note(self, cause: str) -> None:
        with self._lock:
            self._unsaved[cause] += 1
            self._last_at[cause] = timestamp()

    def save(self) -> None:
        if not self._unsaved or self._recorder.store.read_only:
            return
        with self._lock:
            counts, self._unsaved = self._unsaved, Counter()
        with suppress(sa.exc.SQLAlchemyError):
            self._recorder.write(lambda writer: self._add(writer, counts), time.monotonic() + SAVE_SECONDS)
            return
        with self._lock:
            self._unsaved += counts

    def _add(self, writer: Writer, counts: Counter[str]) -> None:
        for cause, count in counts.items():
            last_at, stored = self._last_at[cause], refusals.update().where(refusals.c.cause == cause)
            more = stored.values(requests=refusals.c.requests + count, last_at=last_at)
            if not writer.connection.execute(more).rowcount:
                writer.connection.execute(refusals.insert().values(cause=cause, requests=count, last_at=last_at))

    def by_cause(self, connection: sa.Connection) -> list[dict[str, Any]]:
        """Those that every process has saved, and this one's others."""
        found = {row["cause"]: dict(row) for row in connection.execute(sa.select(refusals)).mappings()}
        with self._lock:
            for cause, count in self._unsaved.items():
                saved = found[cause]["requests"] if cause in found else 0
                found[cause] = {"cause": cause, "requests": saved + count, "last_at": self._last_at[cause]}
        return [found[cause] for cause in sorted(found)]
