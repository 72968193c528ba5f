"""One planned test with its expected sums, and the noncentrality that they give (the paper's Theorem 2).

Treatment a's effects are estimated by M_a⁻¹(u_a − u_0), where u_a sums Z × residual / π_a over the decisions that were
given arm a. So for the hypothesis Lδ = 0, with G_a the columns of L for treatment a times M_a⁻¹, and G_0 = −Σ G_a,

    C = Σ_a G_a (Σ τ E[σ_a² ZZ'] / π_a) G_a' + personal effects,    noncentrality = N (Lδ)'C⁻¹(Lδ)

With one variance, a contrast with weights l then has a variance proportional to Σ l_a² / π_a + (Σ l_a)² / π_0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Flags, Floats, Ints
from powerbandit.design.power_curve import PowerCurve
from powerbandit.inference.collinear import solve_scaled


class Points(NamedTuple):
    """A sample of a participant's decisions. It shows how the noise of the arms varies with what a policy can see."""

    decision: Ints
    weight: Floats
    """How many usable decisions each point stands for."""
    moderators: Floats
    """(p, points)."""
    noise: Floats
    """(arms, points): the weight times σ_a²."""
    expected_noise: Floats
    """(arms, points): σ_a² as far as it can be told before the decision."""

    def without_any(self) -> "Points":
        return Points._make(column[..., :0] for column in self)

    @classmethod
    def blend(cls, samples: Sequence["Points"], shares: Sequence[float]) -> "Points":
        scaled = [
            points._replace(weight=share * points.weight, noise=share * points.noise)
            for points, share in zip(samples, shares, strict=True)
        ]
        return cls(*(np.concatenate(column, axis=-1) for column in zip(*scaled, strict=True)))


@dataclass(frozen=True, eq=False)
class Target(PowerCurve):
    """A test, and one participant's expected sums for it. τ is the chance that a decision is available and recorded."""

    name: str
    contrasts: Floats
    """(contrasts, treatments): each one's weights l on the treatments' effects against control."""
    matrix: Floats
    """L: those contrasts, in each moderator that is tested."""
    sign: float
    """That of Lδ under a one-sided alternative, and otherwise 0."""
    effects: Floats
    """δ: each treatment's p effects in turn."""
    moments: Floats
    """(treatments, decisions, p, p): each decision's part of M_a. For a difference in means that is τ E[ZZ']."""
    noise: Floats
    """(arms, decisions, p, p): τ E[σ_a² ZZ'], where σ_a² is what the controls leave of the variance in arm a."""
    personal: Floats
    """What personal effects add to the variance of the treatments' scores."""
    points: Points
    """Empty where no policy gains by looking at the context."""

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def arms(self) -> int:
        return len(self.noise)

    @cached_property
    def compared(self) -> Flags:
        """Which arms the test compares, control first."""
        return np.append(abs(self.contrasts.sum(axis=1)).max() > 1e-12, self.contrasts.any(axis=0))

    @cached_property
    def influence(self) -> Floats:
        """G, (arms, tested, p)."""
        blocks = self.matrix.reshape(self.tested, self.arms - 1, -1).transpose(1, 2, 0)
        treated = [
            solve_scaled(moments.sum(axis=0), block).T for moments, block in zip(self.moments, blocks, strict=True)
        ]
        return np.array([-sum(treated), *treated])

    @cached_property
    def between_people(self) -> Floats:
        """The part of C that no allocation changes."""
        scores = np.hstack(list(self.influence[1:]))
        return np.asarray(scores @ self.personal @ scores.T)

    @cached_property
    def _total_noise(self) -> Floats:
        return np.asarray(self.noise.sum(axis=1))

    def weighted_noise(self, probs: Floats) -> Floats:
        """Σ τ E[σ_a² ZZ'] / π_a for each arm. `probs` is (arms,), or has a row for each decision."""
        if probs.size == self.arms:
            return self._total_noise / probs.reshape(-1, 1, 1)
        return np.asarray(np.einsum("atij,ta->aij", self.noise, 1 / probs))

    def covariance(self, weighted_noise: Floats) -> Floats:
        """C."""
        return np.asarray(self.between_people + (self.influence @ weighted_noise @ self.influence.mT).sum(axis=0))

    def direction(self, covariance: Floats) -> Floats:
        """C⁻¹Lδ: the combination of the tested coefficients that carries all of the noncentrality."""
        tested = self.matrix @ self.effects
        return tested / covariance[0] if self.tested == 1 else solve_scaled(covariance, tested)

    def loadings(self, covariance: Floats) -> Floats:
        """v, (arms, p): that combination's weights on each arm's score."""
        return self.direction(covariance) @ self.influence

    def loads(self, loadings: Floats) -> Floats:
        """τ E[σ_a² (v_a'Z)²], (arms, decisions): each one's part of that variance, for a unit of 1 / π_a."""
        return np.asarray(np.einsum("ai,atij,aj->at", loadings, self.noise, loadings))

    def noncentrality_of(self, covariance: Floats) -> float:
        """What each participant adds. An effect on the wrong side of a one-sided test adds nothing."""
        tested = self.matrix @ self.effects
        return 0.0 if self.sign * tested[0] < 0 else float(tested @ self.direction(covariance))

    def noncentrality(self, probs: Floats) -> float:
        """What each participant adds when the arms have these probabilities, whatever the context."""
        return self.noncentrality_of(self.covariance(self.weighted_noise(probs)))


def split_evenly(rate: float, arms: int) -> Floats:
    """Each arm's probability, when the treatments share this rate."""
    return np.array([1 - rate, *[rate / (arms - 1)] * (arms - 1)])
