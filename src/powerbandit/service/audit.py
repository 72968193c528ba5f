"""Replaying a trial from its log."""

import heapq
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sqlalchemy as sa

from powerbandit.results import Result, plain
from powerbandit.service import schema
from powerbandit.service.learners import Learners, replace_in_pool
from powerbandit.service.randomize import UNAVAILABLE, lags_at, randomize
from powerbandit.service.store import Store

TOLERANCE = 1e-9
"""Another machine may round a logarithm differently. Edits of any size are found by the seals."""
MOST_LISTED = 100
PAGE = 2_000


@dataclass(frozen=True, repr=False, eq=False)
class Audit(Result):
    decisions: int
    outcomes: int
    mismatches: int
    """The number of rows that fail, or are absent."""
    findings: tuple[dict[str, Any], ...]
    """The first of them."""
    warnings: tuple[str, ...] = ()

    def headline(self) -> str:
        verdict = (
            f"{self.mismatches:,} of the log's rows failed; the first is the likely cause."
            if self.mismatches
            else "All agree."
        )
        return f"Replayed {self.decisions:,} decisions and {self.outcomes:,} outcomes. {verdict}"

    def __str__(self) -> str:
        return super().__str__() if self.mismatches else self.headline()

    def tidy(self) -> pd.DataFrame:
        return pd.DataFrame(
            list(self.findings), columns=["sequence", "table", "participant", "decision", "problem"], dtype=object
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(vars(self)))


def _in_sequence(connection: sa.Connection, table: sa.Table) -> Iterator[tuple[int, str, Mapping[Any, Any]]]:
    query = sa.select(table).where(table.c.sequence > sa.bindparam("after")).order_by(table.c.sequence).limit(PAGE)
    after = -(2**62)
    while rows := connection.execute(query, {"after": after}).mappings().all():
        yield from ((row["sequence"], table.name, row) for row in rows if isinstance(row["sequence"], int))
        if not isinstance(after := rows[-1]["sequence"], int):
            return


class _Replay:
    def __init__(self, store: Store, learners: Learners, connection: sa.Connection) -> None:
        self.store, self.learners, self.connection = store, learners, connection
        self.pooled, self.contributions = "[]", dict[str, list[float]]()

    def problems(self, name: str, row: Mapping[Any, Any]) -> list[str]:
        found = []
        if row["seal"] != self.store.seal(schema.metadata.tables[name], row):
            found.append("the row was changed after it was stored")
        try:
            if name == "decisions":
                found += self._decision(row)
            elif name == "outcomes" and self.learners.randomizer.pools:
                self._outcome(row)
        except (
            ValueError,
            TypeError,
            KeyError,
            IndexError,
            AttributeError,
        ) as error:  # an edit can leave anything behind
            found.append(f"it cannot be replayed ({type(error).__name__})")
        return found

    def _outcome(self, row: Mapping[Any, Any]) -> None:
        who = row["participant"]
        if (new := self.learners.contribution(self.learners.at(self.connection, who, row["sequence"]))) is not None:
            self.pooled = replace_in_pool(self.pooled, self.contributions.get(who, []), new)
            self.contributions[who] = new

    def _decision(self, row: Mapping[Any, Any]) -> list[str]:
        again: Mapping[str, Any] = UNAVAILABLE
        if row["available"]:
            who, number, until = row["participant"], row["decision"], row["sequence"] - 1
            learner = self.learners.at(self.connection, who, until)
            lags = lags_at(self.learners, self.connection, learner, who, number, until)
            context, uniform = json.loads(row["context"]), self.store.draw(who, number)
            again = randomize(self.learners, learner, number, context, lags, self.pooled, uniform, row["fallback"])
        found = [f"the log has the action {row['action']}, and the replay {again['action']}"] * (
            row["action"] != again["action"]
        )
        logged, replayed = ([each["prob"], *json.loads(each["workings"]).get("probs", [])] for each in (row, again))
        if not np.allclose(logged, replayed, rtol=0, atol=TOLERANCE):
            found.append(f"the log has the probability {row['prob']!r}, and the replay {again['prob']!r}")
        return found


def audit(store: Store, learners: Learners) -> Audit:
    findings: list[dict[str, Any]] = []
    counts = dict.fromkeys(("decisions", "outcomes", "mismatches"), 0)

    def note(sequence: int, problem: str, table: str | None = None, row: Any = None, rows: int = 1) -> None:
        counts["mismatches"] += rows
        if len(findings) < MOST_LISTED:
            whose = {key: row.get(key) if row else None for key in ("participant", "decision")}
            findings.append({"sequence": sequence, "table": table, **whose, "problem": problem})

    with store.reading() as connection:
        replay, expected = _Replay(store, learners, connection), 1
        rows = heapq.merge(*(_in_sequence(connection, table) for table in schema.LOGGED), key=lambda each: each[0])
        for sequence, name, row in rows:
            if sequence > expected:
                note(
                    expected, f"{sequence - expected:,} of the rows from here on were deleted", rows=sequence - expected
                )
            expected, counts[name] = max(expected, sequence + 1), counts.get(name, 0) + 1
            if problems := replay.problems(name, row):
                note(sequence, "; ".join(problems), name, row)
        head = connection.execute(sa.select(schema.trial)).one()
        if head.sequence != expected - 1:
            note(expected, f"the log ends at {expected - 1:,}, and should end at {head.sequence}")
        stored = {row.participant: row.numbers for row in connection.execute(sa.select(schema.contributions))}
        if not counts["mismatches"] and not _same_pool(head.pooled, stored, replay):
            note(expected, "the learner's shared totals do not follow from the log", "contributions")
    return Audit(counts["decisions"], counts["outcomes"], counts["mismatches"], tuple(findings))


def _same_pool(pooled: str, stored: dict[str, str], replay: _Replay) -> bool:
    """Whether the working totals, which the next decision will use, are the sum of what the log implies."""
    try:
        total, numbers = "[]", {who: json.loads(text) for who, text in stored.items()}
        for own in numbers.values():
            total = replace_in_pool(total, [], own)
        agree = all(
            np.allclose(own, replay.contributions[who], rtol=1e-6, atol=1e-9 * max(map(abs, own)))
            for who, own in numbers.items()
        )
    except (ValueError, TypeError, KeyError):
        return False
    return total == pooled and agree and numbers.keys() == replay.contributions.keys()
