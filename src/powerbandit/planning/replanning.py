"""Writing down a study's rule for solving its bounds again: what the plan expects of each decision."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning, ladder
from powerbandit.design.solvers import LOWER, UPPER, Check, Solver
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
    floors, each, staying = bounds.floors[0], solver.noncentralities(bounds), retention(model)
    targets = solver.targets(bounds)
    checks = {name: min((own for own in each if own.test == name), key=each.__getitem__) for name, _ in each}
    rate = {LOWER: bounds.pi_min, UPPER: bounds.pi_max}.get(next(iter(checks.values())).side, 1 - 1 / model.arms)
    usable, mean, variance = _outcomes(Walk(planned_world(model, pilot), [rate], population.stand_in, 2**18), floors)
    widest = np.maximum(np.minimum(floors, np.maximum(floors / 2, LEAST_FLOOR).round(3)), limits_of(model))
    rungs = ladder([widest if may_widen else floors, floors, solver.narrowest.floors[0]])
    tables, personal = [], []
    for check in checks.values():
        target = targets[check]
        treated, control = floors[target.arm], floors[0]
        if model.arms == 2:  # the bound that this check is at, or else the worse
            ends = {LOWER: [bounds.pi_min], UPPER: [bounds.pi_max]}.get(check.side, [bounds.pi_min, bounds.pi_max])
            treated = min((target.noncentrality(end, 1 - end), end) for end in ends)[1]
            control = 1 - treated
        v = solve_scaled(target.information, target.direction(treated, control))
        own = np.array(
            [target.moments @ target.effects @ v, (target.treated / treated + target.control / control) @ v @ v]
        )
        tables.append(np.divide(own, usable, out=np.zeros_like(own), where=usable > 1e-12))
        personal.append(v @ target.personal @ v)
    signal, charge = np.transpose(tables, (1, 0, 2))
    rule = Replanning(
        days=model.study.bounds.replan_days or 0,
        ladder=rungs,
        efficiency=np.transpose([_worst_case(solver, rung) for rung in rungs] / _worst_case(solver, floors)),
        needed=np.zeros(0),
        signal=signal,
        charge=charge,
        personal=np.array(personal),
        usable=usable / staying,
        mean=mean,
        variance=variance,
        hazard=float(1 - staying[min(1, len(staying) - 1)]),
        relative=model.ratio,
    )
    count = model.participants
    wanted = {own: 1.0 if needs is None else needs[own] / each[own] for own in each}
    if needs is None:  # the test that binds keeps what it has, and the others as much for what they need
        wanted = {own: targets[own].needed(count) / each[own] for own in each}
        wanted = {own: share / max(wanted.values()) for own, share in wanted.items()}
    shares = [min(1.0, max(share for own, share in wanted.items() if own.test == name)) for name in checks]
    return replace(
        rule, needed=shares * rule.noncentrality(count * usable[None], np.ones((len(checks), 1)), count)[0, :, 0]
    )


def _worst_case(solver: Solver, floors: Floats) -> Any:
    """Each test's noncentrality with every probability on the worse bound, were there no personal effects."""
    bounds, found = Bounds(floors[None]), dict[str, float]()
    for check, target in solver.targets(bounds).items():
        rate = {LOWER: bounds.pi_min, UPPER: bounds.pi_max}.get(check.side)
        plain = replace(target, personal=0 * target.personal)
        each = bounds.worst_case(plain) if rate is None else plain.noncentrality(rate, 1 - rate)
        found[check.test] = min(found.get(check.test, np.inf), max(each, 1e-12))
    return np.array(list(found.values()))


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
