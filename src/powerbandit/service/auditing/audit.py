"""Checking a trial against its log."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.analysis.events import LOSSES
from powerbandit.data.table import counted
from powerbandit.errors import InputError
from powerbandit.policies.base import Policy
from powerbandit.results import Result, plain
from powerbandit.service.auditing.remake import DAMAGE, Remake
from powerbandit.service.deciding.timeouts import TimeLimit
from powerbandit.service.storage import schema
from powerbandit.service.storage.store import Row, Store, in_sequence

MOST_LISTED = 100
POLICY_CHECK_SECONDS = 10


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Result):
    decisions: int
    outcomes: int
    mismatches: int
    """The number of rows that fail, or are absent."""
    findings: tuple[dict[str, Any], ...]
    """The first of them."""
    warnings: tuple[str, ...] = ()
    events: tuple[dict[str, Any], ...] = ()
    """What operators did, and any loss of rows."""
    seal_and_draw_only: tuple[dict[str, Any], ...] = ()
    """The decisions whose probabilities cannot be worked out again: for each `participant`, their `decisions`."""

    def headline(self) -> str:
        if self.mismatches:
            verdict = f"{self.mismatches:,} of the log's rows failed; the first is the likely cause."
        elif any(event["kind"] in LOSSES for event in self.events):
            verdict = "Those agree, but the trial has lost rows."
        else:
            verdict = "All agree."
        counts = f"{counted(self.decisions, 'decision')} and {counted(self.outcomes, 'outcome')}"
        if events := len(self.events):
            counts = f"{counts.replace(' and', ',')} and {counted(events, 'event')}"
        if partly := sum(len(each["decisions"]) for each in self.seal_and_draw_only):
            verdict += f" {partly:,} of the decisions could be checked only by their seal and draw."
        return f"Replayed {counts}. {verdict}"

    def __str__(self) -> str:
        return super().__str__() if self.mismatches else self.headline()

    def tidy(self) -> pd.DataFrame:
        return pd.DataFrame(
            list(self.findings), columns=["sequence", "table", "participant", "decision", "problem"], dtype=object
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(vars(self)))


class _Findings:
    def __init__(self) -> None:
        self.listed, self.count = list[dict[str, Any]](), 0

    def note(
        self, sequence: int, problem: str, table: str | None = None, row: Row | None = None, rows: int = 1
    ) -> None:
        self.count += rows
        if len(self.listed) < MOST_LISTED:
            whose = {key: row.get(key) if row else None for key in ("participant", "decision")}
            self.listed.append({"sequence": sequence, "table": table, **whose, "problem": problem})


def audit(store: Store, policy: Policy | None) -> Audit:
    findings, counts, expected = _Findings(), dict.fromkeys(schema.LOGGED, 0), 1
    with store.reading() as connection:
        remake = Remake(store, connection, policy, TimeLimit())
        for table, row in in_sequence(connection):
            place = row["sequence"]
            if place > expected and (absent := place - expected - remake.erased_between(expected, place)):
                findings.note(expected, f"{absent:,} of the rows from here on were deleted", rows=absent)
            expected, counts[table] = max(expected, place + 1), counts[table] + 1
            problems = remake.problems(table, row)
            if row["seal"] != store.seal(table, row):
                problems.insert(0, "the row was changed after it was stored")
            if problems:
                findings.note(place, "; ".join(problems), table.name, row)
        head = connection.execute(sa.select(schema.trial)).one()
        if head.sequence != expected - 1:
            findings.note(expected, f"the log ends at {expected - 1:,}, and should end at {head.sequence}")
        if not findings.count and not _same_totals(connection, head, remake):
            findings.note(expected, "the learner's shared totals do not follow from the log", "contributions")
    partly = tuple({"participant": who, "decisions": each} for who, each in sorted(remake.partly_checked.items()))
    made = counts[schema.decisions], counts[schema.outcomes]
    return Audit(*made, findings.count, tuple(findings.listed), remake.warnings(), tuple(remake.actions), partly)


def _same_totals(connection: sa.Connection, head: Any, remake: Remake) -> bool:
    """Whether the working totals, which the next decision will use, are what the log implies."""
    with suppress(*DAMAGE):
        stored = {row.participant: json.loads(row.numbers) for row in connection.execute(schema.contributions.select())}
        return (
            (head.last_event or 0) == remake.trial.last_event
            and stored.keys() == remake.contributions.keys()
            and all(_close(numbers, remake.contributions[who]) for who, numbers in stored.items())
            and _fractions(head.pooled) == _fractions(remake.total_of(stored))
            and _close(
                *([top / bottom for top, bottom in _fractions(each.learned_pool)] for each in (head, remake.head))
            )
        )
    return False


def _fractions(pooled: str | None) -> list[list[int]]:
    """A pool of zeros is the same as an empty one."""
    pairs: list[list[int]] = json.loads(pooled or "[]")
    return pairs if any(top for top, _ in pairs) else []


def _close(stored: list[float], remade: list[float]) -> bool:
    least = 1e-9 * max(map(abs, stored), default=0.0)
    return len(stored) == len(remade) and np.allclose(stored, remade, rtol=1e-6, atol=least)


def check_policy(store: Store, policy: Policy, limit: TimeLimit) -> None:
    """Refuse a user's policy that does not give back the logged decisions. A long log is remade only in part."""

    def remake_start(connection: sa.Connection) -> None:
        remake, deadline = Remake(store, connection, policy, limit), time.monotonic() + POLICY_CHECK_SECONDS
        for table, row in in_sequence(connection):
            problems = remake.problems(table, row)
            if remake.timed_out or time.monotonic() > deadline:
                return
            if problems and table in (schema.decisions, schema.unused):
                raise InputError(
                    f"This {type(policy).__qualname__} does not give back decision {row['decision']} of participant "
                    f"{row['participant']!r}: {problems[0]}. Give the policy with the code and parameters that the "
                    "trial began with. If you have, run audit."
                )

    store.read(remake_start)
