"""Thompson sampling that counts what a treatment costs later, and learns how people and days differ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from powerbandit.arrays import Array, Floats, Ints
from powerbandit.compiler.batch import lookup, per_participant, stack
from powerbandit.compiler.trees import Constants
from powerbandit.errors import InputError
from powerbandit.inference.cholesky import Factor
from powerbandit.policies.arms import by_contests
from powerbandit.policies.base import Decision, Feedback, Setting
from powerbandit.policies.built_in import Belief
from powerbandit.policies.displacement import displaced, displacement_table
from powerbandit.policies.hierarchical_fit import Pool, Posterior, Prior, posterior
from powerbandit.policies.ridge import dot, inverse
from powerbandit.policies.thompson import BASELINE_PRIOR_SCALE, EffectPrior

MOST_COEFFICIENTS = 60
NEGLIGIBLE_CARRY_OVER = 0.1
"""As a share of the effect's size. A smaller planned carry-over does not set the decay."""
LATELY_DAYS = 3.0


@dataclass(frozen=True, eq=False)
class Design(Constants):
    """What the learner takes from the plan. Tables are by the decision's number, or by a gap between two."""

    prior: Prior
    setting: Setting
    controls: Ints
    """Those of the decision's that it uses."""
    progress: Floats
    """s."""
    decays: tuple[float, ...]
    decayed: Floats
    """r to the power of each gap, for each dose."""
    reach: Floats
    """The share of a treatment's carry-over that falls within the trial, for each dose."""
    displacement: Floats | None
    forgotten: Floats
    """What a gap leaves of the sums in `Pool.lately`."""


@dataclass(eq=False)
class HierarchicalState:
    """Of the participant's own rows. `hierarchical_fit.Pool` says what the sums are."""

    design: Design
    count: Array
    mean: Array
    within: Array
    mean_centred: Array
    """c̄."""
    response: Array
    """h."""
    exposure: Array
    """d."""
    following: Array
    """The number of the decision after the last row."""
    doses: Array
    """D at that decision."""
    last_row: Array
    steps: Array
    lately: Array


@dataclass(frozen=True, eq=False)
class HierarchicalThompson(EffectPrior):
    """With c = A − π, fit

    reward = B'γ + a + κD + c(Z'δ + λs + b) + noise
    """

    temperature: float = 0.2
    prior_scale: float = 0.5
    decay: float = 0.8
    second: float = -1.0
    trend_scale: float = 3.0
    trend_doubt: float = 0.2
    carry_over_scale: float = 2.0
    carry_over_doubt: float = 0.2
    planned_scale: float = 1.0
    margin: float = 1.0
    bend: float = 3.0
    centre: float = 0.5
    cap: float = 0.99

    name, several_arms = "hierarchical_thompson", True
    title = "Thompson sampling that counts later effects"
    words = "Thompson sampling on a hierarchical Bayesian linear model that counts a treatment's later effects"

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        return {"temperature": cls.temperature, "prior_scale": cls.prior_scale}

    def start(self, setting: Setting, size: int) -> HierarchicalState:
        design = self._design(setting)
        k, effects = design.prior.width - 1, (setting.arms - 1) * (1 + len(setting.moderator_moments))
        packed = k * (k + 1) // 2
        return HierarchicalState(
            design=design,
            count=np.zeros(size),
            mean=np.zeros((k, size)),
            within=np.zeros((packed, size)),
            mean_centred=np.zeros(size),
            response=np.zeros((len(design.prior.personal), size)),
            exposure=np.zeros(size),
            following=np.zeros(size),
            doses=np.zeros((len(design.decays), size)),
            last_row=np.zeros((k if setting.autocorrelated else 0, size)),
            steps=np.zeros((packed if setting.autocorrelated else 0, size)),
            lately=np.zeros((0 if design.displacement is None else 1 + effects, size)),
        )

    def _design(self, setting: Setting) -> Design:
        steady = np.ones(len(setting.control_moments)) if setting.steady_controls is None else setting.steady_controls
        controls, treatments = np.flatnonzero(steady), setting.arms - 1
        covariance, moments = self.effect_covariance(setting), setting.moderator_moments
        size = float(np.sqrt(np.trace(covariance @ moments))) / self.prior_scale
        foreseen = setting.carry_over > NEGLIGIBLE_CARRY_OVER * size
        decays = (min(setting.carry_over_decay, self.cap) if foreseen else self.decay,)
        if self.second >= 0:
            decays += (self.second,)
        wide = (BASELINE_PRIOR_SCALE * setting.outcome_sd) ** -2.0
        precision = block_diag(
            wide,
            wide * setting.control_moments[np.ix_(controls, controls)],
            *[inverse(covariance)] * treatments,
            np.zeros((1 + len(decays),) * 2),
        )
        if len(precision) > MOST_COEFFICIENTS:
            raise InputError(
                f"{self.name} would have {len(precision)} coefficients, and its limit is {MOST_COEFFICIENTS}. "
                'Give it fewer policy.moderators, or use policy.name = "pooled_thompson".'
            )
        mean = np.concatenate(
            [np.zeros(1 + len(controls)), *[self.effect_mean(setting)] * treatments, np.zeros(1 + len(decays))]
        )
        rows = np.column_stack([np.eye(len(mean)), mean])
        prior = Prior(
            sums=(rows.T @ precision @ rows)[np.tril_indices(len(mean) + 1)][:, None],
            controls=len(controls),
            width=len(mean) + 1,
            planned=(0.0, (self.planned_scale * setting.carry_over) ** 2, 0.0)[: 1 + len(decays)],
            unforeseen=((self.trend_scale * size) ** 2, *[(self.carry_over_scale * size) ** 2] * len(decays)),
            doubt=(self.trend_doubt, *[self.carry_over_doubt] * len(decays)),
            noise_variance=setting.noise_sd**2,
            effect_variance=setting.between_sd**2,
            margin=self.margin,
        )
        numbers = np.arange(setting.decisions)
        share = numbers / setting.decisions
        decayed = np.array(decays)[:, None] ** numbers
        return Design(
            prior=prior,
            setting=setting,
            controls=controls,
            progress=np.log1p(self.bend * share) / np.log1p(self.bend) - self.centre,
            decays=decays,
            decayed=decayed,
            reach=(setting.carry_over_counted if foreseen else 1.0) * (1 - decayed[:, ::-1]),
            displacement=displacement_table(setting),
            forgotten=np.exp(-(numbers + 1) / (LATELY_DAYS * setting.decisions_per_day)),
        )

    def update(self, state: HierarchicalState, decision: Decision, feedback: Feedback) -> None:
        design, size, seen = state.design, len(decision.index), 1.0 * feedback.seen
        chances = [feedback.prob] if feedback.prob.ndim == 1 else list(feedback.prob.T[1:])
        centred = (
            [feedback.action - chances[0]]
            if len(chances) == 1
            else [(feedback.action == arm) - chance for arm, chance in enumerate(chances, start=1)]
        )
        any_centred, index, z = sum(centred), _within_trial(design, decision.index), decision.moderators.T
        gap = _within_trial(design, decision.index - state.following)
        doses = [dose * lookup(table, gap) for dose, table in zip(state.doses, design.decayed, strict=True)]
        reward = np.where(feedback.seen, feedback.outcome - design.setting.outcome_mean, 0.0)
        effects = [each * moderator for each in centred for moderator in z]
        trend = any_centred * lookup(design.progress, index)
        row = stack([*decision.controls.T[design.controls], *effects, trend, *doses, reward], size)

        # Welford's updates keep their accuracy where a mean is large beside the spread about it.
        share = seen / (state.count + 1.0)
        weight = share * state.count
        deviation, centred_deviation = row - state.mean, any_centred - state.mean_centred
        state.within = state.within + _products(deviation, weight)
        state.response = state.response + (weight * centred_deviation) * deviation[design.prior.personal]
        state.exposure = state.exposure + (weight * centred_deviation) * centred_deviation
        state.mean, state.mean_centred = state.mean + share * deviation, state.mean_centred + share * centred_deviation
        if len(state.steps):
            state.steps = state.steps + _products(row - state.last_row, seen * (state.count > 0))
            state.last_row = np.where(feedback.seen, row, state.last_row)
        if len(state.lately):
            given = stack([1.0, *chances, *(chance * moderator for chance in chances for moderator in z)], size)
            state.lately = np.where(feedback.seen, state.lately * lookup(design.forgotten, gap) + given, state.lately)
        after = [decay * dose + (1 - decay) * any_centred for decay, dose in zip(design.decays, doses, strict=True)]
        state.doses = np.where(feedback.seen, stack(after, size), state.doses)
        state.following = np.where(feedback.seen, decision.index + 1.0, state.following)
        state.count = state.count + seen

    def contribution(self, state: HierarchicalState) -> Array:
        return np.concatenate(_shares(state)).T

    def probability(self, state: HierarchicalState, decision: Decision) -> Array:
        design, size, arms = state.design, len(decision.index), state.design.setting.arms
        pool = _split(decision.pooled.T, state)
        fit = posterior(pool, design.prior)
        mean = [per_participant(each, size) for each in fit.mean]
        root = Factor(
            *([per_participant(each, size) for each in part] for part in (fit.root.below, fit.root.inverse_diagonal))
        )
        personal = _personal_effect(state, fit, mean, size)
        kept, loadings = _loadings(design, decision, pool)
        gains = [0.0, *(dot(mean[design.prior.controls :], each) + kept * personal.mean for each in loadings)]
        whitened = [[0.0] * len(root.below), *(root.forward(each) for each in loadings)]

        def beats(arm: int, rival: int) -> Array:
            apart = [one - other for one, other in zip(whitened[arm], whitened[rival], strict=True)]
            variance = dot(apart, apart) + (0.0 if rival else kept * kept * personal.variance)
            return Belief(gains[arm] - gains[rival], variance, self.temperature).chance_positive()

        return beats(1, 0) if arms == 2 else by_contests(beats, arms)


def _personal_effect(state: HierarchicalState, fit: Posterior, mean: list[Array], size: int) -> Belief:
    """b, given the pooled coefficients."""
    ratio, variance = (
        per_participant(each, size) for each in (fit.effect_variance / fit.noise_variance, fit.effect_variance)
    )
    response = state.response[-1] - dot(
        state.response[:-1], [mean[column] for column in state.design.prior.personal[:-1]]
    )
    unknown = 1.0 / (1.0 + ratio * state.exposure)
    return Belief(response * ratio * unknown, variance * unknown, 1.0)


def _loadings(design: Design, decision: Decision, pool: Pool) -> tuple[Any, list[Array]]:
    """What each treatment's gain loads on b, and on the coefficients of [cZ, cs, D]."""
    size, z, treatments = len(decision.index), list(decision.moderators.T), design.setting.arms - 1
    index = _within_trial(design, decision.index)
    kept, forgone = 1.0, [0.0] * (treatments * len(z))
    if design.displacement is not None:
        start = 1.0 / design.setting.arms  # as if one decision had been made at even odds
        given = pool.lately[1 : 1 + treatments] + start
        total = given.sum(axis=0)
        rate = design.setting.availability * total / (pool.lately[0] + 1.0)
        lost = displaced(design.displacement, index, per_participant(rate, size))
        persistence = np.broadcast_to(design.setting.moderator_persistence, len(z))
        kept, forgone = 1.0 - lost, []
        for arm in range(treatments):
            for at, (moderator, lasting) in enumerate(zip(z, persistence, strict=True)):
                usual = pool.lately[1 + treatments + arm * len(z) + at] / total
                now = (lasting * given[arm] + (1 - lasting) * start) / total
                forgone.append(
                    lost * (per_participant(now, size) * moderator + per_participant((1 - lasting) * usual, size))
                )
    later = [kept * lookup(table, index) for table in (design.progress, *design.reach)]
    loadings = []
    for arm in range(treatments):
        own = [moderator if other == arm else 0.0 for other in range(treatments) for moderator in z]
        loadings.append(stack([*(one - other for one, other in zip(own, forgone, strict=True)), *later], size))
    return kept, loadings


def _shares(state: HierarchicalState) -> Pool:
    size = len(state.count)
    return Pool(
        within=state.within,
        between=_products(stack([1.0, *state.mean], size), state.count),
        people=stack([state.count > 0], size),
        responses=_products(state.response, 1.0),
        exposure=stack([state.exposure, state.exposure * state.exposure], size),
        steps=state.steps,
        lately=state.lately,
    )


def _split(totals: Array, state: HierarchicalState) -> Pool:
    k, personal = state.design.prior.width, len(state.response)
    sizes = [
        len(state.within),
        k * (k + 1) // 2,
        1,
        personal * (personal + 1) // 2,
        2,
        len(state.steps),
        len(state.lately),
    ]
    ends = np.cumsum(sizes)
    return Pool(*(totals[end - size : end] for size, end in zip(sizes, ends, strict=True)))


def _products(rows: Array, weight: Any) -> Array:
    weighted = weight * rows
    return np.concatenate([rows[i] * weighted[: i + 1] for i in range(len(rows))])


def _within_trial(design: Design, number: Array) -> Array:
    return np.clip(number, 0, design.setting.decisions - 1)
