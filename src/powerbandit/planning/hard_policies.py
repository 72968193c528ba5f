"""The closed form's worst policies, as preferences that a simulated oracle can follow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from powerbandit.arrays import Array, ArrayLike, Floats
from powerbandit.compiler.batch import lookup
from powerbandit.design.bounds import Bounds
from powerbandit.design.power import split_evenly
from powerbandit.design.solvers import Case
from powerbandit.design.worst_case import NOTICEABLE, Favour, MixedRule, Noisiest, reliefs
from powerbandit.expectation.noise import ArmNoise
from powerbandit.expectation.population import Population
from powerbandit.expectation.walk import recorded_by_arm
from powerbandit.policies.forms import effect_rows
from powerbandit.policies.ridge import dot
from powerbandit.simulation.job import Preference
from powerbandit.study.expression import Values
from powerbandit.study.model import Model, PlannedAnalysis
from powerbandit.study.terms import INDEX
from powerbandit.world.environment import Situation
from powerbandit.world.world import Truth

NOISIEST, ALTERNATING = "Always the noisier bound", "Alternating between the bounds"
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False)
class RulesInTurn:
    """A `Preference` for the arm that a `MixedRule` favours."""

    rules: tuple[Favour | Noisiest, ...]
    turns: Floats
    """Which of the rules is followed at each decision."""
    analysis: PlannedAnalysis
    arm_noise: ArmNoise

    def __call__(self, values: Values, situation: Situation, floors: Array) -> Sequence[ArrayLike]:
        assert isinstance(situation, Truth)
        turn, scores = lookup(self.turns, values[INDEX]), [0.0 * floor for floor in floors[1:]]
        for place, rule in enumerate(self.rules):
            control, *treated = self._scores(rule, values, situation, floors)
            scores = [np.where(turn == place, new - control, old) for new, old in zip(treated, scores, strict=True)]
        return scores

    def _scores(self, rule: Favour | Noisiest, values: Values, situation: Truth, floors: Array) -> list[ArrayLike]:
        arms = len(floors)
        if isinstance(rule, Favour):
            return [float(arm == rule.arm) for arm in range(arms)]
        moderators, recorded = self.analysis.moderators.rows(values), recorded_by_arm(situation)
        means = [situation.baseline + effect for effect in (0.0, *effect_rows(situation.effect, arms, floors.shape[1]))]
        noise = self.arm_noise(
            self.analysis.controls.rows(values), moderators, means, situation.sd, recorded * (arms // len(recorded))
        )
        loads = [np.square(dot(row, moderators)) * square for row, square in zip(rule.loadings, noise, strict=True)]
        return [-relief for relief in reliefs(loads, list(floors))]


def hard_policies(
    model: Model, population: Population, cases: Mapping[str, Case], bounds: Bounds
) -> dict[str, Preference]:
    """By name, the policies that can leave less power than any that favours one arm throughout. Most studies have none.

    `cases` are the tests' worst at these bounds. Under a cooldown or a daily maximum, a policy that visits both bounds
    can be worse than either: one takes decisions away, and the other makes those that are left noisy.
    """
    analyses = {name: analysis for analysis in model.analyses for name in analysis.hypotheses}

    def preference(policy: MixedRule, test: str) -> Preference:
        turns = np.searchsorted(np.cumsum(policy.shares)[:-1], np.arange(1, model.decisions + 1) * _GOLDEN % 1)
        return RulesInTurn(policy.rules, turns.astype(float), analyses[test], population.arm_noise[test])

    policies = {}
    for test, (target, policy, noncentrality) in cases.items():
        if len(policy.rules) > 1 or isinstance(policy.rules[0], Noisiest):
            held = (MixedRule.of(Favour(arm)).noncentrality(target, bounds.floors) for arm in range(model.arms))
            if model.past.has_rules or noncentrality < (1 - NOTICEABLE) * min(held):
                policies[NOISIEST if len(cases) == 1 else f"{NOISIEST} for {test}"] = preference(policy, test)
    if model.past.has_rules:
        everyone = MixedRule(tuple(map(Favour, range(model.arms))), split_evenly(0.5, model.arms))
        policies[ALTERNATING] = preference(everyone, next(iter(cases)))
    return policies
