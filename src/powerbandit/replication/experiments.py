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


def experiment(environment: str, scenario: str) -> Experiment:
    world = ENVIRONMENTS[environment]()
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


def _study(moderators: str, coefficients: list[float], sd: float, **tables: Any) -> dict[str, Any]:
    contexts = {name: {"distribution": "normal"} for name in ("z1", "z2", "z3")}
    effect = {"moderators": moderators, "coefficients": coefficients}
    return {"trial": TRIAL, "context": contexts, "effect": effect, "outcome": {"sd": sd}, **tables}


def paper_bound(case: Experiment) -> float:
    """Theorem 2 depends on Z only through p and Σ(Z'δ)², so standard normal moderators with that sum give the bound."""
    p = len(case.delta)
    power = min(0.8, 1 - float(special.chndtr(special.chdtri(p, 0.05), p, GRID_END)))
    moderators = " + ".join(["0", *(f"z{at + 1}" for at in range(p))])
    coefficients = [float(np.sqrt(np.mean((case.z @ case.delta) ** 2))), *[0.0] * (p - 1)]
    analysis = {"variance": "martingale", "power": power}
    bound = powerbandit.closed_form(_study(moderators, coefficients, float(np.sqrt(case.variance)), analysis=analysis)).pi_min
    assert bound is not None
    return bound


def run(environment: str, policy: str, wrapper: str, scenario: str, **options: Any) -> dict[str, float]:
    """The paper's measures, and beside them the rejection rates of trials that are each tested alone."""
    case = experiment(environment, scenario)
    test: PooledTest | None = PooledTest(case.z, case.baseline, "prob")
    learner: Any = "fixed"
    if policy == "fixed":
        test = PooledTest(case.z, case.truth.baseline + 0.5 * case.truth.z @ case.truth.delta, "none")
    else:
        learner = LEARNERS[policy](case.truth, HYPERPARAMETERS[policy][environment])
    if wrapper == "none" and policy in ("bose", "linucb"):
        test = PooledTest(case.z, case.baseline, "one") if policy == "bose" else None
    analyses = {"analysis": {"controls": case.controls}, "secondary": {"martingale": {"variance": "martingale"}}}
    result = powerbandit.simulate(
        _study(case.moderators, case.delta.tolist(), float(np.sqrt(case.variance)), **analyses),
        pi_min=paper_bound(case),
        policy=learner,
        wrapper=drop_as_run if wrapper == "drop" else wrapper,
        environment=case.truth,
        collect=test,
        **options,
    )
    pooled = test.rejection_rate(result.collected) if test else np.nan
    alone = {name: rate if test else np.nan for name, rate in result.rejection_rates.items()}
    returns = {key: getattr(result, key) for key in ("average_return", "average_return_se", "regret", "clipped_regret")}
    return {"power": pooled, "type1_error": pooled, "cluster": alone["primary"], "martingale": alone["martingale"], **returns}
