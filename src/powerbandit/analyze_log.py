"""The public `analyze`: the Wald tests of `analysis`, or the re-randomization test, whose code loads only if needed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, get_args

from powerbandit.analysis import analyze as wald
from powerbandit.analysis.result import Analysis, Rerandomization
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError, suggest
from powerbandit.inference.estimators import estimator_named
from powerbandit.policies.base import Policy
from powerbandit.results import announce
from powerbandit.study.load import StudySource, is_protocol, load_study, read_document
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
    contrasts: Mapping[str, Sequence[float]] | Sequence[Any] | None = None,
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
        Linear combinations of the effects: a mapping from names to weights, or the weights alone.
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
        `id`, `time`, `day`, `outcome`, `action`, `available` and `prob` name the columns. `prob_of_action`,
        `encoding`, `decimal` and `sheet` say how to read them.

    Examples
    --------
    >>> fit = analyze("adaptive.csv", id="id", time="day", moderators="day", controls="stress + lag(outcome)")
    >>> fit.tidy().term.tolist()
    ['(Intercept)', 'day']
    """
    source: Any = protocol if study is None else study
    planned = None if source is None else load_study(getattr(source, "study", source))
    asked = _asked(planned, test, replays)
    distal, retest = estimator is not None and estimator_named(estimator).distal, None
    words = f"{estimator} is for an outcome from the end of the trial, which the learner never saw"
    if asked.exact and distal and (test or replays):
        raise InputError(f"There is no re-randomization test here: {words}. Use --test wald.")
    if asked.exact and not distal:
        from powerbandit.exact_test.retest import ByRerandomization, plan_of
        from powerbandit.simulation.workers import MAX_JOBS

        _check_whole("seed", seed)
        _check_whole("jobs", 1 if jobs is None else jobs, MAX_JOBS)
        plan = plan_of(planned, source, protocol, policy)
        retest = ByRerandomization(plan, policy, asked.replays, int(seed), jobs, progress)
    model = {"moderators": moderators, "controls": controls, "estimator": estimator, "variance": variance}
    options: dict[str, Any] = {"numerator": numerator, "alpha": alpha, "contrasts": contrasts, "mediator": mediator}
    options |= model | {"regressor": regressor, "classifier": classifier}
    checksum, doubts = _checksum_of(source) if protocol is None or _document(source) else _checksum_of(protocol)
    result = wald.analyze(data, study=planned, retest=retest, checksum=checksum, **options, **columns)
    if asked.exact and distal:
        result = replace(result, rerandomization=Rerandomization(0, None, exact=False, problem=words))
    return replace(result, warnings=announce((*doubts, *result.warnings)))


def _document(source: Any) -> dict[str, Any] | None:
    """None unless the source is a protocol."""
    is_file = isinstance(source, str | os.PathLike)
    document = read_document(Path(source)) if is_file else getattr(source, "document", {})
    return document if is_protocol(document) else None


def _checksum_of(source: Any) -> tuple[str | None, list[str]]:
    """A protocol's checksum; or a warning, if it is no longer as `plan` wrote it."""
    if (document := _document(source)) is None:
        return None, []
    from powerbandit.trial.protocol import Protocol

    try:
        return Protocol(document).checksum, []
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
