"""What an estimator estimates, when the moderators do not capture the whole of a known effect."""

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.collinear import solve_scaled


def log_linear(x: Floats, weights: Floats, numerator: Floats, denominator: Floats, *, by_fit: bool = False) -> Floats:
    """The β for which exp(x'β) stands for numerator / denominator, by Newton's method. `x` is (terms, rows).

    It solves Σ w x (numerator × exp(−x'β) − denominator) = 0, which is the limit of `emee`'s effect. With `by_fit` it
    solves Σ w x (numerator − denominator × exp(x'β)) = 0, which is the limit of its baseline.
    """
    ratio = np.log((weights @ numerator + 1e-300) / (weights @ denominator + 1e-300))
    beta = solve_scaled((x * weights) @ x.T, x @ weights * ratio)
    for _ in range(50):
        scale = np.exp(np.clip(beta @ x, -50, 50))
        top, bottom = (numerator, denominator * scale) if by_fit else (numerator / scale, denominator)
        step = solve_scaled((x * (weights * (bottom if by_fit else top))) @ x.T, x @ (weights * (top - bottom)))
        largest = float(abs(step @ x).max(initial=0.0))
        beta = beta + step / max(largest, 1.0)
        if largest < 1e-7:
            break
    return beta
