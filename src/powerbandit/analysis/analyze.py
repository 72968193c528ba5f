"""One analysis of a real log: its effects, contrasts and Wald tests."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerbandit.analysis.cautions import outcome_cautions, probability_cautions, wald_cautions
from powerbandit.analysis.contrasts import AskedTest, Combination, Effects, questions_of
from powerbandit.analysis.distal import fit_distal
from powerbandit.analysis.fit import Fit, fit
from powerbandit.analysis.learned import time_groups
from powerbandit.analysis.method import Method
from powerbandit.analysis.missing import missing_cautions
from powerbandit.analysis.result import Analysis, estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.inference.variances import Variance, variance_named
from powerbandit.inference.wald import reference_name, wald_test
from powerbandit.study.formula import Formula
from powerbandit.study.hypotheses import SIDES
from powerbandit.study.tables import SecondaryTable

TIME_POINTS = 120


class Analysed(NamedTuple):
    """One analysis, with what another test of it needs."""

    result: Analysis
    sample: Sample
    table: SecondaryTable
    hypotheses: list[Hypothesis]
    """One for each row of the result's `tests`."""
    combinations: list[Combination]
    """One for each row of its `contrasts`."""


def sample_of(source: Source, table: SecondaryTable, needed: Iterable[str] = (), **options: Any) -> Sample:
    """The `Sample` for the table's formulas."""
    formulas = Formula(str(table.moderators)), Formula(str(table.controls))
    missing_model = Formula(table.missing_model) if table.missing_model else None
    return Sample(source, *formulas, needed, missing_model=missing_model, **options)


def analyse_table(source: Source, name: str, table: Any, method: Method, contrasts: Any = None) -> Analysed:
    """`table` is a `SecondaryTable` with its defaults filled in, and `contrasts` are the caller's."""
    log, estimator, variance = source.log, method.estimator, variance_named(table.variance)
    sample = sample_of(source, table, method.needed, distal=estimator.distal, mediator=method.mediator_formula)
    if len(estimator.parts) > 1:
        effects = Effects(estimator.parts, sample.moderators.names, None)
    else:
        effects = Effects(log.arm_names[1:], sample.moderators.names, log.arm_names[0])
    questions, combinations = questions_of(name, table, effects, contrasts, -1.0 if source.better == "lower" else 1.0)
    fitted = _fit(sample, table, method, variance)

    def combine(terms: Any, weights: Any) -> pd.DataFrame:
        weights = np.reshape(weights, (len(terms), len(fitted.effects)))
        errors = np.sqrt(np.einsum("ci,ij,cj->c", weights, fitted.covariance, weights))
        with np.errstate(invalid="ignore"):
            return estimates_table(terms, weights @ fitted.effects, errors, variance.df(fitted.df), table.alpha)

    time_name, times, means = _moderators_over_time(source, sample)
    curves = combine(np.repeat(effects.groups, len(times)), np.kron(np.eye(len(effects.groups)), means))
    excluded = len(source.record.whole.rows) - len(source.record.kept.rows)
    result = Analysis(
        name=name,
        estimator=estimator.name,
        scale=estimator.scale.label_for(sample.outcome),
        variance=table.variance,
        alpha=table.alpha,
        outcome=log.names["outcome"],
        better=source.better,
        moderators=table.moderators,
        controls=fitted.controls,
        participants=len(sample.ids),
        rows_read=len(sample.used) + excluded,
        rows_excluded=excluded,
        rows_available=int(log.available.sum()),
        rows_used=len(sample.rows),
        rows_lost=tuple(sample.lost),
        participants_lost=tuple(sample.lost_participants),
        effects=combine(effects.terms, np.eye(len(effects.terms))),
        covariance=fitted.covariance,
        contrasts=combine([each.name for each in combinations], [each.weights for each in combinations]),
        tests=_tests(questions, effects, fitted, variance),
        over_time=curves.assign(time=np.tile(times, len(effects.groups))).rename(columns={"term": "arm"}),
        time_name=time_name,
        secondary=(),
        warnings=fitted.warnings,
        cluster=log.names.get("cluster"),
        clusters=None if method.cluster is None else len(sample.cluster_ids),
        missing_model=table.missing_model or None,
    )
    return Analysed(result, sample, table, [each.hypothesis for each in questions], combinations)


def _fit(sample: Sample, table: SecondaryTable, method: Method, variance: Variance) -> Fit:
    """The fit, with every warning about it."""
    estimator, numerator = method.estimator, method.numerator
    warnings = [*sample.warnings, *probability_cautions(sample)]
    if estimator.distal:
        fitted = fit_distal(sample, estimator, variance, method.regressor, method.classifier)
        return replace(fitted, warnings=(*warnings, *fitted.warnings))
    centring = sample.values[numerator] if isinstance(numerator, str) else numerator
    numeric = isinstance(centring, np.ndarray if isinstance(numerator, str) else Real)
    if centring is not None and not (numeric and np.all((centring > 0) & (centring < 1))):
        raise InputError(f"The numerator '{numerator}' must be a probability above 0 and below 1, or a column's name.")
    fitted = fit(sample, estimator.name, variance, centring)
    warnings += missing_cautions(sample.log, table.missing_model)
    warnings += [*fitted.warnings, *wald_cautions(sample), *outcome_cautions(sample)]
    warnings += variance.cautions(len(sample.cluster_ids))
    if isinstance(numerator, str) and not _function_of(sample.values[numerator], sample.z):
        warnings.append(
            f"The numerator '{numerator}' varies where the moderators do not, which changes what is estimated."
        )
    return replace(fitted, warnings=tuple(warnings))


def _tests(questions: list[AskedTest], effects: Effects, fitted: Fit, variance: Variance) -> pd.DataFrame:
    rows, sides = [], {sign: side for side, sign in SIDES.items()}
    for hypothesis, contrast in questions:
        statistic, p_value = wald_test(hypothesis, fitted.effects[None], fitted.covariance[None], fitted.df, variance)
        if np.isnan(p_value[0]):
            raise InputError(
                f"The effects of {', '.join(effects.moderators)} cannot be tested together. Use fewer moderators."
            )
        rows.append(
            {
                "test": hypothesis.name,
                "statistic": statistic[0],
                "distribution": reference_name(hypothesis, fitted.df, variance),
                "p_value": p_value[0],
                "contrast": contrast,
                "question": effects.question(hypothesis),
                "alternative": sides[hypothesis.direction],
            }
        )
    return pd.DataFrame(rows)


def _function_of(values: Floats, z: Floats) -> bool:
    return bool(np.ptp(values) == 0 or pd.Series(values).groupby(list(z)).nunique().max() == 1)


def _moderators_over_time(source: Source, sample: Sample) -> tuple[str, Floats, Floats]:
    """The name of the time axis, its points, and the mean of the moderators at each."""
    name, time = source.clock()
    groups, times = time_groups(time[sample.rows], TIME_POINTS)
    used = np.flatnonzero(~np.isnan(times))
    means = np.array([np.bincount(groups, row)[used] for row in sample.z]) / np.bincount(groups)[used]
    return name, times[used], means.T
