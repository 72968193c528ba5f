"""Offline decisions at which a phone went against the trial's rules."""

from datetime import UTC, datetime, timedelta

import numpy as np
import sqlalchemy as sa

from powerbandit.service import clock
from powerbandit.service.storage.schema import decisions, enrolments
from powerbandit.study.tables import TrialTable
from powerbandit.trial.rationing import rule_broken

EXPIRED = "expired"
EARLIEST_ZONE = timedelta(hours=14)

_START = sa.select(enrolments.c.start).where(enrolments.c.participant == sa.bindparam("who"))


def had_expired(connection: sa.Connection, participant: str, own_day: int, expires_at: str) -> bool:
    """Whether a day began, in every time zone, after an entry had expired. Only a start date can show that."""
    if (start := connection.scalar(_START, {"who": participant})) is None:
        return False
    since_start = timedelta(days=own_day) - EARLIEST_ZONE
    midnight = datetime.fromisoformat(start).replace(tzinfo=UTC)
    return datetime.fromisoformat(expires_at) - midnight < since_start <= clock.now() - midnight


def standing_breaches(connection: sa.Connection, rules: TrialTable, participant: str | None = None) -> dict[int, str]:
    """Each breach by its decision's place, for one participant or for all.

    The column `breach` says how things stood when the report came. A treatment that it clashed with may since have
    turned out to be an answer that never arrived.
    """
    flagged = sa.select(*decisions.c["participant", "decision", "sequence", "breach"])
    flagged = flagged.where(decisions.c.breach.is_not(None))
    if participant is not None:
        flagged = flagged.where(decisions.c.participant == participant)
    standing, treated = dict[int, str](), dict[str, list[int]]()
    for who, number, place, breach in connection.execute(flagged).all():
        if who not in treated:
            treatments = sa.select(decisions.c.decision).where(decisions.c.participant == who, decisions.c.action > 0)
            treated[who] = list(connection.scalars(treatments))
        others = np.array([other for other in treated[who] if other != number], dtype=np.int64)
        if rule := breach if breach == EXPIRED else rule_broken(rules, number, others):
            standing[place] = rule
    return standing
