"""Ways for the truth to differ from the plan, scaled to any study."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.errors import InputError, suggest
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.uncertainty import effect_size
from powerbandit.study.tables import Scenario

BURDEN, BURDEN_MEMORY = 2.0, 0.8
"""An unplanned burden takes this many times the effect from later outcomes in all, through a dose with this memory."""


@dataclass(frozen=True)
class Described:
    description: str
    truth: Scenario
    null: Scenario | None = None
    """The same world with no mean effect, where that could change the Type 1 error."""


def scenarios(prepared: Prepared) -> dict[str, Described]:
    """The standard scenarios, and then the study's own."""
    kinds = _effect, _noise, _model, _wearing_off, _attendance
    described = {name: each for kind in kinds for name, each in kind(prepared)}
    for name, truth in prepared.study.scenario.items():
        changes = truth.model_dump(exclude_none=True, exclude={"set"}) | (truth.set or {})
        listed = ", ".join(f"{key} = {value}" for key, value in changes.items())
        described[name] = _with_null(prepared, f"{name}: {listed or 'as planned'}", truth)
    return described


def _effect(prepared: Prepared) -> Iterator[tuple[str, Described]]:
    effect = "The log ratio" if prepared.model.ratio else "The effect"
    limited = ", as far as the outcome's range allows" if prepared.world().bounded else ""
    yield "smaller_effect", Described(f"{effect} is 20% smaller", Scenario(effect_scale=0.8))
    yield "larger_effect", Described(f"{effect} is 20% larger", Scenario(effect_scale=1.2))
    yield "harmful_effect", Described(f"{effect} has the opposite sign{limited}", Scenario(effect_scale=-1.0))
    if (pilot := effect_size(prepared)) is not None:
        cautious = max(pilot.cautious, 0.0)
        description = f"The effect is at the pilot's lower 80% limit, {cautious:.2f} times the estimate"
        yield "cautious_effect", Described(description, Scenario(effect_scale=float(cautious)))


def _noise(prepared: Prepared) -> Iterator[tuple[str, Described]]:
    model, planned = prepared.model, prepared.study.outcome.autocorrelation or 0.0
    if model.outcome.has_sd:
        yield "more_noise", Described("The noise sd is 20% larger", Scenario(noise_scale=1.2))
        yield "less_noise", Described("The noise sd is 20% smaller", Scenario(noise_scale=0.8))
        weekend = Scenario(noise_scale="1 + 0.5 * (day %% 7 >= 5)")
        yield "weekend_noise", _with_null(prepared, "The noise sd is 50% larger on two days in seven", weekend)
    if prepared.world().real_noise:  # a pilot's noise has its own shape and autocorrelation
        return
    for name, (words, keys) in model.outcome.wrong_guesses().items():
        if planned >= 0:
            yield name, _with_null(prepared, words, _set({f"outcome.{key}": value for key, value in keys.items()}))
    relied_on = planned > 0.1 and model.analyses[0].controls.lagged  # then less of it leaves more noise
    other = round(max(planned - 0.3, 0.0) if relied_on else min(max(planned, 0.0) + 0.4, (1 + planned) / 2 + 0.2), 1)
    other = min(other, 0.9) if planned < 0.85 or relied_on else 0.5
    words = f"The noise has autocorrelation {other:g}, not {planned:.2g}"
    yield "wrong_autocorrelation", _with_null(prepared, words, _set({"outcome.autocorrelation": other}))


def _model(prepared: Prepared) -> Iterator[tuple[str, Described]]:
    population, model, study = prepared.population, prepared.model, prepared.study
    size = float(np.sqrt(np.mean([each @ population.effect_moments @ each for each in model.coefficients])))
    days, last = study.trial.days, model.decisions
    fading = float(np.mean(np.exp(-3 * np.arange(last) / last)))
    swing = population.residual_sd * (0.7 if model.outcome.has_sd else 0.2)
    wave = Scenario(extra_baseline=f"{swing!r} * sin(6 * pi * day / {days})")
    yield (
        "wrong_baseline",
        _with_null(prepared, f"The baseline also swings by ±{swing:.3g}, three times over the trial", wave),
    )
    hidden, about = f"{size!r} * hidden", "up to " if prepared.world().bounded else ""
    yield (
        "missing_moderator",
        Described(
            f"An unrecorded moderator moves the effect at each decision, with sd {about}{size:.3g}",
            Scenario(extra_effect=hidden),
            Scenario(extra_effect=hidden, effect_scale=0.0),
        ),
    )
    decay = Scenario(effect_scale=f"exp(-3 * decision / {last}) / {fading!r}")
    yield "nonlinear_effect", Described("The effect is multiplied by an exponential decay that averages 1", decay)
    spread = float(np.hypot(size, study.effect.between_sd))
    yield (
        "personal_effects",
        _with_null(
            prepared, f"Each participant's effect differs, with sd {about}{spread:.3g}", Scenario(between_sd=spread)
        ),
    )


def _wearing_off(prepared: Prepared) -> Iterator[tuple[str, Described]]:
    """A burden is in the outcome's units on any scale, and leaves the mean outcome within its range."""
    model, population = prepared.model, prepared.population
    size = float(np.sqrt(population.signal.sum() / population.weights.sum() / (model.arms - 1)))
    worst = model.outcome.range[0 if model.sign > 0 else 1]
    room = abs(worst - model.sign * population.setting.outcome_mean)
    burden = float(f"{min(BURDEN * size, 0.8 * room):.3g}")
    words = f"Each treatment also makes the next few outcomes worse, by {burden:g} in all"
    if prepared.world().bounded:
        words += ", as far as the outcome's range allows"
    truth = Scenario(extra_baseline=f"{-model.sign * burden!r} * dose({BURDEN_MEMORY})")
    yield "unplanned_burden", _with_null(prepared, words, truth)
    words = f"{'The log ratio' if model.ratio else 'The effect'} starts as planned, and fades to nothing by the end"
    yield "fading_effect", Described(words, Scenario(effect_scale=f"1 - {_progress(prepared)}"))


def _progress(prepared: Prepared) -> str:
    """An expression that runs from 0 at a participant's first decision to 1 at their last."""
    return f"decision / {max(prepared.model.decisions - 1, 1)}"


def planned_availability(prepared: Prepared) -> float | str:
    stated: float | str | None = prepared.study.trial.availability
    return stated if stated is not None else prepared.pilot.availability if prepared.pilot else 1.0


def _attendance(prepared: Prepared) -> Iterator[tuple[str, Described]]:
    trial, planned = prepared.study.trial, planned_availability(prepared)
    less = f"0.8 * ({planned})" if isinstance(planned, str) else 0.8 * planned
    yield "less_available", Described("Participants are available 20% less often", _set({"trial.availability": less}))
    if isinstance(planned, str):
        words = "Availability starts as planned, and falls steadily to 60% of that"
        fading = f"(1 - 0.4 * {_progress(prepared)}) * ({planned})"
    else:  # it keeps the planned average, if there is room above that
        first, last = min(1.4 * planned, 1.0), 0.6 * planned
        words = f"Availability falls steadily from {first:.0%} to {last:.0%}, and is not a constant {planned:.0%}"
        fading = f"{first:.12g} - {first - last:.12g} * {_progress(prepared)}"
    yield "fading_attendance", Described(words, _set({"trial.availability": fading}))
    more = round(min(trial.dropout + 0.25, (1 + trial.dropout) / 2), 3)
    words = f"{100 * more:.3g}% drop out by the end, not {100 * trial.dropout:.3g}%"
    yield "more_dropout", Described(words, _set({"trial.dropout": more}))


def _set(changes: dict[str, Any]) -> Scenario:
    return Scenario(set=changes)


def null_of(prepared: Prepared, truth: Scenario) -> Scenario:
    """The same world with no effect for a test to find.

    Personal effects stay, as they average 0, unless a tested moderator follows from the past. Such a moderator comes to
    tell who benefits, and so truly has a slope.
    """
    kept = truth.model_dump(exclude_none=True, exclude={"effect_scale", "extra_effect"})
    kept |= {"effect_scale": 0.0} | ({"between_sd": 0.0} if prepared.model.tests_the_past else {})
    return Scenario.model_validate(kept)


def _with_null(prepared: Prepared, description: str, truth: Scenario) -> Described:
    null = null_of(prepared, truth)
    return Described(description, truth, None if null == null_of(prepared, Scenario()) else null)


def find_scenario(prepared: Prepared, name: str) -> Scenario:
    known = scenarios(prepared)
    if name not in known:
        raise InputError(f"There is no scenario '{name}'. {suggest(name, known)}")
    return known[name].truth
