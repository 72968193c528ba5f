"""Weighted sums of products, from which every least-squares test is computed.

Rows come in blocks of shape (steps, k + 1, lanes): k regressors and then the outcome. A lane holds consecutive rows
of one participant. Lanes lie innermost so that the loops vectorise across them.
"""

import numpy as np

from powerbandit.arrays import TILE, Flags, Floats, kernel, span

Inputs = tuple[Floats, Floats, Floats, Floats, Floats, Flags]
"""Controls, moderators, action, probability, outcome, and whether each row is used."""


def empty_sums(k: int, lanes: int) -> Floats:
    """Room for each lane's lower triangle of X'WX, row by row, followed by X'Wy."""
    return np.zeros((k * (k + 3) // 2, lanes))


@kernel
def add_products(sums: Floats, rows: Floats, weights: Floats) -> None:
    """Add a block of rows, with weights of shape (steps, lanes). A row of weight 0 must still be finite."""
    for start in range(0, sums.shape[1], TILE):
        add_tile(sums, rows, weights, start, min(start + TILE, sums.shape[1]))


@kernel
def add_tile(sums: Floats, rows: Floats, weights: Floats, start: int, stop: int) -> None:
    """`add_products` for at most TILE lanes."""
    (steps, width, _), first = rows.shape, np.uint64(start)
    weighted, live = np.empty((2, TILE)), np.empty(width, dtype=np.bool_)
    for step in range(0, steps, 2):  # two steps at a time halves the traffic to `sums`
        other, at = min(step + 1, steps - 1), 0
        for i in range(width):
            nonzero = 0
            for lane in span(start, stop):
                one = weights[step, lane] * rows[step, i, lane]
                two = weights[other, lane] * rows[other, i, lane]
                weighted[0, lane - first], weighted[1, lane - first] = one, two
                nonzero += (one != 0.0) | (two != 0.0)
            live[i] = nonzero > 0  # an indicator is often 0 throughout
            for j in range(min(i + 1, width - 1)):
                if live[i] and live[j] and other > step:
                    for lane in span(start, stop):
                        one = weighted[0, lane - first] * rows[step, j, lane]
                        sums[at, lane] += one + weighted[1, lane - first] * rows[other, j, lane]
                elif live[i] and live[j]:
                    for lane in span(start, stop):
                        sums[at, lane] += weighted[0, lane - first] * rows[step, j, lane]
                at += 1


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


def centered_rows(inputs: Inputs, rows: Floats, weights: Floats) -> None:
    """Fill `rows` with [B, (A − π)Z, Y] and `weights` with 1 / (π(1 − π)), or with 0 where a row cannot be used."""
    centre_tile(inputs, rows, weights, 0, len(weights), 0)


@kernel
def centre_tile(inputs: Inputs, rows: Floats, weights: Floats, start: int, stop: int, origin: int) -> None:
    """`centered_rows` for some lanes of inputs that begin at the lane `origin` of the rows."""
    controls, moderators, action, prob, outcome, used = inputs
    q, p, shift = len(controls), len(moderators), np.uint64(origin)
    for lane in span(start, stop):
        variance, value = prob[lane] * (1.0 - prob[lane]), outcome[lane]
        inverse = 1.0 / variance
        weights[lane + shift] = inverse if used[lane] & (variance > 0.0) else 0.0
        rows[q + p, lane + shift] = value if used[lane] else 0.0
    for i in range(q):
        for lane in span(start, stop):
            rows[i, lane + shift] = controls[i, lane]
    for i in range(p):
        for lane in span(start, stop):
            rows[q + i, lane + shift] = (action[lane] - prob[lane]) * moderators[i, lane]


def arm_rows(inputs: Inputs, rows: Floats, weights: Floats) -> None:
    """`centered_rows` for several arms. `prob` has shape (arms, size) with control first, and `action` is the arm.

    Weighting by 1 / π of the arm given makes every arm equally likely, so each indicator is centred at 1 / arms. The
    contrast of arm a with control then has variance proportional to 1 / π_a + 1 / π_0.
    """
    controls, moderators, action, prob, outcome, used = inputs
    arms, q, p = len(prob), len(controls), len(moderators)
    given = np.take_along_axis(prob, action.astype(np.intp)[None], axis=0)[0]
    weights[:] = 0.0
    np.divide(1.0, given, out=weights, where=used & (prob.min(axis=0) > 0))
    rows[:q] = controls
    for arm in range(1, arms):
        np.multiply((action == arm) - 1 / arms, moderators, out=rows[q + (arm - 1) * p : q + arm * p])
    rows[-1] = np.where(used, outcome, 0.0)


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
