"""The rows on which the learners with a baseline model regress."""

import numpy as np

from powerbandit.arrays import Floats, part
from powerbandit.policies.compiled import Told, View


@part
def regression_rows(view: View, told: Told, centre: float, personal: float, offset: float) -> tuple[Floats, Floats]:
    """Rows [B, cZ, c if personal > 0, Y − offset], with c = A − centre × π, and weights of 1 where a row is seen."""
    controls, moderators = view.controls, view.moderators
    action, prob, outcome, seen = told
    q, p, size = len(controls), len(moderators), len(action)
    rows, weights = np.empty((q + p + (personal > 0) + 1, size)), np.empty(size)
    last = len(rows) - 1
    for lane in range(size):
        value = outcome[lane] - offset
        weights[lane] = 1.0 if seen[lane] else 0.0
        rows[last, lane] = value if seen[lane] else 0.0
    for i in range(q):
        for lane in range(size):
            rows[i, lane] = controls[i, lane]
    for i in range(p):
        for lane in range(size):
            rows[q + i, lane] = (action[lane] - centre * prob[lane]) * moderators[i, lane]
    if personal > 0:
        for lane in range(size):
            rows[q + p, lane] = action[lane] - centre * prob[lane]
    return rows, weights
