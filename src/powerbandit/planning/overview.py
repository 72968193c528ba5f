"""What the closed form can show beside its answer: the effect by day, the power curves, and what a pilot supplies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from powerbandit.design.power import Target, split_evenly
from powerbandit.design.solvers import Separate
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.solving import curve_between, rates_between

POINTS = 31


@dataclass(frozen=True, eq=False)
class PilotSummary:
    """What a pilot's log shows. The study takes from it whatever the study leaves out."""

    participants: int
    decisions: int
    """Those that were randomized, and have all that the analysis needs."""
    availability: float
    missing: float
    """The share of available decisions that lack the outcome or a covariate, over the planned trial."""
    baseline: float
    """The mean outcome without treatment, over the planned trial."""
    sd: float
    """Of what the controls, other than lags, leave of the outcome."""
    autocorrelation: float
    shape: dict[str, float]
    """The keys of `[outcome]` that are its type's own, such as `dispersion`. Any that the study gives are repeated."""
    contexts: tuple[str, ...]
    effects: pd.DataFrame
    """On the study's scale, with 95% intervals, in the columns of an analysis's `tidy()`."""


def pilot_summary(prepared: Prepared) -> PilotSummary | None:
    if (pilot := prepared.pilot) is None:
        return None
    sample = pilot.sample
    return PilotSummary(
        participants=pilot.participants,
        decisions=pilot.rows,
        availability=pilot.availability,
        missing=float(np.average(sample.missing, weights=sample.available + 1e-300)),
        baseline=float(np.average(sample.baseline, weights=sample.available + 1e-300)),
        sd=sample.sd,
        autocorrelation=pilot.autocorrelation,
        shape={key: value for key, value in pilot.shape.items() if value is not None},
        contexts=tuple(sample.context),
        effects=pilot.effects,
    )


def effect_curve(prepared: Prepared) -> pd.DataFrame:
    """Each treatment's effect on each day, from 0, at even odds: a difference, averaged over the day's contexts."""
    days, arms = prepared.study.trial.days, prepared.model.arm_names[1:]
    effects = prepared.population.mean_effects.reshape(len(arms), days, -1).mean(axis=2)
    return pd.DataFrame(
        {"arm": np.repeat(arms, days), "day": np.tile(np.arange(days), len(arms)), "effect": effects.ravel()}
    )


def power_by_size(pairs: list[tuple[Target, float]], marked: list[int]) -> pd.DataFrame:
    """Each test's power against the participants, given what each adds, up to a little past the `marked` sizes."""
    least = max(target.k for target, _ in pairs) + 1
    most = max(1.4 * max(marked), least + 10)
    sizes = sorted({*(least + (most - least) * np.linspace(0, 1, POINTS) ** 2).astype(int).tolist(), *marked})
    rows = [(target.name, size, target.power_at(size * each, size)) for target, each in pairs for size in sizes]
    return pd.DataFrame(rows, columns=["test", "participants", "power"])


def power_by_prob(prepared: Prepared) -> pd.DataFrame:
    """Each test's power when every treatment always has one probability, over those that the study's limits allow.

    Where earlier treatments change the expected sums, those are interpolated between a few probabilities.
    """
    model, limits, treatments = prepared.model, prepared.study.bounds, prepared.model.arms - 1
    high = (limits.highest or max(0.99, treatments * (limits.lowest or 0))) / treatments
    low = limits.lowest or min(0.01, high)
    if isinstance(solver := prepared.solver, Separate):
        curve = solver.curve
    else:
        curve = curve_between(model, prepared.sample, prepared.population, treatments * low, treatments * high)
    count = model.participants
    rows = [
        (
            target.name,
            prob,
            target.power_at(count * target.noncentrality(split_evenly(treatments * prob, model.arms)), count),
        )
        for prob in rates_between(low, high, POINTS)
        for target in curve(treatments * prob)
    ]
    return pd.DataFrame(rows, columns=["test", "prob", "power"])
