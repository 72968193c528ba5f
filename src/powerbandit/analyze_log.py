"""The public `analyze`: the Wald tests of `analysis`, or the re-randomization test, whose code loads only if needed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, get_args

from powerbandit.analysis.amended import superseded
from powerbandit.analysis.analyze import analyse_table
from powerbandit.analysis.distal import spread_outcome
from powerbandit.analysis.learned import BOUND_COLUMNS, what_was_learned
from powerbandit.analysis.method import PRIMARY, Method
from powerbandit.analysis.result import Analysis, Rerandomization
from powerbandit.analysis.source import Source
from powerbandit.analysis.steering import estimand_of, steering_cautions
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError, suggest
from powerbandit.inference.estimators import estimator_named
from powerbandit.policies.base import Policy
from powerbandit.results import announce
from powerbandit.study.formula import Formula
from powerbandit.study.load import StudySource, is_protocol, load_study, read_document
from powerbandit.study.model import learner_formulas
from powerbandit.study.spec import Study
from powerbandit.study.tables import MAX_REPLAYS, AnalysisTable

if TYPE_CHECKING:
    from powerbandit.simulation.workers import Progress
    from powerbandit.trial.protocol import Protocol, ProtocolSource

TESTS = get_args(AnalysisTable.model_fields["test"].annotation)


def analyze(
    data: Any,
    *,
    study: "StudySource | Protocol | None" = None,
    moderators: str | Sequence[str] | None = None,
    controls: str | Sequence[str] | None = None,
    estimator: str | None = None,
    variance: str | None = None,
    numerator: float | str | None = None,
    alpha: float | None = None,
    contrasts: Mapping[str, Sequence[float] | str] | Sequence[Any] | None = None,
    alternative: str | None = None,
    missing_model: str | Sequence[str] | None = None,
    cluster: str | None = None,
    mediator: str | None = None,
    regressor: Any = None,
    classifier: Any = None,
    test: str | None = None,
    replays: int | None = None,
    seed: int = 0,
    protocol: "ProtocolSource | None" = None,
    policy: Policy | None = None,
    jobs: int | None = None,
    progress: "Progress | None" = None,
    **columns: Unpack[LogOptions],
) -> Analysis:
    """Estimate and test the effect of treatment in a trial's log.

    Parameters
    ----------
    data
        A file's path, a pandas or Polars frame, or a mapping of columns. One row is one decision.
    study
        A study or a protocol. It supplies whatever is not given, and adds its secondary analyses.
    moderators, controls
        What the effect depends on, and what predicts the outcome: each a formula as in R, or a list of terms.
    estimator
        By default the study's, or else "centered". That or "wcls" for a difference; "emee" or "emee2" for a ratio;
        "dcee" or "mcee" for one outcome at the end of each participant's trial.
    variance
        "cluster" (the default), "martingale" or "asymptotic".
    numerator
        For "wcls" and "emee", the probability that the weights lead to: a number or a column. By default 0.5.
    alpha
        The level of the tests and intervals. By default 0.05.
    contrasts
        One, a list, or a mapping from names. Weights on the effects give a combination to estimate. With several arms,
        a text is what to test: "each", "joint", or an expression of the treatments, such as "walk - stand".
    alternative
        "two_sided"; or for a one-sided test of one term "benefit", "greater" or "less". Without a study, a higher
        outcome is taken to be the benefit. Intervals stay two-sided.
    missing_model
        A formula, which may use `action`, for the chance that an outcome is recorded. Rows are weighted by its inverse.
    cluster
        The column of the groups, such as teams, by which treatment was randomized.
    mediator
        For "mcee", the column that is measured just after each decision.
    regressor, classifier
        For "dcee" and "mcee", scikit-learn estimators that are cross-fitted by participant: one for the outcome's
        regressions, and one for that of the action on the mediator. By default these are linear and logistic.
    test
        "wald", or "rerandomization", which runs the trial's own randomization again over the log. By default the
        study's, or else "wald".
    replays, seed
        For that test, the number of replays, by default the study's; and the seed of their draws.
    protocol
        The protocol that randomized the log, if `study` is not that protocol. It gives the policy and the bounds.
    policy
        Your own, if the trial ran it.
    jobs, progress
        The number of threads, which changes no result; and a function of (stage, done, total).
    **columns
        `id`, `time`, `day`, `outcome`, `action`, `available` and `prob` name the columns. `time` may be a list of two,
        and `outcome`, `action` and `available` may be expressions. `timezone` is a zone's name or a column of them.
        `untreated` is the control among arms given as text, and `prob` then maps each treatment's name to its
        probability. `prob_of_action`, `encoding`, `decimal` and `sheet` say how to read the file.

    Examples
    --------
    >>> fit = analyze("adaptive.csv", id="id", time="day", moderators="day", controls="stress + lag(outcome)")
    >>> fit.tidy().term.tolist()
    ['(Intercept)', 'day']
    """
    plan: Any = protocol if study is None else study
    planned = None if plan is None else load_study(getattr(plan, "study", plan))
    asked = _asked(planned, test, replays)
    chosen = estimator_named(asked.estimator if estimator is None else estimator)
    method = Method(chosen, numerator, mediator, regressor, classifier, cluster)
    options = {"moderators": moderators, "controls": controls, "missing_model": missing_model}
    tables = method.tables(planned, options | {"variance": variance, "alpha": alpha, "alternative": alternative})
    retest, obstacle = None, _obstacle(method) if asked.exact else None
    if obstacle and (test or replays):
        raise InputError(f"There is no re-randomization test here: {obstacle}. Use --test wald.")
    if asked.exact and not obstacle:
        from powerbandit.exact_test.retest import ByRerandomization, plan_of
        from powerbandit.simulation.workers import MAX_JOBS

        _check_whole("seed", seed)
        _check_whole("jobs", 1 if jobs is None else jobs, MAX_JOBS)
        randomized_by = plan_of(planned, plan, protocol, policy)
        retest = ByRerandomization(randomized_by, policy, asked.replays, int(seed), jobs, progress)
    ran, doubts = _protocol_of(plan if protocol is None or _document(plan) else protocol)

    seen = Formula(learner_formulas(planned)[0]).variables if planned else frozenset()
    extra = [*method.needed, *sorted(seen), *BOUND_COLUMNS, *(retest.columns if retest else ())]
    source = Source(data, columns, method.formulas(tables), extra, planned, cluster=cluster)
    method.check_arms(source.log.arms)
    if chosen.distal:
        spread_outcome(source.log, chosen)
    analyses = [
        analyse_table(source, name, table, method, contrasts if name == PRIMARY else None)
        for name, table in tables.items()
    ]
    primary, *others = retest(source, analyses) if retest else (each.result for each in analyses)
    warnings = [
        *doubts,
        *primary.serious_warnings,
        *(superseded(source.record, planned, ran.checksum if ran else None) if planned else ()),
        *source.warnings,
        *(warning for each in (primary, *others) for warning in each.warnings),
        *(() if chosen.distal else steering_cautions(source.log, planned, primary.moderators)),
    ]
    floors = ran.bounds.floors if ran and not ran.replanning else None
    untested = Rerandomization(0, None, exact=False, problem=obstacle) if obstacle else None
    return replace(
        primary,
        secondary=tuple(others),
        events=source.record.reported,
        rerandomization=untested or primary.rerandomization,
        estimand=estimand_of(source.log),
        learned=what_was_learned(source, seen | Formula(primary.moderators).variables, floors),
        warnings=announce(warnings),
    )


def _obstacle(method: Method) -> str | None:
    """Why this method has no re-randomization test."""
    if method.estimator.distal:
        return f"{method.estimator.name} is for an outcome from the end of the trial, which the learner never saw"
    if method.cluster is not None:
        return f"treatment was randomized by '{method.cluster}', and a replay randomizes each participant alone"
    return None


def _document(plan: Any) -> dict[str, Any] | None:
    """None unless the plan is a protocol."""
    is_file = isinstance(plan, str | os.PathLike)
    document = read_document(Path(plan)) if is_file else getattr(plan, "document", {})
    return document if is_protocol(document) else None


def _protocol_of(plan: Any) -> "tuple[Protocol | None, list[str]]":
    """The plan, if it is a protocol; or a warning, if it is no longer as `plan` wrote it."""
    if (document := _document(plan)) is None:
        return None, []
    from powerbandit.trial.protocol import Protocol

    try:
        return Protocol(document), []
    except InputError as error:
        return None, [f"{error} The analysis follows it as it stands."]


def _asked(study: Study | None, test: str | None, replays: int | None) -> AnalysisTable:
    """The study's test and replays, unless they are given. To give replays is to ask for the test that has them."""
    if test is not None and test not in TESTS:
        raise InputError(f"There is no test '{test}'. {suggest(str(test), TESTS)}")
    given: dict[str, Any] = {} if test is None else {"test": test}
    if replays is not None:
        _check_whole("replays", replays, MAX_REPLAYS)
        given = {"test": "rerandomization", "replays": int(replays)} | given
    return (study.analysis if study else AnalysisTable()).model_copy(update=given)


def _check_whole(name: str, value: Any, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or (most and not 1 <= int(value) <= most):
        raise InputError(f"{name} must be a whole number{f' from 1 to {most:,}' if most else ''}, not {value!r}.")
