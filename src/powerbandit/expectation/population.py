"""Expectations over a study's population, which the closed form and the policies' scales need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.power import Target
from powerbandit.errors import InputError
from powerbandit.expectation.extents import EffectSums, Extremes
from powerbandit.expectation.later_costs import with_later_costs
from powerbandit.expectation.learner_sums import LearnerSums
from powerbandit.expectation.noise import ArmNoise
from powerbandit.expectation.sums import ExpectedSums, sums_for
from powerbandit.expectation.walk import Block, Walk
from powerbandit.policies.base import Setting
from powerbandit.study.model import Model
from powerbandit.study.plausible import (
    Ranges,
)
from powerbandit.study.tables import Scenario
from powerbandit.world.world import PilotSample, World


@dataclass(frozen=True, eq=False)
class Population:
    """The planned world at even odds. τ is the chance that a decision is usable."""

    targets: tuple[Target, ...]
    imbalance: dict[str, float]
    """For each analysis, how far missing outcomes leave its arms with unlike rows: see `ExpectedSums.imbalance`."""
    missing_bias: dict[str, float]
    """For each analysis, what that does to its tests: see `ExpectedSums.bias`."""
    arm_noise: dict[str, ArmNoise]
    """For each of the targets."""
    setting: Setting
    stand_in: float
    """The value of lag(outcome) where there is none: the expected first outcome."""
    residual_sd: float
    """What the primary test's controls leave of the outcome."""
    effect_moments: Floats
    """E[ZZ'] over the planned effect's own terms."""
    tested_part: tuple[Floats, Floats]
    """The projection of the effect's coefficients on the primary analysis's moderators, and E[ZZ'] over those."""
    weights: Floats
    """τ at each decision."""
    regret_rates: Floats
    """τ E|gain| at each decision: the regret for each unit of π_min. A gain is the signed effect less its cost."""
    signal: Floats
    """τ E[effect²] at each decision, summed over the treatments."""
    mean_effects: Floats
    """(treatments, decisions), in the outcome's units."""
    average_effects: Floats
    """Each treatment's, over all usable decisions."""
    average_gains: Floats
    one_sign: bool
    """Whether the gain never changes sign."""
    usable: float
    """The decisions that a participant is expected to give the test."""
    plausible: Ranges
    implausible: dict[str, float]
    """For each context with a declared range, and for the mean outcome, the planned share that is outside it."""


def planned_world(model: Model, pilot: PilotSample | None) -> World:
    return World(model, pilot, Scenario(between_sd=0.0), strict=True)


def stand_in_of(world: World) -> float:
    low, high = world.outcome.range
    return Walk(world, [0.5], (low + high) / 2 if high < np.inf else 1.0).first_baseline()


def targets_at(walk: Walk, rates: Sequence[float]) -> list[tuple[Target, ...]]:
    """The tests' expected sums at each rate of treatment. The walk has the same rates, or one that serves for all."""
    model = walk.world.model
    by_rate = [[sums_for(walk, analysis, rate) for analysis in model.analyses] for rate in rates]
    _accumulate(walk, by_rate)
    return [_targets(walk, analyses) for analyses in by_rate]


def _targets(walk: Walk, analyses: list[ExpectedSums]) -> tuple[Target, ...]:
    left_out = 0.0 if walk.world.between_sd else walk.world.model.study.effect.between_sd
    return tuple(target for sums in analyses for target in sums.targets(left_out))


def _accumulate(walk: Walk, by_rate: list[list[ExpectedSums]]) -> None:
    def pairs() -> Iterator[tuple[ExpectedSums, Block]]:
        for blocks in walk:
            yield from ((sums, blocks[at % len(blocks)]) for at, analyses in enumerate(by_rate) for sums in analyses)

    for sums, block in pairs():
        sums.project(block)
    for sums in chain(*by_rate):
        sums.solve()
    for sums, block in pairs():
        sums.remainder(block)


def population_of(model: Model, pilot: PilotSample | None) -> Population:
    world = planned_world(model, pilot)
    stand_in = stand_in_of(world)
    walk = Walk(world, [1 - 1 / model.arms], stand_in)
    analyses = [sums_for(walk, analysis, 1 - 1 / model.arms) for analysis in model.analyses]
    _accumulate(walk, [analyses])
    learner, effect, extremes = LearnerSums(model, stand_in), EffectSums(model), Extremes(model)
    for (block,) in walk:
        learner.add(block)
        effect.add(block)
        extremes.add(block)
    setting, primary, usable = with_later_costs(learner.setting(), world, stand_in), analyses[0], effect.weights.sum()
    outcome_square = setting.outcome_sd**2 + (setting.outcome_mean - model.sign * stand_in) ** 2
    if not primary.left_untreated > 1e-20 * primary.weight * outcome_square:
        raise InputError(
            "The controls leave no noise in the untreated outcome, so there is nothing to test. Check them, and that "
            "outcome.baseline is not at an end of its range."
        )
    for sums in analyses:
        sums.check()
    return Population(
        targets=_targets(walk, analyses),
        imbalance={sums.analysis.name: sums.imbalance for sums in analyses},
        missing_bias={sums.analysis.name: sums.bias() for sums in analyses},
        arm_noise={name: sums.arm_noise for sums in analyses for name in sums.analysis.hypotheses},
        setting=setting,
        stand_in=stand_in,
        residual_sd=float(np.sqrt(primary.left_untreated / primary.weight)),
        effect_moments=effect.gram / effect.gram_weight,
        tested_part=effect.tested_part(),
        weights=effect.weights,
        regret_rates=effect.regret_rates,
        signal=effect.signal,
        mean_effects=effect.effects / effect.weights,
        average_effects=effect.effects.sum(axis=1) / usable,
        average_gains=effect.gains / usable,
        one_sign=len(effect.gain_signs) == 1 and not model.study.effect.between_sd,
        usable=float(primary.weight),
        plausible=extremes.plausible(setting, pilot),
        implausible={name: float(total / usable) for name, total in extremes.outside.items()},
    )
