"""One participant's running sums, and what they contribute to the pool. Sums of products are packed."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array
from powerbandit.compiler.batch import lookup, stack
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.forms import treatment_rows
from powerbandit.policies.hierarchical.layout import Layout


class Pool(NamedTuple):
    """One participant's contribution, or its total over a trial. x̄ is the mean of the participant's n rows."""

    within: Array
    """Σ (x − x̄)(x − x̄)'."""
    between: Array
    """n [1, x̄][1, x̄]'."""
    participants: Array
    """1 if n > 0."""
    responses: Array
    """hh', where h = Σ (c − c̄)(x − x̄) over [B, cZ, reward]."""
    exposure: Array
    """d and d², where d = Σ (c − c̄)²."""
    steps: Array
    """Σ ΔxΔx', where Δx is the change from one row to the next."""
    build_up: Array
    """Σ (P − P̄)([B, reward, P] less its mean). P is the expected dose, which is made from π as D is from c."""
    lately: Array
    """Decayed sums of 1, of each treatment's π, and of each one's πZ. Empty unless a rule holds decisions back."""


@dataclass(eq=False)
class RunningSums:
    """The learner's state. `Pool` defines the fields that it shares."""

    layout: Layout
    count: Array
    mean: Array
    """Of [x, c, P]."""
    within: Array
    response: Array
    """h."""
    exposure: Array
    """d."""
    build_up: Array
    steps: Array
    last_row: Array
    lately: Array
    following: Array
    """The number of the decision after the last row."""
    doses: Array
    """D and P at that decision."""

    @classmethod
    def start(cls, layout: Layout, size: int) -> "RunningSums":
        recent = 0 if layout.displacement is None else layout.setting.arms + layout.effects
        return cls(
            layout=layout,
            count=np.zeros(size),
            mean=np.zeros((layout.width + 2, size)),
            within=np.zeros((_packed(layout.width), size)),
            response=np.zeros((len(layout.response_columns), size)),
            exposure=np.zeros(size),
            build_up=np.zeros((len(layout.baseline_columns) + 1, size)),
            steps=np.zeros((_packed(len(layout.step_columns)), size)),
            last_row=np.zeros((len(layout.step_columns), size)),
            lately=np.zeros((recent, size)),
            following=np.zeros(size),
            doses=np.zeros((2, size)),
        )

    def add(self, decision: Decision, feedback: Feedback) -> None:
        """Rows come in the order of their decisions. One that was not seen counts as untreated in the doses."""
        layout, size, seen, z = self.layout, len(decision.index), feedback.seen, decision.moderators.T
        chances = treatment_rows(feedback.prob)
        centred = [(feedback.action == arm) - chance for arm, chance in enumerate(chances, start=1)]
        any_centred, last = sum(centred), layout.setting.decisions - 1
        gap = np.minimum(abs(decision.index - self.following), last)
        doses = self.doses * lookup(layout.decayed, gap)
        row = [
            *decision.controls.T[layout.controls],
            *(each * moderator for each in centred for moderator in z),
            any_centred * lookup(layout.progress, np.minimum(decision.index, last)),
            doses[0],
            np.where(seen, feedback.outcome - layout.setting.outcome_mean, 0.0),
        ]
        self._add_products(stack([*row, any_centred, doses[1]], size), 1.0 * seen)
        if len(self.lately):
            given = stack([1.0, *chances, *(chance * moderator for chance in chances for moderator in z)], size)
            self.lately = np.where(seen, given + self.lately * lookup(layout.forgotten, gap), self.lately)
        after = layout.decay * doses + (1 - layout.decay) * stack([any_centred, sum(chances)], size)
        self.doses = np.where(seen, after, self.doses)
        self.following = np.where(seen, decision.index + 1.0, self.following)

    def _add_products(self, row: Array, seen: Array) -> None:
        """By Welford's updates, which stay accurate where a mean is large beside the spread about it."""
        layout, share = self.layout, seen / (self.count + 1.0)
        deviation = row - self.mean
        weighted = (share * self.count) * deviation
        self.within = self.within + _products(deviation[:-2], weighted[:-2])
        self.response = self.response + deviation[-2] * weighted[layout.response_columns]
        self.exposure = self.exposure + deviation[-2] * weighted[-2]
        self.build_up = self.build_up + deviation[-1] * weighted[[*layout.baseline_columns, -1]]
        change = seen * (row[layout.step_columns] - self.last_row)
        self.steps = self.steps + _products(change, (self.count > 0) * change)
        self.last_row, self.mean, self.count = self.last_row + change, self.mean + share * deviation, self.count + seen

    def contribution(self) -> Pool:
        size = len(self.count)
        mean = stack([1.0, *self.mean[:-2]], size)
        return Pool(
            within=self.within,
            between=_products(mean, self.count * mean),
            participants=stack([self.count > 0], size),
            responses=_products(self.response, self.response),
            exposure=stack([self.exposure, self.exposure * self.exposure], size),
            steps=self.steps,
            build_up=self.build_up,
            lately=self.lately,
        )

    def split(self, totals: Array) -> Pool:
        """The parts of a total of contributions."""
        between, responses = _packed(self.layout.width + 1), _packed(len(self.response))
        lengths = len(self.within), between, 1, responses, 2, len(self.steps), len(self.build_up), len(self.lately)
        return Pool(*(totals[end - length : end] for length, end in zip(lengths, accumulate(lengths), strict=True)))


def _packed(k: int) -> int:
    return k * (k + 1) // 2


def _products(rows: Array, weighted: Array) -> Array:
    return np.concatenate([rows[i] * weighted[: i + 1] for i in range(len(rows))])
