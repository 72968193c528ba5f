"""A study's population as evenly spread points, taken through the trial. It is what the closed form integrates over.

Contexts are Sobol points whose normal coordinates have exact means and covariances. Noise is integrated exactly where
its type allows. Lags, doses and habituation come from walking the points through the trial's decisions.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import ArrayLike, Floats, Ints
from powerbandit.errors import InputError
from powerbandit.policies.forms import effect_rows, of_action
from powerbandit.study.model import Model
from powerbandit.study.past import HABITUATION, HELD_BACK, NO_LAG, Event
from powerbandit.study.terms import INDEX, Terms
from powerbandit.world.cohort import retention
from powerbandit.world.environment import Situation
from powerbandit.world.world import Truth, World, missing_by_arm

BLOCK_POINTS = 2**15
SAMPLED_POINTS = 2**12
HELD_NUMBERS = 40_000_000


class EvenDraws:
    """Evenly spread points in place of random ones, `copies` times over. `shuffle` unties a decision from the last."""

    def __init__(self, world: World, copies: int = 1, most: int = 2**21) -> None:
        model, self._copies = world.model, copies
        personal = world.between_sd or model.study.outcome.baseline_sd
        varied = world.remembers or world.pilot or model.study.context or personal or "hidden" in world.variables
        points = np.clip(
            2 ** int(np.log2(most / model.decisions)), 512 if copies == 1 else 256, 2048 if world.remembers else 4096
        )
        self.points = int(points) if varied else 1
        self.size = self.points * copies
        self._sobol = _sobol(self.points, len(model.study.context) + 12)
        self._columns: dict[str, Floats] = {}
        self._normals: list[Floats] = [np.ones(self.points)]
        self._order = np.tile(np.arange(self.points), copies)
        self._random = np.random.default_rng(0)
        self.prefix = "once "

    def shuffle(self) -> None:
        self._order = np.concatenate([self._random.permutation(self.points)] * self._copies)

    def uniform(self, stream: str) -> Floats:
        name = self.prefix + stream
        return np.asarray(self._columns.setdefault(name, self._sobol[len(self._columns)])[self._order])

    def normal(self, stream: str) -> Floats:
        if (name := self.prefix + stream) not in self._columns:
            column = special.ndtri(self._sobol[len(self._columns)])
            for earlier in self._normals:
                column = column - earlier * np.mean(column * earlier)
            self._columns[name] = column / np.sqrt(np.mean(column**2)) if self.points > 1 else column
            self._normals.append(self._columns[name])
        return np.asarray(self._columns[name][self._order])


@lru_cache(maxsize=4)
def _sobol(size: int, dimensions: int) -> Floats:
    if size == 1:
        return np.full((dimensions, 1), 0.5)
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, rng=0).random(size).T
    return np.asarray((np.floor(points * size) + 0.5) / size)


@dataclass(frozen=True, eq=False)
class Block:
    """The points at some consecutive decisions. The last axis runs through one decision and then the next."""

    decisions: slice
    values: dict[str, Any]
    randomized: Floats
    """The chance that the decision is made and randomized, over the number of points."""
    offered: Floats
    """The `weight` if no rule held a decision back."""
    baseline: Floats
    sd: Floats
    effects: Floats
    """(treatments, points), in the outcome's units."""
    foreseen: Floats
    """(arms, points): the part of the noise that the past determines."""
    variance: Floats
    """(arms, points): the variance of the rest."""
    recorded: Floats
    """The chance that the outcome is recorded: a row for each arm, or one for all."""
    probs: Floats | None
    """(arms, points), in a steered walk."""

    @cached_property
    def weight(self) -> Floats:
        """The chance that the decision is made, randomized and recorded, over the number of points."""
        return np.asarray(self.randomized * self.recorded.mean(axis=0))

    @property
    def points(self) -> int:
        """At each decision."""
        return len(self.baseline) // int(self.decisions.stop - self.decisions.start)

    def by_decision(self, values: Floats) -> Floats:
        """The last axis split into (decisions, points)."""
        return values.reshape(*values.shape[:-1], -1, self.points)

    def matrix(self, terms: Terms, extra: Mapping[str, Floats] | None = None) -> Floats:
        matrix: Floats = terms({**self.values, **(extra or {})}, len(self.baseline))
        if not (finite := np.isfinite(matrix).all(axis=1)).all():
            raise InputError(
                f"The term '{terms.names[np.argmin(finite)]}' is not always a finite number. "
                "Check for the log or root of something that can be 0 or negative."
            )
        return matrix

    def weight_for(self, moderators: Terms) -> Floats:
        """The `weight`, without the decisions at which a lagged moderator has no value yet."""
        return self.weight * (1 - self.values[NO_LAG]) if moderators.lagged else self.weight

    def cost(self, model: Model) -> Floats:
        cost: Floats = np.broadcast_to(model.cost(self.values), len(self.baseline))
        if not np.isfinite(cost).all():
            raise InputError("effect.cost is not always a finite number. Check its arithmetic.")
        return cost

    def sampled(self, decisions: int) -> tuple[Ints, float]:
        """Its part of an even sample from a trial of this length: the places, and how many points each stands for."""
        count = min(SAMPLED_POINTS, decisions * self.points)
        first, last = (-(-end * count // decisions) for end in (self.decisions.start, self.decisions.stop))
        numbers = np.arange(first, last)
        places = (numbers * decisions // count - self.decisions.start) * self.points + numbers % self.points
        return places, decisions * self.points / count


Steering = Callable[[Mapping[str, Any], Truth, int], Floats]
"""A policy that knows the truth: from a decision's variables, situation and size to each arm's probability."""


class Walk:
    """The points when any treatment is given at each of `rates`. Iterating gives a block for each, in time order.

    With `steering`, that policy gives the probabilities for all the copies of the points, one copy after another.
    """

    def __init__(
        self, world: World, rates: Sequence[float], stand_in: float, most: int = 2**21, steering: Steering | None = None
    ) -> None:
        self.world, self.rates, self.stand_in, self._most, self._steering = world, rates, stand_in, most, steering
        self.points, self.steered = EvenDraws(world, len(rates), most).points, steering is not None
        model = world.model
        numbers = model.decisions * self.points * len(rates) * (len(model.supports) + 3 * model.arms + 10)
        self._held: list[list[Block]] | None = None
        self._holds = numbers < HELD_NUMBERS

    def __iter__(self) -> Iterator[list[Block]]:
        if self._holds and self._held is None:
            self._held = list(self.until(self.world.model.decisions))
        return iter(self._held or self.until(self.world.model.decisions))

    def first_baseline(self) -> float:
        _, fields = next(self._decisions(EvenDraws(self.world)))
        return float(np.mean(fields["baseline"][0]))

    def until(self, end: int) -> Iterator[list[Block]]:
        """The blocks of the decisions before `end`, worked out afresh."""
        model, draws = self.world.model, EvenDraws(self.world, len(self.rates), self._most)
        length, decisions = max(1, BLOCK_POINTS // draws.points), self._decisions(draws)
        for first in range(0, end, length):
            span = slice(first, min(first + length, end))
            for at, (values, fields) in enumerate(islice(decisions, span.stop - first)):
                rows = [*chain(*fields.values()), *values.values()]
                if not at:
                    table = np.empty((len(self.rates), len(rows), span.stop - first, draws.points))
                for place, row in enumerate(rows):
                    table[:, place, at] = (
                        row.reshape(len(self.rates), -1) if isinstance(row, np.ndarray) and row.ndim else row
                    )
            clock = model.clock(np.repeat(np.arange(span.start, span.stop), draws.points))
            heights = {name: len(rows) for name, rows in fields.items()}
            yield [self._block(span, copy.reshape(len(copy), -1), heights, list(values), clock) for copy in table]

    def _block(
        self, span: slice, table: Floats, heights: dict[str, int], variables: list[str], clock: dict[str, Any]
    ) -> Block:
        *parts, values = np.split(table, np.cumsum(list(heights.values())))
        fields = dict(zip(heights, parts, strict=True))
        if not (finite := np.isfinite(fields["baseline"][0])).all():
            index = clock[INDEX][np.argmin(finite)]
            raise InputError(f"outcome.baseline is not a finite number at decision {index}. Check its arithmetic.")
        return Block(
            decisions=span,
            values=clock | self.world.model.typed(dict(zip(variables, values, strict=True))),
            randomized=fields["randomized"][0],
            offered=fields["offered"][0] * fields["recorded"].mean(axis=0),
            baseline=fields["baseline"][0],
            sd=fields["sd"][0],
            effects=fields["effects"],
            foreseen=fields["foreseen"],
            variance=fields["variance"],
            recorded=fields["recorded"],
            probs=fields["probs"] if self.steered else None,
        )

    def _decisions(self, draws: EvenDraws) -> Iterator[tuple[dict[str, Any], dict[str, Sequence[ArrayLike]]]]:
        """At each decision, the variables beside the clock, and the rows of each field of a `Block`."""
        world, model, rates = self.world, self.world.model, np.resize(np.repeat(self.rates, draws.points), draws.size)
        state, past, waiting = world.start(draws), world.past.start(draws.size), deque[tuple[ArrayLike, ArrayLike]]()
        probs = np.array([1 - rates, *[rates / (model.arms - 1)] * (model.arms - 1)])
        draws.prefix = ""
        for index, staying in enumerate(retention(model)):
            if world.remembers:
                draws.shuffle()
            remembered = world.past.variables(past, index, self.stand_in)
            situation = world.observe(state, model.clock(index) | remembered, draws)
            available = situation.availability * (1.0 - remembered.pop(HELD_BACK))
            if self._steering is not None:
                probs = self._steering(
                    model.clock(index) | remembered | model.typed(situation.context), situation, draws.size
                )
            foreseen, variance = zip(*world.spread(state, situation, draws), strict=True)
            recorded = recorded_by_arm(situation)
            yield (
                remembered | dict(situation.context),
                {
                    "randomized": [staying / draws.points * available],
                    "offered": [staying / draws.points * situation.availability],
                    "baseline": [situation.baseline],
                    "sd": [situation.sd],
                    "effects": effect_rows(situation.effect, model.arms, draws.size),
                    "foreseen": foreseen,
                    "variance": variance,
                    "recorded": recorded,
                    "probs": list(probs) if self.steered else [],
                },
            )
            if world.past.memories:
                action = _drawn(probs, draws.uniform("action")) * (draws.uniform("available") < available)
                chance = draws.uniform("habituation") if HABITUATION in past else None
                outcome = world.respond(state, situation, action, draws) if world.needs_outcomes else 0.0
                arrived = draws.uniform("missing") >= of_action(missing_by_arm(situation), action)
                waiting.append((arrived * outcome, arrived))
                due = waiting.popleft() if len(waiting) > model.study.outcome.delay else (0.0, 0.0)
                past = world.past.after(past, Event(index, action, *due), chance)
            elif world.remembers and world.persistence:
                world.respond(state, situation, np.zeros(draws.size), draws)


def recorded_by_arm(situation: Situation) -> list[ArrayLike]:
    """The chance that the outcome is recorded, in each arm or in all alike."""
    return [1 - missing for missing in missing_by_arm(situation)]


def _drawn(probs: Floats, uniform: Floats) -> Floats:
    if len(probs) == 2:
        return np.asarray(uniform < probs[1], dtype=float)
    return np.asarray((uniform >= np.cumsum(probs[:-1], axis=0)).sum(axis=0, dtype=float))
