"""Regret and benefit where treating now changes what there is to gain later, through a dose or a rule.

They cannot then be summed decision by decision. So even odds and the oracle are simulated too, on the same draws. The
oracle treats where the immediate gain is above a *price*, which stands for all that treatment costs later. The price is
the one with the best simulated return. That is a good rule, and not always the best one.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.policies.base import Policy, Setting
from powerbandit.policies.fixed import Fixed, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.returns import RANDOMIZED, RETURN, TREATED, Returns
from powerbandit.simulation.runner import run_chunk
from powerbandit.simulation.workers import Workers
from powerbandit.world.environment import Environment

PRICES = (0.0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.4, -0.3, -0.8)
"""In units of the planned gain's root mean square."""
PRICE_STEP, MOST_STEPS = 1.5, 16
"""Beyond `PRICES`, each price is this many times the last."""
DECISIONS = 500_000
"""About the least number of decisions that a comparison rests on."""

_known: WeakKeyDictionary[Environment, dict[tuple[int, str, Bounds | None], Tally]] = WeakKeyDictionary()


class Comparison(NamedTuple):
    """A policy beside even odds and the oracles."""

    returns: Returns
    """It has at least the return, the gain and the two regrets."""
    even_treatments: float
    """How many treatments a participant gets at even odds."""


def yardstick(job: Job, policy: Policy, wrapper: str) -> Job:
    """The same world under a rule that does not learn, with fixed bounds and no test."""
    randomizer = Randomizer(policy, wrapper, job.model.arms)
    return replace(
        job,
        randomizer=randomizer,
        replanning=None,
        exact=False,
        alone=False,
        tested=False,
        warms_up=False,
        collect=None,
        uniforms=None,
    )


def planned_size(setting: Setting, *, net_of_cost: bool = False) -> float:
    """The root mean square of the planned effect, in the outcome's units: the greatest of any treatment."""
    coefficients = setting.coefficients - setting.costs if net_of_cost else setting.coefficients
    return max(float(np.sqrt(each @ setting.moderator_moments @ each)) for each in coefficients)


def best_price(job: Job) -> float:
    """The best of `PRICES`, or a price beyond them: the truth may cost far more later than the plan has at stake."""
    oracle, size = (
        yardstick(replace(job, seed=-1, price=0.0), Oracle(), "none"),
        planned_size(job.setting, net_of_cost=True),
    )
    size = size or planned_size(job.setting)
    trials = -(-DECISIONS // (4 * job.model.participants * job.model.decisions))

    def means_at(share: float) -> list[float]:
        return list(run_chunk(oracle, 0, trials, price=size * share).returns.mean)

    tried = {share: means_at(share) for share in PRICES}
    for last in (max(PRICES), min(PRICES)):
        for _ in range(MOST_STEPS):
            means = tried[last]
            exhausted = means[TREATED] == (0 if last > 0 else means[RANDOMIZED])
            if exhausted or means[RETURN] < max(each[RETURN] for each in tried.values()):
                break
            last *= PRICE_STEP
            tried[last] = means_at(last)
    return size * max(tried, key=lambda share: tried[share][RETURN])


def compare(pool: Workers, job: Job, tally: Tally, most: int) -> Comparison:
    """Where further runs are needed, they cover a twentieth of the `most` trials asked for, or all a yardstick's."""
    if job.price is None:
        return Comparison(tally.returns, float(tally.returns.mean[RANDOMIZED]) * (1 - 1 / job.model.arms))
    returns = tally.each("returns")
    if job.tested:
        returns = returns[: max(most // 20, 8, -(-DECISIONS // (job.model.participants * job.model.decisions)))]
    known, quiet = _known.setdefault(job.environment, {}), replace(pool, progress=None)

    def run(name: str, policy: Policy, bounds: Bounds | None = None) -> Tally:
        key = job.seed, name, bounds
        if key not in known or known[key].returns.trials < len(returns):
            rule = yardstick(job, policy, "none" if bounds is None else "clip")
            known[key] = quiet.run(rule, len(returns), earlier=known.get(key))
        return known[key]

    tallies = run("even odds", Fixed()), run("oracle", Oracle()), run("oracle", Oracle(), job.bounds)
    even, best, clipped = (each.each("returns")[: len(returns)] for each in tallies)
    paired = Returns.of(np.array([returns, returns - even, best - returns, clipped - returns]))
    return Comparison(paired, float(tallies[0].returns.mean[TREATED]))
