"""What a learner can expect of its features and of the outcome, which sets the scales of its priors."""

import numpy as np

from powerbandit.errors import InputError
from powerbandit.expectation.walk import Block
from powerbandit.inference.collinear import redundancy, solve_refined, solve_scaled
from powerbandit.policies.base import Setting
from powerbandit.study.model import Model


class LearnerSums:
    """Sums over blocks of the learner's controls b and moderators z, of the effects e, and of the untreated outcome y.

    y is taken from `stand_in`, so that a large mean costs no digits.
    """

    def __init__(self, model: Model, stand_in: float) -> None:
        q, p = model.controls.width, model.moderators.width
        self.model, self.stand_in = model, stand_in
        self.b, self.bb, self.by, self.zz = np.zeros(q), np.zeros((q, q)), np.zeros(q), np.zeros((p, p))
        self.ze = np.zeros((p, model.arms))
        """The last column is for the cost."""
        self.all_powers, self.learned_powers = np.zeros((2, 3))
        """Of 1, y and y²: over all usable decisions, and over those that the learner can use."""

    def add(self, block: Block) -> None:
        model, weight = self.model, block.weight_for(self.model.moderators)
        b, z = block.matrix(model.controls), block.matrix(model.moderators)
        y = block.baseline + block.foreseen[0] - self.stand_in
        powers = np.array([np.ones(len(y)), y, y**2 + block.variance[0]])
        self.all_powers += powers @ block.weight
        self.learned_powers += powers @ weight
        self.b += b @ weight
        self.bb += (b * weight) @ b.T
        self.by += b @ (weight * y)
        self.zz += (z * weight) @ z.T
        self.ze += (z * weight) @ np.vstack([block.effects, block.cost(model)]).T

    def setting(self) -> Setting:
        model, study = self.model, self.model.study
        for role, gram, terms in (("moderators", self.zz, model.moderators), ("controls", self.bb, model.controls)):
            if fault := redundancy(gram, terms.names):
                raise InputError(f"Among the {role} that the policy sees, {fault}. Remove one term.")
        (_, mean, square), count = self.all_powers / self.all_powers[0], self.learned_powers[0]
        *effects, costs = solve_scaled(self.zz, self.ze).T
        as_stated = model.moderators.names == model.effect.names and not model.ratio
        return Setting(
            decisions=model.decisions,
            arms=model.arms,
            coefficients=model.sign * (model.coefficients if as_stated else np.array(effects)),
            moderator_moments=self.zz / count,
            control_moments=self.bb / count,
            outcome_mean=float(model.sign * (self.stand_in + mean)),
            outcome_sd=float(np.sqrt(max(square - mean**2, 0.0))),
            noise_sd=float(np.sqrt(max(self._residual_squares() / count, 1e-12 * square))),
            between_sd=study.effect.between_sd * (float(self.stand_in + mean) if model.ratio else 1.0),
            habituation_levels=study.habituation.levels if study.habituation else 1,
            costs=costs if costs.any() else 0.0,
        )

    def _residual_squares(self) -> float:
        """What the controls leave of the outcome itself. That is what they leave of y, if they hold a constant."""
        count, total, squares = self.learned_powers
        constant_fit = solve_refined(self.bb, self.b)
        residual = float(squares - self.by @ solve_refined(self.bb, self.by))
        if abs(constant_left := count - self.b @ constant_fit) < 1e-9 * count:
            return residual
        return float(residual + self.stand_in**2 * constant_left + 2 * self.stand_in * (total - self.by @ constant_fit))
