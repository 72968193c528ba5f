"""A whole simulated trial, driven through the real server on a scratch database."""

import http.client
import json
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from powerbandit.analyze_log import analyze
from powerbandit.arrays import Ints
from powerbandit.data.write import csv_text
from powerbandit.errors import InputError
from powerbandit.planning.pilot import calibrate
from powerbandit.policies.base import Decision, Feedback, Policy, Setting
from powerbandit.policies.fixed import Oracle
from powerbandit.results import Result, plain
from powerbandit.service import clock
from powerbandit.service.auditing.remake import TOLERANCE
from powerbandit.service.http.server import build_server, listen
from powerbandit.service.trial import Trial
from powerbandit.simulation.job import Job
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.runner import run_chunk
from powerbandit.simulation.workers import Progress, check_size
from powerbandit.study.load import StudySource, load_study
from powerbandit.trial.protocol import Protocol, ProtocolSource, load_protocol
from powerbandit.world.cohort import entry_steps
from powerbandit.world.world import World


@dataclass(frozen=True, repr=False, eq=False)
class Rehearsal(Result):
    decisions: int
    largest_difference: float
    """Between a live probability and the simulator's."""
    different_actions: int
    mismatches: int
    p_value: float
    """The Wald test's, which the simulator must match exactly."""
    simulator_p_value: float
    information_fraction: float
    log: str
    warnings: tuple[str, ...]

    @property
    def passed(self) -> bool:
        same_test = np.isclose(self.p_value, self.simulator_p_value, rtol=1e-5, atol=1e-12, equal_nan=True)
        return bool(
            self.largest_difference <= TOLERANCE and not self.different_actions and not self.mismatches and same_test
        )

    def headline(self) -> str:
        verdict = (
            "The live trial matched the simulator, and passed its audit." if self.passed else "The rehearsal FAILED."
        )
        return f"Made {self.decisions:,} decisions over HTTP. {verdict}"

    def tidy(self) -> pd.DataFrame:
        measures = {key: value for key, value in vars(self).items() if key not in ("log", "warnings")}
        return pd.DataFrame(list(measures.items()), columns=["measure", "value"])

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({key: value for key, value in vars(self).items() if key != "log"} | {"passed": self.passed}))


def rehearse(
    source: ProtocolSource,
    *,
    study: StudySource | None = None,
    seed: int = 0,
    policy: Policy | None = None,
    progress: Progress | None = None,
) -> Rehearsal:
    """The simulator runs first, on the scratch trial's own secret draws.

    Its participants then go through the server.
    """
    protocol = load_protocol(source)
    check_size(protocol.model, 1, logged=True)
    world = _world(protocol, study)
    ids = [f"P{number + 1:04d}" for number in range(protocol.model.participants)]
    with (
        tempfile.TemporaryDirectory() as folder,
        Trial(protocol, Path(folder) / "rehearsal.db", policy=policy) as trial,
    ):
        logs = simulate_with_draws(protocol, world, trial, ids, seed)
        with _serving(trial) as put:
            answers = drive(put, protocol, logs, ids, progress)
        log = csv_text(trial.export())
        (path := Path(folder) / "log.csv").write_text(log, encoding="utf-8")
        try:
            with catch_warnings(action="ignore"):  # the result carries them
                analysis = analyze(path, study=protocol.study, test="wald")
            p_value, warnings = analysis.joint["p_value"], analysis.warnings + _replay_problems(path, protocol, policy)
        except InputError as error:
            p_value, warnings = np.nan, (f"This trial could not be analysed: {error}",)
        mismatches, fraction = trial.audit().mismatches, trial.status()["information"]["fraction"]
    difference, different = compare(answers, logs)
    return Rehearsal(
        len(answers), difference, different, mismatches, p_value, float(logs.p_value[0]), fraction, log, warnings
    )


def _replay_problems(path: Path, protocol: Protocol, policy: Policy | None) -> tuple[str, ...]:
    """Whether the planned re-randomization test can be run on the export. One replay shows that."""
    if not protocol.study.analysis.exact:
        return ()
    with catch_warnings(action="ignore"):
        test = analyze(path, protocol=protocol, policy=policy, replays=1).rerandomization
    return (f"The re-randomization test could not be run: {test.problem}.",) if test and test.problem else ()


def _world(protocol: Protocol, study: StudySource | None) -> World:
    if protocol.study.pilot is None:
        return World(protocol.model)
    if study is None:
        raise InputError(
            "Participants are resampled from the pilot, which a protocol does not hold. Give the study with --study."
        )
    loaded = load_study(study)
    located = load_study(protocol.study, {"pilot.file": loaded.pilot.file}) if loaded.pilot else None
    if located is None or (pilot := calibrate(located)).sha256 != protocol.document["evidence"]["pilot_sha256"]:
        raise InputError("That study's pilot is not the one that the protocol was planned from. Give the same study.")
    return World(protocol.model, pilot.sample)


@dataclass(frozen=True)
class _Seeded:
    """A user's policy, given the live trial's seeds in place of the simulator's."""

    policy: Policy
    seeds: Ints | None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.policy, name)

    def start(self, setting: Setting, size: int) -> Any:
        return self.policy.start(setting, size)

    def probability(self, state: Any, decision: Decision) -> Any:
        return self.policy.probability(state, replace(decision, seed=self.seeds))

    def update(self, state: Any, decision: Decision, feedback: Feedback) -> None:
        self.policy.update(state, replace(decision, seed=self.seeds), feedback)


def simulate_with_draws(protocol: Protocol, world: World, trial: Trial, ids: list[str], seed: int) -> Logs:
    randomizer = protocol.randomizer(trial._policy)
    if isinstance(randomizer.policy, Oracle):
        randomizer = replace(randomizer, policy=Oracle(blind=True))
    if not randomizer.built_in:
        seeds = [trial._store.seed(who) for who in ids]
        randomizer = replace(randomizer, policy=_Seeded(randomizer.policy, None if None in seeds else np.array(seeds)))
    uniforms = np.array([[trial._store.draw(who, number) for number in range(protocol.model.decisions)] for who in ids])
    job = replace(Job.of_protocol(protocol, world, trial._policy, seed), randomizer=randomizer)
    logs: Logs = run_chunk(replace(job, collect=lambda logs: logs, uniforms=uniforms), 0, 1).collected[0]
    return logs


def drive(
    put: Callable[[str, Any], Any], protocol: Protocol, logs: Logs, ids: list[str], progress: Progress | None = None
) -> dict[tuple[int, int], Any]:
    """Send the trial in calendar order: each step's decisions, and then the outcomes that are due."""
    model, entry, delay, answers = protocol.model, entry_steps(protocol.model), protocol.study.outcome.delay, {}
    available = logs.available[0] if logs.held_back is None else logs.available[0] | logs.held_back[0]
    first_date = clock.now().date()
    for step in range(steps := model.decisions + int(entry.max()) + delay):
        if progress:
            progress("Rehearsing", step, steps)
        for at in np.flatnonzero((entry <= step) & (step < entry + model.decisions)).tolist():
            number, address = int(step - entry[at]), f"/v1/participants/{ids[at]}"
            if number == 0:
                entry_day = int(entry[at]) // model.study.trial.decisions_per_day
                put(address, {"start": (first_date + timedelta(days=entry_day)).isoformat()})
            if logs.present[0, at, number]:
                values = {name: float(column[0, at, number]) for name, column in logs.context.items()}
                context = {
                    name: model.levels[name][int(v)] if name in model.levels else v for name, v in values.items()
                }
                body = {"available": bool(available[at, number]), "context": context}
                answers[int(at), number] = put(f"{address}/decisions/{number}", body)
            elif logs.present[0, at, number - 1]:
                put(f"{address}/withdrawal", {})
        for at, who in enumerate(ids):
            if (at, number := int(step - entry[at] - delay)) in answers and not np.isnan(
                value := logs.outcome[0, at, number]
            ):
                put(f"/v1/participants/{who}/decisions/{number}/outcome", {"value": float(value)})
    return answers


def compare(answers: dict[tuple[int, int], Any], logs: Logs) -> tuple[float, int]:
    """The largest difference in a probability, and the number of actions that differ."""
    gaps = [
        abs(np.array(answer.get("probs", answer["prob"])) - logs.available[0][at] * logs.prob[0][at]).max()
        for at, answer in answers.items()
        if logs.available[0][at] or answer["prob"]
    ]
    return float(max(gaps, default=0.0)), int(
        sum(answer["action"] != logs.action[0][at] for at, answer in answers.items())
    )


@contextmanager
def _serving(trial: Trial) -> Iterator[Callable[[str, Any], Any]]:
    token = secrets.token_hex(16)
    server = build_server(trial, token)
    with listen("127.0.0.1", 0) as bound:
        (thread := threading.Thread(target=server.run, args=([bound],), daemon=True)).start()
        while thread.is_alive() and not server.started:
            time.sleep(0.01)
        connection = http.client.HTTPConnection("127.0.0.1", bound.getsockname()[1], timeout=120)

        def put(path: str, body: Any) -> Any:
            connection.request("PUT", path, json.dumps(body).encode(), {"Authorization": f"Bearer {token}"})
            response = connection.getresponse()
            answer = response.read()
            if response.status != 200:
                raise InputError(f"The server refused {path} in the rehearsal: {answer.decode()}")
            return json.loads(answer)

        try:
            yield put
        finally:
            connection.close()
            server.should_exit = True
            thread.join()
