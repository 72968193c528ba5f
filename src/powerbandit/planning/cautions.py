"""What a study's author should be told before anything is simulated."""

import numpy as np

from powerbandit.expectation.population import Population
from powerbandit.expectation.walk import Walk
from powerbandit.study.model import Model
from powerbandit.study.plausible import OUTCOME, within
from powerbandit.world.world import World


def serious_warnings(model: Model, population: Population) -> list[str]:
    """Those that can make the trial harm its participants, or its test invalid."""
    study, found = model.study, []
    if "better" not in study.outcome.given() and (population.average_effects < 0).all() and _clearly(population):
        found.append(
            "On average the planned effect lowers the outcome, and higher is taken to be better, so the learner will "
            'tend to withhold treatment. If lower is better, set outcome.better = "lower". If not, set it to "higher".'
        )
    for analysis in () if study.analysis.exact else model.analyses:
        found += analysis.variance.cautions(model.participants, study.effect.between_sd > 0)
    for name, share in population.implausible.items():
        if share > 0.01:
            subject = "outcome's mean" if name == OUTCOME else f"context '{name}'"
            found.append(
                f"The planned {subject} is outside its own min and max at {share:.0%} of decisions. The learner is "
                "kept from such values; they are not cut off. Widen the range, or change the distribution."
            )
    return list(dict.fromkeys(found))


def _clearly(population: Population) -> bool:
    """Whether the average effect is more than rounding, as it is not where effects of both signs cancel."""
    return bool((population.average_effects**2).min() > 1e-6 * population.signal.sum() / population.usable)


def routine_warnings(model: Model, population: Population) -> list[str]:
    study, found = model.study, list(model.warnings)
    if model.tests_the_past and study.effect.between_sd:
        found.append(
            "Effects differ between participants, and a tested moderator follows from their past, so it comes to tell "
            "who benefits. Its test can then reject though the mean effect is zero. A plan's Type 1 error is for a "
            "treatment that has no effect on anyone."
        )
    if (study.bounds.replan_days or 0) >= study.trial.days + study.trial.entry_days:
        found.append("bounds.replan_days is as long as the trial, so the bounds are never solved again.")
    if (study.policy.update_days or 0) >= study.trial.days + study.trial.entry_days:
        found.append("policy.update_days is as long as the trial, so the learner never takes in an outcome.")
    if study.effect.cost and population.one_sign and (population.average_gains <= 0).all():
        found.append(
            "Net of its cost, the planned treatment never helps, so the learner will give as little as it may."
        )
    return found


def truth_warnings(world: World, population: Population) -> list[str]:
    """Where a simulated truth is not quite what was asked for, or is far from anything that the plan expects."""
    (low, high), counts, found = world.outcome.range, np.zeros(3), []
    for (block,) in Walk(world, [0.5], population.stand_in, most=2**14):
        means = np.vstack([block.baseline, block.baseline + block.effects])
        cut = ((means < low + 1e-12) | (means > high - 1e-12)).any(axis=0)
        strange = 1 - within(population.plausible, OUTCOME, block.baseline)
        counts += [np.sum(block.weight * own) for own in (1, cut, strange)]
    clipped, implausible = counts[1:] / max(counts[0], 1e-300)
    if clipped > 0.25:
        found.append(f"At {clipped:.0%} of decisions the true mean is cut off at an end of the outcome's range.")
    if implausible > 0.01:
        found.append(
            f"At {implausible:.0%} of decisions the true mean is outside the plan's plausible range, so the learner "
            "does not see the outcome. Set outcome.min and outcome.max to widen it."
        )
    return found
