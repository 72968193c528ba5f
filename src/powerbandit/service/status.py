"""How the trial is going, without a hint of the effect.

No action, probability or outcome value is read: an adaptive policy's probabilities would give the effect away.
"""

from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from powerbandit.planning.protocol import Protocol
from powerbandit.service.export import with_latest_outcomes
from powerbandit.service.schema import decisions, enrolments, outcomes, withdrawals

SILENT_AFTER = timedelta(days=2)
OVERDUE_AFTER = timedelta(days=1)
OVERDUE_SHARE = 0.1


def _count(*conditions: Any) -> Any:
    return sa.func.count().filter(*conditions)


def status(connection: sa.Connection, protocol: Protocol, now: datetime | None = None) -> dict[str, Any]:
    model, now, trial = protocol.model, now or datetime.now(UTC), protocol.study.trial
    due = now - OVERDUE_AFTER - timedelta(days=protocol.study.outcome.delay / trial.decisions_per_day)
    available, absent = decisions.c.available, outcomes.c.value.is_(None)
    totals = sa.select(
        sa.func.count(),
        _count(available),
        _count(available, absent),
        _count(available, absent, (decisions.c.recorded_at < due.isoformat()) | outcomes.c.revision.is_not(None)),
        _count(outcomes.c.revision > 1),
        sa.func.coalesce(sa.func.sum(decisions.c.information).filter(~absent), 0.0),
    )
    made, randomized, missing, overdue, corrected, information = connection.execute(
        totals.select_from(with_latest_outcomes())
    ).one()
    reasons = sa.select(decisions.c.fallback, sa.func.count()).where(decisions.c.fallback.is_not(None))
    fallbacks = {row[0]: row[1] for row in connection.execute(reasons.group_by(decisions.c.fallback))}
    people, silent = _people(connection, model.decisions, now)

    alerts = [
        f"The fallback was used for {count:,} decision{'s' * (count > 1)}, as {reason}."
        for reason, count in fallbacks.items()
    ]
    if silent:
        alerts.append(
            f"No decision has been requested for {SILENT_AFTER.days} days by {len(silent):,} of the participants."
        )
    if overdue > OVERDUE_SHARE * randomized:
        alerts.append(
            f"The outcome is overdue or reported missing for {overdue:,} of {randomized:,} randomized decisions."
        )
    if people["enrolled"] > trial.participants:
        alerts.append(f"{people['enrolled']:,} participants are enrolled, and the plan has {trial.participants:,}.")
    if late := _out_of_order(connection):
        alerts.append(
            f"{late:,} of the decisions came after a later one of the same participant. Their lags may be unsound."
        )
    return {
        "time": now.isoformat(timespec="seconds"),
        "protocol": protocol.checksum[:16],
        "participants": people | {"planned": trial.participants, "silent": len(silent)},
        "decisions": {
            "made": made,
            "planned": trial.participants * model.decisions,
            "available": randomized,
            "availability": randomized / made if made else None,
            "fallbacks": sum(fallbacks.values()),
        },
        "outcomes": {"recorded": randomized - missing, "missing": missing, "overdue": overdue, "corrected": corrected},
        "information": {
            "collected": information,
            "needed": protocol.information_needed,
            "fraction": information / protocol.information_needed,
        },
        "silent_participants": silent,
        "alerts": alerts,
    }


def _people(connection: sa.Connection, length: int, now: datetime) -> tuple[dict[str, int], list[dict[str, str]]]:
    latest = sa.func.max(decisions.c.recorded_at).label("at"), sa.func.max(decisions.c.decision).label("number")
    last = sa.select(decisions.c.participant, *latest).group_by(decisions.c.participant).subquery()
    heard = sa.func.coalesce(last.c.at, enrolments.c.recorded_at)
    query = sa.select(enrolments.c.participant, withdrawals.c.sequence, last.c.number, heard).select_from(
        enrolments.outerjoin(withdrawals).outerjoin(last, last.c.participant == enrolments.c.participant)
    )
    counts, silent = dict.fromkeys(("enrolled", "active", "finished", "withdrawn"), 0), []
    for participant, withdrawn, number, at in connection.execute(query.order_by(heard)):
        state = "withdrawn" if withdrawn else "finished" if number == length - 1 else "active"
        counts["enrolled"] += 1
        counts[state] += 1
        if state == "active" and at < (now - SILENT_AFTER).isoformat():
            silent.append({"participant": participant, "last_heard": at})
    return counts, silent


def _out_of_order(connection: sa.Connection) -> int:
    following = sa.func.lead(decisions.c.sequence).over(
        partition_by=decisions.c.participant, order_by=decisions.c.decision
    )
    pairs = sa.select(decisions.c.sequence, following.label("following")).subquery()
    return int(connection.scalar(sa.select(_count(pairs.c.following < pairs.c.sequence))) or 0)
