"""One analysis's expected sums, on the scale of its estimator, as the closed form takes them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.design.power import Points, Target
from powerbandit.errors import InputError
from powerbandit.expectation.missing import LEAST_RECORDED, MissingFit
from powerbandit.expectation.noise import ArmNoise
from powerbandit.expectation.walk import Block, Walk
from powerbandit.inference.collinear import redundancy, solve_refined, solve_scaled
from powerbandit.inference.estimands import log_linear
from powerbandit.study.hypotheses import Hypothesis
from powerbandit.study.model import PlannedAnalysis

FITTED_POINTS = 60_000


class Features(NamedTuple):
    """A block as one analysis sees it. The last axis is its points."""

    controls: Floats
    moderators: Floats
    weight: Floats
    restored: Floats
    """For each arm, or one row for all: the chance of being recorded, times the weight that the row then has."""


class Parts(NamedTuple):
    """What multiplies each point's weight, in each of the sums."""

    moments: Floats
    """Of ZZ' in M_a: a row for each treatment, or one for all."""
    noise: Floats
    """σ_a², (arms, points)."""
    personal: Floats
    """Of Z in each treatment's score, for a unit of personal effect."""
    untested: Floats
    """Of Z in each treatment's score, from the part of the effect that the moderators leave."""
    misfit: Floats
    """The mean residual, (arms, points)."""


class ExpectedSums:
    """For a difference in means. `project` sees every block first, and after `solve`, `remainder` does.

    The tested effect is the planned one projected on the moderators. σ² is what the controls leave in each arm. If
    `analysis.moderators` leaves a part of the effect untested, that part is noise too.
    """

    def __init__(self, walk: Walk, analysis: PlannedAnalysis, rate: float) -> None:
        model = self.model = walk.world.model
        self.analysis, self.rate = analysis, rate
        self._by_person = walk.world.personal_terms or walk.steered
        self._averages = model.study.analysis.moderators is not None or walk.steered
        self._missing = None if analysis.missing_model is None else MissingFit.of(analysis.missing_model, walk)
        q, p, treatments = analysis.controls.width, analysis.moderators.width, model.arms - 1
        self.bb, self.by, self.bf, self.zz = np.zeros((q, q)), np.zeros(q), np.zeros(q), np.zeros((p, p))
        self.ze, self.be, self.bz = np.zeros((p, treatments)), np.zeros((q, treatments)), np.zeros((q, p))
        self.moments, self.noise = (np.zeros((count, model.decisions, p, p)) for count in (treatments, model.arms))
        self.personal, self.untested = np.zeros((2, treatments, p, walk.points))
        """Each point's Σ τ Z over the trial, weighted as in `Parts`."""
        self.weight = self.left_untreated = self._imbalance = 0.0
        self._counted = np.zeros(model.arms)
        self._selected = np.zeros((model.arms, p))
        """What each arm's score gains, as its decisions count more or less than the other arms'."""
        self._points: list[Points] = []

    def _features(self, block: Block) -> Features:
        analysis, restored, weight = self.analysis, block.recorded, block.weight_for(self.analysis.moderators)
        if self._missing is not None:
            restored = self._missing.restored(block, self.model.arms)
            weight = weight * restored.mean(axis=0) / (block.recorded.mean(axis=0) + 1e-300)
        return Features(block.matrix(analysis.controls), block.matrix(analysis.moderators), weight, restored)

    @property
    def imbalance(self) -> float:
        """How far the arms differ in the share of their decisions that count: a standard deviation over the arms."""
        return float(np.sqrt(self._imbalance / self.weight))

    def bias(self) -> float:
        """The most noncentrality that a participant adds to a test at even odds through missing outcomes alone."""
        scores, even = self._selected[1:] - self._selected[0], np.full(self.model.arms, 1 / self.model.arms)
        if not scores.any():
            return 0.0
        shift = np.concatenate(list(map(solve_scaled, self.moments.sum(axis=1), scores)))
        return max(replace(target, effects=shift, sign=0.0).noncentrality(even) for target in self.targets(0.0))

    def project(self, block: Block) -> None:
        self._project(block, self._features(block))

    def _project(self, block: Block, features: Features) -> None:
        b, z, weight, restored = features
        weighted_b, weighted_z = b * weight, z * weight
        self.bb += weighted_b @ b.T
        self.by += weighted_b @ (block.baseline + block.foreseen[0])
        self.bf += weighted_b @ block.foreseen[0]
        self.zz += weighted_z @ z.T
        self.ze += weighted_z @ block.effects.T
        self.be += weighted_b @ block.effects.T
        self.bz += weighted_b @ z.T
        self.weight += weight.sum()
        self._counted += restored @ weight
        if len(restored) > 1:
            self._imbalance += weight @ restored.var(axis=0)

    def solve(self) -> None:
        if not self.weight > 0:
            raise InputError("No decision is ever available with its outcome recorded. Check availability and missing.")
        if not self._counted.all():
            arm = self.model.arm_names[int(np.argmin(self._counted))]
            raise InputError(f"No outcome is ever recorded in the arm '{arm}'. Check outcome.missing.")
        analysis = self.analysis
        for role, gram, terms in (
            ("moderators", self.zz, analysis.moderators),
            ("controls", self.bb, analysis.controls),
        ):
            if fault := redundancy(gram, terms.names):
                raise InputError(f"Among the {role} of the {analysis.name} analysis, {fault}. Remove one term.")
        self.linear_fit, self.effects = solve_refined(self.bb, self.by), solve_scaled(self.zz, self.ze).T
        self.arm_noise = self._fit(solve_scaled(self.bb, self.bf) if analysis.controls.lagged else None)

    def _fit(self, foreseen_fit: Floats | None) -> ArmNoise:
        if not self._averages:
            return ArmNoise(self.model.outcome, True, self.linear_fit, foreseen_fit, None)
        absorbed = solve_scaled(self.bb, self.be - self.bz @ self.effects.T).mean(axis=1) * self.rate
        return ArmNoise(self.model.outcome, True, self.linear_fit + absorbed, foreseen_fit, self.effects)

    def _parts(self, block: Block, features: Features) -> Parts:
        untested = block.effects - self.effects @ features.moderators
        misfit = block.baseline - self.arm_noise.baseline_fit @ features.controls + block.foreseen
        if self._averages:
            misfit[1:] += untested
        personal = block.baseline + block.effects if self.model.ratio else np.ones((1, 1))
        return Parts(np.ones((1, 1)), misfit**2 + block.variance, personal, untested, misfit)

    def remainder(self, block: Block) -> None:
        b, z, weight, restored = features = self._features(block)
        parts = self._parts(block, features)
        untreated = block.baseline + block.foreseen[0] - self.linear_fit @ b
        self.left_untreated += weight @ (untreated**2 + block.variance[0])
        noise = weight * parts.noise
        if len(restored) > 1:
            noise *= restored.mean(axis=0) / np.maximum(block.recorded, LEAST_RECORDED)
            excess = (restored - restored.mean(axis=0)) / (restored.mean(axis=0) + 1e-300)
            self._selected += (weight * excess * parts.misfit) @ z.T
        if block.probs is not None:
            noise /= block.probs
        by_decision = block.by_decision(z).transpose(1, 0, 2)
        for table, factors in ((self.moments, weight * parts.moments), (self.noise, noise)):
            table[:, block.decisions] = [
                (by_decision * block.by_decision(factor)[:, None]) @ by_decision.mT for factor in factors
            ]
        if self.model.study.effect.between_sd:
            self.personal += np.einsum("tin,jtn->jin", by_decision, block.by_decision(weight * parts.personal))
        if self._by_person:
            self.untested += np.einsum("tin,jtn->jin", by_decision, block.by_decision(weight * parts.untested))
        self._points.append(self._sample(block, features, noise))

    def _sample(self, block: Block, features: Features, noise: Floats) -> Points:
        chosen, multiple = block.sampled(self.model.decisions)
        chosen = chosen[features.weight[chosen] > 0]
        b, z, baseline = features.controls[:, chosen], features.moderators[:, chosen], block.baseline[chosen]
        recorded = np.broadcast_to(block.recorded[:, chosen], (self.model.arms, len(chosen)))
        means = [baseline, *(baseline + block.effects[:, chosen])]
        expected = np.array(self.arm_noise(list(b), list(z), means, block.sd[chosen], list(recorded)))
        decision = block.decisions.start + chosen // block.points
        return Points(decision, multiple * features.weight[chosen], z, multiple * noise[:, chosen], expected)

    def _between_people(self, variance: float) -> Floats:
        """What personal effects, and the untested part of the effect where it lasts, add to the scores' variance."""
        personal, untested = (sums.reshape(-1, sums.shape[-1]) for sums in (self.personal, self.untested))
        if not self._by_person:  # a point is then not one participant throughout
            return np.asarray(variance * np.outer(personal.sum(axis=1), personal.sum(axis=1)))
        return np.asarray(personal.shape[1] * (variance * personal @ personal.T + untested @ untested.T))

    def targets(self, between_sd: float) -> Iterator[Target]:
        """The tests that must have their power. `between_sd` is that of the personal effects that the walk left out."""
        analysis, points = self.analysis, Points.blend(self._points, [1.0] * len(self._points))
        shares = points.expected_noise / (points.expected_noise.sum(axis=0) + 1e-300)
        alike = bool(np.all(abs(shares - shares[:, :1]) < 1e-9))
        for hypothesis in analysis.hypotheses.values():
            if hypothesis.sized:
                varies = not alike or (len(hypothesis.treatment_weights) > 1 and len(self.zz) > 1)
                yield Target(
                    tested=len(hypothesis.matrix),
                    one_sided=bool(hypothesis.direction),
                    k=analysis.k,
                    variance=analysis.variance,
                    alpha=analysis.alpha,
                    power=analysis.power,
                    name=hypothesis.name,
                    contrasts=hypothesis.treatment_weights,
                    matrix=hypothesis.matrix,
                    sign=hypothesis.direction,
                    effects=self.effects.ravel(),
                    moments=self.moments,
                    noise=self.noise,
                    personal=self._between_people(between_sd**2),
                    points=points if varies else points.without_any(),
                )

    def check(self) -> None:
        """Refuse a test that the planned effect gives no power."""
        for hypothesis in self.analysis.hypotheses.values():
            if hypothesis.sized:
                self._check(hypothesis)

    def _check(self, hypothesis: Hypothesis) -> None:
        weights, scale = hypothesis.treatment_weights, np.sqrt(np.diag(self.zz))
        tested = (weights @ self.effects * scale)[:, list(hypothesis.terms)]
        least = 1e-9 * max((abs(weights) @ abs(self.effects) * scale).max(), np.sqrt(self.left_untreated) * 1e-3)
        if not (abs(weights) @ abs(self.model.coefficients)).any() or not abs(tested).max() > least:
            raise InputError(
                f"The effect that the test '{hypothesis.name}' looks for is zero, so no design can detect it. "
                "Give the effect you hope for. To simulate the null, use --effect-scale 0."
            )
        if hypothesis.direction * tested[0, 0] < 0:
            side, better = ("negative", "higher") if hypothesis.direction > 0 else ("positive", "lower")
            raise InputError(
                f"The test '{hypothesis.name}' is one-sided, for a benefit, and {better} is better. But the effect "
                f"that it looks for is planned to be {side}, so no design can detect it. Check outcome.better, the "
                'effect and any contrast, or use alternative = "two_sided".'
            )


class ExpectedRatioSums(ExpectedSums):
    """For a log ratio. With arm a's mean μ_a and e = Z'δ_a, a decision adds

        h μ_a exp(−e) ZZ' to M_a,    and h² exp(−2e) Var(Y | a) ZZ' / π_a to the variance of arm a's score

    With one treatment, given at the rate π, h = exp(πe). For a binary outcome that is the formula of Cohn, Qian and
    Murphy (2023), Statistics in Medicine 42. With several, h = 1.
    """

    def __init__(self, walk: Walk, analysis: PlannedAnalysis, rate: float) -> None:
        super().__init__(walk, analysis, rate)
        self._fitted_rows: list[Floats] = []

    def _project(self, block: Block, features: Features) -> None:
        super()._project(block, features)
        kept = 2 ** int(np.log2(max(FITTED_POINTS / self.model.decisions, 64)))
        rows = [features.weight, block.baseline, block.foreseen[0], *block.effects]
        rows += [*features.moderators, *features.controls]
        self._fitted_rows.append(np.array([block.by_decision(row)[:, :kept].ravel() for row in rows]))

    def _fit(self, foreseen_fit: Floats | None) -> ArmNoise:
        heights = np.cumsum([3, self.model.arms - 1, len(self.zz)])
        (weight, baseline, foreseen), effects, z, b = np.split(np.hstack(self._fitted_rows), heights)
        self._fitted_rows = []
        self.effects = np.array([log_linear(z, weight, baseline + effect, baseline) for effect in effects])
        gamma = log_linear(b, weight, baseline + foreseen, np.ones(len(weight)), by_fit=True)
        return ArmNoise(self.model.outcome, False, gamma, foreseen_fit, self.effects)

    def _parts(self, block: Block, features: Features) -> Parts:
        effect = self.effects @ features.moderators
        fitted = np.exp(self.arm_noise.baseline_fit @ features.controls)
        h = np.exp(self.rate * effect) if len(effect) == 1 else np.ones((1, 1))
        means = np.vstack([block.baseline, block.baseline + block.effects])
        undone = np.vstack([np.ones(len(fitted)), np.exp(-effect)])
        misfit = (means + block.foreseen) * undone - fitted
        noise = misfit**2 + block.variance * undone**2
        moments = h * undone[1:] * means[1:]
        personal = moments if self.model.ratio else h * undone[1:]
        return Parts(moments, h * h * noise, personal, moments - h * means[0], h * misfit)


def sums_for(walk: Walk, analysis: PlannedAnalysis, rate: float) -> ExpectedSums:
    return (ExpectedSums if walk.world.model.estimator.scale.additive else ExpectedRatioSums)(walk, analysis, rate)
