"""Thompson sampling that counts what a treatment does later, and learns how people and days differ."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Array, ArrayLike, Floats, Ints
from powerbandit.compiler.batch import lookup, per_participant, stack
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import Cholesky, triangle
from powerbandit.policies.arms import by_contests
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief
from powerbandit.policies.hierarchical.displacement import displacement_table, forgone
from powerbandit.policies.hierarchical.fit import Posterior, posterior
from powerbandit.policies.hierarchical.layout import Layout
from powerbandit.policies.hierarchical.mixture import Mixture, Normal
from powerbandit.policies.hierarchical.rows import Pool, RunningSums
from powerbandit.policies.ridge import dot, inverse
from powerbandit.policies.thompson import BASELINE_PRIOR_SCALE, EffectPrior, mean_square_effect

MOST_COEFFICIENTS = 60
NEGLIGIBLE_CARRY_OVER = 0.1
"""In sizes of the effect. A smaller planned carry-over counts as none, so that it does not set the decay."""
LATELY_DAYS = 3.0
NOTHING = Normal(1.0, 0.0, 0.0)


class Loadings(NamedTuple):
    """How the gains from treating depend on what is learned."""

    personal: ArrayLike
    """On b."""
    pooled: list[Array]
    """For each treatment, on the coefficients of [cZ, cs, D]."""


@dataclass(frozen=True, eq=False)
class HierarchicalThompson(EffectPrior):
    """With c = A − π, fit

        reward = B'γ + a + κD + c(Z'δ + λs + b) + noise

    and treat with probability Φ(mean / (temperature × sd)) of the gain Z'δ + λs + b + κ(1 − rᵐ), m decisions before the
    end. a and b are the participant's own, and their variances are learned. s rises over the participant's days. The
    centred dose D starts at 0 and becomes rD + (1 − r)c, so it is randomized, and κ is all that one treatment does to
    later rewards. Under a rule, the gain from the treatments that this one would displace is taken off. Several
    treatments each have a δ, and share the rest.

    The sizes below are multiples of the root mean square of the planned effect. A protocol records them all.
    """

    temperature: float = 0.35
    prior_scale: float = 0.8
    decay: float = 0.87
    """r, where the plan has no carry-over."""
    counted: float = 0.75
    """The share of κ that then counts. A carry-over that ends before D does makes κ up to 1 + r times too large."""
    planned_spread: float = 0.2
    """A planned carry-over of size K makes κ's prior a mixture of normals about −K, K and 0, with this sd over K."""
    absent_odds: float = 0.18
    """Of 0, against the two others, which are equally likely."""
    burden_odds: float = 0.06
    burden_size: float = 2.5
    burden_sd: float = 0.5
    """An unforeseen burden: large enough that treatment would do as much harm as it seems to do good."""
    other_odds: float = 0.01
    other_sd: float = 2.5
    """Any other unforeseen carry-over, of either sign."""
    trend_odds: float = 0.1
    trend_sd: float = 2.0
    bend: float = 2.0
    """s is log(1 + bend × the share of days passed), scaled to run from −½ to ½. Effects change most at first."""
    decisiveness: float = 3.0

    name, several_arms = "hierarchical_thompson", True
    title = "Thompson sampling that counts later effects"
    words = "Thompson sampling on a hierarchical Bayesian linear model that counts a treatment's later effects"

    def describe(self, setting: Setting) -> str:
        layout = self._layout(setting)
        sentences = [
            "It learns from all participants how treatment changes the reward, and estimates how far their baselines "
            "and their responses differ. The more responses differ, the more a participant's own outcomes count.",
            "It also estimates what a treatment does to the rewards that follow, from the randomized part of the "
            f"recent dose, which keeps {layout.decay:.0%} of its value from one decision to the next. It counts that "
            "in the gain from treating, so it treats less if treatment proves to be a burden.",
        ]
        if self._foresees_carry_over(setting):
            sentences.append(
                f"It expects those later effects to total about {setting.carry_over:.3g}, and takes their direction "
                "from the data. A larger burden, or a change in the effect over the days, is allowed for once the data "
                "favour it."
            )
        else:
            sentences.append(
                "No later effect is planned, so one is allowed for only once the data favour it, as is a change in the "
                "effect over the days. A burden needs less evidence than a later benefit, but may still take much of "
                "the trial to show."
            )
        if layout.displacement is not None:
            sentences.append(
                "As treatments are rationed, it subtracts the gain from the later treatments that one would displace."
            )
        return " ".join([*sentences, super().describe(setting)])

    def start(self, setting: Setting, size: int) -> RunningSums:
        return RunningSums.start(self._layout(setting), size)

    def update(self, state: RunningSums, decision: Decision, feedback: Feedback) -> None:
        state.add(decision, feedback)

    def contribution(self, state: RunningSums) -> Array:
        return np.concatenate(state.contribution()).T

    def probability(self, state: RunningSums, decision: Decision) -> Array:
        assert decision.pooled is not None
        layout, size, pool = state.layout, len(decision.index), state.split(decision.pooled.T)
        fit, loadings = posterior(pool, layout), _loadings(layout, decision, pool)
        mean = [per_participant(each, size) for each in fit.mean]
        variances, personal = (
            [per_participant(each, size) for each in fit.variances],
            _personal_effect(state, fit, mean),
        )
        below, inverse_diagonal = fit.root.below, fit.root.inverse_diagonal
        root = Cholesky(*([per_participant(each, size) for each in part] for part in (below, inverse_diagonal)))
        gains = [
            dot(mean[-2:], each[-2:])
            + dot(mean[len(layout.controls) : -2], each[:-2])
            + loadings.personal * personal.mean
            for each in loadings.pooled
        ]
        whitened = [stack(root.forward(each), size) for each in loadings.pooled]

        def beats(arm: int, rival: int) -> Array:
            lead, apart, variance = gains[arm - 1], whitened[arm - 1], loadings.personal**2 * personal.variance
            if rival:  # b is the same for both
                lead, apart, variance = lead - gains[rival - 1], apart - whitened[rival - 1], 0.0
            variance = dot(variances, apart * apart) + variance
            return Belief(lead, variance, self.temperature).chance_positive()

        return beats(1, 0) if len(gains) == 1 else by_contests(beats, layout.setting.arms)

    def _size(self, setting: Setting) -> float:
        """That of the planned effect, or if the learner's moderators see none of it, that of the prior."""
        planned = np.sqrt(mean_square_effect(setting))
        prior = np.sqrt(np.trace(self.effect_covariance(setting) @ setting.moderator_moments))
        return float(planned if planned > 1e-8 * setting.noise_sd else prior)

    def _foresees_carry_over(self, setting: Setting) -> bool:
        return setting.carry_over > NEGLIGIBLE_CARRY_OVER * self._size(setting)

    def _layout(self, setting: Setting) -> Layout:
        steady = np.ones(len(setting.control_moments)) if setting.steady_controls is None else setting.steady_controls
        controls, size, numbers = np.flatnonzero(steady), self._size(setting), np.arange(setting.decisions)
        planned: tuple[Normal, ...] = (NOTHING,)
        decay, counted = self.decay, self.counted
        if self._foresees_carry_over(setting):
            decay, counted, total = setting.carry_over_decay, setting.carry_over_counted, setting.carry_over
            odds = {-total: 1.0, total: 1.0, 0.0: 2 * self.absent_odds}
            planned = tuple(
                Normal(each / sum(odds.values()), mean, self.planned_spread * total) for mean, each in odds.items()
            )
        burden = Normal(self.burden_odds, -self.burden_size * size, self.burden_sd * size)
        other = Normal(self.other_odds, 0.0, self.other_sd * size)
        baseline = _baseline_precision(setting, controls)
        slopes = baseline[1:, 1:] - np.outer(baseline[0, 1:], baseline[0, 1:]) / baseline[0, 0]
        return Layout(
            setting=setting,
            controls=controls,
            size=size,
            prior_sums=self._prior_sums(setting, baseline, size),
            slope_prior=_packed(slopes),
            trend=Mixture((NOTHING,), (Normal(self.trend_odds, 0.0, self.trend_sd * size),), self.decisiveness),
            carry_over=Mixture(planned, (burden, other), self.decisiveness),
            decay=decay,
            decayed=decay**numbers,
            progress=np.log1p(self.bend * numbers / setting.decisions) / np.log1p(self.bend) - 0.5,
            reach=counted * (1 - decay ** numbers[::-1]),
            displacement=displacement_table(setting),
            forgotten=np.exp(-(numbers + 1) / (LATELY_DAYS * setting.decisions_per_day)),
        )

    def _prior_sums(self, setting: Setting, baseline: Floats, size: float) -> Floats:
        """For λ and κ it is all but flat: it only keeps the matrix positive definite before there are data."""
        treatments, effect = setting.arms - 1, inverse(self.effect_covariance(setting))
        precision = block_diag(baseline, *[effect] * treatments, np.eye(2) * (100 * size) ** -2)
        if len(precision) > MOST_COEFFICIENTS:
            raise InputError(
                f"{self.name} would have {len(precision)} coefficients, and its limit is {MOST_COEFFICIENTS}. "
                'Give it fewer policy.moderators, or use policy.name = "pooled_thompson".'
            )
        mean = np.concatenate([np.zeros(len(baseline)), *[self.effect_mean(setting)] * treatments, np.zeros(2)])
        rows = np.column_stack([np.eye(len(mean)), mean])
        return _packed(rows.T @ precision @ rows)


def _baseline_precision(setting: Setting, controls: Ints) -> Floats:
    """Of the coefficients of [1, B]. It is a multiple of their moments, so no control's origin or unit matters."""
    means = np.broadcast_to(setting.control_means, len(setting.control_moments))[controls]
    moments = block_diag(1.0, setting.control_moments[np.ix_(controls, controls)])
    moments[0, 1:] = moments[1:, 0] = means
    return np.asarray(moments / (BASELINE_PRIOR_SCALE * setting.outcome_sd) ** 2)


def _packed(matrix: Floats) -> Floats:
    return matrix[triangle(len(matrix))][:, None]


def _personal_effect(state: RunningSums, fit: Posterior, mean: list[Array]) -> Belief:
    """b, given the pooled coefficients."""
    size = len(state.count)
    ratio = per_participant(fit.effect_variance / fit.noise_variance, size)
    response = state.response[-1] - dot(state.response[:-1], mean[:-2])
    weight = ratio / (1.0 + ratio * state.exposure)
    return Belief(response * weight, per_participant(fit.noise_variance, size) * weight, 1.0)


def _loadings(layout: Layout, decision: Decision, pool: Pool) -> Loadings:
    size, z, treatments = len(decision.index), list(decision.moderators.T), range(layout.setting.arms - 1)
    index = np.minimum(decision.index, layout.setting.decisions - 1)
    displaced, later_moderators = forgone(layout, decision, pool.lately)
    kept = 1.0 - displaced
    shared = [kept * lookup(table, index) for table in (layout.progress, layout.reach)]
    pooled = []
    for arm in treatments:
        now = [moderator if other == arm else 0.0 for other in treatments for moderator in z]
        pooled.append(
            stack([*(one - displaced * later for one, later in zip(now, later_moderators, strict=True)), *shared], size)
        )
    return Loadings(kept, pooled)
