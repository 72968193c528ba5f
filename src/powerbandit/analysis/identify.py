"""Checks that a regression can give a standard error that means something. Each names the term at fault."""

import difflib
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from powerbandit.analysis.sample import Sample
from powerbandit.arrays import Floats
from powerbandit.data.categorical import Categorical, level_name
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import positions
from powerbandit.inference.collinear import redundancy, solve_scaled
from powerbandit.study.formula import Column


def unit_name(sample: Sample) -> str:
    """What standard errors take to be independent."""
    return "participant" if sample.log.cluster is None else "cluster"


def check_variation(sample: Sample) -> None:
    log = sample.log
    action = sample.action if log.available[sample.used].all() else sample.action[log.available[sample.rows]]
    given = np.array([(action == arm).any() for arm in range(log.arms)])
    if not given.all():
        raise InputError(
            f"No usable row has the action {np.argmin(given)} ({log.arm_names[np.argmin(given)]}), so there is nothing "
            "to compare. Check --action."
        )
    low, high = sample.outcome.min(), sample.outcome.max()
    if low == high or max(-low, high) > 1e100:
        raise InputError(
            f"The outcome '{log.names['outcome']}' never varies, or is too large to square. Check --outcome."
        )


def check_participants(sample: Sample, k: int) -> None:
    if (count := len(sample.cluster_ids)) <= k:
        raise InputError(
            f"Too few {unit_name(sample)}s: {count} gave usable rows, and a model of {k} terms needs at least {k + 1}. "
            "Use fewer controls or moderators."
        )


def check_terms(x: Floats, names: Sequence[str]) -> None:
    """Refuse collinear terms. `x` is (terms, rows)."""
    _check_gram(x @ x.T, names)


def _check_gram(gram: Floats, names: Sequence[str]) -> None:
    if fault := redundancy(gram, names):
        raise InputError(f"In the usable rows, {fault}. Remove one term.")


def check_levels(sample: Sample, columns: Iterable[Column]) -> None:
    """A level that one participant alone has cannot be told from that participant."""
    factors = {factor: None for column in columns for factor, part in column.parts if isinstance(part, str | float)}
    for factor in factors:
        value = factor.expression.value(sample.values)
        value = value if isinstance(value, Categorical) else np.broadcast_to(value, len(sample.rows))
        codes, levels = (value.codes, value.levels) if isinstance(value, Categorical) else pd.factorize(value)
        unit, size = np.repeat(np.arange(len(sample.cluster_ids)), sample.cluster_counts), len(levels)
        first, last = np.full(size, -1), np.full(size, -2)
        first[codes[::-1]], last[codes] = unit[::-1], unit
        for code in np.flatnonzero(first == last):
            level = level_name(levels[code])
            near = difflib.get_close_matches(
                level.lower(), [level_name(each) for each in levels if each != levels[code]], 1, 0.75
            )
            remedy = f"Correct it if it means '{near[0]}'. Otherwise merge" if near else "Merge"
            raise InputError(
                f"The level '{level}' of '{factor.label}' belongs to {unit_name(sample)} "
                f"{sample.cluster_ids[first[code]]} alone, in {sample.log.listed(sample.rows[codes == code])}, so its "
                f"standard error cannot be estimated. {remedy} it with another level, or remove the term."
            )


def check_not_copied(controls: Floats, sample: Sample) -> None:
    """Refuse controls that give the outcome away. They are centred, if they have an intercept."""
    residual = sample.outcome - solve_scaled(controls @ controls.T, controls @ sample.outcome) @ controls
    if residual.std() < 1e-7 * sample.outcome.std():
        raise InputError("The controls fit the outcome exactly. Check that no control is a copy of the outcome.")


def check_errors(covariance: Floats, z: Floats, names: Sequence[str], unit: float) -> None:
    """Refuse standard errors that are rounding error beside `unit`."""
    noise = np.sqrt(abs(np.diag(covariance))) * np.tile(np.sqrt(np.vecdot(z, z) / z.shape[1]), len(names) // len(z))
    if not (noise > 1e-7 * unit).all():
        raise InputError(
            f"There is no standard error for {names[int(np.argmin(np.nan_to_num(noise)))]}: the terms fit the "
            "outcome exactly, or nearly repeat each other. Check that no control is a copy of the outcome."
        )


def check_sums(sample: Sample, packed: Floats, names: Sequence[str], *, each_unit: bool = True) -> None:
    """Refuse collinear terms, given each independent unit's packed X'WX.

    With `each_unit`, no direction of the fit may rest on one. Only a unit whose leverage is at least 1 can carry one.
    """
    places = positions(len(names))
    _check_gram(gram := packed.sum(axis=1)[places], names)
    leverage = np.bincount(places.ravel(), solve_scaled(gram, np.eye(len(gram))).ravel()) @ packed
    for at in np.flatnonzero(leverage > 0.999) if each_unit else ():
        if fault := redundancy(np.delete(packed, at, axis=1).sum(axis=1)[places], names):
            raise InputError(
                f"A term rests on {unit_name(sample)} {sample.cluster_ids[at]} alone: without them, {fault}. "
                "Its standard error cannot be estimated, so remove it."
            )
