"""The main job: bounds that are shown to hold, the protocol that fixes them, and the evidence for a report."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import pandas as pd

from powerbandit.errors import InputError
from powerbandit.planning.evidence import Evidence, Gatherer
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.protocol import Protocol
from powerbandit.planning.search import FRESH, ORACLE, Confirmed, Search, least_power
from powerbandit.planning.simulate import DEFAULT_TRIALS, Execution, timed
from powerbandit.planning.uncertainty import pilot_warnings
from powerbandit.policies.base import Policy
from powerbandit.results import Result, plain
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.workers import check_size, workers
from powerbandit.study.load import StudySource

CONSTANT_FLOOR, SCHEDULE_FLOOR = 0.01, 0.05
MIN_TRIALS = 20
RUNS = 25
"""About how many runs of `trials` trials a plan takes."""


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
    trials: int
    seed: int
    tests: pd.DataFrame
    protocol: Protocol
    warnings: tuple[str, ...]
    _workings: Workings = field(repr=False)

    def headline(self) -> str:
        return (
            f"Keep {self.protocol.bounds.describe(self.protocol.model.arm_names)}.\n"
            f"Power is {self.power:.1%} with the study's policy, and {self.worst_case_power:.1%} in the worst case. "
            f"Type 1 error is {self.type1_error:.1%}.\nParticipants get {self.benefit_share:.0%} of the benefit that "
            f"perfect personalization would add. Each figure is from {self.trials:,} simulated trials."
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
    **execution: Unpack[Execution],
) -> Plan:
    """Find the widest bounds that hold in simulation, and confirm them on fresh draws.

    `schedule` lets the bounds change from day to day. No probability goes below `floor`: by default 0.01, or 0.05 in
    a schedule. `policy` is your own, in place of the study's. `execution` takes `jobs`, `scheduler` and `progress`.
    """
    prepared = prepare(study, lambda model: check_size(model, trials, runs=RUNS))
    floor = (SCHEDULE_FLOOR if schedule else CONSTANT_FLOOR) if floor is None else floor
    _check_request(prepared, schedule, floor, trials)
    own = prepared.randomizer(policy)
    with workers(**execution) as pool:
        search = Search(prepared, pool, trials, seed, floor)
        confirmed, constant = search.run(own), None
        if schedule:
            scheduled = Search(prepared, pool, trials, seed, floor, True, dict(confirmed.efficiency))
            constant, candidate = confirmed, scheduled.run(own)
            if _gain(candidate, constant) > 0:
                search, confirmed = scheduled, candidate
        job = prepared.job(confirmed.bounds, own, seed + confirmed.attempts * FRESH, effect_scale=0.0)
        null = timed(pool, job, trials, "Checking the Type 1 error")
        evidence = Gatherer(search, confirmed.bounds, own, policy is not None).gather()
    tests = _tests(prepared, confirmed, null)
    planned = tests.dropna(subset="target_power")
    figures = {
        "power": planned.power.min(),
        "worst_case_power": planned.worst_case_power.min(),
        "type1_error": tests.type1_error.max(),
    }
    figures |= {f"{key}_se": rate_error(rate, trials) for key, rate in figures.items()}
    figures |= {"benefit_share": confirmed.own.benefit_share, "benefit_share_se": confirmed.own.benefit_share_se}
    work = Workings(prepared, confirmed, constant, evidence, floor, own.pools)
    warnings = (*prepared.warnings, *pilot_warnings(prepared), *confirmed.own.warnings, *_warnings(work, tests, trials))
    summary = {key: float(value) for key, value in figures.items()} | {
        "trials": trials,
        "seed": seed,
        "warnings": warnings,
    }
    return Plan(
        pi_min=confirmed.bounds.pi_min,
        pi_max=confirmed.bounds.pi_max,
        binding=planned.test[(planned.worst_case_power - planned.target_power).idxmin()],
        tests=tests,
        protocol=Protocol.of(prepared, confirmed.bounds, policy, summary),
        _workings=work,
        **summary,  # type: ignore[arg-type]
    )


def _check_request(prepared: Prepared, schedule: bool, floor: float, trials: int) -> None:
    arms = prepared.model.arms
    if prepared.study.policy.wrapper == "none":
        raise InputError(
            "Without a wrapper the policy can leave any bounds, so nothing is guaranteed. Use clip, drop or flip."
        )
    if schedule and arms > 2:
        raise InputError("A schedule needs a single treatment. Plan several arms without it.")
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


def _tests(prepared: Prepared, confirmed: Confirmed, null: Simulation) -> pd.DataFrame:
    targets = {target.name: target for target in prepared.targets}
    rows = []
    for name, power in confirmed.own.rejection_rates.items():
        analysis = next(each for each in prepared.model.analyses if name in each.tests())
        row = {"test": name, "alpha": analysis.alpha, "target_power": targets[name].power if name in targets else None}
        worst = least_power(list(confirmed.extremes.values()), name)
        for key, rate in (("power", power), ("worst_case_power", worst), ("type1_error", null.rejection_rates[name])):
            row |= {key: rate, f"{key}_se": rate_error(rate, null.trials)}
        rows.append(row)
    return pd.DataFrame(rows)


def _warnings(work: Workings, tests: pd.DataFrame, trials: int) -> list[str]:
    found, bounds = [], work.confirmed.bounds
    for test in tests.itertuples():
        if test.type1_error > test.alpha + 2 * rate_error(test.alpha, trials):
            found.append(
                f"The simulated Type 1 error of the {test.test} test is {test.type1_error:.1%}, above its level of "
                f"{test.alpha:.1%} by more than Monte Carlo error. The cluster variance, a policy that does not pool, "
                "or more participants can lower it."
            )
    alpha = tests.alpha.max()
    for row in work.evidence.scenarios.itertuples():
        if row.type1_error > alpha + 3 * rate_error(alpha, work.evidence.trials):
            found.append(f"Type 1 error rises to {row.type1_error:.1%} in one scenario. {row.description}.")
    if work.constant is not None and not bounds.scheduled:
        found.append("No schedule lowered the regret at the same power, so the bounds are constant.")
    if not bounds.scheduled and bounds.pi_min <= work.floor + 1e-9:
        found.append(f"The bounds stop at the floor of {work.floor:g}, so the trial may have more power than it needs.")
    if bounds.floors.sum(axis=1).min() > 0.98:
        found.append("The bounds leave almost no room to personalize. Add participants, days or controls.")
    if work.prepared.study.policy.prior == "pilot" or work.prepared.study.policy.prior_mean:
        found.append("The policy's prior is informative, so the benefit share is optimistic if the truth is elsewhere.")
    if trials < 2_000:
        found.append(f"With only {trials:,} trials the figures are rough. Use 10,000 or more for a real protocol.")
    return found
