"""Checks that a regression can give a standard error that means something. Each names the term at fault."""

from collections.abc import Sequence

import numpy as np

from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.inference.collinear import redundancy, solve_scaled


def check_variation(sample: Sample) -> None:
    log = sample.log
    given = np.bincount(sample.action.astype(np.intp), minlength=log.arms)
    if not given.all():
        raise InputError(
            f"No usable row has the action {np.argmin(given)}, so there is nothing to compare. Check --action."
        )
    if np.ptp(sample.outcome) == 0 or abs(sample.outcome).max() > 1e100:
        raise InputError(
            f"The outcome '{log.names['outcome']}' never varies, or is too large to square. Check --outcome."
        )


def check_participants(sample: Sample, k: int) -> None:
    if (count := len(sample.ids)) <= k:
        raise InputError(
            f"Too few participants: {count} gave usable rows, and a model of {k} terms needs at least {k + 1}. "
            "Use fewer controls or moderators."
        )


def check_terms(x: Floats, weights: Floats, names: Sequence[str]) -> Floats:
    """Refuse collinear columns. Gives X'WX."""
    gram = (x * weights) @ x.T
    if fault := redundancy(gram, names):
        raise InputError(f"In the usable rows, {fault}. Remove one term.")
    return gram


def check_levels(sample: Sample) -> None:
    """A level that one participant alone has cannot be told from that participant."""
    participant = np.repeat(np.arange(len(sample.ids)), sample.counts)
    columns = (*sample.controls.columns, *sample.moderators.columns)
    factors = {factor.label: factor for column in columns for factor, level in column.parts if level is not None}
    for label, factor in factors.items():
        value = factor.expression.value(sample.values)
        codes = value.codes if isinstance(value, Categorical) else value
        for code in np.unique(codes):
            owners = participant[codes == code]
            if len(owners) and owners[0] == owners[-1]:
                level = value.levels[code] if isinstance(value, Categorical) else f"{code:g}"
                raise InputError(
                    f"The level '{level}' of '{label}' belongs to participant {sample.ids[owners[0]]} alone, so its "
                    "standard error cannot be estimated. Merge it with another level, or remove the term."
                )


def check_leverage(sample: Sample, x: Floats, weights: Floats, gram: Floats, names: Sequence[str]) -> None:
    """No direction of the fit may rest on one participant. Only those whose leverage sums to 1 can carry one."""
    starts = np.cumsum(sample.counts) - sample.counts
    leverage = np.add.reduceat(weights * np.einsum("ir,ir->r", solve_scaled(gram, x), x), starts)
    for at in np.flatnonzero(leverage > 0.999):
        others = weights.copy()
        others[starts[at] : starts[at] + sample.counts[at]] = 0.0
        if fault := redundancy((x * others) @ x.T, names):
            raise InputError(
                f"A term rests on participant {sample.ids[at]} alone: without them, {fault}. "
                "Its standard error cannot be estimated, so remove it."
            )
