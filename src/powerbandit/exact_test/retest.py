"""An analysis's tests and intervals, made again from replays of the trial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.analysis.analyze import Analysed
from powerbandit.analysis.cautions import wald_cautions
from powerbandit.analysis.events import took_data
from powerbandit.analysis.result import Analysis, Rerandomization
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.exact_test import batches, check, exported
from powerbandit.exact_test.history import NotReplayableError
from powerbandit.exact_test.statistics import Statistics
from powerbandit.inference.centered import CENTERED
from powerbandit.inference.exact import UNTESTABLE
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.inference.rerandomization import Pivot, at_least, critical_value, most_exceeding, squared_t
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.simulate import own_protocol
from powerbandit.policies.base import Policy
from powerbandit.simulation.workers import Progress
from powerbandit.study.spec import Study
from powerbandit.trial.protocol import Protocol, load_protocol


@dataclass(frozen=True)
class ByRerandomization:
    """Called with a log and its Wald analyses, it gives their results by this test."""

    plan: Protocol | Prepared
    policy: Policy | None
    replays: int
    seed: int
    jobs: int | None
    progress: Progress | None

    @property
    def columns(self) -> list[str]:
        return check.columns_needed(self.plan)

    def __call__(self, source: Source, analyses: Sequence[Analysed]) -> list[Analysis]:
        batches.check_size(len(source.record.whole.rows), self.replays)
        try:
            reproduced = check.reproduce(source, self.plan, self.policy)
            runner, records = reproduced.runner, reproduced.runner.records
            statistics = [Statistics(source, each, runner.history) for each in analyses]
        except NotReplayableError as error:
            cause = self._likely_cause(source) if isinstance(error, check.MismatchError) else ""
            return declined([each.result for each in analyses], cause + str(error), exported.caveats(source.record))

        def summarize(tape: Floats) -> list[tuple[Floats, list[Pivot]]]:
            return [each(records.view(tape, "action"), records.view(tape, "prob")) for each in statistics]

        observed = summarize(reproduced.tape)
        replayed = batches.replayed(
            runner,
            lambda tape: np.concatenate([values for values, _ in summarize(tape)]),
            self.replays,
            self.seed,
            self.jobs,
            self.progress,
        )
        caveats = tuple(f"The re-randomization test is not exact here. {text}" for text in runner.history.caveats)
        parts, results = np.split(replayed, np.cumsum([len(values) for values, _ in observed])[:-1]), []
        for analysed, of_analysis, (values, pivots), part in zip(analyses, statistics, observed, parts, strict=True):
            approximation = _approximation(of_analysis)
            exact = not caveats and approximation is None
            record = Rerandomization(self.replays, self.seed, exact, reproduced.bounds, None, caveats, approximation)
            result = self._retested(analysed, _observed(analysed.result, of_analysis, values[:, 0]), pivots, part)
            results.append(replace(result, rerandomization=record))
        return results

    def _likely_cause(self, source: Source) -> str:
        """What can keep even an untouched log from giving back its probabilities, as the start of a reason."""
        record, reviewed = source.record, self.plan.study.bounds.replan_days is not None
        if any(took_data(event, "erase") for event in record.events) and self.plan.randomizer(self.policy).pools:
            return "a participant was erased from a learner that pools, and without their outcomes "
        if reviewed and not record.is_export and not isinstance(self.plan, Protocol):
            return "reviews of the bounds may need the plan's calibration (give the protocol), and with this study "
        return ""

    def _retested(self, analysed: Analysed, observed: Floats, pivots: list[Pivot], replayed: Floats) -> Analysis:
        """The rows of `observed` and `replayed` are the tests, the effects and the contrasts."""
        wald, count, terms = analysed.result, len(analysed.hypotheses), len(analysed.result.effects)
        table = pd.concat([wald.effects, wald.contrasts], ignore_index=True) if len(wald.contrasts) else wald.effects
        p_values, critical = p_value(replayed, observed), critical_value(replayed[count:], wald.alpha)
        pivot = Pivot(*np.concatenate(pivots, axis=1))
        if wald.estimator != CENTERED.name:
            pivot = Pivot.wald(table.estimate.to_numpy(), table.std_error.to_numpy() ** 2)
            critical = squared_t(critical, wald.participants)
            if terms > 1:  # a single effect's test is the joint one
                p_values[count:] = p_value(squared_t(replayed[count:], wald.participants), pivot.statistic(0.0))
            for row, combination in enumerate(analysed.combinations, start=count + terms):
                if combination.test is not None:
                    at = list(wald.tests.test).index(combination.test)
                    p_values[row] = _two_sided(analysed.hypotheses[at], replayed[at], observed[at])
        low, high = pivot.interval(critical)
        table = table.assign(conf_low=low, conf_high=high, p_value=p_values[count:])
        joint = p_values[:count]
        tests = wald.tests.assign(statistic=observed[:count], distribution="rerandomization", p_value=joint)
        errors = np.sqrt(joint * (1 - joint) / self.replays)
        tests = tests.assign(p_value_se=errors, wald_p_value=wald.tests.p_value, replays=self.replays, seed=self.seed)
        of_wald = wald_cautions(analysed.sample)
        warnings = [*self._cautions(wald.alpha, tests, table), *(each for each in wald.warnings if each not in of_wald)]
        effects, contrasts = table.iloc[:terms], table.iloc[terms:].reset_index(drop=True)
        return replace(wald, tests=tests, effects=effects, contrasts=contrasts, warnings=tuple(warnings))

    def _cautions(self, alpha: float, tests: pd.DataFrame, table: pd.DataFrame) -> list[str]:
        if most_exceeding(self.replays, alpha) < 0:
            needed = int(np.ceil(1 / alpha - 1e-9)) - 1
            return [
                f"With {self.replays:,} replays no test can reject at level {alpha:g}. It takes {needed:,} or more."
            ]
        cautions = [
            f"The p-value of '{name}' is within two Monte Carlo errors of {alpha:g}, so another seed could reverse the "
            "verdict. More replays would narrow that."
            for name in tests.test[abs(tests.p_value - alpha) < 2 * np.sqrt(alpha * (1 - alpha) / self.replays)]
        ]
        if len(unbounded := table.term[np.isinf(table.conf_low)]):
            cautions.append(f"Too few participants inform {', '.join(unbounded)} for its interval to have ends.")
        return cautions


def plan_of(study: Study | None, source: Any, protocol: Any, policy: Policy | None) -> Protocol | Prepared:
    """What says how the trial randomized. `source` is where the study came from, which may be a protocol."""
    if study is None:
        raise InputError("The re-randomization test runs the trial's policy again. Give its protocol with --study.")
    protocol = protocol or (source if isinstance(source, Protocol) else own_protocol(source))
    plan = None if protocol is None else load_protocol(protocol)
    try:
        chosen = plan or prepare(study)
        chosen.randomizer(policy)  # a wrong one is refused before the log is read
    except InputError as error:
        raise InputError(
            f"The re-randomization test cannot run the trial's policy. {error} For the Wald test, give --test wald."
        ) from None
    return chosen


def _observed(wald: Analysis, statistics: Statistics, values: Floats) -> Floats:
    """The log's own statistics. A test that the sums cannot answer takes the estimator's."""
    fit = wald.effects.estimate.to_numpy()[None], wald.covariance[None], wald.participants
    tests = [
        value if test.exact else test.from_fit(*fit)[0] for test, value in zip(statistics.tests, values, strict=False)
    ]
    return np.append(tests, values[len(tests) :])


def _approximation(statistics: Statistics) -> str | None:
    reasons = []
    if statistics.weighted:
        reasons.append(
            "With a missing model the test is approximate, as each replay keeps the weights that were fitted to the "
            "logged actions."
        )
    if names := [f"'{test.hypothesis.name}'" for test in statistics.tests if not test.exact]:
        reasons.append(
            f"The test of {' and '.join(names)} is approximate: on the ratio scale it takes the estimator's own "
            "statistic, and the replays give only its reference distribution."
        )
    return " ".join(reasons) or None


def _two_sided(hypothesis: Hypothesis, replayed: Floats, observed: float) -> float:
    """The two-sided p-value, from the statistics of a test that may be one-sided."""
    both = np.append(observed, replayed)
    if hypothesis.direction:
        both = np.where(both == UNTESTABLE, UNTESTABLE, abs(both))
    return float(p_value(both[None, 1:], both[:1])[0])


def p_value(replayed: Floats, observed: Any) -> Floats:
    """(1 + replays at least as large) / (replays + 1), for each row."""
    return np.asarray((1 + at_least(replayed, observed[:, None]).sum(axis=1)) / (replayed.shape[1] + 1))


def declined(results: Sequence[Analysis], reason: str, notes: Sequence[str] = ()) -> list[Analysis]:
    """The Wald results, each saying why the test that was asked for could not be run."""
    warning = f"The re-randomization test was not run, as {reason}. The p-values are Wald's, and are not exact."
    notes = notes or [
        "Check that this study or protocol is the one that randomized this log, and that the log is whole and "
        "unchanged."
    ]
    record = Rerandomization(0, None, exact=False, problem=reason, warnings=(" ".join([warning, *notes]),))
    return [replace(each, rerandomization=record) for each in results]
