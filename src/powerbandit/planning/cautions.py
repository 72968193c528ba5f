"""What a study's author should be told before anything is simulated."""

import numpy as np

from powerbandit.expectation.population import Population
from powerbandit.expectation.walk import Walk
from powerbandit.study.model import Model
from powerbandit.study.plausible import OUTCOME, within
from powerbandit.world.world import World

TOLERATED_IMBALANCE = 0.02
"""Of the weighted share of decisions that count, as a standard deviation over the arms."""
TOLERATED_BIAS = 0.2
"""In standard errors. It costs about 6 points of power. In a large trial, a slight imbalance gives more."""


def serious_warnings(model: Model, population: Population) -> list[str]:
    """Those that can make the trial harm its participants, or its test invalid."""
    study, warnings = model.study, []
    if "better" not in study.outcome.given() and (population.average_effects < 0).all() and _clearly(population):
        warnings.append(
            "On average the planned effect lowers the outcome, and higher is taken to be better, so the learner will "
            'tend to withhold treatment. If lower is better, set outcome.better = "lower". If not, set it to "higher".'
        )
    for analysis in () if study.analysis.exact else model.analyses:
        warnings += analysis.variance.cautions(model.participants, study.effect.between_sd > 0)
    warnings += missing_warnings(model, population)
    for name, share in population.implausible.items():
        if share > 0.01:
            subject = "outcome's mean" if name == OUTCOME else f"context '{name}'"
            warnings.append(
                f"The planned {subject} is outside its own min and max at {share:.0%} of decisions. The learner is "
                "kept from such values; they are not cut off. Widen the range, or change the distribution."
            )
    return list(dict.fromkeys(warnings))


def missing_warnings(model: Model, population: Population) -> list[str]:
    """Where the chance that an outcome is recorded depends on the action, and an analysis does not undo that."""
    warnings = []
    for analysis in model.analyses:
        imbalance = population.imbalance[analysis.name]
        bias = np.sqrt(model.participants * population.missing_bias[analysis.name])
        key = "analysis.missing_model" if analysis.name == "primary" else f"secondary.{analysis.name}.missing_model"
        if analysis.missing_model is None and imbalance > 1e-9:
            warnings.append(
                f"Whether an outcome is missing depends on the action, and the {analysis.name} analysis uses the "
                "complete rows as they are. Its arms may then differ in more than their treatment, which biases the "
                f"effect and can make a false one look certain. Set {key} to a formula of the action and of what "
                'else outcome.missing reads, such as "action * mood".'
            )
        elif imbalance > TOLERATED_IMBALANCE or bias > TOLERATED_BIAS:
            warnings.append(
                f"{key} does not capture how outcome.missing depends on the action, so the effect may stay biased. "
                "Add the terms that it lacks, such as the action times each context that outcome.missing reads."
            )
    return warnings


def _clearly(population: Population) -> bool:
    """Whether the average effect is more than rounding, as it is not where effects of both signs cancel."""
    return bool((population.average_effects**2).min() > 1e-6 * population.signal.sum() / population.usable)


def routine_warnings(model: Model, population: Population) -> list[str]:
    study, warnings = model.study, list(model.warnings)
    if model.tests_the_past and study.effect.between_sd:
        warnings.append(
            "Effects differ between participants, and a tested moderator follows from their past, so it comes to tell "
            "who benefits. Its test can then reject though the mean effect is zero. A plan's Type 1 error is for a "
            "treatment that has no effect on anyone."
        )
    if (study.bounds.replan_days or 0) >= study.trial.days + study.trial.entry_days:
        warnings.append("bounds.replan_days is as long as the trial, so the bounds are never solved again.")
    if (study.policy.update_days or 0) >= study.trial.days + study.trial.entry_days:
        warnings.append("policy.update_days is as long as the trial, so the learner never takes in an outcome.")
    if study.effect.cost and population.one_sign and (population.average_gains <= 0).all():
        warnings.append(
            "Net of its cost, the planned treatment never helps, so the learner will give as little as it may."
        )
    return warnings


def truth_warnings(world: World, population: Population) -> list[str]:
    """Where a simulated truth is not quite what was asked for, or is far from anything that the plan expects."""
    (low, high), counts, warnings = world.outcome.range, np.zeros(3), []
    for (block,) in Walk(world, [0.5], population.stand_in, most=2**14):
        means = np.vstack([block.baseline, block.baseline + block.effects])
        cut = ((means < low + 1e-12) | (means > high - 1e-12)).any(axis=0)
        strange = 1 - within(population.plausible, OUTCOME, block.baseline)
        counts += [np.sum(block.weight * own) for own in (1, cut, strange)]
    clipped, implausible = counts[1:] / max(counts[0], 1e-300)
    if clipped > 0.25:
        warnings.append(f"At {clipped:.0%} of decisions the true mean is cut off at an end of the outcome's range.")
    if implausible > 0.01:
        warnings.append(
            f"At {implausible:.0%} of decisions the true mean is outside the plan's plausible range, so the learner "
            "does not see the outcome. Set outcome.min and outcome.max to widen it."
        )
    return warnings
