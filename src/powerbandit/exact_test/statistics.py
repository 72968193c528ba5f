"""The statistics of `inference.rerandomization` for one analysis of a log, under the actions of a batch of replays."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from powerbandit.analysis.analyze import Analysed, sample_of
from powerbandit.analysis.events import PREFIX
from powerbandit.analysis.fit import centre
from powerbandit.analysis.missing import row_weights
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats, Ints
from powerbandit.exact_test.history import History, NotReplayableError
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.inference.exact import ExactStatistic
from powerbandit.inference.rerandomization import Pivot, contrast_scores
from powerbandit.inference.sums import centered_row
from powerbandit.policies.forms import arm_rows
from powerbandit.study.formula import INTERCEPT
from powerbandit.study.past import LAG_ACTION, LAG_OUTCOME, Event, Past, remembered
from powerbandit.study.spec import probability_columns

Factor = tuple[int, int]
"""The part of a regressor that differs between replays: its treatment, or 0; and its term, or −1 if that is fixed."""


class Statistics:
    """Rows are the analysis's, and those that a rule held back, which another replay may randomize."""

    def __init__(self, source: Source, analysed: Analysed, history: History) -> None:
        log, sample = source.log, analysed.sample
        self._terms, self._history = (sample.controls, sample.moderators), history
        variables = sample.controls.variables | sample.moderators.variables
        _check_recomputable(variables, source, history)
        names = {name: LAG_ACTION if name == f"lag({log.names['action']})" else name for name in variables}
        self._acted = {name: meant for name, meant in names.items() if remembered([meant]) and meant != LAG_OUTCOME}
        in_history = _rows_in(history, source)
        if (history.offered[in_history] != log.available).any():
            wider = copy.copy(source)
            wider.log = copy.copy(log)
            wider.log.available = history.offered[in_history]
            sample = sample_of(wider, analysed.table)
        self._rows, self._values = in_history[sample.rows], sample.values
        self._weights = row_weights(sample, log.available)[0]
        self._edges = list(pairwise([0, *np.cumsum(sample.counts).tolist()]))
        self.participants = len(sample.counts)

        b, z = (terms(sample.values, len(sample.rows)) for terms in self._terms)
        columns = [*self._terms[0].columns, *([None] if self._terms[0].marked else []), *self._terms[1].columns]
        varying = [at for at, column in enumerate(columns) if column and column.variables & self._acted.keys()]
        intercept = INTERCEPT in self._terms[0].names
        terms = np.vstack([centre(b, self._terms[0].names)[0], z])
        terms[varying] = 1.0
        self.k, self._shift = len(b) + (log.arms - 1) * len(z), sample.outcome.mean() if intercept else 0.0
        layout = [(0, at) for at in range(len(b))]
        layout += [(arm, len(b) + at) for arm in range(1, log.arms) for at in range(len(z))]
        self._fixed = np.vstack([terms[[at for _, at in layout]], sample.outcome - self._shift])
        self._pairs = _pairs([*((arm, at if at in varying else -1) for arm, at in layout), (0, -1)])

        scale = ESTIMATORS[analysed.result.estimator].scale
        constant = intercept and self._terms[1].names == (INTERCEPT,)
        self.tests = [ExactStatistic(hypothesis, scale, constant) for hypothesis in analysed.hypotheses]
        self._estimated = [*np.eye(self.k - len(b)), *(each.weights for each in analysed.combinations)]

    @property
    def weighted(self) -> bool:
        """Whether the rows have weights that were fitted to the logged actions."""
        return bool((self._weights != 1).any())

    def __call__(self, action: Floats, prob: Floats) -> tuple[Floats, list[Pivot]]:
        """Each test's statistic and then each effect's and contrast's, (statistics, replays); and the latter's pivots.

        `action` and `prob` are as `Records.view` gives them.
        """
        size, k = action.shape[1], self.k
        each, acted = np.empty((k * (k + 3) // 2, size, self.participants)), self._from_actions(action)
        for at, (start, stop) in enumerate(self._edges):
            self._sum(each[:, :, at], slice(start, stop), action, prob, acted)
        sums = each.reshape(len(each), -1)
        tests = [test.from_sums(sums, k, size, self._shift) for test in self.tests]
        pivots = [contrast_scores(sums, k, size, weights[None]).pivot() for weights in self._estimated]
        return np.array([*tests, *(np.nan_to_num(pivot.statistic(0.0), posinf=0.0) for pivot in pivots)]), pivots

    def _sum(self, sums: Floats, span: slice, action: Floats, prob: Floats, acted: dict[str, Floats]) -> None:
        """One participant's `inference.sums`. Regressors that share a `Factor` take one matrix product."""
        rows, fixed, size = self._rows[span], self._fixed[:, span], action.shape[1]
        given, chances = action[rows].ravel(), arm_rows(prob[..., rows, :].reshape(*prob.shape[:-2], -1).T)
        centred, weights = centered_row(np.empty((0, len(given))), np.ones((1, 1)), given, chances, given, 1.0)
        terms: Sequence[Any] = ()
        if acted:
            every = np.repeat(np.arange(span.start, span.stop), size)
            values = {name: column[every] for name, column in self._values.items()}
            values |= {name: acted[variable][rows].ravel() for name, variable in self._acted.items()}
            terms = [row for each in self._terms for row in each.rows(values)]
        weighted = fixed * self._weights[span]
        for factors, (places, left, right) in self._pairs.items():
            product = weights
            for arm, term in factors:
                product = product * centred[arm - 1] if arm else product
                product = product * terms[term] if term >= 0 else product
            sums[places] = (weighted[left] * fixed[right]) @ product.reshape(len(rows), size)

    def _from_actions(self, action: Floats) -> dict[str, Floats]:
        """The lagged action and the doses at each row of the log: all participants' first rows, then their second."""
        past, log, number = Past(self._acted.values()), self._history.log, self._history.number
        remembers = {name: np.full(action.shape, memory.start) for name, memory in past.memories.items()}
        rows, continues = np.unique(log.first), np.append(log.first[1:] == log.first[:-1], False)
        while remembers and len(rows := rows[continues[rows]]):
            event = Event(number[rows, None], action[rows], 0.0, 0.0, (number[rows + 1] - number[rows])[:, None])
            for name, values in past.after({name: memory[rows] for name, memory in remembers.items()}, event).items():
                remembers[name][rows + 1] = values
            rows = rows + 1
        return remembers


def _rows_in(history: History, source: Source) -> Ints:
    """Where the history has each row of the analysis's log, which lacks any excluded participants."""
    kept, whole = (log.table.rows[log.order] for log in (source.log, history.log))
    order = np.argsort(whole, kind="stable")
    return np.asarray(order[np.searchsorted(whole[order], kept)])


def _check_recomputable(variables: frozenset[str], source: Source, history: History) -> None:
    """A term may not read a column that other actions would have changed, unless a replay works it out again."""
    model, table = history.scheme.model, source.log.table
    exported = ["delivered", "draw"]
    columns = probability_columns(model.arms)
    if model.past.has_rules:
        exported += ["held_back"]
        columns += [source.log.names.get("available", "available")]
    columns += [*exported, *(PREFIX + name for name in exported)]
    changed = {table.find(name) for name in columns if name not in model.supports} - {None}
    for name in sorted(variables):
        if table.find(name.removeprefix("lag(").removesuffix(")")) in changed:
            raise NotReplayableError(f"the analysis uses '{name}', which would have differed under other actions")


def _pairs(factors: list[Factor]) -> dict[tuple[Factor, ...], Any]:
    """For each pair of factors: the positions of the sums that have it, and their two regressors."""
    groups: dict[tuple[Factor, ...], list[Any]] = defaultdict(list)
    for place, (left, right) in enumerate(_products(len(factors) - 1)):
        groups[tuple(sorted((factors[left], factors[right])))].append((place, left, right))
    return {pair: np.array(members).T for pair, members in groups.items()}


def _products(k: int) -> Iterator[tuple[int, int]]:
    return ((left, right) for left in range(k + 1) for right in range(min(left + 1, k)))
