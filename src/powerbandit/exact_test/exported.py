"""The history of a live trial, from its export: the real order of decisions, outcomes, corrections and events."""

import json
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from powerbandit.analysis import edits
from powerbandit.analysis.events import TrialRecord, column_in, took_data
from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.data import cells
from powerbandit.data.log import Log
from powerbandit.data.randomization import read_log
from powerbandit.errors import InputError
from powerbandit.exact_test import history, offline
from powerbandit.exact_test.history import Arrival, DecisionArrays, Exclusion, History, NotReplayableError, Phase
from powerbandit.policies.base import Policy
from powerbandit.study.model import Model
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
    return [Phase(since, each.scheme(policy)) for (since, _), each in zip(starts, protocols, strict=True)]


def exported(record: TrialRecord, log: Log, phases: list[Phase], floors: Floats | None = None) -> History:
    """`log` is the `whole_log`. `floors`, for each row, replace the schemes'."""
    model, rows = phases[0].scheme.model, len(log.order)
    _column(log, "events")
    is_offline, unused = _offline(log, model)
    replaced = np.array([answer.row for answer in unused], dtype=np.intp)
    of_log = np.concatenate([np.arange(rows), replaced])

    def with_unused(values: Any, field: str) -> Any:
        """A column of the log, or one for each arm, and after it the unused answers' values."""
        more = np.array([getattr(answer, field) for answer in unused], dtype=values.dtype)
        return np.concatenate([values, more.reshape(len(unused), *values.shape[:-1]).T], axis=-1)

    place, times = with_unused(_numbers(log, "sequence"), "place"), log.numbers("time")
    contexts = {
        name: np.concatenate([values, [answer.context[name] for answer in unused]])
        for name, values in history.read_contexts(log, model).items()
    }
    passes, planned = np.ones(len(place), dtype=bool), np.empty((model.arms, len(place)))
    for at, (_, scheme) in enumerate(phases):
        within = np.searchsorted([phase.since for phase in phases], place) - 1 == at
        history.check_fits(log, scheme.model, times, np.isin(np.arange(rows), of_log[within]))
        planned[:, within] = history.scheduled_floors(scheme, times[of_log[within]].astype(np.int64))
        passes &= ~within | history.contexts_pass(scheme, contexts, len(place))
    if floors is not None:
        planned[:, :rows], planned[:, rows:] = floors, _floors_of_unused(unused, model)
    is_offline = np.concatenate([is_offline, np.zeros(len(unused), dtype=bool)])
    reviewed = place > min((event["sequence"] for event in record.events if event["kind"] == "replan"), default=np.inf)
    changed = reviewed.any() or len(phases) > 1  # an entry keeps the bounds under which it was issued
    if (as_logged := np.where(is_offline, changed, reviewed)).any():  # they would be the same under any actions
        if (logged := history.read_floors(log, model)) is None:
            raise NotReplayableError("the bounds were solved again, and the export has lost the columns that give them")
        planned = np.where(as_logged, np.hstack([logged, _floors_of_unused(unused, model)]), planned)
    kinds = cells.text(log.table, _column(log, "fallback_kind"), LEARNERS_FAULTS).codes[log.order]
    failed = [
        *((kinds >= 0) & (kinds < len(LEARNERS_FAULTS))),
        *(one.fallback_kind in LEARNERS_FAULTS for one in unused),
    ]
    participant, number = log.participant[of_log], times[of_log].astype(np.int64)
    arrivals = [Arrival(at, row, np.nan if hid else value, not kept) for at, row, value, hid, kept in _revisions(log)]
    seeds, draws = (history.optional_column(log, name, contexts) for name in ("learner_seed", "draw"))
    decisions = DecisionArrays(
        participant=participant,
        number=number,
        place=place,
        learned_until=with_unused(_numbers(log, "learned_until"), "learned_until"),
        offered=with_unused(history.read_offered(log, model), "offered"),
        offline=is_offline,
        contexts={name: np.nan_to_num(values) for name, values in contexts.items()},
        fallback=~passes | np.array(failed, dtype=bool) | is_offline,
        lag=_lags(participant, number, place, sorted(arrivals), model.study.outcome.delay),
        floors=planned,
        seeds=None if seeds is None or np.isnan(seeds).all() else np.nan_to_num(seeds)[of_log],
        action=with_unused(1.0 * log.action, "action"),
        probs=with_unused(log.arm_probs() * log.available, "probs"),
        draws=None if draws is None else with_unused(draws, "draw"),
    )
    phones = offline.on_phones(log, model, decisions)
    decisions.offered[[row for row in phones.against_rules if not log.available[row]]] = False
    arrivals = _as_the_learner_took_them(arrivals, unused, place[:rows])
    doubts = caveats(record) + _doubts_about_phones(log, phones)
    return History(log, phases, decisions, arrivals, phones.decisions, list(_exclusions(record, log)), doubts)


def _offline(log: Log, model: Model) -> tuple[Flags, list[offline.UnusedAnswer]]:
    """Which rows phones made, and the answers that those replaced. An earlier release's export has neither column."""
    names = [column_in(log.table, name) for name in ("offline", "unused_answer")]
    if all(name in model.supports or log.table.find(name) is None for name in names):
        return np.zeros(len(log.order), dtype=bool), []
    return _numbers(log, "offline") == 1, list(offline.unused_answers(log, model, _column(log, "unused_answer")))


def _floors_of_unused(unused: list[offline.UnusedAnswer], model: Model) -> Floats:
    return history.floors_of(np.reshape([answer.bounds for answer in unused], (-1, model.arms)).T)


def _as_the_learner_took_them(
    arrivals: list[Arrival], unused: list[offline.UnusedAnswer], places: Floats
) -> list[Arrival]:
    """In order. An outcome that came before a phone's report was the unused answer's, until the report came."""
    answers = {answer.row: row for row, answer in enumerate(unused, len(places))}
    taken = [
        each._replace(row=answers[each.row]) if each.row in answers and each.place < places[each.row] else each
        for each in arrivals
    ]
    return sorted(taken + [Arrival(places[one.row], answers[one.row], np.nan, one.shared) for one in unused])


def caveats(record: TrialRecord) -> list[str]:
    """What ends exactness, whatever the rest of the log holds."""
    events, doubts = record.events, []
    if any(took_data(event, "erase") for event in events):
        doubts.append(
            "A participant was erased. The replays lack their decisions and all that the learner or a review drew "
            "from them, and cannot allow for any part that treatment played in their leaving."
        )
    if any(event["kind"] == "rollback" or took_data(event, "loss") for event in events):
        doubts.append(
            "The trial lost rows, as after a restore. Treatments that were given are missing from the log, or were "
            "randomized twice, and the replays cannot allow for that."
        )
    if record.is_edited:
        doubts.append(
            "Rows were removed, added, left out or put back by hand, and the replays cannot allow for that choice."
        )
    return doubts


def _doubts_about_phones(log: Log, phones: offline.PhoneRecord) -> list[str]:
    doubts = []
    if phones.against_rules:
        doubts.append(
            f"A phone did not follow the cooldown or the daily maximum in {log.listed(phones.against_rules)}, as far "
            "as the log shows. The replays cannot know what it would have done after other actions."
        )
    if phones.hidden:
        doubts.append(
            "Wherever the cooldown or the daily maximum applied offline, the phones reported the participant as "
            f"unavailable, and not as held back: in {log.listed(phones.hidden)}. So the replays cannot know which of "
            "those decisions other actions would have left open."
        )
    return doubts


def _column(log: Log, name: str) -> str:
    if log.table.find(column := column_in(log.table, name)) is None:
        raise NotReplayableError(f"the export has lost its column '{column}'")
    return column


def _numbers(log: Log, name: str) -> Floats:
    if np.isnan(values := cells.numbers(log.table, _column(log, name))[log.order]).any():
        raise NotReplayableError(f"the column '{name}' is blank in {log.listed(np.isnan(values))}")
    return np.asarray(values)


def _revisions(log: Log) -> Iterator[tuple[float, int, float, bool, bool]]:
    """Each one's place, row and value, whether it was screened, and whether it was kept from the pool."""
    column = log.table.column(_column(log, "outcome_history")).iloc[log.order]
    for row, (cell, blank) in enumerate(zip(column, column.isna(), strict=True)):
        try:
            for place, value, screened, unshared in [] if blank else json.loads(cell.strip() or "[]"):
                yield float(place), row, np.nan if value is None else float(value), bool(screened), bool(unshared)
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise NotReplayableError(f"the column 'outcome_history' is damaged in {log.listed([row])}") from None


def _lags(participant: Ints, number: Ints, place: Floats, arrivals: list[Arrival], delay: int) -> Floats:
    """The latest outcome of an earlier decision, as things stood at each decision."""
    lags, who, numbers, done = np.full(len(place), np.nan), participant.tolist(), number.tolist(), 0
    known, values = defaultdict[int, list[int]](list), dict[int, float]()
    for row in np.argsort(place).tolist():
        while done < len(arrivals) and (arrival := arrivals[done]).place < place[row]:
            done += 1
            if values.pop(arrival.row, None) is not None:
                known[who[arrival.row]].remove(arrival.row)
            if arrival.value == arrival.value:
                values[arrival.row] = arrival.value
                insort(known[who[arrival.row]], arrival.row)
        if earlier := bisect_left(rows := known[who[row]], numbers[row] - delay, key=numbers.__getitem__):
            lags[row] = values[rows[earlier - 1]]
    return lags


def _exclusions(record: TrialRecord, log: Log) -> Iterator[Exclusion]:
    ids = list(log.ids)
    for event in edits.exclusions(record.events):
        if (who := edits.position_of(event["participant"], ids)) is not None:
            yield Exclusion(event["sequence"], who, event["kind"] == "exclude")
