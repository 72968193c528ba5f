"""One cell of the paper's tables: its bounds, its simulation and its tests."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import powerbandit
from powerbandit.replication.environments import DAYS, ENVIRONMENTS, PARTICIPANTS, PaperEnvironment, T
from powerbandit.replication.learners import HYPERPARAMETERS, LEARNERS, drop_as_run
from powerbandit.replication.pooled_test import Fits, PooledTest
from powerbandit.replication.verdict import PAPER_TRIALS, Estimate

GRID_END = 10.0
"""The paper searched for the noncentrality on a grid that ended here."""
MOST_DRAWS = max(map(len, ENVIRONMENTS.values()))
TRIAL = {"participants": PARTICIPANTS, "days": DAYS}
BARE_STUDY = {"trial": TRIAL, "effect": {"coefficients": [1.0]}, "outcome": {"sd": 1.0}}
"""The paper's measures take nothing from the study but its size, and this one is the cheapest to simulate."""


class Cell(NamedTuple):
    """The names of one experiment in the paper's tables."""

    environment: str
    policy: str
    wrapper: str
    scenario: str

    @property
    def heavy_tailed(self) -> bool:
        """Unclipped ACTS gives the test weights without bound, so one round understates its rate's error."""
        return (self.policy, self.wrapper) == ("acts", "none")


@dataclass(frozen=True, eq=False)
class Experiment:
    """The truth, and what the bounds and the test assume."""

    truth: PaperEnvironment
    z: Any
    delta: Any
    variance: float
    baseline: Any
    moderators: str = "0 + z1 + z2 + z3"
    controls: str = "1 + day"

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.variance))


def experiment(world: PaperEnvironment, scenario: str) -> Experiment:
    base = Experiment(world, world.z, world.delta, world.sd[0] ** 2, world.baseline)
    weekend = replace(world, sd=np.where((T >= 6) & np.isin(T % 7, (6, 0)), 45.0, 30.0))
    changes: dict[str, dict[str, Any]] = {
        "base": {},
        "null": {"truth": replace(world, delta=0 * world.delta)},
        "effect_under": {"delta": world.delta / 1.1},
        "effect_over": {"delta": world.delta * 1.1},
        "noise_under": {"variance": base.variance / 1.2},
        "noise_over": {"variance": base.variance * 1.2},
        "weekend_noise": {"truth": weekend, "variance": float(np.mean(weekend.sd**2))},
        "constant_baseline": {"baseline": np.ones(DAYS), "controls": "1"},
        "dropped_feature": {"z": world.z[:, :2], "delta": world.delta[:2], "moderators": "0 + z1 + z2"},
        "nonlinear_effect": {"z": np.c_[np.ones(DAYS), T], "delta": np.array([-0.15, 0.003]), "moderators": "1 + day"},
    }
    return replace(base, **changes[scenario])


@cache
def paper_bound(environment: str, scenario: str) -> float:
    """Theorem 2 depends on Z only through p and Σ(Z'δ)², so a constant effect with that sum and p terms
    gives the bound.
    """
    case = experiment(ENVIRONMENTS[environment][0], scenario)
    p = len(case.delta)
    effect = {
        "moderators": " + ".join(["1", "day", "I(day^2)"][:p]),
        "coefficients": [float(np.sqrt(np.mean((case.z @ case.delta) ** 2))), *[0.0] * (p - 1)],
    }
    analysis = {
        "variance": "martingale",
        "power": min(0.8, 1 - float(special.chndtr(special.chdtri(p, 0.05), p, GRID_END))),
    }
    bound = powerbandit.closed_form(
        {"trial": TRIAL, "effect": effect, "outcome": {"sd": case.sd}, "analysis": analysis}
    ).pi_min
    assert bound is not None
    return bound


def run(cell: Cell, trials: int, seed: int, jobs: int | None, alone: bool) -> dict[str, Estimate]:
    """The paper's measures from one round of trials, which the environment's draws share equally.

    With `alone`, also the regrets, and the rejection rates of the same trials when each is tested alone.
    """
    worlds = ENVIRONMENTS[cell.environment]
    options = {"trials": trials // len(worlds), "jobs": jobs, "pi_min": paper_bound(cell.environment, cell.scenario)}
    runs = [
        _run(cell, experiment(world, cell.scenario), alone, seed=seed * MOST_DRAWS + at, **options)
        for at, world in enumerate(worlds)
    ]
    return {key: Estimate.mean([each[key] for each in runs]) for key in runs[0]}


def _run(cell: Cell, case: Experiment, alone: bool, **options: Any) -> dict[str, Estimate]:
    test = _test(cell, case)
    learner: Any = "fixed"
    if cell.policy != "fixed":
        learner = LEARNERS[cell.policy](case.truth, HYPERPARAMETERS[cell.policy][cell.environment])
    result = powerbandit.simulate(
        _study(case) if alone else BARE_STUDY,
        policy=learner,
        wrapper=drop_as_run if cell.wrapper == "drop" else cell.wrapper,
        environment=case.truth,
        collect=test,
        **options,
    )
    names = ("average_return", "regret", "clipped_regret") if alone else ("average_return",)
    measures = {name: Estimate(getattr(result, name), getattr(result, f"{name}_se") ** 2) for name in names}
    if test is None:
        return measures
    # The pooled covariance has heavy tails, so it depends on how many trials it pools: never more than the paper did.
    pools = Fits.joined(result.collected).split(-(-result.trials // PAPER_TRIALS))
    measures["power"] = measures["type1_error"] = Estimate.mean(
        [Estimate(*test.rejection_rate(fits)) for fits in pools]
    )
    if alone:
        for name, test_name in (("cluster_alone", "primary"), ("martingale_alone", "martingale")):
            rate = result.rejection_rates[test_name]
            measures[name] = Estimate(rate, rate * (1 - rate) / result.trials)
    return measures


def _test(cell: Cell, case: Experiment) -> PooledTest | None:
    """The paper chose its controls by policy. Unclipped linUCB never randomizes, so it has no test."""
    if cell.policy == "fixed":
        return PooledTest(case.z, case.truth.baseline + 0.5 * case.truth.z @ case.truth.delta, with_prob=False)
    if cell.wrapper == "none" and cell.policy in ("bose", "linucb"):
        return PooledTest(case.z, case.z, with_prob=False) if cell.policy == "bose" else None
    return PooledTest(case.z, case.baseline, with_prob=True)


def _study(case: Experiment) -> dict[str, Any]:
    """The study whose two analyses test each trial alone."""
    return {
        "trial": TRIAL,
        "context": {name: {"distribution": "normal"} for name in ("z1", "z2", "z3")},
        "effect": {"moderators": case.moderators, "coefficients": case.delta.tolist()},
        "outcome": {"sd": case.sd},
        "analysis": {"controls": case.controls},
        "secondary": {"martingale": {"variance": "martingale"}},
    }
