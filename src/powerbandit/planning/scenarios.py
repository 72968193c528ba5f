"""Ways for the truth to differ from the plan, scaled to any study."""

from dataclasses import dataclass

import numpy as np

from powerbandit.errors import InputError, suggest
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.uncertainty import effect_size
from powerbandit.study.spec import Scenario


@dataclass(frozen=True)
class Described:
    description: str
    truth: Scenario
    null: Scenario | None = None
    """The same world with no mean effect, where that differs from the plan's own null."""


def scenarios(prepared: Prepared) -> dict[str, Described]:
    """The standard scenarios, and then the study's own."""
    setting, study = prepared.population.setting, prepared.study
    size = float(np.sqrt(np.mean([own @ setting.moderator_moments @ own for own in setting.coefficients])))
    days, last = study.trial.days, setting.decisions
    fading = float(np.mean(np.exp(-3 * np.arange(last) / last)))
    swing = setting.noise_sd * (0.2 if study.outcome.type == "binary" else 0.7)
    found = {
        "smaller_effect": Described("The effect is 20% smaller", Scenario(effect_scale=0.8)),
        "larger_effect": Described("The effect is 20% larger", Scenario(effect_scale=1.2)),
        "harmful_effect": Described("The effect has the opposite sign", Scenario(effect_scale=-1.0)),
    }
    if (pilot := effect_size(prepared)) is not None:
        cautious = max(pilot.cautious, 0.0)
        description = f"The effect is at the pilot's lower 80% limit, {cautious:.2f} times the estimate"
        found["cautious_effect"] = Described(description, Scenario(effect_scale=float(cautious)))
    if study.outcome.type == "continuous":
        found["more_noise"] = Described("The noise sd is 20% larger", Scenario(noise_scale=1.2))
        found["less_noise"] = Described("The noise sd is 20% smaller", Scenario(noise_scale=0.8))
        weekend = Scenario(noise_scale="1 + 0.5 * (day %% 7 >= 5)")
        found["weekend_noise"] = _with_null("The noise sd is 50% larger on two days in seven", weekend)
    wave = Scenario(extra_baseline=f"{swing!r} * sin(6 * pi * day / {days})")
    found["wrong_baseline"] = _with_null(f"The baseline also swings by ±{swing:.3g}, three times over the trial", wave)
    hidden = f"{size!r} * hidden"
    found["missing_moderator"] = Described(
        f"An unrecorded moderator moves the effect at each decision, with sd {size:.3g}",
        Scenario(extra_effect=hidden),
        Scenario(extra_effect=hidden, effect_scale=0.0),
    )
    decay = Scenario(effect_scale=f"exp(-3 * decision / {last}) / {fading!r}")
    found["nonlinear_effect"] = Described("The effect is multiplied by an exponential decay that averages 1", decay)
    spread = float(np.hypot(size, study.effect.between_sd))
    found["personal_effects"] = _with_null(
        f"Each participant's effect differs, with sd {spread:.3g}", Scenario(between_sd=spread)
    )
    for name, own in study.scenario.items():
        changes = ", ".join(f"{key} = {value}" for key, value in own.model_dump(exclude_none=True).items())
        found[name] = _with_null(f"{name}: {changes or 'as planned'}", own)
    return found


def _with_null(description: str, truth: Scenario) -> Described:
    others = truth.model_dump(exclude_none=True, exclude={"effect_scale", "extra_effect"})
    return Described(description, truth, Scenario(effect_scale=0.0, **others) if others else None)


def find_scenario(prepared: Prepared, name: str) -> Scenario:
    known = scenarios(prepared)
    if name not in known:
        raise InputError(f"There is no scenario '{name}'. {suggest(name, known)}")
    return known[name].truth
