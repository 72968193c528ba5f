"""The history of a live trial, from its export: the real order of decisions, outcomes, corrections and events."""

import json
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from powerbandit.analysis import edits
from powerbandit.analysis.events import TrialRecord, column_in
from powerbandit.arrays import Floats, Ints
from powerbandit.data import cells
from powerbandit.data.log import Log, read_log
from powerbandit.errors import InputError
from powerbandit.exact_test import history
from powerbandit.exact_test.history import Arrival, Exclusion, History, NotReplayableError, Phase
from powerbandit.policies.base import Policy
from powerbandit.study.spec import probability_columns
from powerbandit.trial.protocol import Protocol

LEARNERS_FAULTS = ("timeout", "learner_failure")
"""The fallbacks that a replay takes as logged. It finds the others from the contexts and terms."""


def whole_log(record: TrialRecord, log: Log) -> Log:
    """The export by its own columns, with the excluded participants, whom the learner saw for a time."""
    return read_log(record.whole, {"id": log.names["id"], "prob": probability_columns(log.arms)})


def amended_phases(record: TrialRecord, given: Protocol | None, policy: Policy | None) -> list[Phase]:
    """The protocols that an amended trial's export holds. Empty if it was never amended."""
    amendments = [event for event in record.events if event["kind"] == "amend"]
    starts = [(-1.0, event["details"]["from"]) for event in amendments[:1]]
    starts += [(event["sequence"], event["details"]["to"]) for event in amendments]
    if starts and given is not None and given.checksum not in (checksum for _, checksum in starts):
        raise NotReplayableError("the protocol is none of those that the trial ran under, which its export names")
    try:
        protocols = [Protocol(record.protocols[checksum]) for _, checksum in starts]
    except (KeyError, InputError):
        raise NotReplayableError("the text of a protocol in the column 'events' was changed or removed") from None
    return [Phase(since, own.scheme(policy)) for (since, _), own in zip(starts, protocols, strict=True)]


def exported(record: TrialRecord, log: Log, phases: list[Phase], floors: Floats | None = None) -> History:
    """`log` is the `whole_log`. `floors`, for each row, replace the schemes'."""
    model = phases[0].scheme.model
    _column(log, "events")
    place, learned_until, times = _numbers(log, "sequence"), _numbers(log, "learned_until"), log.numbers("time")
    contexts, starts = history.read_contexts(log, model), [phase.since for phase in phases]
    passes, planned = np.ones(len(place), dtype=bool), np.empty((model.arms, len(place)))
    for at, (_, scheme) in enumerate(phases):
        rows = np.searchsorted(starts, place) - 1 == at
        history.check_fits(log, scheme.model, times, rows)
        planned[:, rows] = history.scheduled_floors(scheme, times[rows].astype(np.int64))
        passes &= ~rows | history.contexts_pass(scheme, contexts, len(place))
    number, revisions = times.astype(np.int64), sorted(_revisions(log))
    arrivals = [Arrival(at, row, np.nan if hid else value, not kept) for at, row, value, hid, kept in revisions]
    kinds = cells.text(log.table, _column(log, "fallback_kind"), LEARNERS_FAULTS).codes[log.order]
    seeds = history.optional_column(log, "learner_seed", contexts)
    found = History(
        log=log,
        phases=phases,
        number=number,
        place=place,
        learned_until=learned_until,
        offered=history.read_offered(log, model),
        contexts={name: np.nan_to_num(values) for name, values in contexts.items()},
        fallback=~passes | ((kinds >= 0) & (kinds < len(LEARNERS_FAULTS))),
        lag=_lags(log, number, place, arrivals, model.study.outcome.delay),
        floors=planned if floors is None else floors,
        arrivals=arrivals,
        seeds=None if seeds is None or np.isnan(seeds).all() else np.nan_to_num(seeds),
        exclusions=list(_exclusions(record, log)),
        caveats=caveats(record),
    )
    replans = [event for event in record.events if event["kind"] == "replan"]
    if replans:  # they would have been the same under any actions
        if (logged := history.read_floors(log, model)) is None:
            raise NotReplayableError("the bounds were solved again, and the export has lost the columns that give them")
        found.floors = np.where(place > replans[0]["sequence"], logged, found.floors)
    return found


def caveats(record: TrialRecord) -> list[str]:
    kinds = {event["kind"] for event in record.events}
    words = {
        "erase": "A participant was erased. The replays lack their decisions and all that the learner or a review "
        "drew from them, and cannot allow for any part that treatment played in their leaving.",
        "rollback": "The trial lost rows, as after a restore. Treatments that were given are missing from the log, or "
        "were randomized twice, and the replays cannot allow for that.",
    }
    edited = "Rows were removed, added, left out or put back by hand, and the replays cannot allow for that choice."
    return [text for kind, text in words.items() if kind in kinds] + [edited] * record.is_edited


def _column(log: Log, name: str) -> str:
    if log.table.find(own := column_in(log.table, name)) is None:
        raise NotReplayableError(f"the export has lost its column '{own}'")
    return own


def _numbers(log: Log, name: str) -> Floats:
    if np.isnan(values := cells.numbers(log.table, _column(log, name))[log.order]).any():
        raise NotReplayableError(f"the column '{name}' is blank in {log.listed(np.isnan(values))}")
    return values


def _revisions(log: Log) -> Iterator[tuple[float, int, float, bool, bool]]:
    """Each one's place, row and value, whether it was screened, and whether it was kept from the pool."""
    column = log.table.column(_column(log, "outcome_history")).iloc[log.order]
    for row, (cell, blank) in enumerate(zip(column, column.isna(), strict=True)):
        try:
            for place, value, screened, unshared in [] if blank else json.loads(cell.strip() or "[]"):
                yield float(place), row, np.nan if value is None else float(value), bool(screened), bool(unshared)
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise NotReplayableError(f"the column 'outcome_history' is damaged in {log.listed([row])}") from None


def _lags(log: Log, number: Ints, place: Floats, arrivals: list[Arrival], delay: int) -> Floats:
    """The latest outcome of an earlier decision, as things stood at each decision."""
    lags, who, numbers, done = np.full(len(place), np.nan), log.participant.tolist(), number.tolist(), 0
    known, values = defaultdict[int, list[int]](list), dict[int, float]()
    for row in np.argsort(place).tolist():
        while done < len(arrivals) and (arrival := arrivals[done]).place < place[row]:
            done += 1
            if values.pop(arrival.row, None) is not None:
                known[who[arrival.row]].remove(arrival.row)
            if arrival.value == arrival.value:
                values[arrival.row] = arrival.value
                insort(known[who[arrival.row]], arrival.row)
        if earlier := bisect_left(own := known[who[row]], numbers[row] - delay, key=numbers.__getitem__):
            lags[row] = values[own[earlier - 1]]
    return lags


def _exclusions(record: TrialRecord, log: Log) -> Iterator[Exclusion]:
    ids = list(log.ids)
    for event in edits.exclusions(record.events):
        if (who := edits.position_of(event["participant"], ids)) is not None:
            yield Exclusion(event["sequence"], who, event["kind"] == "exclude")
