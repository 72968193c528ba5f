"""The planned tests and intervals, for a batch of trials that have ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.inference.cholesky import diagonal, positions
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.estimands import log_linear
from powerbandit.inference.estimator import Rows
from powerbandit.inference.least_squares import LeastSquares
from powerbandit.inference.rerandomization import Pivot, at_least, critical_value, most_exceeding, scores_of, squared_t
from powerbandit.inference.wald import joint_test
from powerbandit.simulation.evidence import known_estimand, needs_wald
from powerbandit.simulation.job import Job, Tally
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
    return {name: analysis.alpha for analysis in model.analyses for name in analysis.tests()}


def least_replays(alpha: float) -> int:
    """The fewest that a simulated critical value rests on: 39 for a test at 5%."""
    return int(np.ceil(2 / alpha - 1e-9)) - 1


def pooled_replays(model: Model, trials: int, built_in: bool) -> int:
    """The replays of each trial that make one critical value for all: one, unless the trials are few.

    Then there are up to 1,000 in all, as far as they are cheap.
    """
    cheap = min(1_000, CHEAP_DECISIONS // (model.participants * model.decisions)) if built_in else 0
    return -(-max(least_replays(min(levels(model).values())), cheap) // trials)


def judge(job: Job, state: Any, recorded: Mapping[str, Floats], trials: int, replay: Replayer) -> Verdicts:
    model, primary = job.model, job.model.analyses[0]
    p_values, kept = {}, {}
    for analysis in model.analyses:
        if needs_wald(job, analysis):
            effects, covariance, df = _fit(
                model, analysis, state.sums[analysis.name], recorded.get(f"rows {analysis.name}"), trials
            )
            for name, own in analysis.tests().items():
                p_value = joint_test(effects[:, own], covariance[:, own][:, :, own], df, analysis.variance)[1]
                p_values[name] = np.where(df > 0, p_value, np.nan)
            if analysis is primary:
                half = special.stdtrit(analysis.variance.df(np.where(df > 0, df, np.nan)), analysis.alpha / 2)
                kept["pivots"] = np.array(Pivot.wald(effects.T, np.diagonal(covariance, axis1=1, axis2=2).T))
                kept["critical"] = np.broadcast_to(half**2, effects.T.shape)
    first = next(iter(p_values.values()), np.full(trials, np.nan))
    estimand = _estimand(job, state, recorded)
    if not job.exact:
        rejections = {name: int((p_values[name] <= alpha).sum()) for name, alpha in levels(model).items()}
        return Verdicts(rejections, int(np.isnan(list(p_values.values())).any(axis=0).sum()), estimand, kept, first)

    observed, pivots = exact_statistics(model, state.sums, trials)
    tests = len(levels(model))
    kept = {"pivots": pivots if model.estimator.from_sums else kept["pivots"]}
    untestable = int((observed[:tests] == 0).any(axis=0).sum())
    if not job.alone:
        replayed = replay(np.arange(trials), 0, job.replays).reshape(len(observed), -1)
        return Verdicts({}, untestable, estimand, kept | {"observed": observed[:tests], "replayed": replayed}, first)
    exceeding, critical = _test_alone(job, observed[:tests], replay)
    allowed = {name: most_exceeding(job.replays, alpha) for name, alpha in levels(model).items()}
    rejections = {name: int((own <= most).sum()) for own, (name, most) in zip(exceeding, allowed.items(), strict=True)}
    kept["critical"] = _for_intervals(model, critical)
    return Verdicts(rejections, untestable, estimand, kept, (1 + exceeding[0]) / (job.replays + 1))


def exact_statistics(model: Model, sums: Mapping[str, Floats], trials: int) -> tuple[Floats, Floats]:
    """Each test's statistic and then each primary effect's, (statistics, trials); and those effects' pivots."""
    statistics, pivots = [], []
    for analysis, own in zip(model.analyses, sums.values(), strict=True):
        q, k = analysis.controls.width, analysis.k + analysis.controls.marked
        statistics += [
            scores_of(own, k, trials, [q + at for at in test]).statistic() for test in analysis.tests().values()
        ]
        if analysis is model.analyses[0]:
            pivots = [scores_of(own, k, trials, [at]).pivot() for at in range(q, k)]
    statistics += [np.nan_to_num(pivot.statistic(0.0), posinf=0.0) for pivot in pivots]
    return np.array(statistics), np.array(pivots).transpose(1, 0, 2)


def conclude(job: Job, tally: Tally) -> tuple[dict[str, float], float, int]:
    """Each test's rejection rate; the least coverage of the primary intervals; and the trials that it is from."""
    model, trials, alphas = job.model, tally.returns.trials, levels(job.model)
    if tally.rejections:
        rates, critical = {name: count / trials for name, count in tally.rejections.items()}, tally.each("critical")
    else:
        observed, replayed = tally.each("observed"), tally.each("replayed")
        limits = [critical_value(own, alpha) for own, alpha in zip(replayed, alphas.values(), strict=False)]
        rates = {name: float(np.mean(~at_least(limits[at], observed[at]))) for at, name in enumerate(alphas)}
        critical = _for_intervals(model, critical_value(replayed[len(alphas) :], model.analyses[0].alpha)[:, None])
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


def _fit(
    model: Model, analysis: PlannedAnalysis, sums: Floats, recorded: Any, trials: int
) -> tuple[Floats, Floats, Any]:
    """Each trial's effects, their covariance and N − k. They are NaN where a real analysis would have to refuse."""
    q, k, count = analysis.controls.width, analysis.k + analysis.controls.marked, sums.shape[1] // trials
    df = sums[diagonal(k)].any(axis=0).reshape(trials, count).sum(axis=1) - analysis.k

    def usable(trial: int) -> tuple[Floats, Any]:
        own = recorded[:, :, trial * count : (trial + 1) * count].transpose(1, 2, 0)
        own, used = np.ascontiguousarray(own).reshape(len(own), -1), own[0] > 0
        return own if used.all() else own.compress(used.ravel(), axis=1), used.sum(axis=1)

    def weighted_rows(trial: int) -> tuple[Floats, Floats]:
        own = usable(trial)[0]
        return own[1 : k + 2], own[0]

    if model.estimator.from_sums:
        fit = LeastSquares(sums, k, q, trials, weighted_rows)
        return fit.effects, analysis.variance.covariance(fit), df
    effects, covariance = np.full((trials, k - q), np.nan), np.full((trials, k - q, k - q), np.nan)
    for trial in np.flatnonzero(df > 0).tolist():
        own, counts = usable(trial)
        controls = own[1 : q + 1][own[1 : q + 1].any(axis=1)]
        rows = Rows(controls, own[k + 2 : -4], own[-4], own[-3], own[k + 1], counts[counts > 0])
        if (found := model.estimator.fit(rows, analysis.variance)) is not None:
            effects[trial], covariance[trial] = found
    return effects, covariance, df


def _estimand(job: Job, state: Any, recorded: Mapping[str, Floats]) -> Floats:
    """What the primary analysis would find in this batch without noise."""
    p = job.model.analyses[0].moderators.width
    if state.estimand is not None:
        totals = [sums.sum(axis=1) for sums in state.estimand]
        return np.concatenate([solve_scaled(own[positions(p)], own[-p:]) for own in totals])
    if (known := known_estimand(job)) is not None:
        return known
    steps = recorded["rows primary"]
    rows = steps.transpose(1, 0, 2)[[0, *range(-4 - p, -4), -2, -1]].reshape(p + 3, -1)
    return log_linear(rows[1:-2], 1.0 * (rows[0] > 0), rows[-2] + rows[-1], rows[-2])
