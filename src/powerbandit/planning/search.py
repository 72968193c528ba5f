"""The search for the widest bounds at which the power, the Type 1 error and the coverage all hold in simulation.

The closed form gives the shape of the power curve. Simulating the worst case shows how much of the closed form's
noncentrality each test really gets, its efficiency. The bounds are solved again with that, until they settle. They are
then confirmed on fresh draws, and narrowed further if the test is not valid there: see `planning.validity`.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.design.power import Target
from powerbandit.design.replan import Replanning
from powerbandit.design.schedule import least_regret
from powerbandit.design.solvers import EITHER, LOWER, UPPER, Check, Separate
from powerbandit.errors import InputError
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.scenarios import null_of
from powerbandit.planning.simulate import timed
from powerbandit.planning.validity import COVERAGE, Validity
from powerbandit.policies.fixed import Always, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.workers import Workers
from powerbandit.study.tables import Scenario

MARGIN = 1.645
"""The search aims this many standard errors above the power asked for."""
SETTLED = 0.08
ROUNDS = 8
FRESH = 1_000_000
"""Added to the seed for each set of fresh draws."""
ORACLE, CONTRARY = "Clipped oracle", "Always the worst action"
AT_BOUND = {LOWER: "Always at the lower bound", UPPER: "Always at the upper bound"}


def extreme_policies(prepared: Prepared) -> dict[str, Any]:
    """Policies that keep every probability on a bound. The least power among them stands for the worst case."""
    names = prepared.model.arm_names
    found: dict[str, Any] = {ORACLE: Oracle(), CONTRARY: Oracle(contrary=True)}
    if len(names) > 2:
        return found | {f"Always favouring {names[arm]}": Always(arm) for arm in range(1, len(names))}
    if prepared.population.one_sign and not prepared.world().steerable and not isinstance(prepared.solver, Separate):
        return found  # the two oracles are then the two bounds
    return found | {AT_BOUND[LOWER]: Always(0), AT_BOUND[UPPER]: Always(1)}


@dataclass(frozen=True, eq=False)
class Confirmed:
    bounds: Bounds
    replanning: Replanning | None
    extremes: dict[str, Simulation]
    """One that is far from the worst has fewer trials."""
    own: Simulation
    null: Simulation
    for_power: Bounds
    """The bounds that power alone would allow."""
    narrowed_for: str | None
    """Which of the Type 1 error and the coverage made them narrower than that, if either did."""
    failures: tuple[str, ...]
    """Which of those two no bounds could mend."""


@dataclass(eq=False)
class Search:
    prepared: Prepared
    pool: Workers
    trials: int
    seed: int
    floor: float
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
            bounds = least_regret(demands, prepared.population.stakes, period, self.floor)
        return bounds and prepared.within_limits(bounds.rounded())

    def for_a_schedule(self) -> "Search":
        """A search that starts from what this one has learned."""
        return replace(self, schedule=True, efficiency=dict(self.efficiency), _short={}, _enough={})

    def valid(self, bounds: Bounds) -> Bounds:
        """The bounds, as much narrower as validity has been found to need."""
        floors = np.maximum(bounds.floors, self.least)
        return Bounds(floors) if (floors.sum(axis=1) <= 1 + 1e-12).all() else Bounds(np.atleast_2d(self.least))

    def run(self, own: Randomizer) -> Confirmed:
        narrowest, validity = self.prepared.solver.narrowest, Validity(self.prepared, self.trials)
        for_power, extremes = self._settle()
        for attempt in range(1, 2 * ROUNDS + 1):
            bounds, seed = self.valid(for_power), self.seed + attempt * FRESH
            rule = self.prepared.replanning(bounds, self.needs(), may_widen=not np.any(self.least))
            runs = extremes = self._extremes(
                bounds, seed, "Confirming the worst case", self._near_worst(extremes), rule
            )
            if self._powerful(runs):
                runs = extremes | {"": self._run(bounds, own, seed, self.trials, "Confirming the study's policy", rule)}
            if self._powerful(runs):
                null = self._run(bounds, own, seed, self.trials, "Checking the Type 1 error", rule, effect_scale=0.0)
                faults = validity.faults(null, runs[""]) if attempt < ROUNDS else []
                narrower = validity.narrowed(bounds, narrowest, faults, partial(self._for_validity, own, seed))
                if narrower is None:
                    failures = validity.failures(null, runs[""])
                    return Confirmed(bounds, rule, extremes, runs[""], null, for_power, self.narrowed_for, failures)
                self.least, self.narrowed_for = narrower.floors.min(axis=0), validity.binding
                continue
            if for_power is narrowest:
                raise InputError(self._infeasible(runs))
            self._enough.clear()
            before = dict(self.efficiency)
            self._learn(bounds, runs, complete=False)
            if attempt < 3:  # a near miss is mostly chance, so the search's own estimate still counts for half
                self.efficiency = {key: float(np.sqrt(now * before[key])) for key, now in self.efficiency.items()}
            for_power = (attempt < 2 * ROUNDS - 1 and self.solve()) or narrowest
        raise AssertionError("the last attempt uses the narrowest bounds")

    def _powerful(self, runs: dict[str, Simulation]) -> bool:
        return all(least_power(runs, name) >= target.power for name, target in self.prepared.targets.items())

    def _for_validity(self, own: Randomizer, seed: int, bounds: Bounds, trials: int, fault: str) -> Simulation:
        rule = self.prepared.replanning(bounds, self.needs(), may_widen=False)
        return self._run(bounds, own, seed, trials, f"Narrowing for {fault}", rule, float(fault == COVERAGE))

    def _settle(self) -> tuple[Bounds, dict[str, Simulation]]:
        """The bounds that power alone allows, and the last runs of the extreme policies."""
        narrowest = self.prepared.solver.narrowest
        bounds = self.solve() or narrowest
        runs = self._extremes(bounds, self.seed, "Searching", set())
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
            runs = self._extremes(bounds, self.seed, "Searching", near or set(runs))
            self._learn(bounds, runs)
            if np.max(abs((self.solve() or narrowest).floors / bounds.floors - 1)) < SETTLED:
                break
        return self.solve() or narrowest, runs

    def _near_worst(self, runs: dict[str, Simulation], by_side: bool = False) -> set[str]:
        """The extreme policies that could be the worst for a test. With `by_side`, those that could set a bound."""
        near = set()
        for check in self._checks():
            own = self._relevant(runs, check) if by_side else runs
            worst, target = least_power(own, check.test), self.prepared.targets[check.test]
            for name, run in own.items():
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
        rule: Replanning | None,
        effect_scale: float = 1.0,
    ) -> Simulation:
        truth = None if effect_scale else null_of(self.prepared, Scenario())
        return timed(self.pool, self.prepared.job(bounds, randomizer, seed, truth, effect_scale, rule), trials, stage)

    def _extremes(
        self, bounds: Bounds, seed: int, stage: str, in_full: set[str], rule: Replanning | None = None
    ) -> dict[str, Simulation]:
        """Run each extreme policy: with all the trials if it is `in_full` or turns out to be near the worst."""
        few = min(self.trials, max(self.trials // 10, 200))
        randomizers = {
            name: self.prepared.randomizer(each, "clip") for name, each in extreme_policies(self.prepared).items()
        }
        counts = {name: self.trials if name in in_full else few for name in randomizers}
        runs = {name: self._run(bounds, randomizers[name], seed, count, stage, rule) for name, count in counts.items()}
        for name, run in runs.items():
            full = {key: each for key, each in runs.items() if each.trials == self.trials}
            if (
                full
                and name not in full
                and any(run.rejection_rates[test] < least_power(full, test) for test in self.prepared.targets)
            ):
                runs[name] = self._run(bounds, randomizers[name], seed, self.trials, stage, rule)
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
            target, own = self.prepared.targets[check.test], self._relevant(runs, check)
            power, goal, closed = least_power(own, check.test), target.needed(count, self.goal(target)), count * each
            most = 1 - min(5 / min(run.trials for run in own.values()), (1 - target.power) / 4)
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
            rates = larger._run(bounds, fixed, self.seed, self.trials, "Finding the sample size", None).rejection_rates
            if not (short := [each for each in targets if rates[each.name] < self.goal(each)]):
                break
            implied = [(each, each.needed(count, max(rates[each.name], 1.2 * each.alpha)) / count) for each in short]
            count = max(count + 1, *(each.participants_needed(own, self.goal(each)) or 0 for each, own in implied))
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
