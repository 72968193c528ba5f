"""One analysis's expected sums, on the scale of its estimator, as the closed form takes them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.power import Target
from powerbandit.errors import InputError
from powerbandit.expectation.walk import Block
from powerbandit.inference.collinear import redundancy, solve_scaled
from powerbandit.inference.estimands import log_linear
from powerbandit.study.model import PlannedAnalysis
from powerbandit.study.past import NO_LAG
from powerbandit.study.terms import Terms
from powerbandit.world.world import World

FITTED_POINTS = 60_000


def finite_matrix(terms: Terms, block: Block) -> Any:
    matrix = terms(block.values, len(block.weight))
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise InputError(
            f"The term '{terms.names[np.argmin(finite)]}' is not always a finite number. "
            "Check for the log or root of something that can be 0 or negative."
        )
    return matrix


class ExpectedSums:
    """For a difference in means. `project` sees every block first, and after `solve`, `remainder` does.

    The tested effect is the planned one projected on the moderators. σ² is what the controls leave in each arm. If
    `analysis.moderators` leaves a part of the effect untested, that part is noise too.
    """

    def __init__(self, world: World, analysis: PlannedAnalysis, rate: float) -> None:
        model = self.model = world.model
        self.analysis, self.rate, self._by_person = analysis, rate, world.personal_terms
        q, p = analysis.controls.width, analysis.moderators.width
        self.bb, self.by, self.zz = np.zeros((q, q)), np.zeros(q), np.zeros((p, p))
        self.ze, self.be, self.bz = np.zeros((p, model.arms - 1)), np.zeros((q, model.arms - 1)), np.zeros((q, p))
        self.personal: Any = 0.0
        """Each point's Σ τ Z, weighted as a personal effect is, and then as each treatment's untested part is."""
        self.information, self.usable = np.zeros((model.decisions, p, p)), np.zeros(model.decisions)
        self.left = np.zeros((model.arms, model.decisions, p, p))
        self.weight = self.left_untreated = 0.0

    def _features(self, block: Block) -> tuple[Floats, Floats, Floats]:
        b, z = finite_matrix(self.analysis.controls, block), finite_matrix(self.analysis.moderators, block)
        return b, z, block.weight * (1 - block.values[NO_LAG]) if self.analysis.moderators.lagged else block.weight

    def project(self, block: Block) -> None:
        b, z, weight = self._features(block)
        self.bb += (b * weight) @ b.T
        self.by += b @ (weight * (block.baseline + block.foreseen[0]))
        self.zz += (z * weight) @ z.T
        self.ze += (z * weight) @ block.effects.T
        self.be += (b * weight) @ block.effects.T
        self.bz += (b * weight) @ z.T
        self.usable[block.decisions] = block.by_decision(weight).sum(axis=-1)
        self.weight += weight.sum()

    def solve(self) -> None:
        if not self.weight > 0:
            raise InputError("No decision is ever available with its outcome recorded. Check availability and missing.")
        analysis = self.analysis
        for role, gram, terms in (
            ("moderators", self.zz, analysis.moderators),
            ("controls", self.bb, analysis.controls),
        ):
            if fault := redundancy(gram, terms.names):
                raise InputError(f"Among the {role} of the {analysis.name} analysis, {fault}. Remove one term.")
        self.gamma, self.effects = solve_scaled(self.bb, self.by), solve_scaled(self.zz, self.ze).T

    def remainder(self, block: Block) -> None:
        b, z, weight = self._features(block)
        misfit, untested = block.baseline - self.gamma @ b + block.foreseen, block.effects - self.effects @ z
        self.left_untreated += weight @ (misfit[0] ** 2 + block.variance[0])
        if self.model.study.analysis.moderators is not None:
            absorbed = solve_scaled(self.bb, self.be - self.bz @ self.effects.T).mean(axis=1) * self.rate
            misfit = misfit + np.vstack([np.zeros(len(weight)), untested]) - absorbed @ b
        squares = weight * (misfit**2 + block.variance)
        personal = block.baseline + block.effects[0] if self.model.ratio else np.ones(len(weight))
        self._keep(block, z, weight, squares, weight * np.vstack([personal, untested]))

    def _keep(self, block: Block, z: Floats, information: Floats, squares: Floats, personal: Floats) -> None:
        own = block.by_decision(z).transpose(1, 0, 2)
        for table, weight in zip((self.information, *self.left), (information, *squares), strict=True):
            table[block.decisions] = (own * block.by_decision(weight)[:, None]) @ own.mT
        self.personal += np.einsum("itn,jtn->jin", block.by_decision(z), block.by_decision(personal))

    def _between_people(self, arm: int) -> Floats:
        """What personal effects, and the untested part of the effect where it lasts, add to a score's variance."""
        own, untested, variance = self.personal[0], self.personal[arm], self.model.study.effect.between_sd**2
        if not self._by_person:  # a point is then not one participant throughout
            return np.asarray(variance * np.outer(own.sum(axis=1), own.sum(axis=1)))
        return np.asarray(own.shape[1] * (variance * own @ own.T + untested @ untested.T))

    def targets(self) -> Iterator[Target]:
        analysis = self.analysis
        names = list(analysis.tests())
        for arm, name in enumerate(names[-len(analysis.treatments) :], start=1):
            effects, terms = self.effects[arm - 1], list(analysis.terms)
            sizes, planned = abs(effects) * np.sqrt(np.diag(self.zz)), self.model.coefficients[arm - 1]
            least = 1e-9 * max(sizes.max(), np.sqrt(self.left_untreated) * 1e-3)
            if not planned.any() or not sizes[terms].max() > least:
                raise InputError(
                    f"The effect that the test '{name}' looks for is zero, so no design can detect it. "
                    "Give the effect you hope for. To simulate the null, use --effect-scale 0."
                )
            yield Target(
                name=name,
                arm=arm,
                effects=effects,
                terms=analysis.terms,
                usable=self.usable,
                moments=self.information,
                treated=self.left[arm],
                control=self.left[0],
                personal=self._between_people(arm),
                k=analysis.k,
                variance=analysis.variance,
                alpha=analysis.alpha,
                power=analysis.power,
            )


class ExpectedRatioSums(ExpectedSums):
    """For a log ratio, at a rate of treatment π. With baseline μ, e = Z'δ and h = exp(πe), a decision adds

        h μ ZZ' to M,    h² exp(−2e) Var(Y | treated) ZZ' / π  and  h² Var(Y | untreated) ZZ' / (1 − π) to V

    For a binary outcome that is the formula of Cohn, Qian and Murphy (2023), Statistics in Medicine 42.
    """

    def __init__(self, world: World, analysis: PlannedAnalysis, rate: float) -> None:
        super().__init__(world, analysis, rate)
        self._points: list[Floats] = []

    def project(self, block: Block) -> None:
        super().project(block)
        b, z, weight = self._features(block)
        points = block.by_decision(
            np.vstack([weight, block.baseline + block.foreseen[0], block.baseline, block.effects, z, b])
        )
        kept = 2 ** int(np.log2(max(FITTED_POINTS / self.model.decisions, 64)))
        self._points.append(points[:, :, :kept].reshape(len(points), -1))

    def solve(self) -> None:
        super().solve()
        self._linear, points, p = self.gamma, np.hstack(self._points), len(self.zz)
        weight, foreseen, baseline, effect = points[:4]
        self.effects = log_linear(points[4 : 4 + p], weight, baseline + effect, baseline)[None]
        self.gamma = log_linear(points[4 + p :], weight, foreseen, np.ones(len(weight)), by_fit=True)
        self._points = []

    def remainder(self, block: Block) -> None:
        b, z, weight = self._features(block)
        effect, fitted = self.effects[0] @ z, np.exp(self.gamma @ b)
        treated, undone, h = block.baseline + block.effects[0], np.exp(-effect), np.exp(self.rate * effect)
        untreated = block.baseline + block.foreseen[0]
        control = (untreated - fitted) ** 2 + block.variance[0]
        given = ((treated + block.foreseen[1]) * undone - fitted) ** 2 + block.variance[1] * undone**2
        self.left_untreated += weight @ ((untreated - self._linear @ b) ** 2 + block.variance[0])
        personal = (
            weight * h * np.array([undone * (treated if self.model.ratio else 1.0), treated * undone - block.baseline])
        )
        self._keep(block, z, weight * h * undone * treated, weight * h * h * np.array([control, given]), personal)


def sums_for(world: World, analysis: PlannedAnalysis, rate: float) -> ExpectedSums:
    return (ExpectedSums if world.model.estimator.scale.additive else ExpectedRatioSums)(world, analysis, rate)
