"""`hierarchical_thompson` refitted from the raw rows at each decision, with dense matrices and none of its code."""

from functools import cache
from itertools import product

import numpy as np
from scipy import linalg, stats

inverse = np.linalg.inv


def displaced_by_enumeration(per_day, most, cooldown, rate):
    """For each decision of a day, over all the days that could happen. No cooldown runs into the next day."""

    def treatments(wishes, forced=(None, None)):
        given = []
        for slot, wish in enumerate(wishes):
            free = len(given) < most and (not given or slot > given[-1] + cooldown)
            if slot == forced[0] and not free:
                return None
            if free and (forced[1] if slot == forced[0] else wish):
                given.append(slot)
        spill = max(given[-1] + 1 + cooldown - per_day, 0) if given else 0
        return len(given) - spill * min(rate / (1 + rate * cooldown), most / per_day)

    lost = []
    for slot in range(per_day):
        total = chance = 0.0
        for wishes in product((0, 1), repeat=per_day):
            if (without := treatments(wishes, (slot, 0))) is not None:
                weight = rate ** sum(wishes) * (1 - rate) ** (per_day - sum(wishes))
                total, chance = total + weight * (without + 1 - treatments(wishes, (slot, 1))), chance + weight
        lost.append(total / chance)
    return np.array(lost)


def mixed(groups, estimate, error):
    """The mean and variance under (planned, unforeseen) lists of (weight, mean, sd), with their odds cubed."""
    parts = []
    for group in groups:
        weight, mean, sd = np.array(group, dtype=float).T
        weight = weight * stats.norm.pdf(estimate, mean, np.hypot(sd, error))
        trust = sd**2 / (sd**2 + error**2)
        parts.append((weight * weight.sum() ** 2, mean + trust * (estimate - mean), trust * error**2))
    weight, mean, variance = np.hstack(parts)
    weight = weight / weight.sum()
    return weight @ mean, weight @ (variance + (mean - weight @ mean) ** 2), weight[len(groups[0]) :].sum()


class PlainLearner:
    """One trial. Arrays are (participants, decisions, …), and `prob` has a last axis for the treatments."""

    def __init__(self, setting, temperature, b, z, action, prob, reward, seen, planned=None, lasting=None):
        """`planned` is the size and decay of the planned carry-over. `lasting` marks the moderators that last."""
        self.setting, self.temperature, self.z, self.seen, self.prob = setting, temperature, z, seen, prob
        self.planned, self.lasting, self.q = planned, lasting, b.shape[2]
        self.r, (people, decisions, treatments) = planned[1] if planned else 0.87, prob.shape
        self.size = np.sqrt(np.mean([each @ setting.moderator_moments @ each for each in setting.coefficients]))
        self.s = np.log(1 + 2 * np.arange(decisions) / decisions) / np.log(3) - 0.5
        centred = (action[..., None] == np.arange(1, treatments + 1)) - prob
        self.c = centred.sum(axis=2)
        lag = np.arange(decisions)[None] - np.arange(decisions)[:, None]
        kernel = np.where(lag > 0, (1 - self.r) * self.r ** np.maximum(lag - 1.0, 0), 0)
        dose, self.expected = (seen * self.c) @ kernel, (seen * prob.sum(axis=2)) @ kernel
        effects = (centred[..., None] * z[:, :, None]).reshape(people, decisions, -1)
        self.x = np.dstack([np.ones_like(dose), b, effects, self.c * self.s, dose])
        self.y = reward - setting.outcome_mean
        self.baseline_prior = setting.control_moments[: self.q + 1, : self.q + 1] / (100 * setting.outcome_sd**2)
        effect_prior = setting.moderator_moments * z.shape[2] / (0.8 * self.size) ** 2
        self.prior = linalg.block_diag(
            self.baseline_prior, *[effect_prior] * treatments, np.eye(2) / 1e4 / self.size**2
        )
        self.fit = cache(self._fit)

    def _fit(self, t):
        setting, q, size = self.setting, self.q, self.size
        who, when = np.nonzero(self.seen[:, :t])
        x, y, c, expected = (each[who, when] for each in (self.x, self.y, self.c, self.expected))
        same = who[:, None] == who
        averaging = same / same.sum(axis=1)
        about_mean, people = np.eye(len(y)) - averaging, len(set(who))
        differencing = np.diff(np.eye(len(y)), axis=0)[np.diff(who) == 0]

        b, guess = x[:, : q + 1], setting.noise_sd**2
        left = y - b @ inverse(b.T @ b + guess * self.baseline_prior) @ b.T @ y
        freedom, squares = len(y) - people + 10, left @ about_mean @ left + 10 * guess
        step_squares = np.sum((differencing @ left) ** 2) + 20 * guess
        noise, phi = squares / freedom, np.clip(1 - step_squares / squares / 2, 0, 0.95)
        between = max(left @ averaging @ left / (people - 1 + np.sqrt(2 * (people - 1))), noise)
        within, inflation = about_mean / noise, (1 + self.r * phi) / (1 - self.r * phi)
        if setting.autocorrelated:
            within, inflation = (1 - phi) ** 2 * about_mean + phi * differencing.T @ differencing, 1
            within = within / (((1 - phi) ** 2 * squares + phi * step_squares) / freedom)
        weights = within + averaging / between
        precision, score = x.T @ weights @ x + self.prior, x.T @ weights @ y

        varying = about_mean @ b[:, 1:]
        slope_prior = inverse(inverse(self.baseline_prior)[1:, 1:])
        partial = about_mean - varying @ inverse(varying.T @ varying + guess * slope_prior) @ varying.T
        misfit = [(y - slope * size * expected) @ partial @ (y - slope * size * expected) for slope in (0.15, -1.35)]
        support = np.clip((misfit[0] - misfit[1]) / (2 * noise * (1 + phi) / (1 - phi)), -5, 1.2)

        foreseen = [(1, 0, 0)]
        if self.planned:
            total = self.planned[0]
            foreseen = [(odds / 2.36, sign * total, 0.2 * total) for odds, sign in ((1, -1), (1, 1), (0.36, 0))]
        unforeseen = [(0.06 * np.exp(support), -2.5 * size, 0.5 * size), (0.01, 0, 2.5 * size)]
        flat = inverse(precision)
        kappa, kappa_variance, burden = mixed(
            (foreseen, unforeseen), (flat @ score)[-1], np.sqrt(inflation * flat[-1, -1])
        )
        given_kappa = inverse(precision[:-1, :-1])
        estimate = given_kappa @ (score[:-1] - precision[:-1, -1] * kappa)
        trend, trend_variance, fading = mixed(
            ([(1, 0, 0)], [(0.1, 0, 2 * size)]), estimate[-1], np.sqrt(given_kappa[-1, -1])
        )
        given_both = inverse(precision[:-2, :-2])
        mean = np.r_[given_both @ (score[:-2] - precision[:-2, -2:] @ [trend, kappa]), trend, kappa]
        with_kappa, with_trend = flat[-1] / flat[-1, -1], np.r_[given_kappa[-1] / given_kappa[-1, -1], 0]
        covariance = linalg.block_diag(given_both, np.zeros((2, 2)))
        covariance += kappa_variance * np.outer(with_kappa, with_kappa)
        covariance += trend_variance * np.outer(with_trend, with_trend)

        everyone, spread = len(self.seen), about_mean @ c
        response = np.bincount(who, spread * (y - x[:, :-2] @ mean[:-2]), everyone)
        exposure, planned = np.bincount(who, spread**2, everyone), setting.between_sd**2
        apart = (response @ response - noise * exposure.sum()) / (exposure @ exposure) - planned
        margin = 1.5 * np.sqrt(2 / (exposure @ exposure)) * (noise + planned * (exposure @ exposure) / exposure.sum())
        differing = max(planned + (apart - margin**2 / apart if abs(apart) > margin else 0), 0)
        personal_variance = differing * noise / (noise + differing * exposure)
        self.learned = {"burden": burden, "trend": fading, "differing": differing - planned, "phi": phi}
        return mean, covariance, personal_variance * response / noise, personal_variance

    def _forgone(self, who, t):
        setting, treatments, z = self.setting, self.prob.shape[2], self.z[who, t]
        if setting.max_per_day is None:
            return 0, 0
        last = np.array([np.flatnonzero(row).max(initial=0) for row in self.seen[:, :t]])
        weight = self.seen[:, :t] * np.exp((np.arange(t) - last[:, None]) / (3 * setting.decisions_per_day))
        like_now = np.where(self.lasting, z, self.z[:, :t])
        later = np.einsum("it,ita,itp->ap", weight, self.prob[:, :t], like_now) + z / setting.arms
        total = np.einsum("it,ita->", weight, self.prob[:, :t]) + treatments / setting.arms
        rate = setting.availability * total / (weight.sum() + 1)
        lost = displaced_by_enumeration(setting.decisions_per_day, setting.max_per_day, setting.cooldown, rate)
        return lost[t % setting.decisions_per_day], later.ravel() / total

    def proposal(self, who, t):
        """Each arm's, control first."""
        (mean, covariance, personal, personal_variance), (lost, later) = self.fit(t), self._forgone(who, t)
        reach = (1 if self.planned else 0.75) * (1 - self.r ** (self.setting.decisions - 1 - t))
        mean, covariance = np.r_[mean, personal[who]], linalg.block_diag(covariance, personal_variance[who])
        gains = [np.zeros(len(mean))]
        for arm in np.eye(self.prob.shape[2]):
            now = np.outer(arm, self.z[who, t]).ravel()
            gains.append(np.r_[np.zeros(self.q + 1), now - lost * later, (1 - lost) * np.array([self.s[t], reach, 1])])

        def beats(one, other):
            lead = one - other
            return stats.norm.cdf(lead @ mean / (self.temperature * np.sqrt(lead @ covariance @ lead)))

        weights = np.array([np.prod([beats(one, other) for other in gains if other is not one]) for one in gains])
        return weights / weights.sum()
