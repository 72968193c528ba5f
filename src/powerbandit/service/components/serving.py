"""Opening the components, and what one server does to them all."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from powerbandit.errors import InputError
from powerbandit.policies.base import Policy
from powerbandit.service import clock
from powerbandit.service.components.managing import once_enrolled
from powerbandit.service.components.places import places_of, record_of, text_of, write_records
from powerbandit.service.deciding.state import TrialState
from powerbandit.service.errors import NotFoundError, UnavailableError
from powerbandit.service.monitoring.alerts import SEVERITIES, WARNING, Alert, by_severity, named
from powerbandit.service.monitoring.status import Reading, alert_fields
from powerbandit.service.storage import schema
from powerbandit.service.storage.store import fault
from powerbandit.service.trial import Trial
from powerbandit.trial.protocol import CUSTOM, load_protocol


class Components:
    """What the server does to them all."""

    def __init__(self, trials: Mapping[str, Trial]) -> None:
        self.trials = dict(trials)

    def enroll(self, participant: str, **options: Any) -> dict[str, Any]:
        """A component that gets the enrolment after the participant withdrew, as one added later may, gets both."""
        answers = self._everywhere(lambda trial: trial.enroll(participant, **options))
        withdrawals = [each["withdrawn_at"] for each in answers if each["withdrawn_at"]]
        enrolments = [each["enrolled_at"] for each in answers if not each["withdrawn_at"]]
        if withdrawals and enrolments and min(withdrawals) <= max(enrolments):
            return self.withdraw(participant)
        return answers[0]

    def withdraw(self, participant: str) -> dict[str, Any]:
        def withdraw(trial: Trial) -> dict[str, Any]:
            return once_enrolled(trial, self.trials, participant, partial(trial.withdraw, participant))

        return self._everywhere(withdraw)[0]

    def _everywhere(self, request: Callable[[Trial], dict[str, Any]]) -> list[dict[str, Any]]:
        """Each one's answer. A database that is down does not keep the request from the others."""
        answers, failures = [], []
        for name, trial in self.trials.items():
            try:
                answers.append(request(trial))
            except sa.exc.SQLAlchemyError as error:
                failures.append(f"in {name}, {fault(error)}")
            except NotFoundError:
                if not failures:  # else the one that is down may have them
                    raise
        if failures:
            raise UnavailableError("; ".join(failures))
        return answers

    def status(self) -> dict[str, Any]:
        statuses = self._compared({name: trial._monitor.read() for name, trial in self.trials.items()})
        alerts = [alert | {"component": name} for name, each in statuses.items() for alert in each["alert_details"]]
        alerts.sort(key=lambda alert: SEVERITIES.index(alert["severity"]))
        return {
            "time": clock.now().isoformat(timespec="seconds"),
            "paused": all(status["paused"] for status in statuses.values()),
            "alerts": [f"{alert['component']}: {alert['message']}" for alert in alerts],
            "alert_details": alerts,
            "components": statuses,
        }

    def status_of(self, name: str) -> dict[str, Any]:
        return self.statuses()[name] or self.trials[name].status()

    def statuses(self) -> dict[str, dict[str, Any] | None]:
        """None for one whose database does not answer."""
        readings = {}
        for name, trial in self.trials.items():
            try:
                readings[name] = trial._monitor.read()
            except sa.exc.SQLAlchemyError:
                continue
        return {**dict.fromkeys(self.trials), **self._compared(readings)}

    def _compared(self, readings: Mapping[str, Reading]) -> dict[str, dict[str, Any]]:
        """Each one's status, with an alert for whatever another has and it lacks."""
        statuses = {name: reading.status for name, reading in readings.items()}
        paused, members = any(status["paused"] for status in statuses.values()), {}
        if len({reading.members for reading in readings.values()}) > 1:
            members = {name: self.trials[name]._read(_members) for name in statuses}
        for name, status in statuses.items():
            messages = list(_lacking(members, name)) if members else []
            if paused and not status["paused"]:
                messages.append("Another component is paused, and this one is not. Repeat the pause or the resume.")
            alerts = [Alert("components", WARNING, status["time"], message) for message in messages]
            status.update(alert_fields(by_severity([*alerts, *(Alert(**each) for each in status["alert_details"])])))
        return statuses


def _lacking(members: Mapping[str, dict[str, set[str]]], name: str) -> Iterator[str]:
    for state, remedy in _REMEDIES.items():
        absent = set[str]().union(*(each[state] for each in members.values())) - members[name][state]
        if state != "enrolled":
            absent &= members[name]["enrolled"]
        if absent:
            yield (
                f"Someone is {state} in another component, and not in this one ({named(sorted(absent))}). "
                f"Repeat the {remedy}."
            )


_REMEDIES = {
    "enrolled": "enrolment, erasure or anonymizing that was cut short",
    "withdrawn": "withdrawal or the reinstatement",
    "excluded": "exclusion or the reinstatement",
}


def _members(connection: sa.Connection, trial: TrialState) -> dict[str, set[str]]:
    enrolled = set(connection.scalars(sa.select(schema.enrolments.c.participant)))
    enrolled -= set(trial.anonymized)
    return {
        "enrolled": enrolled,
        "withdrawn": enrolled & set(trial.withdrawn),
        "excluded": enrolled & set(trial.excluded),
    }


@contextmanager
def open_components(
    protocols: Mapping[str, Path], db: str | None, policy_of: Callable[[str], Policy | None], **options: Any
) -> Iterator[Components]:
    """`policy_of` is asked, by name, for each component that was planned with a user's own policy."""
    places, loaded = places_of(protocols, db), {name: load_protocol(path) for name, path in protocols.items()}
    with ExitStack() as stack:
        trials = {}
        for name in sorted(protocols, key=lambda name: isinstance(at := places[name], Path) and not at.exists()):
            policy = policy_of(name) if loaded[name].document["policy"]["name"] == CUSTOM else None
            trials[name] = stack.enter_context(Trial(loaded[name], text_of(places[name]), policy=policy, **options))
            check_served_whole(trials[name], name, list(protocols))
        if len({trial._store.draw("", 0) for trial in trials.values()}) < len(trials):
            raise InputError(
                "Two components have the same secret, as when one's database is a copy of another's, so their draws "
                "would not be independent. Give each a database of its own."
            )
        write_records(trials)
        yield Components({name: trials[name] for name in protocols})


def check_served_whole(trial: Trial, name: str | None = None, names: list[str] | None = None) -> None:
    """Refuse to leave a component out, or to rename one: a withdrawal would then not reach it."""
    if (record := record_of(trial)) and (record["name"] != name or not record["databases"].keys() <= set(names or ())):
        options = " ".join(f"--component {each}=PROTOCOL" for each in record["databases"])
        raise InputError(
            f"{trial._store.name} holds the component '{record['name']}' of a trial whose components are served "
            f"together, under the same names, so that a withdrawal reaches them all. Give {options}."
        )
