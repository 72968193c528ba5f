"""What an analysis tests: linear combinations of its effects, against one side or both."""

from collections.abc import Sequence

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError, suggest
from powerbandit.inference.hypothesis import Hypothesis as Hypothesis
from powerbandit.study.expression import Expression
from powerbandit.study.tables import SecondaryTable

EACH, JOINT = "each", "joint"
CONTROL = "control"
TWO_SIDED, BENEFIT = "two_sided", "benefit"
SIDES = {TWO_SIDED: 0.0, "greater": 1.0, "less": -1.0}
"""The sign of the effect under each alternative. `analyze` takes these too, as without a study no side is a benefit."""


def hypotheses_of(
    name: str,
    table: SecondaryTable,
    treatments: Sequence[str],
    moderators: int,
    terms: Sequence[int],
    benefit: float,
    control: str = CONTROL,
) -> dict[str, Hypothesis]:
    """An analysis's tests by name. The first is its main one. `benefit` is 1 if more is better, and otherwise −1."""
    contrast, direction = contrast_of(table), (SIDES | {BENEFIT: benefit})[table.alternative or TWO_SIDED]
    unit, where = np.eye(len(treatments)), f"The {name} analysis"

    def test(label: str, weights: Floats, sized: bool = True) -> Hypothesis:
        if direction and sized and len(weights) * len(terms) > 1:
            remedy = 'Test one, as with moderators = "1"' if len(terms) > 1 else "Name one contrast of the treatments"
            raise InputError(
                f"{where} is one-sided, but tests {len(weights) * len(terms)} terms together, which have no one "
                f'direction. {remedy}, or use alternative = "two_sided".'
            )
        full_name = f"{name}: {label}" if len(treatments) > 1 else name
        return Hypothesis(full_name, weights, tuple(terms), moderators, direction if sized else 0.0, sized)

    if len(treatments) == 1 and contrast not in (EACH, JOINT):
        raise InputError(f"{where} has the contrast '{contrast}', but there is only one treatment. Remove it.")
    if len(treatments) == 1 or contrast == JOINT:
        tests = [test("all arms", unit)]
    elif contrast == EACH:
        tests = [test("all arms", unit, sized=False), *(test(arm, unit[[at]]) for at, arm in enumerate(treatments))]
    else:
        tests = [test(contrast, contrast_weights(contrast, treatments, control)[None])]
    return {each.name: each for each in tests}


def contrast_of(table: SecondaryTable) -> str:
    return (table.contrast or EACH).strip()


def question(hypothesis: Hypothesis, treatments: Sequence[str], control: str = CONTROL) -> str:
    """What is compared, as in "brief against effortful" or "the mean of brief and effortful against control"."""
    if len(hypothesis.treatment_weights) > 1:
        return f"all treatments together against {control}"
    weights = hypothesis.treatment_weights[0]
    every_arm = list(zip([*treatments, control], [*weights, -weights.sum()], strict=True))
    least = 1e-9 * abs(weights).max()
    sides = [{arm: sign * weight for arm, weight in every_arm if sign * weight > least} for sign in (1, -1)]
    total = sum(sides[0].values())
    times = "" if np.isclose(total, 1) else f", times {total:.4g}"
    return " against ".join(_mean_of(side) for side in sides) + times


def _mean_of(weights: dict[str, float]) -> str:
    total, equal = sum(weights.values()), np.allclose(list(weights.values()), max(weights.values()))
    *others, last = weights if equal else (f"{arm} ({weight / total:.3g})" for arm, weight in weights.items())
    return f"the {'mean' if equal else 'weighted mean'} of {', '.join(others)} and {last}" if others else last


def contrast_weights(text: str, treatments: Sequence[str], control: str = CONTROL) -> Floats:
    """Each treatment's weight in a linear expression of their effects. Control's effect is 0."""
    if text in treatments:
        return np.array([float(name == text) for name in treatments])
    try:
        expression = Expression(text)
        for name in sorted(expression.variables - {*treatments, CONTROL, control}):
            known = [*treatments, EACH, JOINT]
            raise InputError(f"The contrast '{text}' uses '{name}', which is not a treatment. {suggest(name, known)}")
    except InputError as error:
        if awkward := [name for name in treatments if not name.isidentifier()]:
            raise InputError(f"{error} Put a name such as `{awkward[0]}` between backticks.") from None
        raise
    count = len(treatments)
    trials = np.random.default_rng(0).normal(size=(count, 16)) * np.geomspace(0.01, 100, 16)
    effects = np.hstack([np.eye(count), np.zeros((count, 1)), trials])
    with np.errstate(all="ignore"):
        of_control = dict.fromkeys((CONTROL, control), np.zeros(effects.shape[1]))
        values = expression(of_control | dict(zip(treatments, effects, strict=True)))
    values = np.broadcast_to(np.asarray(values, dtype=float), effects.shape[1])
    weights = values[:count].copy()
    if not (np.isfinite(values).all() and np.allclose(values, weights @ effects, rtol=1e-9, atol=1e-12)):
        raise InputError(
            f"The contrast '{text}' must be a sum of treatments, each times a number, such as "
            f"'{treatments[0]} - {treatments[-1]}'."
        )
    if not weights.any():
        raise InputError(f"The contrast '{text}' is 0 whatever the effects are, so there is nothing to test.")
    return weights
