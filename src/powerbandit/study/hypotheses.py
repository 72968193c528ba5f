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


def hypotheses_of(
    name: str, table: SecondaryTable, treatments: Sequence[str], moderators: int, terms: Sequence[int], benefit: float
) -> dict[str, Hypothesis]:
    """An analysis's tests by name. The first is its main one. `benefit` is 1 if more is better, and otherwise −1."""
    contrast, one_sided = (table.contrast or EACH).strip(), table.alternative == "benefit"
    unit, where = np.eye(len(treatments)), f"The {name} analysis"

    def test(label: str, weights: Floats, sized: bool = True) -> Hypothesis:
        if one_sided and sized and len(weights) * len(terms) > 1:
            remedy = 'Test one, as with moderators = "1"' if len(terms) > 1 else "Name one contrast of the treatments"
            raise InputError(
                f"{where} is one-sided, but tests {len(weights) * len(terms)} terms together, which have no one "
                f'direction. {remedy}, or use alternative = "two_sided".'
            )
        full_name = f"{name}: {label}" if len(treatments) > 1 else name
        return Hypothesis(full_name, weights, tuple(terms), moderators, benefit if one_sided and sized else 0.0, sized)

    if len(treatments) == 1 and contrast not in (EACH, JOINT):
        raise InputError(f"{where} has the contrast '{contrast}', but there is only one treatment. Remove it.")
    if len(treatments) == 1 or contrast == JOINT:
        tests = [test("all arms", unit)]
    elif contrast == EACH:
        tests = [test("all arms", unit, sized=False), *(test(arm, unit[[at]]) for at, arm in enumerate(treatments))]
    else:
        tests = [test(contrast, contrast_weights(contrast, treatments)[None])]
    return {each.name: each for each in tests}


def contrast_weights(text: str, treatments: Sequence[str]) -> Floats:
    """Each treatment's weight in a linear expression of their effects. Control's effect is 0."""
    expression = Expression(text)
    for name in sorted(expression.variables - {*treatments, CONTROL}):
        known = [*treatments, EACH, JOINT]
        raise InputError(f"The contrast '{text}' uses '{name}', which is not a treatment. {suggest(name, known)}")
    count = len(treatments)
    trials = np.random.default_rng(0).normal(size=(count, 16)) * np.geomspace(0.01, 100, 16)
    effects = np.hstack([np.eye(count), np.zeros((count, 1)), trials])
    with np.errstate(all="ignore"):
        values = expression({CONTROL: np.zeros(effects.shape[1])} | dict(zip(treatments, effects, strict=True)))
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
