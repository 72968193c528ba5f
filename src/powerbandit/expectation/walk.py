"""A study's population as evenly spread points, taken through the trial. It is what the closed form integrates over.

Contexts are Sobol points whose normal coordinates have exact means and covariances. Noise is integrated exactly where
its type allows. Lags, doses and habituation come from walking the points through the trial's decisions.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.study.past import HABITUATION, HELD_BACK, Event
from powerbandit.study.terms import INDEX
from powerbandit.world.cohort import retention
from powerbandit.world.world import World

BLOCK_POINTS = 2**15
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
    weight: Floats
    """The chance that the decision is made, randomized and recorded, over the number of points."""
    baseline: Floats
    offered: Floats
    """The weight if no rule held a decision back."""
    sd: Floats
    effects: Floats
    """(treatments, points), in the outcome's units."""
    foreseen: Floats
    """(arms, points): the part of the noise that the past determines."""
    variance: Floats
    """(arms, points): the variance of the rest."""

    def by_decision(self, values: Any) -> Any:
        """The last axis split into (decisions, points)."""
        return values.reshape(*values.shape[:-1], self.decisions.stop - self.decisions.start, -1)


class Walk:
    """The points when any treatment is given at each of `rates`. Iterating gives a block for each, in time order."""

    def __init__(self, world: World, rates: Sequence[float], stand_in: float, most: int = 2**21) -> None:
        self.world, self.rates, self.stand_in, self._most = world, rates, stand_in, most
        model = world.model
        numbers = model.decisions * EvenDraws(world, len(rates), most).size * (len(model.supports) + 3 * model.arms + 8)
        self._held: list[list[Block]] | None = None
        self._holds = numbers < HELD_NUMBERS

    def __iter__(self) -> Iterator[list[Block]]:
        if self._holds and self._held is None:
            self._held = list(self._blocks())
        return iter(self._held or self._blocks())

    def first_baseline(self) -> float:
        return float(np.mean(next(self._decisions(EvenDraws(self.world)))[1][1]))

    def _blocks(self) -> Iterator[list[Block]]:
        model, draws = self.world.model, EvenDraws(self.world, len(self.rates), self._most)
        length, decisions = max(1, BLOCK_POINTS // draws.points), self._decisions(draws)
        for first in range(0, model.decisions, length):
            span, names = slice(first, min(first + length, model.decisions)), []
            table: Any = None
            for at, (values, rows) in zip(range(span.stop - first), decisions, strict=False):
                if not at:
                    names, table = (
                        list(values),
                        np.empty((len(self.rates), len(rows) + len(values), span.stop - first, draws.points)),
                    )
                for row, own in enumerate([*rows, *values.values()]):
                    table[:, row, at] = own.reshape(len(self.rates), -1) if np.ndim(own) else own
            clock = model.clock(np.repeat(np.arange(span.start, span.stop), draws.points))
            yield [self._block(span, own.reshape(len(own), -1), names, clock) for own in table]

    def _block(self, span: slice, table: Floats, names: list[str], clock: dict[str, Any]) -> Block:
        model = self.world.model
        first, effects, foreseen, variance, others = np.split(
            table, np.cumsum([4, model.arms - 1, model.arms, model.arms])
        )
        if not (finite := np.isfinite(first[1])).all():
            index = clock[INDEX][np.argmin(finite)]
            raise InputError(f"outcome.baseline is not a finite number at decision {index}. Check its arithmetic.")
        return Block(
            span, clock | model.typed(dict(zip(names, others, strict=True))), *first, effects, foreseen, variance
        )  # type: ignore[call-arg]

    def _decisions(self, draws: EvenDraws) -> Iterator[tuple[dict[str, Any], list[Any]]]:
        """At each decision, the variables beside the clock, and the rows of a `Block`."""
        world, model, rates = self.world, self.world.model, np.resize(np.repeat(self.rates, draws.points), draws.size)
        state, past, waiting = world.start(draws), world.past.start(draws.size), deque[tuple[Any, Any]]()
        draws.prefix = ""
        for index, staying in enumerate(retention(model)):
            if world.remembers:
                draws.shuffle()
            remembered = world.past.variables(past, index, self.stand_in)
            situation = world.observe(state, model.clock(index) | remembered, draws)
            available = situation.availability * (1.0 - remembered.pop(HELD_BACK))
            effects = [situation.effect] if model.arms == 2 else situation.effect.T
            foreseen, variance = zip(*world.spread(state, situation, draws), strict=True)
            weight, offered = (
                staying * own * (1 - situation.missing) / draws.points for own in (available, situation.availability)
            )
            yield (
                remembered | dict(situation.context),
                [weight, situation.baseline, offered, situation.sd, *effects, *foreseen, *variance],
            )
            if world.past.memories:
                uniform = draws.uniform("action")
                action = 1.0 * (uniform < rates)
                if model.arms > 2:
                    action = np.maximum(np.floor(1 + (uniform - (1 - rates)) / rates * (model.arms - 1)), 0.0)
                action = action * (draws.uniform("available") < available)
                chance = draws.uniform("habituation") if HABITUATION in past else None
                outcome = world.respond(state, situation, action, draws) if world.needs_outcomes else 0.0
                recorded = draws.uniform("missing") >= situation.missing
                waiting.append((recorded * outcome, recorded))
                due = waiting.popleft() if len(waiting) > model.study.outcome.delay else (0.0, 0.0)
                past = world.past.after(past, Event(index, action, *due), chance)
            elif world.remembers and world.persistence:
                world.respond(state, situation, np.zeros(draws.size), draws)
