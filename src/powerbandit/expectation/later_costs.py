"""What a plan says about the ways in which one decision bears on later ones, for a learner's `Setting`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.expectation.walk import Block, Walk
from powerbandit.policies.base import Setting
from powerbandit.study.formula import INTERCEPT
from powerbandit.study.model import Model
from powerbandit.study.past import HABITUATION, LAG_OUTCOME, remembered
from powerbandit.study.tables import Scenario
from powerbandit.world.world import World

HORIZON = 150
"""The decisions over which carry-over is followed."""
DECAYS = np.arange(99) / 100
NEVER = 1e-9
"""A rate of treatment that stands for none."""


class Means(NamedTuple):
    """Over the planned population, at each decision."""

    baseline: Floats
    gain: Floats
    """Of a typical treatment."""
    free: Floats
    """The share of available decisions that no rule holds back."""


def with_later_costs(setting: Setting, world: World, stand_in: float) -> Setting:
    model, trial = world.model, world.model.study.trial
    setting = replace(
        setting,
        decisions_per_day=trial.decisions_per_day,
        max_per_day=trial.max_per_day,
        cooldown=trial.cooldown,
        autocorrelated=bool(model.study.outcome.autocorrelation)
        or world.real_noise
        or LAG_OUTCOME in world.variables | model.controls.variables,
        steady_controls=_steady_controls(model),
        control_means=_control_means(model, setting.control_moments),
        moderator_persistence=np.array(
            [
                min((_persistence(model, name) for name in column.variables), default=1.0)
                for column in model.moderators.columns
            ]
        ),
    )
    even = 1 - 1 / model.arms
    carries_over = any(_follows_actions(name) for name in world.variables)
    if not carries_over and isinstance(trial.availability, float | int | None):
        return replace(setting, availability=_availability(world, []))
    lenient = World(model, world.pilot, Scenario(between_sd=0.0))  # a mean may leave its range if none are treated
    walk = Walk(lenient, [NEVER, even], stand_in, most=2**14)
    untreated, treated = zip(*walk.until(min(HORIZON, model.decisions)), strict=True)
    setting = replace(setting, availability=_availability(world, treated))
    return (
        _with_carry_over(setting, _means(model, untreated), _means(model, treated), even) if carries_over else setting
    )


def _with_carry_over(setting: Setting, untreated: Means, treated: Means, rate: float) -> Setting:
    """From how far steady treatment moves later baselines and gains. By decision t, that is about K(1 − rᵗ)."""
    treatments = rate * setting.availability * treated.free.mean()
    moved = np.array([(treated.baseline - untreated.baseline) / max(treatments, NEVER), treated.gain - untreated.gain])
    if moved.shape[1] < 2:
        return setting
    curves = 1 - DECAYS[:, None] ** np.arange(moved.shape[1])
    sizes = moved @ curves.T / (curves**2).sum(axis=1)
    best = int(np.argmax((sizes**2).sum(axis=0) * (curves**2).sum(axis=1)))
    through_baseline, through_gain = abs(sizes[:, best])
    if not (total := float(through_baseline + through_gain)) > 1e-6 * setting.noise_sd:
        return setting
    counted = through_baseline + through_gain * treatments / rate
    return replace(
        setting, carry_over=total, carry_over_decay=float(DECAYS[best]), carry_over_counted=float(counted / total)
    )


def _means(model: Model, blocks: Sequence[Block]) -> Means:
    def by_decision(block: Block) -> Floats:
        gain = model.sign * block.effects.mean(axis=0) - model.cost(block.values)
        rows = np.array([model.sign * block.baseline, gain, block.weight, block.offered])
        return np.asarray(block.by_decision(rows).mean(axis=-1))

    baseline, gain, usable, offered = np.hstack([by_decision(block) for block in blocks])
    return Means(baseline, gain, (usable + 1e-300) / (offered + 1e-300))


def _availability(world: World, blocks: Sequence[Block]) -> float:
    if (given := world.given.get("trial.availability")) is None:
        return 1.0 if world.pilot is None else float(world.pilot.available.mean())
    if isinstance(share := world.model.study.trial.availability, float | int):
        return float(share)
    chances = [np.broadcast_to(given(block.values), block.weight.shape) for block in blocks]
    return float(np.clip(np.concatenate(chances), 0, 1).mean())


def _follows_actions(variable: str) -> bool:
    return variable == HABITUATION or bool(remembered([variable]))


def _steady_controls(model: Model) -> Floats:
    """A control that follows from actions would take up the carry-over. So would the last outcome, and its marker."""
    steady = [
        bool(each.variables) and not any(map(_follows_actions, each.variables)) for each in model.controls.columns
    ]
    return np.array(steady + [False] * model.controls.marked, dtype=float)


def _control_means(model: Model, moments: Floats) -> Floats:
    return moments[0] if model.controls.names[:1] == (INTERCEPT,) else np.zeros(len(moments))


def _persistence(model: Model, variable: str) -> float:
    """How much of its present value a variable keeps over a typical wait for the next treatment."""
    if (context := model.study.context.get(variable)) is None:
        return float(variable in ("day", HABITUATION) or variable.startswith("dose("))
    if context.per == "participant":
        return 1.0
    return float(max(context.autocorrelation or 0.0, 0.0) ** (model.study.trial.cooldown + 2))
