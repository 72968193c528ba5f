"""Regret and benefit where treating now changes what there is to gain later, through a dose or a rule.

They cannot then be summed decision by decision. So even odds and the oracle are simulated too, on the same draws. The
oracle treats where the immediate gain is above a *price*, which stands for all that treatment costs later. The price is
the one with the best simulated return. That is a good rule, and not always the best one.
"""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.policies.fixed import Fixed, Oracle
from powerbandit.policies.randomizer import Randomizer
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.returns import RETURN, Returns
from powerbandit.simulation.runner import run_chunk
from powerbandit.simulation.workers import Workers

PRICES = (0.0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.4, -0.3, -0.8)
"""In units of the planned gain's root mean square."""
DECISIONS = 500_000
"""About the least number of decisions that a comparison rests on."""

_compared: WeakKeyDictionary[Any, dict[Any, list[Floats]]] = WeakKeyDictionary()


def yardstick(job: Job, policy: Any, wrapper: str) -> Job:
    """The same world under a rule that does not learn, with fixed bounds and no test."""
    randomizer = Randomizer(policy, wrapper, job.model.arms)
    return replace(
        job,
        randomizer=randomizer,
        replanning=None,
        exact=False,
        tested=False,
        warms_up=False,
        collect=None,
        uniforms=None,
    )


def best_price(job: Job) -> float:
    setting, oracle = job.setting, yardstick(replace(job, seed=-1), Oracle(), "none")
    size = max(float(np.sqrt(own @ setting.moderator_moments @ own)) for own in setting.coefficients - setting.costs)
    trials = -(-DECISIONS // (4 * job.model.participants * job.model.decisions))
    returns = [run_chunk(replace(oracle, price=size * share), 0, trials).returns.mean[RETURN] for share in PRICES]
    return size * PRICES[int(np.argmax(returns))]


def paired_returns(pool: Workers, job: Job, tally: Tally) -> Returns:
    """The return, gain, regret and clipped regret of the job's policy: on its first trials, or all a yardstick's."""
    own = tally.each("returns")
    if job.tested:
        own = own[: max(len(own) // 20, 8, -(-DECISIONS // (job.model.participants * job.model.decisions)))]
    if (key := (job.seed, len(own), job.bounds)) not in (known := _compared.setdefault(job.environment, {})):
        rules = (Fixed(), "none"), (Oracle(), "none"), (Oracle(), "clip")
        known[key] = [
            replace(pool, progress=None).run(yardstick(job, *rule), len(own)).each("returns") for rule in rules
        ]
    even, best, clipped = known[key]
    return Returns.of(np.array([own, own - even, best - own, clipped - own]))
