"""Effects stated as the field's sample-size calculators state them."""

import numpy as np

from powerbandit.errors import InputError
from powerbandit.study.tables import EffectTable

MODERATORS = {"constant": "1", "linear": "1 + day", "quadratic": "1 + day + I(day^2)"}


def shape_coefficients(effect: EffectTable, days: int) -> list[float]:
    """The polynomial in day that has the stated mean, first value and peak. Days count from 0, `peak_day` from 1."""
    assert effect.shape is not None and effect.mean is not None
    if effect.shape == "constant":
        return [effect.mean]
    initial, day = effect.initial or 0.0, np.arange(days, dtype=float)
    direction = np.array([1.0] if effect.shape == "linear" else [-2 * ((effect.peak_day or 1) - 1), 1.0])
    average = direction @ [np.mean(day ** (power + 1)) for power in range(len(direction))]
    if days <= len(direction) or abs(average) < 1e-9:
        raise InputError(
            f"No {effect.shape} effect over {days} days has that mean, initial value and peak. "
            "Change effect.peak_day, or use a simpler shape."
        )
    return [initial, *(direction * (effect.mean - initial) / average).tolist()]


def shape_warnings(effect: EffectTable, days: int) -> list[str]:
    if effect.shape is None:
        return []
    unused = effect.given() & {"constant": {"initial", "peak_day"}, "linear": {"peak_day"}}.get(effect.shape, set())
    warnings = [f"A {effect.shape} shape does not use effect.{key}." for key in sorted(unused)]
    coefficients = shape_coefficients(effect, days)
    curve = np.polynomial.polynomial.polyval(np.arange(days), coefficients) * np.sign(effect.mean or 0)
    if (opposite := int((curve < -1e-9 * abs(curve).max()).sum())) > 0:
        warnings.append(f"The {effect.shape} effect has the opposite sign to its mean on {opposite} of {days} days.")
    if effect.shape == "quadratic" and coefficients[2] * (effect.mean or 0) > 0:
        warnings.append("With that mean and initial value, effect.peak_day is where the effect is least, not greatest.")
    return warnings
