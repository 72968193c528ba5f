"""The effect of treatment in a real log, and its test."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack, get_args

import numpy as np
import pandas as pd

from powerbandit.analysis.fit import Fit, fit
from powerbandit.analysis.result import Analysis, estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError, suggest
from powerbandit.inference.estimators import ESTIMATORS, estimator_named, estimators_with
from powerbandit.inference.least_squares import Variance
from powerbandit.inference.wald import joint_test
from powerbandit.results import announce
from powerbandit.study.formula import Formula
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import analysis_tables, tested_positions, tested_terms
from powerbandit.study.spec import SecondaryTable

TIME_POINTS = 120


def analyze(
    data: Any,
    *,
    study: StudySource | None = None,
    moderators: str | None = None,
    controls: str | None = None,
    estimator: str = "centered",
    variance: Variance | None = None,
    numerator: float | str | None = None,
    alpha: float | None = None,
    contrasts: Mapping[str, Sequence[float]] | None = None,
    **columns: Unpack[LogOptions],
) -> Analysis:
    """Estimate and test the effect in `data`: a file, or a pandas or Polars frame.

    `study`, a study or a protocol, supplies whatever is not given, and adds its secondary analyses. `contrasts` names
    linear combinations of the effects. `columns` are `id`, `time`, `day`, `outcome`, `action`, `available` and `prob`,
    with `prob_of_action`, `encoding`, `decimal` and `sheet`.
    """
    method = estimator_named(estimator)
    if variance is not None and variance not in get_args(Variance):
        raise InputError(f"There is no variance '{variance}'. {suggest(str(variance), get_args(Variance))}")
    if numerator is not None and not method.takes_numerator:
        raise InputError(
            f"The {estimator} estimator has no numerator. Leave it out, or choose {estimators_with('takes_numerator')}."
        )
    if alpha is not None and not 0 < alpha < 1:
        raise InputError(f"alpha must be above 0 and below 1, not {alpha}.")
    planned = None if study is None else load_study(study)
    defaults = {"primary": SecondaryTable(moderators="1", controls="1", variance="cluster", alpha=0.05)}
    tables: dict[str, Any] = {**(analysis_tables(planned) if planned else defaults)}
    given = {"moderators": moderators, "controls": controls, "variance": variance, "alpha": alpha}
    tables["primary"] = tables["primary"].model_copy(update={key: v for key, v in given.items() if v is not None})
    formulas = [Formula(text) for table in tables.values() for text in (table.moderators, table.controls)]
    needed = [numerator] if isinstance(numerator, str) else []
    source = Source(data, columns, formulas, needed, planned)
    if source.log.arms > 2 and not method.several_arms:
        raise InputError(
            f"{estimator} compares one treatment with none. With several arms, use {estimators_with('several_arms')}."
        )
    arms = list(planned.arm) if planned and planned.arm else [f"arm {arm}" for arm in range(1, source.log.arms)]
    primary, *others = (
        _run(source, name, table, estimator, numerator, arms, (contrasts or {}) if name == "primary" else {})
        for name, table in tables.items()
    )
    warnings = [*source.warnings, *(warning for each in (primary, *others) for warning in each.warnings)]
    return replace(primary, secondary=tuple(others), warnings=announce(warnings))


def _run(
    source: Source,
    name: str,
    table: Any,
    estimator: str,
    numerator: float | str | None,
    arms: list[str],
    contrasts: Mapping[str, Sequence[float]],
) -> Analysis:
    needed = [numerator] if isinstance(numerator, str) else []
    sample = Sample(source, Formula(table.moderators), Formula(table.controls), needed)
    centring = sample.values[numerator] if isinstance(numerator, str) else 0.5 if numerator is None else numerator
    if not isinstance(centring, float | int | np.ndarray) or not np.all((centring > 0) & (centring < 1)):
        raise InputError(f"The numerator '{numerator}' must be a probability above 0 and below 1.")
    fitted = fit(sample, estimator, table.variance, centring)
    df = fitted.df if table.variance == "cluster" else np.inf

    def combine(terms: Any, weights: Floats) -> pd.DataFrame:
        errors = np.sqrt(np.einsum("ci,ij,cj->c", weights, fitted.covariance, weights))
        with np.errstate(invalid="ignore"):
            return estimates_table(terms, weights @ fitted.effects, errors, df, table.alpha)

    terms = [f"{arm}: {term}" if len(arms) > 1 else term for arm in arms for term in sample.moderators.names]
    time_name, times, means = _moderators_over_time(source, sample)
    curves = combine(np.repeat(arms, len(times)), np.kron(np.eye(len(arms)), means))
    warnings = [*sample.warnings, *fitted.warnings]
    if table.variance == "asymptotic" and len(sample.ids) < 100:
        warnings.append(f"With {len(sample.ids)} participants the asymptotic test rejects too often. Prefer cluster.")
    if isinstance(numerator, str) and not _function_of(sample.values[numerator], sample.z):
        warnings.append(
            f"The numerator '{numerator}' varies where the moderators do not, which changes what is estimated."
        )
    return Analysis(
        name=name,
        estimator=estimator,
        scale=ESTIMATORS[estimator].scale.label_for(sample.outcome),
        variance=table.variance,
        alpha=table.alpha,
        outcome=source.log.names["outcome"],
        moderators=table.moderators,
        controls=fitted.controls,
        participants=len(sample.ids),
        rows_read=len(sample.used),
        rows_available=int(source.log.available.sum()),
        rows_used=len(sample.rows),
        rows_lost=tuple(sample.lost),
        participants_lost=tuple(sample.lost_participants),
        effects=combine(terms, np.eye(len(terms))),
        covariance=fitted.covariance,
        contrasts=combine(list(contrasts), _contrast_weights(contrasts, terms)),
        tests=_tests(name, table, fitted, arms, sample.moderators.names),
        over_time=curves.assign(time=np.tile(times, len(arms))).rename(columns={"term": "arm"}),
        time_name=time_name,
        secondary=(),
        warnings=tuple(warnings),
    )


def _tests(name: str, table: Any, fitted: Fit, arms: list[str], moderators: Sequence[str]) -> pd.DataFrame:
    rows = []
    for test, at in tested_positions(name, arms, len(moderators), tested_terms(name, table, moderators)).items():
        statistic, p_value = joint_test(
            fitted.effects[None, at], fitted.covariance[np.ix_(at, at)][None], fitted.df, table.variance
        )
        if np.isnan(p_value[0]):
            raise InputError(f"The effects of {', '.join(moderators)} cannot be tested together. Use fewer moderators.")
        distribution = f"F({len(at)}, {fitted.df})" if table.variance == "cluster" else f"chi2({len(at)})"
        rows.append((test, statistic[0], distribution, p_value[0]))
    return pd.DataFrame(rows, columns=["test", "statistic", "distribution", "p_value"])


def _contrast_weights(contrasts: Mapping[str, Sequence[float]], terms: list[str]) -> Floats:
    for label, weights in contrasts.items():
        if len(weights) != len(terms) or not np.isfinite(weights).all() or not np.any(weights):
            raise InputError(
                f"The contrast '{label}' needs {len(terms)} finite weights, not all 0: one each for {', '.join(terms)}."
            )
    return np.array(list(contrasts.values()), dtype=float).reshape(-1, len(terms))


def _function_of(values: Floats, z: Floats) -> bool:
    return bool(np.ptp(values) == 0 or pd.Series(values).groupby(list(z)).nunique().max() == 1)


def _moderators_over_time(source: Source, sample: Sample) -> tuple[str, Floats, Floats]:
    """The name of the time axis, its points, and the mean of the moderators at each."""
    name, time = source.clock()
    time = time[sample.rows].astype(float)
    known = ~np.isnan(time)
    time, low = time[known], np.nanmin(time, initial=np.inf)
    span = np.max(time, initial=low) - low
    bins = ((time - low) * (TIME_POINTS / span if span > 0 else 0)).astype(np.intp)
    counts = np.bincount(bins)
    means = np.array([np.bincount(bins, row)[counts > 0] for row in (time, *sample.z[:, known])]) / counts[counts > 0]
    return name, means[0], means[1:].T
