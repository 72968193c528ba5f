"""The search for the widest bounds at which the power, the Type 1 error and the coverage all hold in simulation.

The closed form gives the shape of the power curve. Simulating the worst case shows how much of the closed form's
noncentrality each test really gets, its efficiency. The bounds are solved again with that, until they settle. They are
then confirmed on fresh draws, and narrowed further if the test is not valid there: see `planning.validity`.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.design.power import Target
from powerbandit.design.replan import Replanning
from powerbandit.design.schedule import least_regret
from powerbandit.design.solvers import EITHER, LOWER, UPPER, Check, Separate
from powerbandit.errors import InputError
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.runs import Stopping, clears, run_job
from powerbandit.planning.scenarios import null_of
from powerbandit.planning.validity import COVERAGE, TYPE_1, Validity, nearest_even_odds
from powerbandit.policies.base import Policy
from powerbandit.policies.fixed import Always, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.job import Job, Preference
from powerbandit.simulation.result import Rate, Simulation, rate_error
from powerbandit.simulation.workers import Workers
from powerbandit.study.tables import Scenario

MARGIN = 1.645
"""The search aims this many standard errors above the power asked for."""
SETTLED = 0.08
ROUNDS = 8
FRESH = 1_000_000
"""Added to the seed for each set of fresh draws."""
LEAST_TRIALS = 1_000
"""No check stops with fewer."""
ORACLE, CONTRARY = "Clipped oracle", "Always the worst action"
AT_BOUND = {LOWER: "Always at the lower bound", UPPER: "Always at the upper bound"}


class Extreme(NamedTuple):
    """A policy that keeps every probability on a bound."""

    policy: Policy
    preference: Preference | None = None
    """What an oracle follows in place of the true gain."""

    def job(self, prepared: Prepared, bounds: Bounds, seed: int, rule: Replanning | None, *, benefit: bool) -> Job:
        randomizer = prepared.randomizer(self.policy, "clip")
        if self.preference is None:
            return job_for(prepared, bounds, randomizer, seed, rule=rule, benefit=benefit)
        return replace(
            prepared.job(bounds, randomizer, seed, replanning=rule, priced=False), preference=self.preference
        )


def extreme_policies(prepared: Prepared, bounds: Bounds) -> dict[str, Extreme]:
    """The least power among these stands for the worst case. Which of them there are can depend on the bounds."""
    policies = {ORACLE: Extreme(Oracle()), CONTRARY: Extreme(Oracle(contrary=True))}
    policies |= {name: Extreme(Oracle(), each) for name, each in prepared.hard_policies(bounds).items()}
    names = [f"Always favouring {name}" for name in prepared.model.arm_names]
    if len(names) == 2:
        names = list(AT_BOUND.values())
        if prepared.population.one_sign and not (prepared.world().steerable or isinstance(prepared.solver, Separate)):
            return policies  # the two oracles are then the two bounds
    return policies | {name: Extreme(Always(arm)) for arm, name in enumerate(names)}


def job_for(
    prepared: Prepared,
    bounds: Bounds,
    randomizer: Randomizer,
    seed: int,
    *,
    truth: Scenario | None = None,
    effect_scale: float = 1.0,
    rule: Replanning | None = None,
    benefit: bool,
) -> Job:
    """The oracle's price takes further runs, so it is found only for the benefit, or for a policy that may see it."""
    return prepared.job(bounds, randomizer, seed, truth, effect_scale, rule, priced=benefit or randomizer.sees_truth)


@dataclass(frozen=True, eq=False)
class Confirmed:
    bounds: Bounds
    replanning: Replanning | None
    extremes: dict[str, Simulation]
    """One that is far from the worst has fewer trials. Only the clipped oracle's has the benefit."""
    chosen: Simulation
    """The study's policy, with the planned effect."""
    null: Simulation
    for_power: Bounds
    """The bounds that power alone would allow."""
    narrowed_for: str | None
    """Which of the Type 1 error and the coverage made them narrower than that, if either did."""
    failures: tuple[str, ...]
    """Which of those two no bounds could mend."""
    first_chosen: Simulation
    first_null: Simulation
    """These two are at the first bounds that had the power, before any narrowing for validity."""


@dataclass(eq=False)
class Search:
    prepared: Prepared
    pool: Workers
    trials: int
    seed: int
    floor: float
    stops_early: bool
    """Whether a check stops once its Monte Carlo error has settled it. Otherwise it has all the trials."""
    schedule: bool = False
    efficiency: dict[Check, float] = field(default_factory=dict)
    least: Any = 0.0
    """The floors that validity needs."""
    narrowed_for: str | None = None
    _short: dict[Check, tuple[float, float]] = field(default_factory=dict)
    _enough: dict[Check, tuple[float, float]] = field(default_factory=dict)
    """The closed form's and the simulated noncentrality at the last bounds that fell short, and that held."""

    def goal(self, target: Target) -> float:
        return min(target.power + MARGIN * rate_error(target.power, self.trials), (1 + target.power) / 2)

    def needs(self, prepared: Prepared | None = None, gain: float = 1.0) -> dict[Check, float]:
        """What each participant must add by the closed form, at the efficiency measured so far."""
        prepared = prepared or self.prepared
        count = prepared.model.participants
        goals = {name: target.needed(count, self.goal(target)) for name, target in prepared.targets.items()}
        return {
            check: goals[check.test] / (count * gain * self.efficiency.get(check, 1.0)) for check in prepared.needs()
        }

    def solve(self, prepared: Prepared | None = None, gain: float = 1.0) -> Bounds | None:
        """The widest bounds that meet `needs`, for this study or one much like it."""
        prepared = prepared or self.prepared
        needs, trial = self.needs(prepared, gain), prepared.study.trial
        bounds = prepared.solver.widest(needs, self.floor)
        if self.schedule and bounds is not None:
            demands = [(target, needs[check]) for check, target in prepared.solver.targets(bounds).items()]
            period = trial.decisions_per_day * (7 if prepared.pilot else 1)  # a daily one would fit a pilot's noise
            bounds = least_regret(demands, prepared.population.regret_rates, period, self.floor)
        return bounds and prepared.within_limits(bounds.rounded())

    def for_a_schedule(self) -> "Search":
        """A search that starts from what this one has learned."""
        return replace(self, schedule=True, efficiency=dict(self.efficiency), _short={}, _enough={})

    def valid(self, bounds: Bounds) -> Bounds:
        """The bounds, as much narrower as validity has been found to need."""
        room = 1 - bounds.floors.sum(axis=1, keepdims=True)
        raised = np.maximum(self.least - bounds.floors, 0.0)
        excess = raised.sum(axis=1, keepdims=True)
        if (excess <= room + 1e-12).all():
            return Bounds(np.maximum(bounds.floors, self.least))
        return Bounds(
            bounds.floors + raised * np.clip(room / np.maximum(excess, 1e-300), 0, 1)
        )  # the power comes first

    def run(self, chosen: Randomizer) -> Confirmed:
        narrowest, validity = self.prepared.solver.narrowest, Validity(self.prepared, self.trials)
        for_power, extremes = self._settle()
        first: tuple[Simulation, Simulation] | None = None

        def powerful_and_covering(run: Simulation) -> bool:
            return self._will_have_power(run) and validity.will_pass(COVERAGE, run)

        for attempt in range(1, 2 * ROUNDS + 1):
            bounds, seed = self.valid(for_power), self.seed + attempt * FRESH
            rule = self.prepared.replanning(bounds, self.needs(), may_widen=not np.any(self.least))
            far = extremes.keys() - self._near_worst(extremes)
            runs = extremes = self._extremes(bounds, seed, far, rule, confirming=True)
            confirm = partial(self._run, bounds, chosen, seed, self.trials, rule=rule)
            if self._powerful(runs):
                planned = confirm("Confirming the study's policy", benefit=True, settled=powerful_and_covering)
                runs = extremes | {"The study's policy": planned}
            if self._powerful(runs):
                null = confirm("Checking the Type 1 error", null=True, settled=partial(validity.will_pass, TYPE_1))
                first = first or (planned, null)
                faults = validity.faults(null, planned) if attempt < ROUNDS else []
                narrower = validity.narrowed(
                    bounds, nearest_even_odds(bounds), faults, partial(self._for_validity, chosen, seed)
                )
                if narrower is None:
                    failures, narrowed_for = validity.failures(null, planned), self.narrowed_for
                    return Confirmed(bounds, rule, extremes, planned, null, for_power, narrowed_for, failures, *first)
                self.least, self.narrowed_for = narrower.floors.min(axis=0), validity.binding
                continue
            if for_power is narrowest:
                raise InputError(self._infeasible(runs))
            self._enough.clear()
            before = dict(self.efficiency)
            self._learn(bounds, runs, complete=False)
            if attempt < 3:  # a near miss is mostly chance, so the search's own estimate still counts for half
                self.efficiency = {key: (now * before.get(key, now)) ** 0.5 for key, now in self.efficiency.items()}
            for_power = (attempt < 2 * ROUNDS - 1 and self.solve()) or narrowest
        raise AssertionError("the last attempt uses the narrowest bounds")

    def _powerful(self, runs: dict[str, Simulation]) -> bool:
        return all(least_power(runs, name) >= target.power for name, target in self.prepared.targets.items())

    def _will_have_power(self, run: Simulation) -> bool:
        return all(
            clears(run.rejection_rates[name] - target.power, run.error_of(target.power), run.trials, self.trials)
            for name, target in self.prepared.targets.items()
        )

    def _for_validity(self, chosen: Randomizer, seed: int, bounds: Bounds, trials: int, fault: str) -> Simulation:
        rule = self.prepared.replanning(bounds, self.needs(), may_widen=False)
        return self._run(bounds, chosen, seed, trials, f"Narrowing for {fault}", rule=rule, null=fault == TYPE_1)

    def _settle(self) -> tuple[Bounds, dict[str, Simulation]]:
        """The bounds that power alone allows, and the last runs of the extreme policies."""
        narrowest = self.prepared.solver.narrowest
        bounds = self.solve() or narrowest
        runs = self._extremes(bounds, self.seed, extreme_policies(self.prepared, bounds))
        if self.schedule:  # it keeps the constant bounds' efficiency, as searching again would bury its gain in noise
            return bounds, runs
        self._learn(bounds, runs, complete=False)
        self._short.clear()
        for _ in range(ROUNDS):
            bounds = self.solve() or narrowest
            if (
                not (near := self._near_worst(runs, by_side=True))
                and bounds.pi_min == runs[ORACLE].pi_min
                and bounds.pi_max == runs[ORACLE].pi_max
            ):
                break  # limits bind, with power to spare
            runs = self._extremes(bounds, self.seed, runs.keys() - near if near else ())
            self._learn(bounds, runs)
            if np.max(abs((self.solve() or narrowest).floors / bounds.floors - 1)) < SETTLED:
                break
        return self.solve() or narrowest, runs

    def _near_worst(self, runs: dict[str, Simulation], by_side: bool = False) -> set[str]:
        """The extreme policies that could be the worst for a test. With `by_side`, those that could set a bound."""
        near = set()
        for check in self._checks():
            relevant = self._relevant(runs, check) if by_side else runs
            worst, target = least_power(relevant, check.test), self.prepared.targets[check.test]
            for name, run in relevant.items():
                low = run.rejection_rates[check.test] - 2 * rate_error(target.power, run.trials)
                if low <= worst and (low <= self.goal(target) + 0.03 or not by_side):
                    near.add(name)
        return near

    def _checks(self) -> list[Check]:
        return list(self.prepared.solver.targets(self.prepared.solver.narrowest))

    def _run(
        self,
        bounds: Bounds,
        randomizer: Randomizer,
        seed: int,
        trials: int,
        stage: str,
        *,
        rule: Replanning | None = None,
        null: bool = False,
        benefit: bool = False,
        settled: Callable[[Simulation], bool] | None = None,
    ) -> Simulation:
        truth, scale = (null_of(self.prepared, Scenario()), 0.0) if null else (None, 1.0)
        job = job_for(
            self.prepared, bounds, randomizer, seed, truth=truth, effect_scale=scale, rule=rule, benefit=benefit
        )
        return run_job(self.pool, job, trials, stage, benefit=benefit, stopping=self._stopping(settled))

    def _stopping(self, settled: Callable[[Simulation], bool] | None) -> Stopping | None:
        return Stopping(LEAST_TRIALS, settled) if settled and self.stops_early else None

    def _extremes(
        self,
        bounds: Bounds,
        seed: int,
        far: Collection[str],
        rule: Replanning | None = None,
        *,
        confirming: bool = False,
    ) -> dict[str, Simulation]:
        """Run each extreme policy. One that was `far` from the worst has few trials, unless it now seems to be it."""
        policies, few = extreme_policies(self.prepared, bounds), min(self.trials, max(self.trials // 10, 200))
        stage = "Confirming the worst case" if confirming else "Searching"
        stopping = self._stopping(self._will_have_power if confirming else None)

        def run(name: str, trials: int) -> Simulation:
            benefit = confirming and name == ORACLE
            job = replace(policies[name].job(self.prepared, bounds, seed, rule, benefit=benefit), intervals=False)
            return run_job(self.pool, job, trials, stage, benefit=benefit, stopping=stopping)

        if confirming and all(name in far for name in policies):
            far = ()
        runs = {name: run(name, few if name in far else self.trials) for name in policies}
        in_full = {name: runs[name] for name in policies if name not in far or few == self.trials}
        for name in [name for name in policies if in_full and name not in in_full]:
            if any(runs[name].rejection_rates[test] < least_power(in_full, test) for test in self.prepared.targets):
                runs[name] = in_full[name] = run(name, self.trials)
        return runs

    def _relevant(self, runs: dict[str, Simulation], check: Check) -> dict[str, Simulation]:
        """The runs that bear on one bound: its own, and any that visits both and is clearly worse than either."""
        if check.side == EITHER:
            return runs
        worse = least_power({name: runs[name] for name in AT_BOUND.values()}, check.test)
        target = self.prepared.targets[check.test].power
        return {
            name: run
            for name, run in runs.items()
            if name == AT_BOUND[check.side]
            or (
                name not in AT_BOUND.values()
                and run.rejection_rates[check.test] < max(worse - rate_error(target, run.trials), min(worse, target))
            )
        }

    def _learn(self, bounds: Bounds, runs: dict[str, Simulation], complete: bool = True) -> None:
        """Update each check's efficiency. Runs that are not the `complete` worst case cannot show that bounds hold."""
        count = self.prepared.model.participants
        for check, each in self.prepared.solver.noncentralities(bounds).items():
            target, relevant = self.prepared.targets[check.test], self._relevant(runs, check)
            power, goal, closed = (
                least_power(relevant, check.test),
                target.needed(count, self.goal(target)),
                count * each,
            )
            most = 1 - min(5 / min(run.trials for run in relevant.values()), (1 - target.power) / 4)
            got = target.needed(count, float(np.clip(power, 1.2 * target.alpha, most)))
            if power >= most:  # too high to measure
                got = max(got, closed * self.efficiency.get(check, 1.0))
            if got < goal:
                self._short[check] = closed, got
            elif complete:
                self._enough[check] = closed, got
            wanted = closed * goal / got
            if check in self._short and check in self._enough:
                wanted = _between(self._short[check], self._enough[check], goal)
            self.efficiency[check] = goal / wanted

    def _infeasible(self, runs: dict[str, Simulation]) -> str:
        """Say how many participants are needed, checking the number by simulation where that is quick."""
        prepared, targets = self.prepared, self.prepared.targets.values()
        if prepared.closed_form_bounds() is None and prepared.study.bounds.given() - {"replan_days"}:
            return prepared.infeasible()
        target = min(targets, key=lambda each: least_power(runs, each.name) - each.power)
        problem = (
            f"With {prepared.model.participants:,} participants no policy reaches power {target.power:.4g}: even "
            f"without personalization, the simulated power is {least_power(runs, target.name):.3f}."
        )
        needed, bounds = prepared.participants_needed(), prepared.solver.narrowest
        if needed is None:
            return f"{problem} The effect is too small for any practical trial."
        count = max(needed, prepared.model.participants + 1)
        if count * prepared.model.decisions * self.trials > 1e9:
            return f"{problem} By the closed form it needs at least {count:,} participants."
        for _ in range(2 * ROUNDS):
            larger = replace(self, prepared=prepared.changed({"trial.participants": count}, same_population=True))
            fixed = larger.prepared.randomizer("fixed", "clip")
            rates = larger._run(bounds, fixed, self.seed, self.trials, "Finding the sample size").rejection_rates
            if not (short := [each for each in targets if rates[each.name] < self.goal(each)]):
                break
            implied = [(each, each.needed(count, max(rates[each.name], 1.2 * each.alpha)) / count) for each in short]
            count = max(count + 1, *(each.participants_needed(adds, self.goal(each)) or 0 for each, adds in implied))
        return (
            f"{problem} It needs at least {count:,} participants, and more to leave room for personalizing. "
            "More days, or controls that remove noise, also help."
        )


def _between(short: tuple[float, float], enough: tuple[float, float], goal: float) -> float:
    """Interpolate on the log scale. Where treatment changes later effects, power is far from proportional."""
    (low, low_got), (high, high_got) = np.log(short), np.log(enough)
    return float(np.exp(low + (high - low) * (np.log(goal) - low_got) / (high_got - low_got)))


def least_power(runs: dict[str, Simulation], test: str) -> float:
    return min(run.rejection_rates[test] for run in runs.values())


def least_rate(runs: Collection[Simulation], tests: Iterable[str]) -> Rate:
    """The least rejection rate of any of these tests in any of these runs."""
    return min(run.rate_of(test) for test in tests for run in runs)
