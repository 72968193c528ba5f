"""One coefficient whose prior is a mixture of normals: what the plan foresaw, and what it may have missed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import ArrayLike


class Normal(NamedTuple):
    weight: float
    mean: float
    sd: float


class Likelihood(NamedTuple):
    """The log-likelihood of θ is score × θ − information × θ² / 2."""

    score: ArrayLike
    information: ArrayLike


class Component(NamedTuple):
    log_weight: ArrayLike
    mean: ArrayLike
    variance: ArrayLike


@dataclass(frozen=True)
class Mixture:
    planned: tuple[Normal, ...]
    unforeseen: tuple[Normal, ...]
    decisiveness: float
    """The power to which the posterior odds of `unforeseen` are raised.

    At 1 a slight suspicion would shift every decision a little. Above it, the likelier account all but decides alone.
    """

    def posterior(self, evidence: Likelihood, support: ArrayLike = 0.0) -> Component:
        """`support` is added to the log weight of the first unforeseen normal."""
        planned = [_updated(each, evidence, 0.0) for each in self.planned]
        unforeseen = [_updated(each, evidence, 0.0 if at else support) for at, each in enumerate(self.unforeseen)]
        return _blend(_blend_all(planned), _blend_all(unforeseen), self.decisiveness)


def _updated(prior: Normal, evidence: Likelihood, support: ArrayLike) -> Component:
    (score, information), variance = evidence, prior.sd**2
    left = 1.0 / (1.0 + information * variance)
    moved = prior.mean + score * variance
    fit = score * (moved + prior.mean) - information * prior.mean**2
    return Component(np.log(prior.weight) + support + 0.5 * (np.log(left) + fit * left), moved * left, variance * left)


def _blend_all(estimates: list[Component]) -> Component:
    return estimates[0] if len(estimates) == 1 else _blend(estimates[0], _blend_all(estimates[1:]), 1.0)


def _blend(one: Component, other: Component, power: float) -> Component:
    """The mean and variance of the mixture whose odds are those of the weights, to this power."""
    share = 1.0 / (1.0 + np.exp(np.minimum(power * (one.log_weight - other.log_weight), 300.0)))
    rest, apart = 1.0 - share, other.mean - one.mean
    return Component(
        np.maximum(one.log_weight, other.log_weight) - np.log(np.maximum(share, rest)),
        one.mean + share * apart,
        rest * one.variance + share * (other.variance + rest * apart * apart),
    )
