"""How the trial is going, without a hint of the effect.

No figure depends on an action, a probability or an outcome's value: an adaptive policy's probabilities would give the
effect away.
"""

import threading
import time
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from powerbandit.analysis.events import is_reported
from powerbandit.service import clock
from powerbandit.service.auditing.export import summary
from powerbandit.service.deciding.fallbacks import Fallback
from powerbandit.service.deciding.information import share_not_held_back
from powerbandit.service.deciding.recorder import Recorder
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.errors import UnavailableError
from powerbandit.service.managing.erasure import unscrubbed
from powerbandit.service.monitoring.alerts import Alert, Watch, is_countable
from powerbandit.service.monitoring.progress import FALLBACK, MEMBERS
from powerbandit.service.monitoring.refusals import SAVE_SECONDS, Refusals
from powerbandit.service.monitoring.totals import LogTotals
from powerbandit.service.storage.schema import events

STATUS_SECONDS = 60
SHOWN = ("kind", "recorded_at", "operator", "reason", "participant", "text")
"""Not an event's place, which would count the deliveries before it, and so perhaps the treatments."""
STATES = ("enrolled", "active", "finished", "withdrawn", "excluded")

_FROM = sa.select(events).where(events.c.sequence >= sa.bindparam("place")).order_by(events.c.sequence)


class Reading(NamedTuple):
    status: dict[str, Any]
    members: int
    """The same in two trials just if they have the same participants, withdrawals and exclusions."""


def alert_fields(alerts: list[Alert]) -> dict[str, Any]:
    return {"alerts": [alert.message for alert in alerts], "alert_details": [alert._asdict() for alert in alerts]}


class Monitor:
    """It reads only what has been logged since the last status."""

    def __init__(self, recorder: Recorder, refusals: Refusals) -> None:
        self._recorder, self._refusals, self._lock = recorder, refusals, threading.Lock()
        self._forget()

    def _forget(self) -> None:
        self._trial = TrialState(self._recorder.store.first_protocol)
        self._reported: list[dict[str, Any]] = []
        self._last_seal: str | None = None

    def status(self) -> dict[str, Any]:
        return self.read().status

    def read(self) -> Reading:
        self._refusals.save()
        if not self._lock.acquire(timeout=STATUS_SECONDS):
            raise UnavailableError("an earlier status has not finished")
        try:
            reading, totals = self._recorder.store.read(self._read, STATUS_SECONDS)
            if totals.unsaved and not self._recorder.store.read_only:
                with suppress(sa.exc.SQLAlchemyError):  # the next status counts them again
                    self._recorder.write(totals.save, time.monotonic() + SAVE_SECONDS)
            return reading
        finally:
            self._lock.release()

    def _catch_up(self, connection: sa.Connection) -> None:
        """Start again if the last event that was read has gone, or an operator may have rewritten earlier ones."""
        rows = connection.execute(_FROM, {"place": self._trial.last_event}).mappings().all()
        if self._trial.last_event:
            if not rows or rows[0]["seal"] != self._last_seal or any(map(is_reported, rows[1:])):
                self._forget()
                return self._catch_up(connection)
            rows = rows[1:]
        for row in rows:
            self._trial.apply(row)
            self._last_seal = row["seal"]
            if is_reported(row):
                self._reported.append(summary(parsed(row)))

    def _read(self, connection: sa.Connection) -> tuple[Reading, LogTotals]:
        self._catch_up(connection)
        trial, now, refusals = self._trial, clock.now(), self._refusals.by_cause(connection)
        totals = LogTotals(connection, trial, now)
        silent = reversed(totals.latest("silent"))
        status = _figures(trial, totals, now) | {
            "refusals": refusals,
            "events": [{key: event[key] for key in SHOWN} for event in self._reported],
            "silent_participants": [{"participant": who, "last_heard": tally.time} for who, tally in silent],
            **alert_fields(Watch(totals, trial, now).alerts(refusals, self._reported, unscrubbed(connection))),
        }
        return Reading(status, totals[MEMBERS]), totals


def _figures(trial: TrialState, totals: LogTotals, now: datetime) -> dict[str, Any]:
    protocol = trial.now.protocol
    planned, availability = protocol.study.trial.participants, totals["available"] / max(totals["made"], 1)
    information = totals.amount("information") * share_not_held_back(protocol, availability)
    fallbacks = totals.starting(FALLBACK).items()
    return {
        "time": now.isoformat(timespec="seconds"),
        "protocol": protocol.checksum[:16],
        "paused": trial.paused is not None,
        "day": trial.now.day,
        "bounds": {"pi_min": trial.now.bounds.pi_min, "pi_max": trial.now.bounds.pi_max},
        "review": trial.review and {"time": trial.review["recorded_at"], **summary(trial.review)["details"]},
        "participants": {
            **{state: totals[state] for state in STATES},
            "erased": len(trial.erasures),
            "planned": planned,
            "silent": totals["silent"],
        },
        "decisions": {
            "made": totals["made"],
            "planned": planned * protocol.model.decisions,
            "available": totals["available"],
            "availability": availability if totals["made"] else None,
            "paused": totals["paused"],
            "offline": totals["offline"],
            "fallbacks": sum(count for reason, count in fallbacks if is_countable(protocol, Fallback.of(reason))),
        },
        "outcomes": {
            "recorded": totals["counted"] - totals["missing"],
            **{state: totals[state] for state in ("missing", "overdue", "corrected")},
        },
        "information": {
            "collected": information,
            "planned": protocol.information_needed,
            "needed": protocol.information_needed,  # the same, under its first name
            "fraction": information / protocol.information_needed,
        },
    }
