"""Whether the logged probabilities agree with how often treatment was given."""

from typing import Any

import numpy as np
from scipy import special

from powerbandit.data.table import listed
from powerbandit.errors import InputError

WARN, REFUSE = 1e-3, 1e-6
BANDS = 10


def _worst_band(treated: Any, prob: Any) -> tuple[float, Any]:
    """A p-value for the probabilities, from bands of them, their mean and their trend; and the worst band's rows."""
    band = (prob * BANDS).astype(np.intp)
    sums = [np.bincount(band, weights, BANDS) for weights in (None, treated, prob)]
    count, given, expected = (np.append(each, each.sum()) for each in sums)
    used = np.flatnonzero(count)
    n, k, p = count[used].astype(np.int64), given[used], expected[used] / count[used]
    tails = np.minimum(special.bdtr(k, n, p), special.bdtrc(k - 1, n, p))
    worst = used[np.argmin(tails)]
    p_value, spread, slope = 2 * len(used) * tails.min(), prob * (1 - prob), prob - prob.mean()
    if spread.sum() > 25 and np.ptp(prob) > 0.01:  # a trend shows what no single band does
        p_value = min(p_value, 2 * special.ndtr(-abs(slope @ (treated - prob)) / np.sqrt(spread @ slope**2)))
    return float(2 * p_value), (band == worst) | (worst == BANDS)


def check_calibration(treated: Any, prob: Any, rows: Any, source: Any, reversible: bool, flipped: bool) -> list[str]:
    """Warnings for probabilities that the actions contradict.

    A column that fits only when read the other way is an error.
    """
    p_value, inside = _worst_band(treated, prob)
    if p_value >= WARN:
        return []
    evidence = (
        f"in {listed(rows[inside])} the probability of treatment averages {prob[inside].mean():.3f}, but treatment was "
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
