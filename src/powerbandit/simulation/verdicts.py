"""The planned tests and intervals, for a batch of trials that have ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.cholesky import diagonal
from powerbandit.inference.exact import UNTESTABLE
from powerbandit.inference.least_squares import LeastSquares
from powerbandit.inference.rerandomization import Pivot, at_least, critical_value, most_exceeding, scores_of, squared_t
from powerbandit.inference.trials import fit_trials
from powerbandit.inference.wald import wald_test
from powerbandit.simulation.estimand import estimand_of
from powerbandit.simulation.evidence import Tape, exact_statistics_of, needs_fit, needs_rows, not_finite
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.records import BatchState
from powerbandit.study.model import Model, PlannedAnalysis

CHEAP_DECISIONS = 1_000_000

Replayer = Callable[[Any, int, int], Floats]
"""Given trials of the batch, the first replay's number and a count: `exact_statistics` for each trial and replay."""


@dataclass(frozen=True, eq=False)
class Verdicts:
    rejections: dict[str, int]
    untestable: int
    estimand: Floats
    kept: dict[str, Floats]
    p_value: Floats


def levels(model: Model) -> dict[str, float]:
    """Each test's alpha, by name."""
    return {name: analysis.alpha for analysis in model.analyses for name in analysis.hypotheses}


def least_replays(alpha: float) -> int:
    """The fewest that a simulated critical value rests on: 39 for a test at 5%."""
    return int(np.ceil(2 / alpha - 1e-9)) - 1


def pooled_replays(model: Model, trials: int, built_in: bool) -> int:
    """The replays of each trial that make one critical value for all: one, unless the trials are few.

    Then there are up to 1,000 in all, as far as they are cheap.
    """
    cheap = min(1_000, CHEAP_DECISIONS // (model.participants * model.decisions)) if built_in else 0
    return -(-max(least_replays(min(levels(model).values())), cheap) // trials)


class TrialFits(NamedTuple):
    """One analysis of each trial. The first two are NaN where a real analysis would have to refuse."""

    effects: Floats
    covariance: Floats
    participants: Ints


def judge(job: Job, state: BatchState, tape: Tape, replay: Replayer) -> Verdicts:
    model, primary, trials = job.model, job.model.analyses[0], tape.trials
    sums, fits = dict(state.sums), dict[str, TrialFits]()
    if not all(np.isfinite(each.sum()) for each in sums.values()):
        raise not_finite()
    for analysis in model.analyses:
        decisions = tape.decisions(analysis) if needs_rows(job, analysis) else None
        if decisions is not None and job.exact and analysis.name not in sums:
            sums[analysis.name] = decisions.sums()
        if decisions is not None and needs_fit(job, analysis):
            fits[analysis.name] = TrialFits(
                *fit_trials(model.estimator, analysis.variance, decisions), decisions.participants()
            )
        elif needs_fit(job, analysis):
            fits[analysis.name] = _fit_sums(analysis, sums[analysis.name], trials)
    p_values = {
        name: wald_test(hypothesis, fit.effects, fit.covariance, fit.participants - analysis.k, analysis.variance)[1]
        for analysis in model.analyses
        if (fit := fits.get(analysis.name)) is not None
        for name, hypothesis in analysis.hypotheses.items()
    }
    kept = _wald_intervals(primary, fits[primary.name]) if primary.name in fits else {}
    first = p_values.get(next(iter(primary.hypotheses)), np.full(trials, np.nan))
    estimand = estimand_of(job, state, tape)
    if not job.exact:
        rejections = {name: int((p_values[name] <= alpha).sum()) for name, alpha in levels(model).items()}
        return Verdicts(rejections, int(np.isnan(list(p_values.values())).any(axis=0).sum()), estimand, kept, first)

    observed, pivots = exact_statistics(job, sums, trials, fits)
    tests = len(levels(model))
    kept = {"pivots": kept["pivots"] if job.intervals and not model.estimator.from_sums else pivots}
    untestable = int((observed[:tests] == UNTESTABLE).any(axis=0).sum())
    if not job.alone:
        replayed = replay(np.arange(trials), 0, job.replays).reshape(len(observed), -1)
        return Verdicts({}, untestable, estimand, kept | {"observed": observed[:tests], "replayed": replayed}, first)
    exceeding, critical = _test_alone(job, observed[:tests], replay)
    rejections = {
        name: int((count <= most_exceeding(job.replays, alpha)).sum())
        for count, (name, alpha) in zip(exceeding, levels(model).items(), strict=True)
    }
    kept["critical"] = _for_intervals(model, critical)
    return Verdicts(rejections, untestable, estimand, kept, (1 + exceeding[0]) / (job.replays + 1))


def _fit_sums(analysis: PlannedAnalysis, sums: Floats, trials: int) -> TrialFits:
    k = analysis.k + analysis.controls.marked
    fit = LeastSquares(sums, k, analysis.controls.width, trials)
    participants = sums[diagonal(k)].any(axis=0).reshape(trials, -1).sum(axis=1)
    return TrialFits(fit.effects, analysis.variance.covariance(fit), participants)


def _wald_intervals(analysis: PlannedAnalysis, fit: TrialFits) -> dict[str, Floats]:
    df = np.where(fit.participants > analysis.k, fit.participants - analysis.k, np.nan)
    effects, variances = fit.effects.T, np.diagonal(fit.covariance, axis1=1, axis2=2).T
    critical = special.stdtrit(analysis.variance.df(df), analysis.alpha / 2) ** 2
    return {"pivots": np.array(Pivot.wald(effects, variances)), "critical": np.broadcast_to(critical, effects.shape)}


def exact_statistics(
    job: Job, sums: Mapping[str, Floats], trials: int, fits: Mapping[str, TrialFits] | None = None
) -> tuple[Floats, Floats]:
    """Each test's statistic and then each primary effect's, (statistics, trials); and those effects' pivots.

    The trials themselves come with their `fits`, and their replays without.
    """
    model = job.model
    statistics = [
        statistic.from_sums(sums[analysis.name], analysis.k + analysis.controls.marked, trials)
        if statistic.exact or fits is None
        else statistic.from_fit(*fits[analysis.name])
        for analysis in model.analyses
        for statistic in exact_statistics_of(model, analysis)
    ]
    if not job.intervals:
        return np.array(statistics), np.empty((len(Pivot._fields), 0, trials))
    primary = model.analyses[0]
    k = primary.k + primary.controls.marked
    pivots = [scores_of(sums[primary.name], k, trials, [at]).pivot() for at in range(primary.controls.width, k)]
    statistics += [np.nan_to_num(pivot.statistic(0.0), posinf=0.0) for pivot in pivots]
    return np.array(statistics), np.array(pivots).transpose(1, 0, 2)


def conclude(job: Job, tally: Tally) -> tuple[dict[str, float], float, int]:
    """Each test's rejection rate; the least coverage of the primary intervals; and the trials that it is from."""
    model, trials, alphas = job.model, tally.returns.trials, levels(job.model)
    if tally.rejections:
        rates, critical = {name: count / trials for name, count in tally.rejections.items()}, tally.each("critical")
    else:
        observed, replayed = tally.each("observed"), tally.each("replayed")
        limits = [critical_value(values, alpha) for values, alpha in zip(replayed, alphas.values(), strict=False)]
        rates = {name: float(np.mean(~at_least(limits[at], observed[at]))) for at, name in enumerate(alphas)}
        critical = _for_intervals(model, critical_value(replayed[len(alphas) :], model.analyses[0].alpha)[:, None])
    if not job.intervals:
        return rates, np.nan, trials
    covered = Pivot(*tally.each("pivots")).statistic(tally.estimand[:, None] / trials) <= critical
    return rates, float(covered.mean(axis=1).min()), covered.shape[1]


def _for_intervals(model: Model, critical: Floats) -> Floats:
    return critical if model.estimator.from_sums else squared_t(critical, model.participants)


def _test_alone(job: Job, observed: Floats, replay: Replayer) -> tuple[Any, Floats]:
    """How many of each trial's replays reach its statistics, and its intervals' critical values.

    Unless p-values are to be collected, a trial's replays stop once no test can reject (Besag and Clifford 1991).
    """
    alphas, alpha = list(levels(job.model).values()), job.model.analyses[0].alpha
    allowed = np.array([most_exceeding(job.replays, each) for each in alphas])[:, None]
    undecided, done = np.arange(observed.shape[1]), min(job.replays, least_replays(alpha))
    replayed = replay(undecided, 0, done)
    exceeding = at_least(replayed[: len(alphas)], observed[..., None]).sum(axis=2)
    while done < job.replays and len(
        undecided := np.flatnonzero((exceeding <= allowed).any(axis=0) | bool(job.collect))
    ):
        count = min(done // 2 + 1, job.replays - done)
        more = replay(undecided, done, count)[: len(alphas)]
        exceeding[:, undecided] += at_least(more, observed[:, undecided, None]).sum(axis=2)
        done += count
    return exceeding, critical_value(replayed[len(alphas) :], alpha)
