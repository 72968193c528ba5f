"""Whether the logged probabilities agree with how often treatment was given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from powerbandit.errors import InputError

WARN, REFUSE = 1e-3, 1e-6
BANDS = 10


def _worst_band(treated: Any, prob: Any) -> tuple[float, Any]:
    """A p-value for the probabilities, from bands of them, their mean and their trend; and the worst band's rows."""
    band = (prob * BANDS).astype(np.intp)
    by_action = np.bincount(2 * band + treated, minlength=2 * BANDS).reshape(BANDS, 2)
    sums = by_action.sum(axis=1), by_action[:, 1], np.bincount(band, prob, BANDS)
    count, given, expected = (np.append(each, each.sum()) for each in sums)
    used = np.flatnonzero(count)
    n, k, p = count[used].astype(np.int64), given[used], expected[used] / count[used]
    tails = np.minimum(special.bdtr(k, n, p), special.bdtrc(k - 1, n, p))
    worst = used[np.argmin(tails)]
    p_value, spread, slope = 2 * len(used) * tails.min(), prob * (1 - prob), prob - prob.mean()
    if spread.sum() > 25 and np.ptp(prob) > 0.01:  # a trend shows what no single band does
        p_value = min(p_value, 2 * special.ndtr(-abs(slope @ (treated - prob)) / np.sqrt(spread @ slope**2)))
    return float(2 * p_value), (band == worst) | (worst == BANDS)


def check_calibration(
    treated: Any, prob: Any, listed: Callable[[Any], str], source: Any, reversible: bool, flipped: bool
) -> list[str]:
    """Warnings for probabilities that the actions contradict. `listed` gives words for some of the rows.

    A column that fits only when read the other way is an error.
    """
    p_value, inside = _worst_band(treated, prob)
    if p_value >= WARN:
        return []
    evidence = (
        f"in {listed(inside)} the probability of treatment averages {prob[inside].mean():.3f}, but treatment was "
        f"given {treated[inside].sum():,} times ({treated[inside].mean():.3f})"
    )
    if reversible and _worst_band(treated, np.where(treated, prob, 1 - prob))[0] > min(WARN, p_value**0.25):
        holds = "treatment" if flipped else "the action received"
        message = f"The column '{source}' seems to hold the probability of {holds}: as it was read, {evidence}. "
        message += "Leave out --prob-of-action." if flipped else "Give --prob-of-action (prob_of_action = true)."
        if p_value < REFUSE:
            raise InputError(message)
        return [message]
    return [
        f"The logged probabilities disagree with the actions: {evidence}. If the log is wrong, the "
        "estimates are biased. "
        "Check the probability, action and availability columns."
    ]


def score_p_value(treated: Any, prob: Any, x: Any) -> float:
    """The one-sided p-value, in its own direction, of the score S = Σ x (A − π).

    Where x is known before each decision, S is a martingale with variance Σ x² π(1 − π), whatever the learner does.
    Far in the tail the normal curve is too thin for probabilities near 0 or 1. There z is replaced by the signed root
    of the likelihood ratio for x in a logistic model with the offset logit π, if that is smaller.
    """
    score, variance = x @ (treated - prob), (x * x) @ (prob * (1 - prob))
    z = abs(score) / np.sqrt(variance) if variance > 0 else 0.0
    if z > 3:
        logit, reach = special.logit(prob), 50 * score / variance

        def loss(share: float) -> float:
            tilted = logit + share * reach * x
            return float(np.logaddexp(0, tilted).sum() - treated @ tilted)

        from scipy import optimize

        best = optimize.minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-4}).fun
        z = min(z, np.sqrt(2 * max(loss(0) - best, 0.0)))
    return float(special.ndtr(-z))


def check_participants(treated: Any, prob: Any, participant: Any, ids: Sequence[str]) -> list[str]:
    """A warning if participants were treated more or less often than their own probabilities say.

    Each one's count has a binomial test. Together they have the score test of x, the participant's excess of
    treatments so far, which finds departures that are small but widespread. Rows are sorted by participant.
    """
    starts = np.flatnonzero(np.append(True, participant[1:] != participant[:-1]))
    sizes, excess = np.diff(starts, append=len(prob)), treated - prob
    given, expected = np.add.reduceat(treated, starts, dtype=np.int64), np.add.reduceat(prob, starts)
    tails = np.minimum(special.bdtr(given, sizes, expected / sizes), special.bdtrc(given - 1, sizes, expected / sizes))
    so_far = np.cumsum(excess) - excess
    so_far -= np.repeat(so_far[starts], sizes)
    widespread = so_far @ excess > 0 and score_p_value(treated, prob, so_far) < WARN / 2
    if not widespread and 2 * len(starts) * tails.min() >= WARN / 2:
        return []
    worst = np.argmin(tails)
    return [
        "The logged probabilities disagree with how often participants were treated. For example, participant "
        f"{ids[participant[starts[worst]]]} was treated {given[worst]:,} times in {sizes[worst]:,} decisions, where "
        f"they imply {expected[worst]:,.1f}. If the log is wrong, the estimates are biased. Log the probability with "
        "which each action was really drawn."
    ]


def check_terms(treated: Any, prob: Any, terms: Iterable[tuple[str, Any]]) -> list[str]:
    """A warning if treatment follows a term of the model in a way that the probabilities do not."""
    weights = prob * (1 - prob)
    weights /= weights.sum()
    tests = [(score_p_value(treated, prob, x - weights @ x), name, x) for name, x in terms if np.ptp(x) > 0]
    p_value, name, x = min(tests, key=lambda test: test[0], default=(1.0, "", None))
    if 2 * len(tests) * p_value >= WARN or x is None:
        return []
    high = x > x.mean()
    return [
        f"The logged probabilities disagree with the actions along '{name}'. Treatment was given at "
        f"{treated[high].mean():.3f} of decisions where it is above its mean and {treated[~high].mean():.3f} of the "
        f"rest, but the probabilities average {prob[high].mean():.3f} and {prob[~high].mean():.3f}. The estimates are "
        f"biased if the log is wrong, or if '{name}' was measured after the decision."
    ]
