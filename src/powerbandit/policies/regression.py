"""The rows on which the learners with a baseline model regress."""

import numpy as np

from powerbandit.arrays import Flags, Floats, kernel
from powerbandit.policies.base import Decision, Feedback
from powerbandit.policies.ridge import lanes

LARGE_STATE_BATCH = 13_000
"""These learners keep a k × k matrix for each participant, so fewer of them fit in the cache."""


def regression_rows(
    decision: Decision, feedback: Feedback, *, centred: bool, personal: bool = False, offset: float = 0.0
) -> tuple[Floats, Floats]:
    """Rows [B, cZ, c if `personal`, Y − offset], with c = A − π or A, and weights that are 1 where a row is seen."""
    controls, moderators = lanes(decision.controls), lanes(decision.moderators)
    centre = 1.0 if centred else 0.0
    return _rows(
        controls, moderators, feedback.action, feedback.prob, feedback.outcome, feedback.seen, centre, personal, offset
    )


@kernel
def _rows(
    controls: Floats,
    moderators: Floats,
    action: Floats,
    prob: Floats,
    outcome: Floats,
    seen: Flags,
    centre: float,
    personal: bool,
    offset: float,
) -> tuple[Floats, Floats]:
    q, p, size = len(controls), len(moderators), len(action)
    rows, weights = np.empty((q + p + personal + 1, size)), np.empty(size)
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
    if personal:
        for lane in range(size):
            rows[q + p, lane] = action[lane] - centre * prob[lane]
    return rows, weights
