"""Expectations over a study's population, which the closed form and the policies' scales need."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.power import Target
from powerbandit.errors import InputError
from powerbandit.expectation.later_costs import with_later_costs
from powerbandit.expectation.noise import ArmNoise
from powerbandit.expectation.sums import ExpectedSums, sums_for
from powerbandit.expectation.walk import Block, Walk
from powerbandit.inference.collinear import redundancy, solve_scaled
from powerbandit.policies.base import Setting
from powerbandit.study.model import Model
from powerbandit.study.past import NO_LAG
from powerbandit.study.plausible import (
    CONTEXT_SDS,
    OUTCOME,
    OUTCOME_SDS,
    Ranges,
    context_ranges,
    declared_ranges,
    within,
)
from powerbandit.study.tables import Scenario
from powerbandit.world.world import PilotSample, World

FAR_LATENT = 6.0


@dataclass(frozen=True, eq=False)
class Population:
    """The planned world at even odds. τ is the chance that a decision is usable."""

    targets: tuple[Target, ...]
    imbalance: dict[str, float]
    """For each analysis, how far missing outcomes leave its arms with unlike rows: see `ExpectedSums.imbalance`."""
    arm_noise: dict[str, ArmNoise]
    """For each of the targets."""
    setting: Setting
    stand_in: float
    """The value of lag(outcome) where there is none: the expected first outcome."""
    residual_sd: float
    """What the primary test's controls leave of the outcome."""
    effect_moments: Floats
    """E[ZZ'] over the planned effect's own terms."""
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

    @property
    def stakes(self) -> Floats:
        return self.regret_rates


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
    sums = [sums_for(walk, analysis, 1 - 1 / model.arms) for analysis in model.analyses]
    _accumulate(walk, [sums])
    seen = _Overview(model, stand_in, (block for (block,) in walk))
    setting = with_later_costs(seen.setting(), world, stand_in)
    if not sums[0].left_untreated > 1e-20 * sums[0].weight * (
        setting.outcome_sd**2 + (setting.outcome_mean - model.sign * stand_in) ** 2
    ):
        raise InputError(
            "The controls leave no noise in the untreated outcome, so there is nothing to test. Check them, and that "
            "outcome.baseline is not at an end of its range."
        )
    for each in sums:
        each.check()
    return Population(
        targets=_targets(walk, sums),
        imbalance={each.analysis.name: each.imbalance for each in sums},
        arm_noise={name: each.arm_noise for each in sums for name in each.analysis.hypotheses},
        setting=setting,
        stand_in=stand_in,
        residual_sd=float(np.sqrt(sums[0].left_untreated / sums[0].weight)),
        effect_moments=seen.effect_gram / seen.effect_weight,
        weights=seen.weights,
        regret_rates=seen.regret_rates,
        signal=seen.signal,
        mean_effects=seen.effects / seen.weights,
        average_effects=seen.effects.sum(axis=1) / seen.weights.sum(),
        average_gains=seen.gains / seen.weights.sum(),
        one_sign=len(seen.signs) == 1 and not model.study.effect.between_sd,
        usable=float(sums[0].weight),
        plausible=declared_ranges(model.study, seen.ranges(setting, pilot)),
        implausible={name: float(total / seen.weights.sum()) for name, total in seen.outside.items()},
    )


class _Overview:
    """What a learner can expect, and the sizes of the effect and of the outcome."""

    def __init__(self, model: Model, stand_in: float, blocks: Iterable[Block]) -> None:
        q, p, treatments = model.controls.width, model.moderators.width, model.arms - 1
        self.model, self.stand_in, self.declared = model, stand_in, declared_ranges(model.study)
        self.bb, self.by, self.zz, self.ze = (
            np.zeros((q, q)),
            np.zeros(q),
            np.zeros((p, p)),
            np.zeros((p, treatments + 1)),
        )
        self.b, self.outcome, self.learned = np.zeros(q), np.zeros(3), np.zeros(3)
        self.regret_rates, self.signal, self.weights = np.zeros((3, model.decisions))
        self.effects, self.gains = np.zeros((treatments, model.decisions)), np.zeros(treatments)
        self.signs, self.outside = set[bool](), dict.fromkeys(self.declared, 0.0)
        self.effect_gram, self.effect_weight = np.zeros((model.effect.width,) * 2), 0.0
        self.least, self.most, self.sd = np.inf, -np.inf, 0.0
        for block in blocks:
            self._add(block)

    def _add(self, block: Block) -> None:
        model, weight, at = self.model, block.weight, block.decisions
        cost = np.broadcast_to(model.cost(block.values), len(weight))
        if not np.isfinite(cost).all():
            raise InputError("effect.cost is not always a finite number. Check its arithmetic.")
        b, z = block.matrix(model.controls), block.matrix(model.moderators)
        own = weight * (1 - block.values[NO_LAG]) if model.moderators.lagged else weight
        centred = block.baseline + block.foreseen[0] - self.stand_in
        powers = np.array([np.ones(len(weight)), centred, centred**2 + block.variance[0]])
        self.outcome, self.learned = self.outcome + powers @ weight, self.learned + powers @ own
        self.bb, self.by, self.b = self.bb + (b * own) @ b.T, self.by + b @ (own * centred), self.b + b @ own
        self.zz, self.ze = self.zz + (z * own) @ z.T, self.ze + (z * own) @ np.vstack([block.effects, cost]).T

        terms, known = (
            block.matrix(model.effect),
            weight * (1 - block.values[NO_LAG]) if model.effect.lagged else weight,
        )
        self.effect_gram, self.effect_weight = (
            self.effect_gram + (terms * known) @ terms.T,
            self.effect_weight + known.sum(),
        )
        gains = model.sign * block.effects - cost
        self.regret_rates[at] = block.by_decision(weight * abs(gains[0])).sum(axis=-1)
        self.signal[at] = block.by_decision(weight * (block.effects**2).sum(axis=0)).sum(axis=-1)
        self.weights[at] = block.by_decision(weight + 1e-300).sum(axis=-1)
        self.effects[:, at] = block.by_decision((weight + 1e-300) * block.effects).sum(axis=-1)
        self.gains, self.signs = (
            self.gains + gains @ weight,
            self.signs | {bool(gains.min() > 0), bool(gains.max() > 0)},
        )
        self.least = min(self.least, block.baseline.min(), (block.baseline + block.effects).min())
        self.most = max(self.most, block.baseline.max(), (block.baseline + block.effects).max())
        self.sd = max(self.sd, block.sd.max())
        for name in self.outside:
            value = block.baseline if name == OUTCOME else block.values[name]
            self.outside[name] += np.sum(weight * (1 - within(self.declared, name, value)))

    def setting(self) -> Setting:
        model, study, (_, mean, square), total = (
            self.model,
            self.model.study,
            self.outcome / self.outcome[0],
            self.learned[0],
        )
        for role, gram, terms in (("moderators", self.zz, model.moderators), ("controls", self.bb, model.controls)):
            if fault := redundancy(gram, terms.names):
                raise InputError(f"Among the {role} that the policy sees, {fault}. Remove one term.")
        *effects, costs = solve_scaled(self.zz, self.ze).T
        as_stated = model.moderators.names == model.effect.names and not model.ratio
        level, gamma = solve_scaled(self.bb, self.b) * self.stand_in, solve_scaled(self.bb, self.by)
        offset = (
            self.stand_in**2 * total
            - self.stand_in * self.b @ level
            + 2 * (self.stand_in * self.learned[1] - self.by @ level)
        )
        spanned = abs(total - self.b @ solve_scaled(self.bb, self.b)) < 1e-9 * total  # the controls hold a constant
        left = self.learned[2] - self.by @ gamma + (0.0 if spanned else offset)
        return Setting(
            decisions=model.decisions,
            arms=model.arms,
            coefficients=model.sign * (model.coefficients if as_stated else np.array(effects)),
            moderator_moments=self.zz / total,
            control_moments=self.bb / total,
            outcome_mean=float(model.sign * (self.stand_in + mean)),
            outcome_sd=float(np.sqrt(max(square - mean**2, 0.0))),
            noise_sd=float(np.sqrt(max(left / total, 1e-12 * square))),
            between_sd=study.effect.between_sd * (float(self.stand_in + mean) if model.ratio else 1.0),
            habituation_levels=study.habituation.levels if study.habituation else 1,
            costs=costs if costs.any() else 0.0,
        )

    def ranges(self, setting: Setting, pilot: PilotSample | None) -> Ranges:
        """Limits so wide that the planned world all but never passes them."""
        outcome, mean, ranges = (
            self.model.outcome,
            self.model.sign * setting.outcome_mean,
            context_ranges(self.model.study),
        )
        far = max(FAR_LATENT, float(abs(pilot.noise).max()) if pilot else 0.0)
        means, latents = np.array([[self.least], [self.most]]), np.array([-far, far])
        reach = max(
            OUTCOME_SDS * setting.outcome_sd, 2 * float(abs(outcome.draw(means, self.sd, latents) - mean).max())
        )
        if outcome.range[1] == np.inf:
            ranges[OUTCOME] = mean - reach, mean + reach
        for name, table in pilot.context.items() if pilot else ():
            if name not in self.model.levels:
                own: Any = max(CONTEXT_SDS * table.std(), 2 * abs(table - table.mean()).max())
                ranges[name] = float(table.mean() - own), float(table.mean() + own)
        return ranges
