"""What an estimator is: the record that each one fills in, the rows that it reads, and the scale of its effects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.inference.sums import participant_blocks
from powerbandit.inference.variances import Variance


@dataclass(frozen=True, eq=False)
class Rows:
    """One trial's decisions, sorted by participant. Matrices are (terms, rows)."""

    controls: Floats
    moderators: Floats
    action: Floats
    prob: Floats
    """(arms, rows), control first."""
    outcome: Floats
    counts: Ints
    """How many rows each participant has."""
    numerator: Any = None
    """The probability p̃ of each treatment that weights lead to: a number, one for each row, or None for even odds."""
    available: Any = True
    """For a distal outcome, whose estimators also read the decisions that were not randomized."""
    weights: Any = 1.0
    """Each row's further weight: for missing outcomes, or in a distal outcome's regression on the moderators."""
    mediator: Any = None
    regressor: Any = None
    """For a distal outcome, a scikit-learn estimator to use in place of least squares."""
    classifier: Any = None
    """With a mediator, a scikit-learn classifier to use in place of logistic regression."""
    sums: Floats | None = None
    """Each participant's `inference.sums` of the estimator's design, if they have been worked out already."""

    @property
    def arms(self) -> int:
        return len(self.prob)

    @property
    def reference(self) -> Floats | float:
        """Each treatment's p̃."""
        return 1 / self.arms if self.numerator is None else self.numerator

    def blocks(self) -> Iterator["Rows"]:
        """The rows of a few participants at a time."""
        by_row = ("controls", "moderators", "action", "prob", "outcome", "numerator", "available", "weights")
        arrays = {name: value for name in by_row if np.ndim(value := getattr(self, name))}
        for rows, counts in participant_blocks(self.counts):
            yield replace(self, counts=counts, **{name: value[..., rows] for name, value in arrays.items()})


Design = Callable[[Rows], tuple[Floats, Floats]]
"""Gives the stack [controls, centred action × moderators, outcome], and its weights."""


class Timed(NamedTuple):
    """Simulated trials whose terms follow from the step alone. Those are (terms, steps)."""

    controls: Floats
    moderators: Floats
    weights: Floats
    """(trials, arms, steps, participants): a row's weight over its probability at the arm given, and otherwise 0."""
    outcome: Floats
    """(trials, steps, participants)."""


def indicators(action: Floats | Ints, arms: int) -> Floats:
    """1{A = a} for each treatment a: (treatments, rows)."""
    return np.asarray(action == np.arange(1, arms)[:, None], dtype=float)


def by_treatment(factors: Floats, moderators: Floats) -> Floats:
    """Each treatment's factor times each moderator, in the order of the effects."""
    return np.reshape(factors[:, None] * moderators, (-1, moderators.shape[1]))


def chance_of(action: Floats, prob: Floats) -> Floats:
    """The probability of the arm given, from (arms, rows)."""
    return np.take_along_axis(prob, action.astype(np.intp)[None], axis=0).ravel()


@dataclass(frozen=True)
class Scale:
    """How treated and untreated means are compared. `name` is the study file's `effect.scale`."""

    name: str
    label: str
    binary_label: str
    """The label where the outcome is 0 or 1."""
    meaning: str
    additive: bool
    """Whether effects are in the outcome's units, so that adding a constant to it changes nothing."""
    impossible: Callable[[Floats], Flags]
    """Which outcomes cannot be on this scale."""
    needs: str
    cautions: Callable[[Floats], list[str]] = lambda outcome: []

    def label_for(self, outcome: Floats) -> str:
        return self.binary_label if ((outcome == 0) | (outcome == 1)).all() else self.label


DIFFERENCE = Scale(
    name="difference",
    label="difference",
    binary_label="difference",
    meaning="differences in the mean outcome",
    additive=True,
    impossible=np.isinf,
    needs="a finite outcome",
)
LOG_RATIO = Scale(
    name="log_ratio",
    label="log ratio",
    binary_label="log relative-risk",
    meaning="logs of the ratio of mean outcomes (for a binary outcome, log relative risks)",
    additive=False,
    impossible=lambda outcome: outcome < 0,
    needs="a binary outcome or a count",
    cautions=lambda outcome: (
        ["The outcome is not a count. Effects are logs of the ratio of its means."]
        if (np.rint(outcome) != outcome).any()
        else []
    ),
)

Estimate = tuple[Floats, Floats]
"""The effects and their covariance."""


@dataclass(frozen=True)
class Estimator:
    """An estimator's behaviour, what it accepts, and its words. Its module's docstring has the formula and source."""

    name: str
    scale: Scale
    fit: Callable[[Rows, Variance], Estimate | None]
    """None where the estimating equations have no finite root."""
    design: Design | None = None
    """It says what is identified. An estimator for a distal outcome, one at the end of the trial, has none."""
    fit_timed: Callable[[Timed, Variance], Estimate] | None = None
    """`fit` for many simulated trials at once, at even p̃, with NaN in place of None. It is optional, for speed."""
    from_sums: bool = False
    """Whether it is least squares on the rows of `inference.sums`, which a simulation or a replay keeps as it goes."""
    several_arms: bool = False
    takes_numerator: bool = False
    takes_mediator: bool = False
    moderators_join_controls: bool = False
    parts: tuple[str, ...] = ("",)
    """The kinds of effect, where each moderator has several."""
    comparison: str = "for treatment against none at an available decision"
    cautions: Callable[[Rows], list[str]] = lambda rows: []
    """Warnings about using it on these rows."""
    words: str = ""
    """For one that a study can plan for. It completes "we will estimate the effect by …"."""

    @property
    def distal(self) -> bool:
        return self.design is None
