"""The estimator of marginal excursion effects for binary outcomes (Qian et al.

2021), on the log relative-risk scale.
"""

import numpy as np

from powerbandit.arrays import Floats, Ints
from powerbandit.inference.collinear import solve_scaled
from powerbandit.inference.least_squares import Variance

ITERATIONS = 100
LARGEST_LOG = 15.0


def fit_emee(
    b: Floats,
    z: Floats,
    action: Floats,
    numerator: Floats,
    weights: Floats,
    outcome: Floats,
    counts: Ints,
    variance: Variance,
) -> tuple[Floats, Floats] | None:
    """β and its covariance, or None where the equations have no finite root. Features are (terms, rows)."""
    q = len(b)
    scale = np.sqrt(np.concatenate([np.mean(b**2, axis=1), np.mean(z**2, axis=1)]))
    scale[scale == 0] = 1.0
    model = np.vstack([b, action * z]) / scale[:, None]
    instruments = weights * np.vstack([b, (action - numerator) * z]) / scale[:, None]

    def parts(theta: Floats) -> tuple[Floats, Floats]:
        """The outcome with the effect taken out, and its modelled mean. Their difference is exp(−A·Z'β) r."""
        return outcome * np.exp(-theta[q:] @ model[q:]), np.exp(theta[:q] @ model[:q])

    def equations(theta: Floats) -> Floats:
        return np.asarray(instruments @ np.subtract(*parts(theta)))

    theta = np.zeros(len(model))
    theta[:q] = solve_scaled(model[:q] @ model[:q].T, model[:q].sum(axis=1) * np.log(outcome.mean()))
    try:
        with np.errstate(all="ignore"):
            for _ in range(ITERATIONS):
                blipped, mean = parts(theta)
                jacobian = -instruments @ np.vstack([mean * model[:q], blipped * model[q:]]).T
                value = instruments @ (blipped - mean)
                step = np.linalg.lstsq(jacobian, -value, rcond=1e-13)[0]
                if abs(step).max() < 1e-10:
                    break
                while not np.linalg.norm(equations(theta + step)) < np.linalg.norm(value) and abs(step).max() > 1e-9:
                    step /= 2
                theta += step
            else:
                return None
        if abs(theta[q:] @ model[q:]).max() > LARGEST_LOG or abs(value).max() > 1e-6 * weights.sum():
            return None
        scores, inverse = instruments * (blipped - mean), np.linalg.pinv(jacobian, rcond=1e-13)
        if variance != "martingale":
            starts = np.cumsum(counts) - counts
            scores = np.add.reduceat(scores, starts, axis=1)
        if variance == "cluster":
            own = np.array([np.add.reduceat(-row * mean * model, starts, axis=1) for row in instruments]).transpose(
                2, 0, 1
            )
            scores = np.linalg.solve(np.eye(len(model)) - own @ inverse, scores.T[:, :, None])[:, :, 0].T
    except np.linalg.LinAlgError:
        return None
    influence = (inverse @ scores)[q:] / scale[q:, None]
    return theta[q:] / scale[q:], influence @ influence.T
