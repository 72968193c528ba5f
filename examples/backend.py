"""A back end for a live trial, to copy and adapt. It needs httpx.

`Timetable` turns local times into decision numbers. `relay` is all that your own server adds: it alone holds the token.
`Phone` is what your app does, in whatever language it is written. docs/live-trial.md describes the routes.

    send = partial(relay, httpx.Client(base_url=URL, headers={"Authorization": f"Bearer {token}"}, timeout=15))
    timetable = Timetable(date(2027, 3, 1), ZoneInfo("Europe/London"), [time(9), time(18)])
    phone = Phone("0071", timetable, send, sqlite3.connect("0071.db"), cooldown=1)
    action = phone.decide(datetime.now(UTC), available=True, context={"stress": 0.4})
"""

import json
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from urllib.parse import quote
from zoneinfo import ZoneInfo

import httpx

SCHEDULE_DAYS = 7


@dataclass(frozen=True)
class Timetable:
    """A participant's decision times, on the clock where they live. A day there may have 23 or 25 hours."""

    start: date
    zone: ZoneInfo
    times: Sequence[time]

    def moment(self, number: int) -> datetime:
        """A time that the clocks repeat is its first occurrence. One that they skip comes an hour later."""
        day, slot = divmod(number, len(self.times))
        return datetime.combine(self.start + timedelta(days=day), self.times[slot], self.zone).astimezone(UTC)

    def number(self, now: datetime) -> int:
        """The latest decision whose time has come. It is negative before the first."""
        number = ((now.astimezone(self.zone).date() - self.start).days + 1) * len(self.times) - 1
        while self.moment(number) > now:
            number -= 1
        return number


class RefusedError(Exception):
    """The server will never take this request, so someone must look at it."""


def relay(client: httpx.Client, participant: str, path: str, body: dict[str, Any]) -> Any:
    """Raises ConnectionError if the request may or may not have been stored. It is always safe to send it again."""
    try:
        response = client.put(f"/v1/participants/{quote(participant, safe='')}{path}", json=body)
    except httpx.TransportError as error:
        raise ConnectionError from error
    if response.status_code in (404, 409, 413, 422):
        raise RefusedError(response.text)
    if response.status_code != 200:  # with a wrong token too, as the request is good once that is put right
        raise ConnectionError(response.status_code)
    return response.json()


@dataclass
class Phone:
    """`cooldown` and `max_per_day` must be the study's. All that it must remember is in `db`."""

    participant: str
    timetable: Timetable
    send: Callable[[str, str, dict[str, Any]], Any]
    db: sqlite3.Connection
    cooldown: int = 0
    max_per_day: int | None = None

    def __post_init__(self) -> None:
        self.db.executescript(
            """CREATE TABLE IF NOT EXISTS outbox (id INTEGER PRIMARY KEY, path, body, refusal);
            CREATE TABLE IF NOT EXISTS schedule (decision INTEGER PRIMARY KEY, action, prob, expires_at);
            CREATE TABLE IF NOT EXISTS record (decision INTEGER PRIMARY KEY, action, prob, offline);
            CREATE TABLE IF NOT EXISTS enrolment (participant PRIMARY KEY);"""
        )
        with self.db:  # only once, or the app's next start would enrol someone who has been erased
            if self.db.execute("INSERT OR IGNORE INTO enrolment VALUES (?)", [self.participant]).rowcount:
                self._queue("", {"start": self.timetable.start.isoformat()})

    def decide(self, now: datetime, available: bool, context: dict[str, Any]) -> int:
        """The action for the decision time that has come. Call it at each one, available or not."""
        number, request = self.timetable.number(now), {"available": available, "context": context}
        if made := self.db.execute("SELECT action FROM record WHERE decision = ?", [number]).fetchone():
            return int(made[0])
        try:
            self.empty_outbox()  # first, so that the server's rules know what was given offline
            answer = self.send(self.participant, f"/decisions/{number}", request)
            action, prob, report = answer["action"], answer["prob"], None
        except RefusedError:
            action, prob, report = 0, 0.0, None  # the status counts it, and gives the cause
        except ConnectionError:
            action, prob, report = self._from_schedule(now, number, request)
        with self.db:  # one transaction, so nothing is given without its report
            self.db.execute("INSERT INTO record VALUES (?, ?, ?, ?)", [number, action, prob, report is not None])
            if report:
                self._queue(f"/decisions/{number}", report | {"offline": True})
        if report is None:
            self._renew_schedule(number)
        return int(action)

    def record_outcome(self, number: int, value: float | None) -> None:
        self._send_soon(f"/decisions/{number}/outcome", {"value": value})

    def withdraw(self) -> None:
        self.db.execute("DELETE FROM schedule")
        self._send_soon("/withdrawal", {})

    def empty_outbox(self) -> None:
        """In order. Call it too whenever the network comes back. What is refused stays, with the reason."""
        waiting = self.db.execute("SELECT id, path, body FROM outbox WHERE refusal IS NULL ORDER BY id").fetchall()
        for key, path, body in waiting:
            with self.db:
                try:
                    self.send(self.participant, path, json.loads(body))
                    self.db.execute("DELETE FROM outbox WHERE id = ?", [key])
                except RefusedError as refusal:
                    self.db.execute("UPDATE outbox SET refusal = ? WHERE id = ?", [str(refusal), key])

    def _queue(self, path: str, body: dict[str, Any]) -> None:
        self.db.execute("INSERT INTO outbox (path, body) VALUES (?, ?)", [path, json.dumps(body)])

    def _send_soon(self, path: str, body: dict[str, Any]) -> None:
        with self.db:
            self._queue(path, body)
        with suppress(ConnectionError):
            self.empty_outbox()

    def _from_schedule(self, now: datetime, number: int, request: dict[str, Any]) -> tuple[int, float, dict[str, Any]]:
        """The action, its probability and the report. Whether a rule applies must not depend on the entry's action."""
        entry = self.db.execute("SELECT action, prob, expires_at FROM schedule WHERE decision = ?", [number]).fetchone()
        if not request["available"] or entry is None or datetime.fromisoformat(entry[2]) <= now:
            return 0, 0.0, request | {"available": False}
        treated = [each for (each,) in self.db.execute("SELECT decision FROM record WHERE action > 0")]
        per_day = len(self.timetable.times)
        today = sum(each // per_day == number // per_day for each in treated)
        if any(abs(number - each) <= self.cooldown for each in treated) or today >= (self.max_per_day or per_day):
            return 0, 0.0, request | {"held_back": True}
        return entry[0], entry[1], request

    def _renew_schedule(self, number: int) -> None:
        """Each answer replaces the schedule, which is how a pause or a withdrawal reaches the phone."""
        per_day = len(self.timetable.times)
        wanted = {"first": number - number % per_day, "count": SCHEDULE_DAYS * per_day}
        try:
            entries = self.send(self.participant, "/schedule", wanted)
        except RefusedError:
            entries = []
        except ConnectionError:
            return
        with self.db:
            self.db.execute("DELETE FROM schedule")
            self.db.executemany("INSERT INTO schedule VALUES (:decision, :action, :prob, :expires_at)", entries)
