"""Weighted sums of products, from which every least-squares test is computed.

Rows come in blocks of shape (steps, k + 1, lanes): k regressors and then the outcome. A lane holds consecutive rows
of one participant. Lanes lie innermost so that the loops vectorise across them.
"""

from typing import Any

import numpy as np

from powerbandit.arrays import Flags, Floats, for_lanes, kernel, part, span
from powerbandit.packs import WIDTH, pack

Inputs = tuple[Floats, Floats, Floats, Floats, Floats, Flags]
"""Controls, moderators, action, probability, outcome, and whether each row is used."""


def empty_sums(k: int, lanes: int) -> Floats:
    """Room for each lane's lower triangle of X'WX, row by row, followed by X'Wy."""
    return np.zeros((k * (k + 3) // 2, lanes))


@kernel
def add_products(sums: Floats, rows: Floats, weights: Floats) -> None:
    """Add a block of rows, with weights of shape (steps, lanes). A row of weight 0 must still be finite."""
    size, idle = sums.shape[1], _idle_regressor(rows)
    for at in range(size // WIDTH):
        _add(sums, rows, weights, idle, pack(at * WIDTH))
    for lane in span(size - size % WIDTH, size):
        _add(sums, rows, weights, idle, lane)


@part
def _idle_regressor(rows: Floats) -> int:
    """One that is 0 throughout, as the marker of missing lags nearly always is, or −1. Its products can be skipped."""
    steps, width, size = rows.shape
    for i in range(width - 1 if rows.size else 0):
        if rows[0, i, 0] == 0.0 and rows[steps - 1, i, size - 1] == 0.0:
            nonzero = 0
            for step in range(steps):
                for lane in range(size):
                    nonzero += rows[step, i, lane] != 0.0
            if not nonzero:
                return i
    return -1


@for_lanes
def _add(sums: Floats, rows: Floats, weights: Floats, idle: int, lane: Any) -> None:
    steps, width, _ = rows.shape
    for pair in range(steps // 2):  # two steps at a time halves the traffic to `sums`
        step = 2 * pair
        for i in range(width):
            at = i * (i + 1) // 2
            one, two = weights[step, lane] * rows[step, i, lane], weights[step + 1, lane] * rows[step + 1, i, lane]
            for j in range(0 if i == idle else min(i + 1, width - 1)):
                if j != idle:
                    sums[at + j, lane] += one * rows[step, j, lane] + two * rows[step + 1, j, lane]
    step = steps - 1
    for i in range(width * (steps % 2)):
        at, one = i * (i + 1) // 2, weights[step, lane] * rows[step, i, lane]
        for j in range(0 if i == idle else min(i + 1, width - 1)):
            if j != idle:
                sums[at + j, lane] += one * rows[step, j, lane]


@kernel
def squared_scores(rows: Floats, weights: Floats, coefficients: Floats) -> Floats:
    """(weight × residual)² for a block. `coefficients` has shape (k, lanes)."""
    steps, width, lanes = rows.shape
    result = np.empty((steps, lanes))
    for step in range(steps):
        for lane in range(lanes):
            result[step, lane] = rows[step, width - 1, lane]
        for i in range(width - 1):
            for lane in range(lanes):
                result[step, lane] -= coefficients[i, lane] * rows[step, i, lane]
        for lane in range(lanes):
            result[step, lane] = (weights[step, lane] * result[step, lane]) ** 2
    return result


@kernel
def centered_rows(inputs: Inputs, rows: Floats, weights: Floats) -> None:
    """Fill `rows` with [B, (A − π)Z, Y] and `weights` with 1 / (π(1 − π)), or with 0 where a row cannot be used."""
    controls, moderators, action, prob, outcome, used = inputs
    q, size = len(controls), len(weights)
    for lane in range(size):
        variance = prob[lane] * (1.0 - prob[lane])
        inverse = 1.0 / variance
        weights[lane] = inverse if used[lane] & (variance > 0.0) else 0.0
    for i in range(len(moderators)):
        for lane in range(size):
            rows[q + i, lane] = (action[lane] - prob[lane]) * moderators[i, lane]
    _frame_rows(controls, outcome, used, rows)


@kernel
def arm_rows(inputs: Inputs, rows: Floats, weights: Floats) -> None:
    """`centered_rows` for several arms. `prob` has shape (arms, size) with control first, and `action` is the arm.

    Weighting by 1 / π of the arm given makes every arm equally likely, so each indicator is centred at 1 / arms. The
    contrast of arm a with control then has variance proportional to 1 / π_a + 1 / π_0.
    """
    controls, moderators, action, prob, outcome, used = inputs
    arms, q, p, size = len(prob), len(controls), len(moderators), len(weights)
    for lane in range(size):
        inverse = 1.0 / prob[int(action[lane]), lane]
        weights[lane] = inverse if used[lane] else 0.0
    for arm in range(arms):
        for lane in range(size):
            weight = weights[lane]
            weights[lane] = weight if prob[arm, lane] > 0.0 else 0.0
        for i in range(p * (arm > 0)):
            for lane in range(size):
                rows[q + (arm - 1) * p + i, lane] = ((action[lane] == arm) - 1 / arms) * moderators[i, lane]
    _frame_rows(controls, outcome, used, rows)


@part
def _frame_rows(controls: Floats, outcome: Floats, used: Flags, rows: Floats) -> None:
    """The first rows are the controls, and the last is the outcome."""
    last = len(rows) - 1
    for i in range(len(controls)):
        for lane in range(len(used)):
            rows[i, lane] = controls[i, lane]
    for lane in range(len(used)):
        value = outcome[lane]
        rows[last, lane] = value if used[lane] else 0.0


@kernel
def sum_by_trial(sums: Floats, trials: int) -> Floats:
    """From (m, lanes) to (m, trials). Four running totals keep the adder busy."""
    members = sums.shape[1] // trials
    totals = np.zeros((len(sums), trials))
    for row in range(len(sums)):
        for trial in range(trials):
            first, a, b, c, d = np.uint64(trial * members), 0.0, 0.0, 0.0, 0.0
            for at in range(np.uint64(0), np.uint64(members - members % 4), np.uint64(4)):
                a += sums[row, first + at]
                b += sums[row, first + at + np.uint64(1)]
                c += sums[row, first + at + np.uint64(2)]
                d += sums[row, first + at + np.uint64(3)]
            for at in range(np.uint64(members - members % 4), np.uint64(members)):
                a += sums[row, first + at]
            totals[row, trial] = (a + b) + (c + d)
    return totals
