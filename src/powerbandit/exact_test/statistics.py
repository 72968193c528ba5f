"""The statistics of `inference.rerandomization` for one analysis of a log, under the actions of a batch of replays."""

import copy
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from powerbandit.analysis.analyze import Analysed
from powerbandit.analysis.events import PREFIX
from powerbandit.analysis.fit import centre
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats, Ints
from powerbandit.exact_test.history import History, NotReplayableError
from powerbandit.inference.cholesky import positions
from powerbandit.inference.rerandomization import Pivot, scores_of
from powerbandit.inference.sums import centered_row
from powerbandit.study.formula import INTERCEPT, Formula
from powerbandit.study.past import LAG_ACTION, LAG_OUTCOME, Event, Past, remembered
from powerbandit.study.spec import probability_columns

Factor = tuple[int, int]
"""The part of a regressor that differs between replays: its treatment, or 0; and its term, or −1 if that is fixed."""


class Statistics:
    """Rows are the analysis's, and those that a rule held back, which another replay may randomize."""

    def __init__(self, source: Source, analysed: Analysed, history: History) -> None:
        log, sample, self.tests = source.log, analysed.sample, list(analysed.tested.values())
        self._terms, self._arms = (sample.controls, sample.moderators), log.arms
        variables = sample.controls.variables | sample.moderators.variables
        _check_recomputable(variables, source, history)
        names = {name: LAG_ACTION if name == f"lag({log.names['action']})" else name for name in variables}
        self._acted = {name: own for name, own in names.items() if remembered([own]) and own != LAG_OUTCOME}
        self._history, in_history = history, _rows_in(history, source)
        if (history.offered[in_history] != log.available).any():
            wider = copy.copy(source)
            wider.log = copy.copy(log)
            wider.log.available = history.offered[in_history]
            sample = Sample(wider, Formula(analysed.table.moderators), Formula(analysed.table.controls))
        self._rows, self._values = in_history[sample.rows], sample.values
        self._edges = list(pairwise([0, *np.cumsum(sample.counts).tolist()]))
        self.participants = len(sample.counts)

        b, z = (terms(sample.values, len(sample.rows)) for terms in self._terms)
        columns = [*self._terms[0].columns, *[None] * self._terms[0].marked, *self._terms[1].columns]
        varying = [at for at, own in enumerate(columns) if own and own.variables & self._acted.keys()]
        intercept = INTERCEPT in self._terms[0].names
        terms = np.vstack([centre(b, self._terms[0].names)[0], z])
        terms[varying] = 1.0
        self.q, self.k = len(b), len(b) + (log.arms - 1) * len(z)
        layout = [(0, at) for at in range(self.q)]
        layout += [(arm, self.q + at) for arm in range(1, log.arms) for at in range(len(z))]
        self._fixed = np.vstack([terms[[at for _, at in layout]], sample.outcome - intercept * sample.outcome.mean()])
        self._pairs = _pairs([*((arm, at if at in varying else -1) for arm, at in layout), (0, -1)])
        self._contrasts = [_isolating(weights, self.q) for weights in analysed.contrasts]

    def __call__(self, action: Floats, prob: Floats) -> tuple[Floats, list[Pivot]]:
        """Each test's statistic and then each effect's and contrast's, (statistics, replays); and the latter's pivots.

        `action` and `prob` are as `Records.view` gives them.
        """
        size, k = action.shape[1], self.k
        each, acted = np.empty((k * (k + 3) // 2, size, self.participants)), self._from_actions(action)
        for at, (start, stop) in enumerate(self._edges):
            self._sum(each[:, :, at], slice(start, stop), action, prob, acted)
        sums = each.reshape(len(each), -1)
        joint = [scores_of(sums, k, size, [self.q + at for at in test]).statistic() for test in self.tests]
        pivots = [scores_of(sums, k, size, [at]).pivot() for at in range(self.q, k)]
        pivots += [scores_of(change @ sums, k, size, [at]).pivot() for change, at in self._contrasts]
        return np.array([*joint, *(np.nan_to_num(pivot.statistic(0.0), posinf=0.0) for pivot in pivots)]), pivots

    def _sum(self, sums: Floats, own: slice, action: Floats, prob: Floats, acted: dict[str, Floats]) -> None:
        """One participant's `inference.sums`. Regressors that share a `Factor` take one matrix product."""
        rows, fixed, size = self._rows[own], self._fixed[:, own], action.shape[1]
        given, chances = action[rows].ravel(), prob[..., rows, :].reshape(*prob.shape[:-2], -1)
        centred, weights = centered_row(np.empty((0, len(given))), np.ones((1, 1)), given, chances, given, True)
        terms: Sequence[Any] = ()
        if acted:
            every = np.repeat(np.arange(own.start, own.stop), size)
            values = {name: column[every] for name, column in self._values.items()}
            values |= {name: acted[variable][rows].ravel() for name, variable in self._acted.items()}
            terms = [row for each in self._terms for row in each.rows(values)]
        for factors, (places, left, right) in self._pairs.items():
            product = weights
            for arm, term in factors:
                product = product * centred[arm - 1] if arm else product
                product = product * terms[term] if term >= 0 else product
            sums[places] = (fixed[left] * fixed[right]) @ product.reshape(len(rows), size)

    def _from_actions(self, action: Floats) -> dict[str, Floats]:
        """The lagged action and the doses at each row of the log: all participants' first rows, then their second."""
        past, log, number = Past(self._acted.values()), self._history.log, self._history.number
        found = {name: np.full(action.shape, memory.start) for name, memory in past.memories.items()}
        rows, continues = np.unique(log.first), np.append(log.first[1:] == log.first[:-1], False)
        while found and len(rows := rows[continues[rows]]):
            event = Event(number[rows, None], action[rows], 0.0, 0.0, (number[rows + 1] - number[rows])[:, None])
            for name, values in past.after({name: own[rows] for name, own in found.items()}, event).items():
                found[name][rows + 1] = values
            rows = rows + 1
        return found


def _rows_in(history: History, source: Source) -> Ints:
    """Where the history has each row of the analysis's log, which lacks any excluded participants."""
    own, whole = (log.table.rows[log.order] for log in (source.log, history.log))
    order = np.argsort(whole, kind="stable")
    return np.asarray(order[np.searchsorted(whole[order], own)])


def _check_recomputable(variables: frozenset[str], source: Source, history: History) -> None:
    """A term may not read a column that other actions would have changed, unless a replay works it out again."""
    model, table = history.scheme.model, source.log.table
    exported = ["delivered", "draw"]
    if model.past.has_rules:
        exported += ["held_back"]
    columns = [*probability_columns(model.arms), *exported, *(PREFIX + name for name in exported)]
    columns += [source.log.names.get("available", "available")] * model.past.has_rules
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


def _isolating(weights: Floats, q: int) -> tuple[Floats, int]:
    """What turns the sums into those of a regression in which the contrast is one coefficient; and which one.

    With j the largest weight c_j, the regressors X_j / c_j and X_i − X_j c_i / c_j have the coefficients c'δ and δ_i.
    """
    k, own = q + len(weights), q + int(np.argmax(abs(weights)))
    change = np.eye(k + 1)
    change[q:k, own] = -weights / weights[own - q]
    change[own, own] = 1 / weights[own - q]
    packed = [np.outer(change[left], change[right]).ravel() for left, right in _products(k)]
    return np.array([np.bincount(positions(k + 1).ravel(), each)[:-1] for each in packed]), own
