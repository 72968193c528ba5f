"""What a learner did in a real trial: how the probability of treatment moved, over time and by moderator."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerbandit.analysis.events import PREFIX, column_in
from powerbandit.analysis.source import Source
from powerbandit.arrays import Array, Floats, Ints
from powerbandit.data import cells
from powerbandit.data.arms import MOST_TREATMENTS
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError
from powerbandit.study.spec import bound_columns
from powerbandit.study.terms import TIME

TIME_GROUPS, MOST_LEVELS, BANDS = 60, 12, 5
"""Time has up to the first number of groups. A moderator with more values than the second has the third."""
MOST_MODERATORS = 6
MOST_SORTED = 20_000
"""In a longer log, bands are cut at the quantiles of so many of its rows."""
BINS = 500
"""A quantile is the mean of its bin of probabilities, so it is right to within one over this."""
ON_BOUND = 1e-5
BOUND_COLUMNS = [
    prefix + name for arms in (2, MOST_TREATMENTS + 1) for name in bound_columns(arms) for prefix in ("", PREFIX)
]
"""What a reader must be asked for."""
EXTREMES = "the extremes in the log"


@dataclass(frozen=True, eq=False)
class Learned:
    """Each table has a row for each `arm` and group of available decisions.

    Its columns are `decisions`; the probability's `mean`, `low` and `high` (10th and 90th percentiles); the means of
    its bounds, `pi_min` and `pi_max`; and the shares of decisions `at_min` and `at_max`.
    """

    bounds: str
    """Where the bounds came from."""
    time_name: str
    over_time: pd.DataFrame
    """By `time`."""
    by_moderator: pd.DataFrame
    """By `moderator` and `value`."""

    @property
    def text(self) -> str:
        sentences = []
        for arm, rows in self.over_time.groupby("arm", sort=False):
            first, last = rows[: -(-len(rows) // 5)], rows[len(rows) * 4 // 5 :]
            subject = arm if self.over_time.arm.nunique() > 1 else "treatment"
            sentence = f"The probability of {subject} averaged {_mean(first, 'mean'):.2f}"
            if len(rows) > 1:
                sentence += f" in the first fifth of the time, and {_mean(last, 'mean'):.2f} in the last"
            if self.bounds != EXTREMES:
                sentence += (
                    f". It was on its lower bound at {_mean(rows, 'at_min'):.0%} of decisions, and on its upper bound "
                    f"at {_mean(rows, 'at_max'):.0%}"
                )
            sentences.append(f"{sentence}.")
        return " ".join(sentences)

    def to_dict(self) -> dict[str, Any]:
        tables = {key: getattr(self, key).to_dict("records") for key in ("over_time", "by_moderator")}
        return {"text": self.text, "bounds": self.bounds, "time_name": self.time_name} | tables


def _mean(rows: pd.DataFrame, column: str) -> float:
    return float(np.average(rows[column], weights=rows.decisions))


class _Arm(NamedTuple):
    """One treatment at the available decisions. A bound that never changes has one value."""

    name: str
    prob: Floats
    bin: Array
    pi_min: Floats
    pi_max: Floats
    place: Array
    """1 on the lower bound, 2 on the upper, 3 on both, and otherwise 0."""


def what_was_learned(source: Source, moderators: Iterable[str], floors: Floats | None) -> Learned | None:
    """None if the probabilities never changed. `floors` are a protocol's, with a row for each decision or one for all.

    Moderators that the log lacks are passed over.
    """
    log = source.log
    if not log.probabilities_vary:
        return None
    rows: Any = slice(None) if log.available.all() else np.flatnonzero(log.available)
    probs = log.treatment_probs[:, rows]
    bounds, least, most = _bounds(source, rows, probs, floors)
    arms = []
    for name, prob, low, high in zip(log.arm_names[1:], probs, least, most, strict=True):
        place = (prob < low + ON_BOUND) + np.int8(2) * (prob > high - ON_BOUND)
        arms.append(_Arm(name, prob, (prob * BINS).astype(np.int16), low, high, place))
    time_name, time = source.clock()
    groups, times = time_groups(time[rows], TIME_GROUPS)
    over_time = _summary(arms, groups, "time", times)
    tables = [
        _summary(arms, groups, "value", labels).assign(moderator=name)
        for name, (groups, labels) in _grouped(source, sorted(set(moderators) - {*TIME, time_name}), rows)
    ]
    columns = ["moderator", "value", *over_time.columns[1:]]
    by_moderator = pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    return Learned(bounds, time_name, over_time, by_moderator)


def time_groups(time: Floats, count: int) -> tuple[Ints, Floats]:
    """Each row's group among about `count` of equal length, and each group's mean time. The last is for no time."""
    low = np.fmin.reduce(time, initial=np.inf, dtype=float)
    span = np.fmax.reduce(time, initial=low, dtype=float) - low
    places = time - low
    places *= count / span if span > 0 else 0
    places[np.isnan(places)] = count + 1
    groups = places.astype(np.int64)
    with np.errstate(invalid="ignore"):
        return groups, np.bincount(groups, time, count + 2)[:-1] / np.bincount(groups, minlength=count + 2)[:-1]


def _bounds(source: Source, rows: Ints, probs: Floats, floors: Floats | None) -> tuple[str, Floats, Floats]:
    """The first bounds that hold the probabilities: whose they are, and each treatment's least and most."""
    for whose, least in _candidate_floors(source, rows, floors):
        if (probs > least[1:] - ON_BOUND).all() and (probs.sum(axis=0) < 1 - least[0] + ON_BOUND).all():
            return whose, least[1:], 1 - least.sum(axis=0) + least[1:]
    return EXTREMES, probs.min(axis=1, keepdims=True), probs.max(axis=1, keepdims=True)


def _candidate_floors(source: Source, rows: Ints, floors: Floats | None) -> Iterator[tuple[str, Floats]]:
    log = source.log
    names = [column_in(log.table, name) for name in bound_columns(log.arms)]
    if all(log.table.find(name) is not None and cells.is_numeric(log.table, name) for name in names):
        ends = np.array([cells.numbers(log.table, name)[log.order][rows] for name in names])
        yield "the log's own", ends if log.arms > 2 else np.array([1 - ends[1], ends[0]])
    if floors is None or floors.shape[1] != log.arms:
        return
    if len(floors) == 1:
        yield "the protocol's", floors.T
    elif log.time is not None:
        numbers = source.decisions - (source.decisions.min() == 1)
        yield "the protocol's", floors[np.clip(numbers[rows], 0, len(floors) - 1).astype(np.intp)].T


def _grouped(source: Source, names: list[str], rows: Ints) -> list[tuple[str, tuple[Ints, list[str]]]]:
    grouped: list[tuple[str, tuple[Ints, list[str]]]] = []
    for name in names:
        with suppress(InputError):
            if len(grouped) < MOST_MODERATORS and 1 < len((groups := _groups(source.variable(name)[rows]))[1]) <= 50:
                grouped.append((name, groups))
    return grouped


def _groups(values: Floats | Categorical) -> tuple[Ints, list[str]]:
    """Each row's group, and the groups' names. Rows with no value are in a further group."""
    if isinstance(values, Categorical):
        return np.where(values.codes < 0, len(values.levels), values.codes).astype(np.int64), list(values.levels)
    known = np.isfinite(values)
    seen = values if known.all() else values[known]
    some = seen if len(seen) <= MOST_SORTED else np.random.default_rng(0).choice(seen, MOST_SORTED)
    if len(np.unique(some)) <= MOST_LEVELS and len(distinct := np.sort(pd.unique(seen))) <= MOST_LEVELS:
        cuts, labels = distinct[:-1], [_number(each, 6) for each in distinct]
    else:
        cuts = np.unique(np.quantile(some, np.arange(1, BANDS) / BANDS, method="lower"))
        cuts = cuts[cuts < seen.max()]
        ends = pairwise([seen.min(), *cuts, seen.max()])
        labels = [" to ".join(_number(end, 3) for end in sorted({*pair})) for pair in ends]
    groups = np.zeros(len(values), dtype=np.int8)
    for cut in cuts:
        groups += values > cut
    groups[~known] = len(labels)
    return groups.astype(np.int64), labels


def _number(value: float, digits: int) -> str:
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def _summary(arms: list[_Arm], groups: Ints, column: str, labels: Any) -> pd.DataFrame:
    size, tables = len(labels) + 1, []
    for arm in arms:
        cell = groups * (BINS + 1)
        cell += arm.bin
        counts, totals = (np.bincount(cell, each, size * (BINS + 1)).reshape(size, -1) for each in (None, arm.prob))
        places = np.bincount(4 * groups + arm.place, minlength=4 * size).reshape(size, 4)
        used = np.flatnonzero(counts[:-1].any(axis=1))
        counts, totals, places = counts[used], totals[used], places[used]
        decisions, each = counts.sum(axis=1), np.arange(len(used))
        table = {column: [labels[at] for at in used], "arm": arm.name, "decisions": decisions}
        table["mean"] = totals.sum(axis=1) / decisions
        for name, share in (("low", 0.1), ("high", 0.9)):
            at = np.argmax(counts.cumsum(axis=1) >= share * decisions[:, None] - 1e-9, axis=1)
            table[name] = totals[each, at] / counts[each, at]
        for name, bound in (("pi_min", arm.pi_min), ("pi_max", arm.pi_max)):
            table[name] = bound[0] if len(bound) == 1 else np.bincount(groups, bound, size)[used] / decisions
        table |= {"at_min": places[:, 1::2].sum(axis=1) / decisions, "at_max": places[:, 2:].sum(axis=1) / decisions}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)
