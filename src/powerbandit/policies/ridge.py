"""One ridge regression for each member of a batch. Features have shape (k, batch)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.inference.cholesky import positions, triangle
from powerbandit.inference.collinear import solve_scaled


def inverse(moments: Floats) -> Floats:
    return solve_scaled(moments, np.eye(len(moments)))


def dot(left: Any, right: Any) -> Any:
    """Σ left[i] × right[i], added in order, so that it rounds the same way in a batch of any size."""
    return sum(one * other for one, other in zip(left, right, strict=True))


@dataclass(eq=False)
class Ridge:
    mean: Floats
    """θ̂ = V⁻¹b."""
    covariance: Floats
    """V⁻¹, packed."""

    @classmethod
    def start(cls, covariance: Floats, size: int, mean: Floats | None = None) -> "Ridge":
        columns = np.zeros(len(covariance)) if mean is None else mean, covariance[triangle(len(covariance))]
        return cls(*(np.repeat(column[:, None], size, axis=1) for column in columns))

    def block(self, rows: slice, columns: slice) -> Floats:
        """Part of V⁻¹."""
        return self.covariance[positions(len(self.mean))[rows, columns]]

    def quadratic(self, x: Floats, features: slice) -> Any:
        """x'V⁻¹x, where `x` gives these features and the others are 0."""
        block, total = self.block(features, features), 0.0
        for i in range(len(x)):
            crossed = dot(block[i, :i], x[:i])
            total = total + (crossed + crossed + block[i, i] * x[i]) * x[i]
        return total

    def predict(self, x: Floats) -> tuple[Floats, Floats]:
        """x'θ̂ and x'V⁻¹x. If `x` has fewer than k rows, they are the last features and the others are 0."""
        last = slice(-len(x), None)
        return dot(self.mean[last], x), self.quadratic(x, last)

    def learn(self, x: Floats, weight: Any, target: Any) -> Any:
        """V += weight × xx' and b += target × x, by Sherman and Morrison. Gives the factor by which det V grew."""
        gain = dot(self.block(slice(None), slice(None)), x)
        growth = 1.0 + weight * dot(gain, x)
        share = 1.0 / growth
        self.mean = self.mean + gain * ((target - weight * dot(self.mean, x)) * share)
        scaled = gain * (weight * share)
        self.covariance = self.covariance - np.concatenate([scaled[i] * gain[: i + 1] for i in range(len(x))])
        return growth
