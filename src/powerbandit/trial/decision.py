"""One decision, for a batch of participants. This is its only definition.

1. `present` turns what is known into what the learner is shown, and screens it.
2. Where `asks_learner` holds, the driver gets a proposal from the participant's learner.
3. `choose` holds the proposal within the bounds and draws the action. Without one, the odds are even.
4. Once the outcome has arrived, `feedback` is what the learner is told.

It is plain NumPy that can be traced. Flags are 1 or 0.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Array, ArrayLike
from powerbandit.compiler.batch import row, stack, whole
from powerbandit.design.bounds import Bounds
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.wrappers import Assignment
from powerbandit.study.expression import Values
from powerbandit.study.terms import INDEX, TIME, Terms
from powerbandit.trial.scheme import Scheme

LARGEST_TERM = 1e100


class Presented(NamedTuple):
    """A decision before its action."""

    decision: Decision
    """What the learner is shown. The driver adds the pool."""
    values: Values
    """The variables that its terms came from."""
    pi_min: Array
    pi_max: Array
    """The true bounds, which some wrappers hide from the learner."""
    context_passes: ArrayLike
    """Whether every context was given, and is plausible."""
    terms_defined: ArrayLike
    """Whether the learner's terms and the cost are finite numbers."""

    @property
    def passes(self) -> ArrayLike:
        """Whether the learner may see this decision. If not, it is a *fallback*."""
        return self.context_passes * self.terms_defined


class Choice(NamedTuple):
    action: Array
    """0 where nothing is randomized."""
    assignment: Assignment
    """The draw's result as if it were randomized, with what the wrapper tells the learner."""
    teaches: ArrayLike
    """Whether the learner is to be told the outcome."""


def present(
    scheme: Scheme,
    known: Values,
    context: Mapping[str, Array],
    floors: Array,
    complete: ArrayLike = 1.0,
    seed: Array | None = None,
) -> Presented:
    """`known` holds the clock and the past, and `floors` is (arms, batch).

    A context that was not given is 0 in `context`, and its decision is not `complete`.
    """
    model, size = scheme.model, floors.shape[1]
    values = {**known, **model.typed(context)}
    with np.errstate(all="ignore"):
        moderators, controls = model.moderators.rows(values), model.controls.rows(values)
        computed = [
            rows[at]
            for terms, rows in ((model.moderators, moderators), (model.controls, controls))
            for at in _computed(terms)
        ]
        squares = sum(np.square(1.0 * term) for term in (model.cost(values), *computed))
    defined = 1.0 * (squares < LARGEST_TERM**2)
    pi_min, pi_max = Bounds.ends(floors)
    decision = Decision(
        whole(row(known[INDEX], size)),
        stack(_finite(model.moderators, moderators, defined), size).T,
        stack(_finite(model.controls, controls, defined), size).T,
        context,
        *scheme.randomizer.apparent_bounds(pi_min, pi_max),
        seed=seed,
    )
    return Presented(decision, values, pi_min, pi_max, complete * scheme.context_is_plausible(context), defined)


def _finite(terms: Terms, rows: list[ArrayLike], defined: ArrayLike) -> list[ArrayLike]:
    """An undefined term is shown as 0, as even a weight of 0 would not keep a NaN out of a learner's sums."""
    return [np.where(defined, term, 0.0) if at in _computed(terms) else term for at, term in enumerate(rows)]


@lru_cache(maxsize=64)
def _computed(terms: Terms) -> tuple[int, ...]:
    """The terms that can be undefined. A bare variable was checked on arrival, and time with the study."""
    return tuple(
        at
        for at, column in enumerate(terms.columns)
        if column.name not in column.variables and not column.variables <= TIME
    )


def asks_learner(scheme: Scheme, day: ArrayLike, passes: ArrayLike) -> ArrayLike:
    """The learner proposes unless the decision is a fallback, or this day of the participant's is in the warm-up."""
    warm_up = scheme.model.study.policy.warm_up_days if scheme.warms_up else 0
    return passes * (day >= warm_up) if warm_up else passes


def choose(
    scheme: Scheme,
    presented: Presented,
    proposal: Array | None,
    uniform: Array,
    randomized: ArrayLike = 1.0,
    failed: ArrayLike = 0.0,
) -> Choice:
    """`proposal` may be None if no learner is asked. One that `failed` to answer makes the decision a fallback."""
    passes, randomizer = presented.passes * (1.0 - failed), scheme.randomizer
    even = asks_learner(scheme, presented.values["day"], passes) == 0
    if proposal is None:
        proposal, even = randomizer.even_odds(len(uniform)), True
    assignment = randomizer.assign(proposal, presented.pi_min, presented.pi_max, uniform, even)
    told = 1.0 if assignment.told is None else assignment.told
    return Choice(assignment.action * randomized, assignment, randomized * passes * told)


def feedback(
    scheme: Scheme, values: Values, action: ArrayLike, told: tuple[Array, Array], outcome: ArrayLike, seen: ArrayLike
) -> Feedback:
    """`told` is the action and probability that the wrapper gives the learner. The reward is net of the true `action`.

    A row is `seen` if its choice `teaches`, and its outcome was recorded and plausible.
    """
    told_action, told_prob = told
    seen = row(seen, len(told_action)) > 0
    return Feedback(told_action, told_prob, np.where(seen, scheme.model.reward(outcome, action, values), 0.0), seen)
