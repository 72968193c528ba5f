"""How the trial is going, without a hint of the effect.

No figure depends on an action, a probability or an outcome's value: an adaptive policy's probabilities would give the
effect away. So a decision that a rule held back counts like one that was randomized.
"""

from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from powerbandit.analysis.events import is_reported
from powerbandit.service.auditing.export import summary, with_latest
from powerbandit.service.deciding.information import share_not_held_back, stored_information
from powerbandit.service.deciding.randomize import EXCLUDED, PAUSED
from powerbandit.service.deciding.state import TrialState, parsed
from powerbandit.service.monitoring.alerts import SILENT_AFTER, Watch
from powerbandit.service.storage.schema import decisions, enrolments, events, outcomes

OVERDUE_AFTER = timedelta(days=1)
SHOWN = ("kind", "recorded_at", "operator", "reason", "participant", "text")
"""Not an event's place, which would count the deliveries before it, and so perhaps the treatments."""


def _count(*conditions: Any) -> Any:
    return sa.func.count().filter(*conditions)


def status(
    connection: sa.Connection, trial: TrialState, refusals: list[dict[str, Any]], now: datetime | None = None
) -> dict[str, Any]:
    protocol, now = trial.now.protocol, now or datetime.now(UTC)
    planned = protocol.study.trial.participants
    people, silent = _people(connection, trial, now)
    totals = _totals(connection, trial, now)
    information = totals.information * share_not_held_back(protocol, totals.available / max(totals.made, 1))
    actions = connection.execute(sa.select(events).where(events.c.kind != "day").order_by("sequence")).mappings()
    reported = [summary(parsed(event)) for event in actions if is_reported(event)]
    alerts = Watch(connection, trial, now).alerts(totals, silent, refusals, reported)
    return {
        "time": now.isoformat(timespec="seconds"),
        "protocol": protocol.checksum[:16],
        "paused": trial.paused is not None,
        "day": trial.now.day,
        "bounds": {"pi_min": trial.now.bounds.pi_min, "pi_max": trial.now.bounds.pi_max},
        "review": trial.review and {"time": trial.review["recorded_at"], **summary(trial.review)["details"]},
        "participants": people | {"planned": planned, "silent": len(silent)},
        "decisions": {
            "made": totals.made,
            "planned": planned * protocol.model.decisions,
            "available": totals.available,
            "availability": totals.available / totals.made if totals.made else None,
            "paused": totals.paused,
            "fallbacks": totals.fallbacks,
        },
        "outcomes": {
            "recorded": totals.counted - totals.missing,
            "missing": totals.missing,
            "overdue": totals.overdue,
            "corrected": totals.corrected,
        },
        "information": {
            "collected": information,
            "needed": protocol.information_needed,
            "fraction": information / protocol.information_needed,
        },
        "refusals": refusals,
        "events": [{key: event[key] for key in SHOWN} for event in reported],
        "silent_participants": silent,
        "alerts": [alert.message for alert in alerts],
        "alert_details": [alert._asdict() for alert in alerts],
    }


def _totals(connection: sa.Connection, trial: TrialState, now: datetime) -> Any:
    study = trial.now.protocol.study
    due = now - OVERDUE_AFTER - timedelta(days=study.outcome.delay / study.trial.decisions_per_day)
    withheld, absent = sa.func.coalesce(decisions.c.withheld, ""), outcomes.c.value.is_(None)
    counted = decisions.c.available & withheld.not_in([PAUSED, EXCLUDED])
    counted &= decisions.c.participant.not_in(list(trial.excluded))
    overdue = counted & absent & ((decisions.c.recorded_at < due.isoformat()) | outcomes.c.revision.is_not(None))
    columns = {
        "made": sa.func.count(),
        "available": _count(decisions.c.available),
        "paused": _count(withheld == PAUSED),
        "fallbacks": _count(decisions.c.fallback.is_not(None)),
        "counted": _count(counted),
        "missing": _count(counted, absent),
        "overdue": _count(overdue),
        "last_overdue": sa.func.max(decisions.c.recorded_at).filter(overdue),
        "corrected": _count(outcomes.c.revision > 1),
        "information": sa.func.coalesce(sa.func.sum(stored_information(trial)).filter(counted, ~absent), 0.0),
    }
    query = sa.select(*(column.label(name) for name, column in columns.items()))
    return connection.execute(query.select_from(with_latest(outcomes))).one()


def _people(connection: sa.Connection, trial: TrialState, now: datetime) -> tuple[dict[str, int], list[dict[str, str]]]:
    latest = sa.func.max(decisions.c.recorded_at).label("at"), sa.func.max(decisions.c.decision).label("number")
    last = sa.select(decisions.c.participant, *latest).group_by(decisions.c.participant).subquery()
    heard = sa.func.coalesce(last.c.at, enrolments.c.recorded_at)
    query = sa.select(enrolments.c.participant, last.c.number, heard).select_from(
        enrolments.outerjoin(last, last.c.participant == enrolments.c.participant)
    )
    counts, silent = dict.fromkeys(("enrolled", "active", "finished", "withdrawn", "excluded"), 0), []
    for who, number, at in connection.execute(query.order_by(heard)):
        state = "finished" if number == trial.now.protocol.model.decisions - 1 else "active"
        state = "excluded" if who in trial.excluded else "withdrawn" if who in trial.withdrawn else state
        counts["enrolled"] += 1
        counts[state] += 1
        if state == "active" and at < (now - SILENT_AFTER).isoformat():
            silent.append({"participant": who, "last_heard": at})
    return counts | {"erased": len(trial.erasures)}, silent
