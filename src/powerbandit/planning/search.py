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
ROUNDS = 6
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
        for attempt in range(ROUNDS):
            tried = extremes if attempt else {ORACLE: extremes[ORACLE]}
            change = self._learn(bounds, list(self._extremes(bounds, tried, self.seed, "Searching").values()))
            bounds = self.solve() or narrowest
            if attempt and change < SETTLED:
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
            self._learn(bounds, runs, only_down=True)
            bounds = (attempt < ROUNDS - 1 and self.solve()) or narrowest
        raise AssertionError("the last attempt uses the narrowest bounds")

    def _extremes(self, bounds: Bounds, policies: dict[str, Policy], seed: int, stage: str) -> dict[str, Simulation]:
        jobs = {name: self.prepared.job(bounds, self.prepared.randomizer(each, "clip"), seed) for name, each in policies.items()}
        return {name: timed(self.pool, job, self.trials, stage) for name, job in jobs.items()}

    def _learn(self, bounds: Bounds, runs: list[Simulation], only_down: bool = False) -> float:
        """Update each test's efficiency. Gives the largest relative change among tests that are near their goal."""
        count, change = self.prepared.model.participants, 0.0
        for name, target in {target.name: target for target in self.prepared.targets}.items():
            power = float(np.clip(least_power(runs, name), 1.2 * target.alpha, 1 - 0.5 / max(self.trials, 2)))
            closed = count * min(bounds.worst_case(each) for each in self.prepared.targets if each.name == name)
            before, now = self.efficiency.get(name, 1.0), target.needed(count, power) / closed
            self.efficiency[name] = min(before, now) if only_down else now
            change = max(change, abs(now / before - 1) * (power < 0.99))
        return change

    def _infeasible(self, runs: list[Simulation]) -> str:
        """Say how many participants are needed, checking the number by simulation where that is quick."""
        prepared, arms = self.prepared, self.prepared.model.arms
        target = min(prepared.targets, key=lambda each: least_power(runs, each.name) - each.power)
        problem = (
            f"With {prepared.model.participants:,} participants no policy reaches power {target.power:.4g}: even without "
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
            implied = [each.needed(count, max(run.rejection_rates[each.name], 1.2 * each.alpha)) / count for each in short]
            count = max(count + 1, *(t.participants_needed(each, self.goal(t)) or 0 for t, each in zip(short, implied, strict=True)))
        return (
            f"{problem} It needs at least {count:,} participants, and more to leave room for personalizing. "
            "More days, or controls that remove noise, also help."
        )


def least_power(runs: list[Simulation], test: str) -> float:
    return min(run.rejection_rates[test] for run in runs)
