"""Simulating one scenario of a study."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack

from pydantic import ValidationError

from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.errors import InputError
from powerbandit.planning.estimands import estimand_warnings, with_even_odds
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.questions import joint_rate_warnings
from powerbandit.planning.runs import run_job
from powerbandit.planning.scenarios import find_scenario
from powerbandit.policies.base import Policy
from powerbandit.policies.wrappers import Wrapper
from powerbandit.simulation.logs import Logs
from powerbandit.simulation.result import Simulation
from powerbandit.simulation.workers import Progress, check_size, workers
from powerbandit.study.load import StudySource, check_mapping, describe, is_protocol, load_study, read_document
from powerbandit.study.plausible import declared_ranges
from powerbandit.study.tables import Scenario
from powerbandit.trial.protocol import Protocol, ProtocolSource, load_protocol
from powerbandit.world.environment import Environment, OwnEnvironment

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
    truth: Mapping[str, Any] | None = None,
    policy: str | Policy | None = None,
    wrapper: str | Wrapper | None = None,
    environment: Environment | None = None,
    collect: Callable[[Logs], Any] | None = None,
    replays: int | None = None,
    trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    **execution: Unpack[Execution],
) -> Simulation:
    """Simulate trials, and test each one.

    Args:
        study: A study file, a protocol, a dictionary of tables, or a loaded study.
        pi_min: The lower bound: a number, or one for each decision. The upper is 1 − pi_min. The study's limits apply.
        protocol: Take the bounds from this. With neither, they are the closed form's.
        effect_scale: Multiplies the true effect: 0 is the null. Like the next two, it never changes the plan.
        scenario: The name of a scenario, or a table of its keys.
        truth: Study keys whose true value is not the planned one, as in `{"trial.dropout": 0.3}`.
        policy, wrapper, environment: Replace the study's, by name or with your own.
        collect: Called with each batch's `Logs`. Its results are kept.
        replays: Test each trial alone, by re-randomization with this many replays. Without it, a study that asks for
            that test pools the replays of all trials into one critical value, which is far quicker.
        trials: The number of simulated trials.
        seed: The same seed gives the same result, wherever it runs.
        execution: `jobs`, the number of threads; `scheduler`, a Dask address; `progress`, a function of (stage, done,
            total).

    Example:
        >>> simulate("examples/mobile.toml", pi_min=0.2, truth={"outcome.sd": 36}, trials=500).rejection_rate < 0.8
        True
    """
    if replays is not None:
        asked = {"analysis.test": "rerandomization", "analysis.replays": replays}
        protocol, study = protocol or own_protocol(study), load_study(study, asked)
    prepared = prepare(
        study, lambda model: check_size(model, trials, logged=collect is not None, runs=1 + (replays or 0))
    )
    bounds, rule, warnings = choose_bounds(prepared, pi_min, protocol or own_protocol(study))
    world = checked_truth(prepared, scenario, effect_scale, truth)
    job = prepared.job(bounds, prepared.randomizer(policy, wrapper), seed, *world, rule)
    if environment is not None:
        if scenario is not None or truth or effect_scale != 1:
            raise InputError(
                "A scenario or effect scale changes the study's own world. Build it into your environment."
            )
        given = OwnEnvironment(environment, tuple(prepared.model.supports))
        job = replace(job, environment=given, carryover=None, price=None, plausible=declared_ranges(prepared.study))
    with workers(**execution) as pool:
        job = replace(job, collect=collect, alone=replays is not None, replays=replays or 1)
        run = run_job(pool, job, trials, warnings=(*prepared.warnings, *warnings, *prepared.truth_warnings(*world)))
        run = with_even_odds(pool, job, run)
    return replace(run, warnings=(*run.warnings, *estimand_warnings(job, run), *joint_rate_warnings(job.model)))


def own_protocol(study: StudySource) -> Any:
    """The study itself, if it is a protocol."""
    if isinstance(study, Protocol):
        return study
    return study if isinstance(study, str | os.PathLike) and is_protocol(read_document(Path(study))) else None


def choose_bounds(
    prepared: Prepared, pi_min: Any, protocol: ProtocolSource | None
) -> tuple[Bounds, Replanning | None, tuple[str, ...]]:
    """The bounds, the rule for solving them again if the study has one, and any warning."""
    model, stored, needs = prepared.model, None, None
    if pi_min is not None:
        asked = Bounds.of(pi_min, model.arms)
    elif protocol is not None:
        asked, stored = (loaded := load_protocol(protocol)).bounds, loaded.replanning
    elif (widest := prepared.closed_form_bounds()) is None:
        raise InputError(f"{prepared.infeasible()} To simulate it anyway, give --pi-min.")
    else:
        asked, needs = widest, prepared.needs()
    if asked.floors.shape not in ((1, model.arms), (model.decisions, model.arms)):
        raise InputError(
            f"Those bounds do not fit this study, which has {model.arms} arms and {model.decisions} decisions."
        )
    bounds, days = prepared.within_limits(asked), prepared.study.bounds.replan_days
    moved = (bounds.floors - asked.floors).max() > 1e-9
    warnings = (f"The study's limits keep {bounds.describe(model.arm_names)}.",) if moved else ()
    if stored is not None and days and not moved and stored.signal.shape[1] == model.decisions:
        return bounds, replace(stored, days=days), warnings
    return bounds, prepared.replanning(bounds, needs), warnings


def checked_truth(
    prepared: Prepared,
    scenario: str | Mapping[str, Any] | None,
    effect_scale: float,
    truth: Mapping[str, Any] | None = None,
) -> tuple[Scenario, float]:
    if not (math.isfinite(effect_scale) and abs(effect_scale) < 1e50):
        raise InputError(f"The effect scale must be a finite number, not {effect_scale}.")
    check_mapping(truth, "truth", '{"trial.dropout": 0.3}')
    check_mapping(None if isinstance(scenario, str) else scenario, "A scenario without a name", '{"effect_scale": 0.5}')
    try:
        world = find_scenario(prepared, scenario) if isinstance(scenario, str) else Scenario(**(scenario or {}))
        if truth:
            world = Scenario.model_validate(world.model_dump() | {"set": (world.set or {}) | dict(truth)})
    except ValidationError as error:
        raise InputError(describe(error, "scenario")) from None
    if truth or not isinstance(scenario, str):
        prepared.check(world)
    return world, effect_scale
