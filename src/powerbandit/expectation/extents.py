"""How large the planned effect is at each decision, and how far the outcome and the contexts can plausibly go."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.expectation.walk import Block
from powerbandit.inference.collinear import solve_scaled
from powerbandit.policies.base import Setting
from powerbandit.study.model import Model
from powerbandit.study.plausible import (
    CONTEXT_SDS,
    OUTCOME,
    OUTCOME_SDS,
    Ranges,
    context_ranges,
    declared_ranges,
    within,
)
from powerbandit.world.world import PilotSample

FAR_LATENT = 6.0


class EffectSums:
    """Sums over blocks, for the fields of `Population` that have the same names."""

    def __init__(self, model: Model) -> None:
        self.model, treatments = model, model.arms - 1
        self.regret_rates, self.signal, self.weights = np.zeros((3, model.decisions))
        self.effects, self.gains = np.zeros((treatments, model.decisions)), np.zeros(treatments)
        self.gain_signs = set[bool]()
        self.gram, self.gram_weight = np.zeros((model.effect.width,) * 2), 0.0
        tested = model.analyses[0].moderators.width
        self._tested_gram, self._crossed = np.zeros((tested, tested)), np.zeros((tested, model.effect.width))

    def add(self, block: Block) -> None:
        model, weight, decisions = self.model, block.weight, block.decisions
        terms, known = block.matrix(model.effect), block.weight_for(model.effect)
        self.gram += (terms * known) @ terms.T
        self.gram_weight += known.sum()
        tested = block.matrix(model.analyses[0].moderators)
        weighted = tested * block.weight_for(model.analyses[0].moderators)
        self._tested_gram += weighted @ tested.T
        self._crossed += weighted @ terms.T
        gains = model.sign * block.effects - block.cost(model)
        self.regret_rates[decisions] = block.by_decision(weight * abs(gains[0])).sum(axis=-1)
        self.signal[decisions] = block.by_decision(weight * (block.effects**2).sum(axis=0)).sum(axis=-1)
        self.weights[decisions] = block.by_decision(weight + 1e-300).sum(axis=-1)
        self.effects[:, decisions] = block.by_decision((weight + 1e-300) * block.effects).sum(axis=-1)
        self.gains += gains @ weight
        self.gain_signs |= {bool(gains.min() > 0), bool(gains.max() > 0)}

    def tested_part(self) -> tuple[Floats, Floats]:
        """Where the analysis has more terms than the effect, the effect's own stand for them."""
        if len(self._tested_gram) > len(self.gram):
            return np.eye(len(self.gram)), self.gram / self.gram_weight
        return solve_scaled(self._tested_gram, self._crossed), self._tested_gram / self.gram_weight


class Extremes:
    """The least and greatest mean outcome in the blocks, and their weight outside each declared range."""

    def __init__(self, model: Model) -> None:
        self.model, self.declared = model, declared_ranges(model.study)
        self.least, self.most, self.sd = np.inf, -np.inf, 0.0
        self.outside = dict.fromkeys(self.declared, 0.0)

    def add(self, block: Block) -> None:
        treated = block.baseline + block.effects
        self.least = min(self.least, block.baseline.min(), treated.min())
        self.most = max(self.most, block.baseline.max(), treated.max())
        self.sd = max(self.sd, block.sd.max())
        for name in self.outside:
            value = block.baseline if name == OUTCOME else block.values[name]
            self.outside[name] += np.sum(block.weight * (1 - within(self.declared, name, value)))

    def plausible(self, setting: Setting, pilot: PilotSample | None) -> Ranges:
        """The declared ranges, or else limits so wide that the planned world all but never passes them."""
        model, ranges = self.model, context_ranges(self.model.study)
        if model.outcome.range[1] == np.inf:
            mean = model.sign * setting.outcome_mean
            far = max(FAR_LATENT, float(abs(pilot.noise).max()) if pilot else 0.0)
            furthest = model.outcome.draw(np.array([[self.least], [self.most]]), self.sd, np.array([-far, far]))
            reach = max(OUTCOME_SDS * setting.outcome_sd, 2 * float(np.abs(furthest - mean).max()))
            ranges[OUTCOME] = mean - reach, mean + reach
        for name, table in pilot.context.items() if pilot else ():
            if name not in model.levels:
                centre = float(table.mean())
                reach = max(CONTEXT_SDS * float(table.std()), 2 * float(abs(table - centre).max()))
                ranges[name] = centre - reach, centre + reach
        return declared_ranges(model.study, ranges)
