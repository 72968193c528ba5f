"""Simulating one scenario of a study."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

from pydantic import ValidationError

from powerbandit.design.bounds import Bounds
from powerbandit.errors import InputError
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.protocol import ProtocolSource, load_protocol
from powerbandit.planning.scenarios import find_scenario
from powerbandit.policies.base import Policy
from powerbandit.policies.wrappers import Wrapper
from powerbandit.simulation.environment import Environment
from powerbandit.simulation.job import Job
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.workers import Progress, Workers, check_size, workers
from powerbandit.study.load import StudySource, describe, is_protocol, read_document
from powerbandit.study.spec import Scenario

DEFAULT_TRIALS = 10_000


class Execution(TypedDict, total=False):
    """Where the trials run. None of it changes a result."""

    jobs: int | None
    scheduler: str | None
    progress: Progress | None


def simulate(
    study: StudySource,
    *,
    pi_min: float | Sequence[float] | None = None,
    protocol: ProtocolSource | None = None,
    effect_scale: float = 1.0,
    scenario: str | Mapping[str, Any] | None = None,
    policy: str | Policy | None = None,
    wrapper: str | Wrapper | None = None,
    environment: Environment | None = None,
    collect: Callable[[Logs], Any] | None = None,
    trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    **execution: Unpack[Execution],
) -> Simulation:
    """Simulate trials, and test each one alone.

    The bounds are `pi_min` (a number, or one for each decision), or those of `protocol`, or else the closed form's.
    `effect_scale` and `scenario` change the truth, never the plan. `policy`, `wrapper` and `environment` replace the
    study's. `collect` is called with each batch's logs, and its results are kept. `execution` takes `jobs`,
    `scheduler` and `progress`.
    """
    prepared = prepare(study, lambda model: check_size(model, trials, logged=collect is not None))
    bounds = choose_bounds(prepared, pi_min, protocol or own_protocol(study))
    job = scenario_job(prepared, bounds, seed, effect_scale, scenario, policy, wrapper)
    if environment is not None:
        if scenario is not None or effect_scale != 1:
            raise InputError(
                "A scenario or effect scale changes the study's own world. Build it into your environment."
            )
        job = replace(job, environment=environment, carryover=None)
    with workers(**execution) as pool:
        if environment is None and not hasattr(policy, "start"):
            warm_up(pool, job)
        return timed(pool, replace(job, collect=collect), trials, warnings=prepared.warnings)


def own_protocol(study: StudySource) -> Any:
    """The study's own file, if it is a protocol."""
    return study if isinstance(study, str | os.PathLike) and is_protocol(read_document(Path(study))) else None


def choose_bounds(prepared: Prepared, pi_min: Any, protocol: ProtocolSource | None) -> Bounds:
    model = prepared.model
    if pi_min is not None:
        bounds = Bounds.of(pi_min, model.arms)
    elif protocol is not None:
        bounds = load_protocol(protocol).bounds
    elif (found := prepared.closed_form_bounds()) is None:
        raise InputError(f"{prepared.infeasible()} To simulate it anyway, give --pi-min.")
    else:
        bounds = found
    if bounds.floors.shape not in ((1, model.arms), (model.decisions, model.arms)):
        raise InputError(
            f"Those bounds do not fit this study, which has {model.arms} arms and {model.decisions} decisions."
        )
    return bounds


def scenario_job(
    prepared: Prepared,
    bounds: Bounds,
    seed: int,
    effect_scale: float = 1.0,
    scenario: str | Mapping[str, Any] | None = None,
    policy: str | Policy | None = None,
    wrapper: str | Wrapper | None = None,
) -> Job:
    if not (math.isfinite(effect_scale) and abs(effect_scale) < 1e50):
        raise InputError(f"The effect scale must be a finite number, not {effect_scale}.")
    try:
        truth = find_scenario(prepared, scenario) if isinstance(scenario, str) else Scenario(**(scenario or {}))
    except ValidationError as error:
        raise InputError(describe(error, "scenario")) from None
    return prepared.job(bounds, prepared.randomizer(policy, wrapper), seed, truth, effect_scale)


def warm_up(pool: Workers, job: Job) -> None:
    """Load or compile the kernels, so that their start-up is not counted as simulation."""
    if job.model.participants * job.model.decisions < 1_000_000:
        pool.run(job, 1, "Compiling")


def timed(
    pool: Workers, job: Job, trials: int, stage: str = "Simulating", warnings: tuple[str, ...] = ()
) -> Simulation:
    start = time.perf_counter()
    tally = pool.run(job, trials, stage)
    return Simulation.of(job, tally, time.perf_counter() - start, warnings)
