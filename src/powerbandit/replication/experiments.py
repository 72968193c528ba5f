"""One cell of the paper's tables: its bounds, its simulation and its tests."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

import powerbandit
from powerbandit.replication.environments import DAYS, ENVIRONMENTS, PARTICIPANTS, PaperEnvironment, T
from powerbandit.replication.learners import HYPERPARAMETERS, LEARNERS, drop_as_run
from powerbandit.replication.pooled_test import PooledTest

GRID_END = 10.0
"""The paper searched for the noncentrality on a grid that ended here."""
PAPER_TRIALS = 1_000
TRIAL = {"participants": PARTICIPANTS, "days": DAYS}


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


def paper_bound(case: Experiment) -> float:
    """Theorem 2 depends on Z only through p and Σ(Z'δ)², so a constant effect with that sum and p terms
    gives the bound.
    """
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


def run(
    environment: str, policy: str, wrapper: str, scenario: str, trials: int, seed: int, jobs: int | None
) -> dict[str, float]:
    """The paper's measures, and beside them the rejection rates of trials that are each tested alone.

    The trials are split into equal runs: one or more for each draw, and none larger than the paper's, as the pooled
    covariance has heavy tails and so depends on how many trials it pools.
    """
    worlds = ENVIRONMENTS[environment] * -(-trials // (PAPER_TRIALS * len(ENVIRONMENTS[environment])))
    h = HYPERPARAMETERS.get(policy, {}).get(environment, 0.0)
    options: dict[str, Any] = {"trials": trials // len(worlds), "jobs": jobs}
    options["pi_min"] = paper_bound(experiment(worlds[0], scenario))
    runs = [
        _run(experiment(world, scenario), policy, h, wrapper, seed=seed * len(worlds) + at, **options)
        for at, world in enumerate(worlds)
    ]
    means = {key: float(np.mean([each[key] for each in runs])) for key in runs[0]}
    return means | {"average_return_se": means["average_return_se"] / np.sqrt(len(runs))}


def _run(case: Experiment, policy: str, h: float, wrapper: str, **options: Any) -> dict[str, float]:
    test: PooledTest | None = PooledTest(case.z, case.baseline, with_prob=True)
    learner: Any = "fixed"
    if policy == "fixed":
        test = PooledTest(case.z, case.truth.baseline + 0.5 * case.truth.z @ case.truth.delta, with_prob=False)
    else:
        learner = LEARNERS[policy](case.truth, h)
    if wrapper == "none" and policy in ("bose", "linucb"):
        test = PooledTest(case.z, case.z, with_prob=False) if policy == "bose" else None
    study = {
        "trial": TRIAL,
        "context": {name: {"distribution": "normal"} for name in ("z1", "z2", "z3")},
        "effect": {"moderators": case.moderators, "coefficients": case.delta.tolist()},
        "outcome": {"sd": case.sd},
        "analysis": {"controls": case.controls},
        "secondary": {"martingale": {"variance": "martingale"}},
    }
    result = powerbandit.simulate(
        study,
        policy=learner,
        wrapper=drop_as_run if wrapper == "drop" else wrapper,
        environment=case.truth,
        collect=test,
        **options,
    )
    pooled = test.rejection_rate(result.collected) if test else np.nan
    alone = {name: rate if test else np.nan for name, rate in result.rejection_rates.items()}
    returns = {key: getattr(result, key) for key in ("average_return", "average_return_se", "regret", "clipped_regret")}
    return {
        "power": pooled,
        "type1_error": pooled,
        "cluster": alone["primary"],
        "martingale": alone["martingale"],
        **returns,
    }
