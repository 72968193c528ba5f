"""The effect of treatment in a real log, and its test."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Protocol, Unpack

import numpy as np
import pandas as pd

from powerbandit.analysis.amended import superseded
from powerbandit.analysis.cautions import outcome_cautions, probability_cautions, wald_cautions
from powerbandit.analysis.contrasts import contrast_weights
from powerbandit.analysis.distal import check_models, fit_distal, spread_outcome
from powerbandit.analysis.fit import Fit, fit
from powerbandit.analysis.result import Analysis, estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError
from powerbandit.inference.estimator import Estimator
from powerbandit.inference.estimators import estimator_named, estimators_with
from powerbandit.inference.variances import Variance, variance_named
from powerbandit.inference.wald import joint_test
from powerbandit.study.formula import Formula, formula_text
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import analysis_tables, tested_positions, tested_terms
from powerbandit.study.tables import AnalysisTable, SecondaryTable

TIME_POINTS = 120
DEFAULTS = SecondaryTable(moderators="1", controls="1", variance="cluster", alpha=0.05)


class Analysed(NamedTuple):
    """One analysis, with what another test of it needs."""

    result: Analysis
    sample: Sample
    table: Any
    tested: dict[str, list[int]]
    """The positions of each test's effects."""
    contrasts: Floats


class Retest(Protocol):
    """Another test of the same analyses. It needs the trial's policy, and so comes from a higher layer."""

    @property
    def columns(self) -> list[str]:
        """Those that it reads besides the analyses'."""

    def __call__(self, source: Source, analyses: Sequence[Analysed]) -> list[Analysis]: ...


@dataclass(frozen=True)
class _Method:
    """The estimator, with the options that every analysis of one call shares."""

    estimator: Estimator
    numerator: float | str | None
    mediator: str | None
    regressor: Any
    classifier: Any

    def __post_init__(self) -> None:
        features = {"numerator": "takes_numerator", "mediator": "takes_mediator"}
        for option, feature in (features | {"regressor": "distal", "classifier": "takes_mediator"}).items():
            if getattr(self, option) is not None and not getattr(self.estimator, feature):
                raise InputError(
                    f"The {self.estimator.name} estimator has no {option}. "
                    f"Leave it out, or choose {estimators_with(feature)}."
                )
        if self.estimator.takes_mediator and not (isinstance(self.mediator, str) and "`" not in self.mediator):
            raise InputError(f"{self.estimator.name} needs a mediator. Name its one column with --mediator.")
        check_models(self.regressor, self.classifier)

    @property
    def needed(self) -> list[str]:
        return [self.numerator] if isinstance(self.numerator, str) else []

    @property
    def mediator_formula(self) -> Formula | None:
        return None if self.mediator is None else Formula(f"`{self.mediator}`")


def analyze(
    data: Any,
    *,
    study: StudySource | None = None,
    moderators: str | Sequence[str] | None = None,
    controls: str | Sequence[str] | None = None,
    estimator: str | None = None,
    variance: str | None = None,
    numerator: float | str | None = None,
    alpha: float | None = None,
    contrasts: Mapping[str, Sequence[float]] | Sequence[Any] | None = None,
    mediator: str | None = None,
    regressor: Any = None,
    classifier: Any = None,
    retest: Retest | None = None,
    checksum: str | None = None,
    **columns: Unpack[LogOptions],
) -> Analysis:
    """The estimates with their Wald tests, or `retest`'s.

    `checksum` is that of the study's protocol. `replay.analyze.analyze` describes the other parameters.
    """
    if alpha is not None and not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha must be above 0 and below 1, not {alpha}.")
    planned = None if study is None else load_study(study)
    chosen = estimator_named(
        (planned.analysis if planned else AnalysisTable()).estimator if estimator is None else estimator
    )
    method = _Method(chosen, numerator, mediator, regressor, classifier)
    variance = None if variance is None else variance_named(variance).name
    if chosen.distal and variance not in (None, DEFAULTS.variance):
        raise InputError(f"{chosen.name} has one variance, a sandwich over participants. Leave out --variance.")
    tables: dict[str, Any] = {**(analysis_tables(planned) if planned else {"primary": DEFAULTS})}
    texts = {"moderators": moderators, "controls": controls}
    given: dict[str, Any] = {key: formula_text(text) for key, text in texts.items() if text is not None}
    given |= {key: value for key, value in (("variance", variance), ("alpha", alpha)) if value is not None}
    tables["primary"] = tables["primary"].model_copy(update=given)
    formulas = [Formula(text) for table in tables.values() for text in (table.moderators, table.controls)]
    if any(mediator in formula.variables for formula in formulas):
        raise InputError(f"The mediator '{mediator}' follows the decision, so it cannot be a control or a moderator.")
    needed = [*method.needed, *(retest.columns if retest else ())]
    source = Source(data, columns, [*formulas, *filter(None, [method.mediator_formula])], needed, planned)
    if source.log.arms > 2 and not chosen.several_arms:
        raise InputError(
            f"{chosen.name} compares one treatment with none. With several arms, use {estimators_with('several_arms')}."
        )
    if chosen.distal:
        spread_outcome(source.log, chosen)
    arms = list(planned.arm) if planned and planned.arm else [f"arm {arm}" for arm in range(1, source.log.arms)]
    analyses = [
        _run(source, name, table, method, arms, contrasts if name == "primary" else None)
        for name, table in tables.items()
    ]
    primary, *others = retest(source, analyses) if retest else (each.result for each in analyses)
    warnings = [*source.warnings, *(warning for each in (primary, *others) for warning in each.warnings)]
    outdated = superseded(source.record, planned, checksum) if planned else []
    distinct = tuple(dict.fromkeys([*primary.serious_warnings, *outdated, *warnings]))
    return replace(primary, secondary=tuple(others), events=source.record.reported, warnings=distinct)


def _fit(sample: Sample, method: _Method, variance: Variance) -> Fit:
    """The fit, with every warning about it."""
    estimator, numerator = method.estimator, method.numerator
    warnings = [*sample.warnings, *probability_cautions(sample)]
    if estimator.distal:
        fitted = fit_distal(sample, estimator, variance, method.regressor, method.classifier)
        return replace(fitted, warnings=(*warnings, *fitted.warnings))
    centring = sample.values[numerator] if isinstance(numerator, str) else 0.5 if numerator is None else numerator
    numeric = isinstance(centring, np.ndarray if isinstance(numerator, str) else Real)
    if not numeric or not np.all((centring > 0) & (centring < 1)):
        raise InputError(f"The numerator '{numerator}' must be a probability above 0 and below 1, or a column's name.")
    fitted = fit(sample, estimator.name, variance, centring)
    warnings += [*fitted.warnings, *wald_cautions(sample), *outcome_cautions(sample)]
    warnings += variance.cautions(len(sample.ids))
    if isinstance(numerator, str) and not _function_of(sample.values[numerator], sample.z):
        warnings.append(
            f"The numerator '{numerator}' varies where the moderators do not, which changes what is estimated."
        )
    return replace(fitted, warnings=tuple(warnings))


def _run(source: Source, name: str, table: Any, method: _Method, arms: list[str], contrasts: Any) -> Analysed:
    estimator, formulas = method.estimator, (Formula(table.moderators), Formula(table.controls))
    if estimator.distal:
        table = table.model_copy(update={"variance": DEFAULTS.variance})
    sample = Sample(source, *formulas, method.needed, distal=estimator.distal, mediator=method.mediator_formula)
    variance = variance_named(table.variance)
    fitted = _fit(sample, method, variance)
    df = variance.df(fitted.df)

    def combine(terms: Any, weights: Floats) -> pd.DataFrame:
        errors = np.sqrt(np.einsum("ci,ij,cj->c", weights, fitted.covariance, weights))
        with np.errstate(invalid="ignore"):
            return estimates_table(terms, weights @ fitted.effects, errors, df, table.alpha)

    groups, joint = (list(estimator.parts), ":") if len(estimator.parts) > 1 else (arms, ": ")
    terms = [f"{each}{joint}{term}" if len(groups) > 1 else term for each in groups for term in sample.moderators.names]
    time_name, times, means = _moderators_over_time(source, sample)
    curves = combine(np.repeat(groups, len(times)), np.kron(np.eye(len(groups)), means))
    tests = _tests(name, table, fitted, groups, sample.moderators.names)
    if groups is not arms:
        tests.loc[0, "test"] = f"{name}: {' and '.join(groups)}"
    named, weights = contrast_weights(contrasts, terms)
    excluded = len(source.record.whole.rows) - len(source.record.kept.rows)
    result = Analysis(
        name=name,
        estimator=estimator.name,
        scale=estimator.scale.label_for(sample.outcome),
        variance=table.variance,
        alpha=table.alpha,
        outcome=source.log.names["outcome"],
        better=source.better,
        moderators=table.moderators,
        controls=fitted.controls,
        participants=len(sample.ids),
        rows_read=len(sample.used) + excluded,
        rows_excluded=excluded,
        rows_available=int(source.log.available.sum()),
        rows_used=len(sample.rows),
        rows_lost=tuple(sample.lost),
        participants_lost=tuple(sample.lost_participants),
        effects=combine(terms, np.eye(len(terms))),
        covariance=fitted.covariance,
        contrasts=combine(named, weights),
        tests=tests,
        over_time=curves.assign(time=np.tile(times, len(groups))).rename(columns={"term": "arm"}),
        time_name=time_name,
        secondary=(),
        warnings=fitted.warnings,
    )
    names = sample.moderators.names
    tested = tested_positions(name, groups, len(names), tested_terms(name, table, names))
    return Analysed(result, sample, table, tested, weights)


def _tests(name: str, table: Any, fitted: Fit, arms: list[str], moderators: Sequence[str]) -> pd.DataFrame:
    rows = []
    for test, at in tested_positions(name, arms, len(moderators), tested_terms(name, table, moderators)).items():
        statistic, p_value = joint_test(
            fitted.effects[None, at], fitted.covariance[np.ix_(at, at)][None], fitted.df, table.variance
        )
        if np.isnan(p_value[0]):
            raise InputError(f"The effects of {', '.join(moderators)} cannot be tested together. Use fewer moderators.")
        distribution = variance_named(table.variance).distribution(len(at), fitted.df)
        rows.append((test, statistic[0], distribution, p_value[0]))
    return pd.DataFrame(rows, columns=["test", "statistic", "distribution", "p_value"])


def _function_of(values: Floats, z: Floats) -> bool:
    return bool(np.ptp(values) == 0 or pd.Series(values).groupby(list(z)).nunique().max() == 1)


def _moderators_over_time(source: Source, sample: Sample) -> tuple[str, Floats, Floats]:
    """The name of the time axis, its points, and the mean of the moderators at each."""
    name, time = source.clock()
    time, z = time[sample.rows].astype(float, copy=False), sample.z
    if (unknown := np.isnan(time)).any():
        time, z = time[~unknown], z[:, ~unknown]
    low = time.min(initial=np.inf)
    span = time.max(initial=low) - low
    bins = ((time - low) * (TIME_POINTS / span if span > 0 else 0)).astype(np.intp)
    counts = np.bincount(bins)
    means = np.array([np.bincount(bins, row)[counts > 0] for row in (time, *z)]) / counts[counts > 0]
    return name, means[0], means[1:].T
