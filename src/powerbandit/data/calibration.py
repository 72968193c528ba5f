"""Whether the logged probabilities agree with how often treatment was given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import special

from powerbandit.errors import InputError

WARN, REFUSE = 1e-3, 1e-6
BANDS = 10
BLOCK = 16_384


def blocks(size: int) -> list[slice]:
    """Rows in blocks that stay in the cache, so that a sum over a large log needs no copy of it."""
    return [slice(start, start + BLOCK) for start in range(0, size, BLOCK)]


def _score(treated: Any, prob: Any, x: Any, centre: float) -> tuple[float, float]:
    """Σ (x − centre)(A − π), and its variance."""
    score = variance = 0.0
    for rows in blocks(len(prob)):
        centred, chance = x[rows] - centre, prob[rows]
        score += centred @ (treated[rows] - chance)
        variance += centred**2 @ (chance * (1 - chance))
    return score, variance


def _worst_band(treated: Any, prob: Any) -> tuple[float, Any]:
    """A p-value for the probabilities, from bands of them, their mean and their trend; and the worst band's rows."""
    band, sums = np.empty(len(prob), dtype=np.int8), np.zeros((3, BANDS))
    for rows in blocks(len(prob)):
        band[rows] = prob[rows] * BANDS
        sums += [np.bincount(band[rows], weights, BANDS) for weights in (None, treated[rows], prob[rows])]
    count, given, expected = (np.append(each, each.sum()) for each in sums)
    used = np.flatnonzero(count)
    n, k, p = count[used].astype(np.int64), given[used], expected[used] / count[used]
    tails = np.minimum(special.bdtr(k, n, p), special.bdtrc(k - 1, n, p))
    worst = used[np.argmin(tails)]
    p_value = 2 * len(used) * tails.min()
    if prob.sum() - prob @ prob > 25 and np.ptp(prob) > 0.01:  # a trend shows what no single band does
        score, variance = _score(treated, prob, prob, prob.mean())
        p_value = min(p_value, 2 * special.ndtr(-abs(score) / np.sqrt(variance)))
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


def score_p_value(treated: Any, prob: Any, x: Any, centre: float = 0.0) -> float:
    """The one-sided p-value, in its own direction, of the score S = Σ x (A − π), with `centre` taken from x.

    Where x is known before each decision, S is a martingale with variance Σ x² π(1 − π), whatever the learner does.
    Far in the tail the normal curve is too thin for probabilities near 0 or 1. There z is replaced by the signed root
    of the likelihood ratio for x in a logistic model with the offset logit π, if that is smaller.
    """
    score, variance = _score(treated, prob, x, centre)
    z = abs(score) / np.sqrt(variance) if variance > 0 else 0.0
    if z > 3:
        x, logit, reach = x - centre, special.logit(prob), 50 * score / variance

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
    expected = np.add.reduceat(prob, starts)
    given = np.rint(expected + np.add.reduceat(excess, starts)).astype(np.int64)
    tails = np.minimum(special.bdtr(given, sizes, expected / sizes), special.bdtrc(given - 1, sizes, expected / sizes))
    so_far = np.cumsum(excess)
    so_far -= excess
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
    weights = 1 - prob
    weights *= prob
    weights /= weights.sum()
    tests = [(score_p_value(treated, prob, x, weights @ x), name, x) for name, x in terms if np.ptp(x) > 0]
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
