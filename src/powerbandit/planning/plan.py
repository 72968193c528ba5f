"""The main job: bounds that are shown to hold, the protocol that fixes them, and the evidence for a report."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, Unpack

import pandas as pd

from powerbandit.errors import InputError
from powerbandit.planning.evidence import Evidence, Gatherer
from powerbandit.planning.findings import describe_failures, routine_findings, serious_findings, what_binds
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.protocol import write_protocol
from powerbandit.planning.search import ORACLE, Confirmed, Search, least_power
from powerbandit.planning.simulate import DEFAULT_TRIALS, Execution
from powerbandit.planning.uncertainty import pilot_warnings
from powerbandit.policies.base import Policy
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.results import Result, plain
from powerbandit.simulation.verdicts import levels
from powerbandit.simulation.workers import check_size, workers
from powerbandit.study.load import StudySource
from powerbandit.trial.protocol import Protocol

CONSTANT_FLOOR, SCHEDULE_FLOOR = 0.01, 0.05
MIN_TRIALS = 20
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

    def headline(self) -> str:
        work = self._workings
        lines = [describe_failures(work.prepared, work.confirmed)] * (not self.valid)
        lines += [
            f"Keep {self.protocol.bounds.describe(self.protocol.model.arm_names)}. {self._set_by()}",
            f"Power is {self.power:.1%} with the study's policy, and {self.worst_case_power:.1%} in the worst case. "
            f"Type 1 error is {self.type1_error:.1%}, and intervals cover {self.coverage:.1%}.",
            f"{work.prepared.study.outcome.better.capitalize()} outcomes are better. The policy gets "
            f"{self.benefit_share:.0%} of the benefit that perfect personalization would add to even odds, and the "
            f"best constant probability gets {self.best_constant_share:.0%}.",
            f"A participant gets {self.treatments_per_day:.2f} treatments a day.",
        ]
        if (exact := work.evidence.exact) is not None:
            lines.append(
                f'With analysis.test = "rerandomization", the bounds could be about {exact.pi_min:.2f} to '
                f"{exact.pi_max:.2f}, for {exact.benefit_share:.0%} of the benefit."
            )
        return "\n".join([*lines, f"The rates are from {self.trials:,} simulated trials."])

    def _set_by(self) -> str:
        words = {"limit": "the study's limit", "floor": "the floor"}
        lower, upper = (words.get(own, f"the {own}") for own in self.set_by.values())
        return (
            f"These bounds are set by {lower}."
            if lower == upper
            else f"The lower is set by {lower}, and the upper by {upper}."
        )

    def tidy(self) -> pd.DataFrame:
        return self.tests.copy()

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key not in ("protocol", "_workings")}
        bounds, work = self.protocol.bounds, self._workings
        values["tests"] = self.tests.to_dict("records")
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
    trials: int = DEFAULT_TRIALS,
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
        trials: The number of simulated trials behind each headline figure.
        seed: The same seed gives the same plan.
        announce: Called with a sentence as soon as the bounds are confirmed, before the report's further runs.
        execution: `jobs`, `scheduler` and `progress`, as for `simulate`.

    Example:
        >>> result = plan("examples/mobile.toml", trials=500)
        >>> result.worst_case_power >= 0.8
        True
    """
    prepared = prepare(study, lambda model: check_size(model, trials, runs=RUNS))
    if floor is None:
        floor = SCHEDULE_FLOOR if schedule else max(min(CONSTANT_FLOOR, prepared.study.bounds.lowest or 1), 0.001)
    _check_request(prepared, schedule, floor, trials)
    own = prepared.randomizer(policy)
    with workers(**execution) as pool:
        search = Search(prepared, pool, trials, seed, floor)
        confirmed, constant = search.run(own), None
        if schedule:
            scheduled = search.for_a_schedule()
            constant, candidate = confirmed, scheduled.run(own)
            if _gain(candidate, constant) > 0 and len(candidate.failures) <= len(constant.failures):
                search, confirmed = scheduled, candidate
        if announce is not None:
            announce(f"Confirmed: keep {confirmed.bounds.describe(prepared.model.arm_names)}.")
        evidence = Gatherer(search, confirmed, own, policy is not None).gather()
    tests = _tests(prepared, confirmed)
    planned, constant_rule = tests.dropna(subset="target_power"), evidence.constants.iloc[0]
    rates = {
        "power": planned.power.min(),
        "worst_case_power": planned.worst_case_power.min(),
        "type1_error": tests.type1_error.max(),
    }
    figures = rates | {f"{key}_se": confirmed.own.error_of(rate) for key, rate in rates.items()}
    for key in ("benefit_share", "coverage", "treatments_per_day"):
        figures |= {key: getattr(confirmed.own, key), f"{key}_se": getattr(confirmed.own, f"{key}_se")}
    figures |= {
        "best_constant_share": constant_rule.benefit_share,
        "best_constant_share_se": constant_rule.benefit_share_se,
    }
    serious = (*serious_findings(prepared, confirmed, evidence, policy is not None), *prepared.serious_warnings)
    routine = routine_findings(prepared, confirmed, evidence, floor, constant is not None, policy is not None)
    summary: dict[str, Any] = {key: float(value) for key, value in figures.items()} | {
        "trials": trials,
        "seed": seed,
        "set_by": what_binds(prepared, confirmed, floor),
        "valid": not confirmed.failures,
        "warnings": tuple(
            dict.fromkeys((*serious, *prepared.warnings, *pilot_warnings(prepared), *confirmed.own.warnings, *routine))
        ),
    }
    return Plan(
        pi_min=confirmed.bounds.pi_min,
        pi_max=confirmed.bounds.pi_max,
        binding=planned.test[(planned.worst_case_power - planned.target_power).idxmin()],
        tests=tests,
        protocol=write_protocol(prepared, confirmed.bounds, policy, summary, confirmed.replanning),
        serious_warnings=serious,
        _workings=Workings(prepared, confirmed, constant, evidence, floor, own.pools),
        **summary,
    )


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


def _gain(candidate: Confirmed, constant: Confirmed) -> float:
    """How much less the clipped oracle's regret is under a schedule that really varies."""
    floors = candidate.bounds.floors[:, 1]
    return (constant.extremes[ORACLE].regret - candidate.extremes[ORACLE].regret) * (
        floors.max() - floors.min() > 0.005
    )


def _tests(prepared: Prepared, confirmed: Confirmed) -> pd.DataFrame:
    rows = []
    for name, alpha in levels(prepared.model).items():
        row = {
            "test": name,
            "alpha": alpha,
            "target_power": prepared.targets[name].power if name in prepared.targets else None,
        }
        rates = (
            confirmed.own.rejection_rates[name],
            least_power(confirmed.extremes, name),
            confirmed.null.rejection_rates[name],
        )
        for key, rate in zip(("power", "worst_case_power", "type1_error"), rates, strict=True):
            row |= {key: rate, f"{key}_se": confirmed.own.error_of(rate)}
        rows.append(row)
    return pd.DataFrame(rows)
