"""An operator's action, taken in every component."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.service.components.places import open_other, record_of
from powerbandit.service.deciding.history import ENROLMENT
from powerbandit.service.deciding.requests import check_id
from powerbandit.service.errors import ConflictError, NotFoundError, RefusedError
from powerbandit.service.storage.store import fault
from powerbandit.service.trial import Trial

T = TypeVar("T")
SHARED_ACTIONS = ("pause", "resume", "exclude", "reinstate", "erase", "anonymize")
ONLY_HERE = "No other component has this: each gave them another name. Run the command again with each of those names."


def manage_all(trial: Trial, action: str, *arguments: Any, **options: Any) -> Any:
    """Call a method of `Trial` that manages it. If it is a component, the action goes to the others too.

    Then the events come in a list, and each names its `component`.
    """
    if action not in SHARED_ACTIONS or (record := record_of(trial)) is None:
        return getattr(trial, action)(*arguments, **options)
    events, failures, needless = [], {}, []
    with ExitStack() as stack:
        trials = {record["name"]: trial}
        for name in (name for name in record["databases"] if name not in trials):
            try:
                trials[name] = stack.enter_context(open_other(trial._store.backend.place, record, name))
            except (InputError, sa.exc.SQLAlchemyError) as error:
                failures[name] = fault(error)
        undoing = _to_undo(trials, action, arguments[0], options.get("undo"))
        is_pseudonym = action not in ("pause", "resume") and _is_pseudonym(trials, arguments[0])
        reach = f"\n{ONLY_HERE}" if is_pseudonym else ""
        for name, each in trials.items():
            act = partial(getattr(each, action), *arguments, **options)
            try:
                if not undoing or name in undoing:
                    event = once_enrolled(each, trials, arguments[0], act) if action == "exclude" else act()
                    events.append(event | {"component": name, "text": f"{name}: {event['text']}{reach}"})
            except RefusedError as error:
                if isinstance(error, NotFoundError) or (isinstance(error, ConflictError) and not undoing):
                    needless.append(error)
                else:
                    failures[name] = fault(error)
            except (InputError, sa.exc.SQLAlchemyError) as error:
                failures[name] = fault(error)
    if failures:
        causes = " ".join(f"In {name}: {cause}." for name, cause in failures.items())
        done = f" It is done in {', '.join(event['component'] for event in events)}." if events else ""
        raise InputError(f"Not every component has this yet, so run the command again.{done} {causes}")
    if not events:
        raise max(needless, key=lambda error: len(str(error)))  # the longest also says that a scrub was completed
    return events


def _to_undo(trials: Mapping[str, Trial], action: str, participant: str, undo: str | None) -> set[str]:
    """The components in which a resume or a reinstatement has something to undo."""
    if action not in ("resume", "reinstate"):
        return set()
    states = {name: trial._read(lambda connection, state: state) for name, trial in trials.items()}
    if action == "resume":
        return {name for name, state in states.items() if state.paused}
    who = check_id(participant)
    having = {
        "withdrawal": {name for name, state in states.items() if who in state.withdrawn},
        "exclusion": {name for name, state in states.items() if who in state.excluded},
    }
    if undo is None and all(having.values()):
        raise ConflictError(
            "The participant is both withdrawn and excluded. Say which to undo, with --undo withdrawal or --undo "
            "exclusion."
        )
    return having.get(undo or "", having["withdrawal"] | having["exclusion"])


def _is_pseudonym(trials: Mapping[str, Trial], participant: str) -> bool:
    return any(trial._read(lambda connection, state: participant in state.anonymized) for trial in trials.values())


def once_enrolled(trial: Trial, trials: Mapping[str, Trial], participant: str, stop: Callable[[], T]) -> T:
    """Complete an enrolment that was cut short, or its repeat would enrol someone who has been stopped."""
    who = check_id(participant)

    def enrolment(each: Trial) -> Any:
        return each._store.read(lambda connection: connection.execute(ENROLMENT, {"participant": who}).first())

    row = next(filter(None, map(enrolment, trials.values())), None) if enrolment(trial) is None else None
    if row is not None and not _is_pseudonym(trials, who):
        trial.enroll(who, **({"start": row.start} if row.start else {"entry_day": row.entry_day}))
    return stop()
