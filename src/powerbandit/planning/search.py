"""The search for the widest bounds that hold in simulation.

The closed form gives the shape of the power curve. Simulating the worst case shows how much of the closed form's
noncentrality each test really gets, its efficiency. The bounds are solved again with that, until they settle.
"""

from dataclasses import dataclass, field

import numpy as np

from powerbandit.design.bounds import Bounds, narrowest_bounds, widest
from powerbandit.design.power import Target
from powerbandit.design.schedule import least_regret
from powerbandit.errors import InputError
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.simulate import timed
from powerbandit.policies.base import Policy
from powerbandit.policies.fixed import Always, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.result import Simulation, rate_error
from powerbandit.simulation.workers import Workers

MARGIN = 1.645
"""The search aims this many standard errors above the power asked for."""
SETTLED = 0.03
ROUNDS = 8
FRESH = 1_000_000
"""Added to the seed for each set of fresh draws."""
ORACLE = "Clipped oracle"


def extreme_policies(prepared: Prepared) -> dict[str, Policy]:
    """Policies that keep every probability on a bound. The least power among them stands for the worst case."""
    names, population = prepared.model.arm_names, prepared.population
    found: dict[str, Policy] = {ORACLE: Oracle(), "Always the worst action": Oracle(contrary=True)}
    if len(names) > 2:
        return found | {f"Always favouring {names[arm]}": Always(arm) for arm in range(1, len(names))}
    if population.one_sign and not prepared.study.habituation:  # the two oracles are then the two bounds
        return found
    return found | {"Always at the lower bound": Always(0), "Always at the upper bound": Always(1)}


@dataclass(frozen=True, eq=False)
class Confirmed:
    bounds: Bounds
    extremes: dict[str, Simulation]
    own: Simulation
    efficiency: dict[str, float]
    attempts: int


@dataclass(eq=False)
class Search:
    prepared: Prepared
    pool: Workers
    trials: int
    seed: int
    floor: float
    schedule: bool = False
    efficiency: dict[str, float] = field(default_factory=dict)
    _short: dict[str, tuple[float, float]] = field(default_factory=dict)
    _enough: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For each test, the closed-form and the simulated noncentrality at the last bounds that fell short,
    and that held.
    """

    def goal(self, target: Target) -> float:
        return min(target.power + MARGIN * rate_error(target.power, self.trials), (1 + target.power) / 2)

    def solve(self, prepared: Prepared | None = None, gain: float = 1.0) -> Bounds | None:
        """The closed form's bounds at the efficiency measured so far, for this study or one much like it."""
        prepared = prepared or self.prepared
        count, trial = prepared.model.participants, prepared.study.trial
        demands = [
            (target, target.needed(count, self.goal(target)) / (count * gain * self.efficiency.get(target.name, 1.0)))
            for target in prepared.targets
        ]
        if not self.schedule:
            bounds = widest(demands, prepared.model.arms, self.floor)
        else:  # a pilot's daily moments are noisy, and a daily schedule would fit that noise
            period = trial.decisions_per_day * (7 if prepared.pilot else 1)
            bounds = least_regret(demands, prepared.population.stakes, period, self.floor)
        return bounds and bounds.rounded()

    def run(self, own: Randomizer) -> Confirmed:
        extremes, narrowest = extreme_policies(self.prepared), narrowest_bounds(self.prepared.model.arms)
        bounds = self.solve() or narrowest
        # A schedule starts from the constant bounds' efficiency. Searching again would bury its gain in noise.
        for attempt in range(0 if self.schedule else ROUNDS):
            tried = extremes if attempt else {ORACLE: extremes[ORACLE]}
            self._learn(
                bounds, list(self._extremes(bounds, tried, self.seed, "Searching").values()), complete=attempt > 0
            )
            before, bounds = bounds, self.solve() or narrowest
            if attempt and np.mean(abs(bounds.floors / before.floors - 1)) < SETTLED:
                break
        for attempt in range(1, ROUNDS + 1):
            seed = self.seed + attempt * FRESH
            results = self._extremes(bounds, extremes, seed, "Confirming the worst case")
            mine = timed(self.pool, self.prepared.job(bounds, own, seed), self.trials, "Confirming the study's policy")
            runs = [*results.values(), mine]
            if all(least_power(runs, target.name) >= target.power for target in self.prepared.targets):
                return Confirmed(bounds, results, mine, dict(self.efficiency), attempt)
            if bounds is narrowest:
                raise InputError(self._infeasible(runs))
            self._enough.clear()
            self._learn(bounds, runs, complete=False)
            bounds = (attempt < ROUNDS - 1 and self.solve()) or narrowest
        raise AssertionError("the last attempt uses the narrowest bounds")

    def _extremes(self, bounds: Bounds, policies: dict[str, Policy], seed: int, stage: str) -> dict[str, Simulation]:
        jobs = {
            name: self.prepared.job(bounds, self.prepared.randomizer(each, "clip"), seed)
            for name, each in policies.items()
        }
        return {name: timed(self.pool, job, self.trials, stage) for name, job in jobs.items()}

    def _learn(self, bounds: Bounds, runs: list[Simulation], complete: bool = True) -> None:
        """Update each test's efficiency. Runs that are not the `complete` worst case cannot show that bounds hold."""
        count = self.prepared.model.participants
        for name, target in {target.name: target for target in self.prepared.targets}.items():
            power, goal = least_power(runs, name), target.needed(count, self.goal(target))
            closed = count * min(bounds.worst_case(each) for each in self.prepared.targets if each.name == name)
            got = target.needed(
                count, float(np.clip(power, 1.2 * target.alpha, 1 - min(0.5 / self.trials, (1 - target.power) / 4)))
            )
            if got < goal:
                self._short[name] = closed, got
            elif complete:
                self._enough[name] = closed, got
            wanted = closed * goal / got
            if name in self._short and name in self._enough:
                wanted = _between(self._short[name], self._enough[name], goal)
            self.efficiency[name] = goal / wanted

    def _infeasible(self, runs: list[Simulation]) -> str:
        """Say how many participants are needed, checking the number by simulation where that is quick."""
        prepared, arms = self.prepared, self.prepared.model.arms
        target = min(prepared.targets, key=lambda each: least_power(runs, each.name) - each.power)
        problem = (
            f"With {prepared.model.participants:,} participants no policy reaches power "
            f"{target.power:.4g}: even without "
            f"personalization, the simulated power is {least_power(runs, target.name):.3f}."
        )
        needed, bounds = prepared.participants_needed(), narrowest_bounds(arms)
        if needed is None:
            return f"{problem} The effect is too small for any practical trial."
        count = max(needed, prepared.model.participants + 1)
        if count * prepared.model.decisions * self.trials > 1e9:
            return f"{problem} By the closed form it needs at least {count:,} participants."
        for _ in range(2 * ROUNDS):
            larger = prepared.changed({"trial.participants": count}, same_population=True)
            job = larger.job(bounds, larger.randomizer("fixed", "clip"), self.seed)
            run = timed(self.pool, job, self.trials, "Finding the sample size")
            short = [each for each in prepared.targets if run.rejection_rates[each.name] < self.goal(each)]
            if not short:
                break
            implied = [
                each.needed(count, max(run.rejection_rates[each.name], 1.2 * each.alpha)) / count for each in short
            ]
            count = max(
                count + 1,
                *(t.participants_needed(each, self.goal(t)) or 0 for t, each in zip(short, implied, strict=True)),
            )
        return (
            f"{problem} It needs at least {count:,} participants, and more to leave room for personalizing. "
            "More days, or controls that remove noise, also help."
        )


def _between(short: tuple[float, float], enough: tuple[float, float], goal: float) -> float:
    """Interpolate on the log scale. Where treatment changes later effects, power is far from proportional."""
    (low, low_got), (high, high_got) = np.log(short), np.log(enough)
    return float(np.exp(low + (high - low) * (np.log(goal) - low_got) / (high_got - low_got)))


def least_power(runs: list[Simulation], test: str) -> float:
    return min(run.rejection_rates[test] for run in runs)
