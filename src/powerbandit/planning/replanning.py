"""Writing down a study's rule for solving its bounds again: what the plan expects of each decision."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import CAUTION, DRIFT_SD, Replanning, ladder
from powerbandit.design.solvers import LOWER, UPPER, Case, Check, Solver
from powerbandit.errors import InputError
from powerbandit.expectation.population import Population, planned_world
from powerbandit.expectation.walk import Block, Walk
from powerbandit.inference.collinear import solve_scaled
from powerbandit.planning.solving import limits_of
from powerbandit.study.model import Model
from powerbandit.world.cohort import retention
from powerbandit.world.world import PilotSample

LEAST_FLOOR = 0.05
"""A review widens a planned floor to no less than this, nor than half of itself."""


def replanning_rule(
    model: Model,
    pilot: PilotSample | None,
    population: Population,
    solver: Solver,
    bounds: Bounds,
    needs: Mapping[Check, float] | None,
    may_widen: bool,
) -> Replanning:
    if bounds.scheduled:
        raise InputError("Bounds cannot both follow a schedule and be solved again. Remove bounds.replan_days.")
    floors, staying, cases = bounds.floors[0], retention(model), solver.cases(bounds)
    checks = {
        name: min((check for check in cases if check.test == name), key=lambda check: cases[check].noncentrality)
        for name, _ in cases
    }
    rate = {LOWER: bounds.pi_min, UPPER: bounds.pi_max}.get(next(iter(checks.values())).side, 1 - 1 / model.arms)
    usable, mean, variance = _outcomes(Walk(planned_world(model, pilot), [rate], population.stand_in, 2**18), floors)
    widest = np.maximum(np.minimum(floors, np.maximum(floors / 2, LEAST_FLOOR).round(3)), limits_of(model))
    rungs = ladder([widest if may_widen else floors, floors, solver.narrowest.floors[0]])
    worth = [_worth(cases[check], bounds) for check in checks.values()]
    counted = np.where(usable > 1e-12, usable, np.inf)
    rule = Replanning(
        days=model.study.bounds.replan_days or 0,
        ladder=rungs,
        efficiency=np.transpose([_worst_case(solver, rung) for rung in rungs] / _worst_case(solver, floors)),
        needed=np.zeros(0),
        signal=np.array([test.signal for test in worth]) / counted,
        charge=np.array([test.charge for test in worth]) / counted,
        personal=np.array([test.personal for test in worth]),
        usable=usable / staying,
        mean=mean,
        variance=variance,
        hazard=float(1 - staying[min(1, len(staying) - 1)]),
        relative=model.ratio,
        drift_sd=DRIFT_SD,
        caution=CAUTION,
        planned_rung=int(abs(rungs - floors).sum(axis=1).argmin()),
    )
    count = model.participants
    if needs is None:  # the test that binds keeps what it has, and the others as much for what they need
        wanted = {check: case.target.needed(count) / case.noncentrality for check, case in cases.items()}
        wanted = {check: share / max(wanted.values()) for check, share in wanted.items()}
    else:
        wanted = {check: needs[check] / case.noncentrality for check, case in cases.items()}
    shares = [min(1.0, max(share for check, share in wanted.items() if check.test == name)) for name in checks]
    return replace(
        rule, needed=shares * rule.noncentrality(count * usable[None], np.ones((len(checks), 1)), count)[0, :, 0]
    )


class _Worth(NamedTuple):
    """One participant's parts of the combination of scores that carries a test's noncentrality."""

    signal: Floats
    """Of its mean, at each decision."""
    charge: Floats
    """Of its variance, at each decision."""
    personal: float


def _worth(case: Case, bounds: Bounds) -> _Worth:
    target = case.target
    weighted_noise = case.policy.weighted_noise(target, bounds.floors)
    covariance = target.covariance(weighted_noise)
    direction, loadings = target.direction(covariance), target.loadings(covariance)
    loads = target.loads(loadings)
    prices = np.einsum("ai,aij,aj->a", loadings, weighted_noise, loadings) / (loads.sum(axis=1) + 1e-300)
    effects = target.effects.reshape(target.arms - 1, -1)
    signal = np.einsum("ai,atij,aj->t", loadings[1:], target.moments, effects)
    return _Worth(signal, prices @ loads, float(direction @ target.between_people @ direction))


def _worst_case(solver: Solver, floors: Floats) -> Floats:
    """Each test's noncentrality in the worst case at these floors, were there no personal effects."""
    bounds, least = Bounds(floors[None]), dict[str, float]()
    for check, (target, policy, each) in solver.cases(bounds).items():
        if target.personal.any():
            each = policy.noncentrality(replace(target, personal=0 * target.personal), bounds.floors)
        least[check.test] = min(least.get(check.test, np.inf), max(each, 1e-12))
    return np.array(list(least.values()))


def _outcomes(walk: Walk, floors: Floats) -> tuple[Floats, Floats, Floats]:
    """At each decision, the chance that it counts, and the outcome's mean and residual variance if it does.

    Treatment is the clipped oracle's, which is what a learner tends to.
    """
    model = walk.world.model

    def moments(block: Block) -> tuple[Floats, Floats, Floats]:
        size = len(block.weight)
        gains = np.vstack([np.zeros(size), model.sign * block.effects - model.cost(block.values)])
        chances = floors[:, None] + (1 - floors.sum()) * (gains.argmax(axis=0) == np.arange(model.arms)[:, None])
        randomized = block.weight / (block.offered + 1e-300)
        chances = randomized * chances + (1 - randomized) * np.eye(model.arms)[:, :1]
        means = block.baseline + block.foreseen + np.vstack([np.zeros(size), block.effects])
        mean = (chances * means).sum(axis=0)
        return (
            model.blind_controls(block.values, size),
            mean,
            (chances * ((means - mean) ** 2 + block.variance)).sum(axis=0),
        )

    gram, right = np.zeros((model.blind_width,) * 2), np.zeros(model.blind_width)
    for (block,) in walk:
        b, mean, _ = moments(block)
        gram, right = gram + (b * block.offered) @ b.T, right + b @ (block.offered * mean)
    gamma, sums = solve_scaled(gram, right), np.zeros((3, model.decisions))
    for (block,) in walk:
        b, mean, variance = moments(block)
        rows = np.array([np.ones(len(mean)), mean, (mean - gamma @ b) ** 2 + variance])
        sums[:, block.decisions] = block.by_decision((block.offered + 1e-300) * rows).sum(axis=-1)
    return sums[0], sums[1] / sums[0], sums[2] / sums[0]
