"""The main job: bounds that are shown to hold, the protocol that fixes them, and the evidence for a report."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from powerbandit.errors import InputError
from powerbandit.planning.estimands import estimand_warnings, with_even_odds
from powerbandit.planning.evidence import Evidence, Gatherer
from powerbandit.planning.findings import (
    describe_failures,
    is_narrowed_for_steering,
    routine_findings,
    serious_findings,
    what_binds,
)
from powerbandit.planning.participants import benefit_headline
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.protocol import write_protocol
from powerbandit.planning.questions import what_is_tested
from powerbandit.planning.search import ORACLE, Confirmed, Search, least_rate
from powerbandit.planning.simulate import DEFAULT_TRIALS, Execution
from powerbandit.planning.uncertainty import opening_caveat, pilot_warnings, unclear_effect
from powerbandit.planning.validity import TYPE_1
from powerbandit.policies.base import Policy
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.results import Result, plain
from powerbandit.simulation.verdicts import levels
from powerbandit.simulation.workers import check_size, workers
from powerbandit.study.load import StudySource
from powerbandit.trial.protocol import Protocol

CONSTANT_FLOOR, SCHEDULE_FLOOR = 0.01, 0.05
MIN_TRIALS, ROUGH_TRIALS = 20, 2_000
RUNS = 25
"""About the most runs of `trials` trials that a plan takes."""


@dataclass(frozen=True, eq=False)
class Workings:
    """What a report needs beyond the headline figures."""

    prepared: Prepared
    confirmed: Confirmed
    constant: Confirmed | None
    """The constant bounds that a schedule was compared with."""
    evidence: Evidence
    floor: float
    pools: bool
    estimand_warnings: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Result):
    """With several tests, each power is the least of them, and the Type 1 error the greatest. `tests` has them all."""

    pi_min: float
    pi_max: float
    power: float
    """Under the study's own policy."""
    power_se: float
    worst_case_power: float
    worst_case_power_se: float
    type1_error: float
    type1_error_se: float
    benefit_share: float
    benefit_share_se: float
    binding: str
    """The test with the least power to spare."""
    trials: int
    """The most that a check had."""
    seed: int
    tests: pd.DataFrame
    protocol: Protocol
    warnings: tuple[str, ...]
    _workings: Workings = field(repr=False)
    coverage: float
    """How often an interval of the primary analysis holds the true effect; the least, if it has several terms."""
    coverage_se: float
    treatments_per_day: float
    treatments_per_day_se: float
    best_constant_share: float
    """The benefit share of the best single probability within the bounds."""
    best_constant_share_se: float
    set_by: dict[str, str]
    """For the `lower` and the `upper` bound: `power`, `Type 1 error`, `coverage`, `limit` or `floor`."""
    valid: bool
    """False if no bounds give the test its level, or the intervals their coverage."""
    serious_warnings: tuple[str, ...]
    """Those of the warnings that should be settled before the trial starts."""
    benefit_per_decision: float
    """The mean reward above that at even odds, in the outcome's units."""
    benefit_per_decision_se: float
    oracle_benefit_per_decision: float
    oracle_benefit_per_decision_se: float
    oracle_barely_helps: bool
    """If so, the benefit shares divide by almost nothing, and only the difference is worth reading."""
    estimands: pd.DataFrame
    """For each `term` of the primary analysis, its true value `under_policy` and `at_even_odds`."""
    trials_by_figure: dict[str, int]
    """How many simulated trials each of the figures above had."""

    def headline(self) -> str:
        work = self._workings
        lines = opening_caveat(work.prepared)
        power = "Power" if len(work.prepared.targets) == 1 else "The least power of any test"
        lines += [] if self.valid else [describe_failures(work.prepared, work.confirmed)]
        lines += [
            f"Keep {self.protocol.bounds.describe(self.protocol.model.arm_names)}. {self._set_by()}",
            what_is_tested(work.prepared.model),
            f"{power} is {self.power:.1%} with the study's policy, and {self.worst_case_power:.1%} in the worst case. "
            f"Type 1 error is {self.type1_error:.1%}, and intervals cover {self.coverage:.1%}.",
            *work.estimand_warnings,
            f"{work.prepared.study.outcome.better.capitalize()} outcomes are better. "
            + benefit_headline(work.prepared, work.confirmed, work.evidence),
            f"A participant gets {self.treatments_per_day:.2f} treatments a day.",
        ]
        if (exact := work.evidence.exact) is not None:
            wider = f'With analysis.test = "rerandomization", the bounds could be about {exact.pi_min:.2f} to '
            share = "" if self.oracle_barely_helps else f", for {exact.benefit_share:.0%} of the benefit"
            lines.append(f"{wider}{exact.pi_max:.2f}{share}.")
        return "\n".join(filter(None, [*lines, self._trials_words()]))

    def _set_by(self) -> str:
        words = {"limit": "the study's limit", "floor": "the floor"}
        if is_narrowed_for_steering(self._workings.confirmed):
            words[TYPE_1] = "the Type 1 error, as the policy steers who is available"
        lower, upper = (words.get(cause, f"the {cause}") for cause in self.set_by.values())
        return (
            f"These bounds are set by {lower}."
            if lower == upper
            else f"The lower is set by {lower}, and the upper by {upper}."
        )

    def _trials_words(self) -> str:
        power, worst, null = (self.trials_by_figure[key] for key in ("power", "worst_case_power", "type1_error"))
        if power == worst == null:
            return f"The rates are from {power:,} simulated trials."
        return (
            f"The power and the coverage are from {power:,} simulated trials, the worst case from {worst:,}, and the "
            f"Type 1 error from {null:,}."
        )

    def tidy(self) -> pd.DataFrame:
        return self.tests.copy()

    def shown(self) -> pd.DataFrame:
        return self.tests.drop(columns=[name for name in self.tests if name.endswith("_trials")])

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key not in ("protocol", "_workings")}
        bounds, work = self.protocol.bounds, self._workings
        values |= {"tests": self.tests.to_dict("records"), "estimands": self.estimands.to_dict("records")}
        values["floors"] = (
            None if bounds.scheduled else dict(zip(self.protocol.model.arm_names, bounds.floors[0], strict=True))
        )
        values["schedule"] = bounds.floors[:, 1] if bounds.scheduled else None
        values["oracle_regret"] = work.confirmed.extremes[ORACLE].regret
        if work.constant is not None:
            values["oracle_regret_with_constant_bounds"] = work.constant.extremes[ORACLE].regret
        values["with_rerandomization"] = work.evidence.exact and asdict(work.evidence.exact)
        values |= {key: getattr(work.evidence, key).to_dict("records") for key in ("scenarios", "policies", "options")}
        return dict(plain(values))


def plan(
    study: StudySource,
    *,
    schedule: bool = False,
    floor: float | None = None,
    policy: Policy | None = None,
    trials: int | None = None,
    seed: int = 0,
    announce: Callable[[str], None] | None = None,
    **execution: Unpack[Execution],
) -> Plan:
    """Find the widest bounds at which the power, the Type 1 error and the coverage hold, and confirm them.

    Args:
        study: A study file, a protocol, a dictionary of tables, or a loaded study.
        schedule: Let the bounds change from day to day.
        floor: No probability goes below this: by default 0.01 or the study's own limit, and 0.05 in a schedule.
        policy: Your own, in place of the study's.
        trials: The number of simulated trials behind each headline figure. By default a check has up to 10,000, and
            stops once the rest could hardly change its verdict.
        seed: The same seed gives the same plan.
        announce: Called with a sentence as soon as the bounds are confirmed, before the report's further runs.
        execution: `jobs`, `scheduler` and `progress`, as for `simulate`.

    Example:
        >>> result = plan("examples/mobile.toml", trials=500)
        >>> result.worst_case_power >= 0.8
        True
    """
    most = DEFAULT_TRIALS if trials is None else trials
    prepared = prepare(study, lambda model: check_size(model, most, runs=RUNS))
    if floor is None:
        floor = SCHEDULE_FLOOR if schedule else max(min(CONSTANT_FLOOR, prepared.study.bounds.lowest or 1), 0.001)
    _check_request(prepared, schedule, floor, most)
    chosen, custom = prepared.randomizer(policy), policy is not None
    with workers(**execution) as pool:
        search = Search(prepared, pool, most, seed, floor, stops_early=trials is None)
        confirmed, constant = search.run(chosen), None
        if schedule:
            scheduled = search.for_a_schedule()
            constant, candidate = confirmed, scheduled.run(chosen)
            if _lowers_regret(candidate, constant) and len(candidate.failures) <= len(constant.failures):
                search, confirmed = scheduled, candidate
        if announce is not None:
            announce(f"Confirmed: keep {confirmed.bounds.describe(prepared.model.arm_names)}.")
        job = prepared.job(confirmed.bounds, chosen, confirmed.chosen.seed)
        confirmed = replace(confirmed, chosen=with_even_odds(pool, job, confirmed.chosen))
        evidence = Gatherer(search, confirmed, chosen, custom).gather()
    steered = estimand_warnings(job, confirmed.chosen)
    findings = serious_findings(prepared, confirmed, evidence, custom)
    serious = tuple(dict.fromkeys((*unclear_effect(prepared), *findings, *prepared.serious_warnings)))
    routine = routine_findings(prepared, confirmed, evidence, floor=floor, tried_schedule=schedule, custom=custom)
    if most < ROUGH_TRIALS:
        routine.append(f"With only {most:,} trials the figures are rough. Use 10,000 or more for a real protocol.")
    warnings = *serious, *prepared.warnings, *pilot_warnings(prepared), *confirmed.chosen.warnings, *steered, *routine
    summary: dict[str, Any] = _figures(prepared, confirmed, evidence) | {
        "trials": most,
        "seed": seed,
        "set_by": what_binds(prepared, confirmed, floor),
        "valid": not confirmed.failures,
        "warnings": tuple(dict.fromkeys(warnings)),
    }
    tests, estimands = _tests(prepared, confirmed), confirmed.chosen.estimands
    sized, stored = tests.dropna(subset="target_power"), summary | {"estimands": estimands.to_dict("records")}
    return Plan(
        pi_min=confirmed.bounds.pi_min,
        pi_max=confirmed.bounds.pi_max,
        binding=sized.test[(sized.worst_case_power - sized.target_power).idxmin()],
        tests=tests,
        estimands=estimands,
        protocol=write_protocol(prepared, confirmed.bounds, policy, stored, confirmed.replanning),
        serious_warnings=serious,
        _workings=Workings(prepared, confirmed, constant, evidence, floor, chosen.pools, steered),
        **summary,
    )


def _figures(prepared: Prepared, confirmed: Confirmed, evidence: Evidence) -> dict[str, Any]:
    """Each headline figure, its standard error, and the trials that it had."""
    chosen, constant = confirmed.chosen, evidence.constants.iloc[0]
    figures: dict[str, tuple[float, float, int]] = {
        "power": least_rate([chosen], prepared.targets),
        "worst_case_power": least_rate(confirmed.extremes.values(), prepared.targets),
        "type1_error": max(map(confirmed.null.rate_of, confirmed.null.rejection_rates)),
        "best_constant_share": (constant.benefit_share, constant.benefit_share_se, constant.benefit_trials),
    }
    for key in ("coverage", "treatments_per_day"):
        figures[key] = getattr(chosen, key), getattr(chosen, f"{key}_se"), chosen.trials
    for key in ("benefit_share", "benefit_per_decision", "oracle_benefit_per_decision"):
        figures[key] = getattr(chosen, key), getattr(chosen, f"{key}_se"), chosen.benefit_trials
    return {
        **{key: float(value) for key, (value, _, _) in figures.items()},
        **{f"{key}_se": float(error) for key, (_, error, _) in figures.items()},
        "trials_by_figure": {key: int(trials) for key, (_, _, trials) in figures.items()},
        "oracle_barely_helps": chosen.oracle_barely_helps,
    }


def _check_request(prepared: Prepared, schedule: bool, floor: float, trials: int) -> None:
    arms, limits = prepared.model.arms, prepared.study.bounds
    if not WRAPPERS[prepared.study.policy.wrapper].keeps_bounds:
        raise InputError(
            "Without a wrapper the policy can leave any bounds, so nothing is guaranteed. Use clip, drop or flip."
        )
    if schedule and arms > 2:
        raise InputError("A schedule needs a single treatment. Plan several arms without it.")
    if schedule and limits.replan_days:
        raise InputError("Bounds cannot both follow a schedule and be solved again. Leave out one of them.")
    if schedule and not (limits.lowest or 0) <= 0.5 <= (limits.highest or 1):
        raise InputError("A schedule narrows the bounds towards even odds, which the study's limits do not allow.")
    if not 0.001 <= floor < 1 / (arms + (arms > 2)):
        raise InputError(f"The floor must be at least 0.001 and below {1 / (arms + (arms > 2)):.3g}, not {floor}.")
    if trials < MIN_TRIALS:
        raise InputError(
            f"A plan needs at least {MIN_TRIALS} trials, and should have thousands. It was given {trials}."
        )


def _lowers_regret(candidate: Confirmed, constant: Confirmed) -> bool:
    """Whether a schedule really varies, and the clipped oracle's regret is less under it."""
    varies = np.ptp(candidate.bounds.floors[:, 1]) > 0.005
    return bool(varies and candidate.extremes[ORACLE].regret < constant.extremes[ORACLE].regret)


def _tests(prepared: Prepared, confirmed: Confirmed) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "test": name,
            "alpha": alpha,
            "target_power": prepared.targets[name].power if name in prepared.targets else None,
            **confirmed.chosen.rate_of(name).columns("power"),
            **least_rate(confirmed.extremes.values(), [name]).columns("worst_case_power"),
            **confirmed.null.rate_of(name).columns("type1_error"),
        }
        for name, alpha in levels(prepared.model).items()
    )
