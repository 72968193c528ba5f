"""An outcome of 0 or 1."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from powerbandit.arrays import ArrayLike, Flags, Floats
from powerbandit.compiler.batch import normal_cdf
from powerbandit.outcomes.base import Outcome


@dataclass(frozen=True)
class Binary(Outcome):
    """Y = 1 where Φ(latent) < mean."""

    name, mean_words = "binary", "a probability"
    difference_words, ratio_words = "risk difference", "relative risk"

    @property
    def support(self) -> list[float]:
        return [0.0, 1.0]

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def values_words(self) -> str:
        return "0 or 1"

    def possible(self, values: Floats) -> Flags:
        return np.isin(values, (0, 1))

    def draw(self, mean: ArrayLike, sd: ArrayLike, latent: ArrayLike) -> ArrayLike:
        event: ArrayLike = 1.0 * (normal_cdf(latent) < mean)
        return event

    def variance(self, mean: ArrayLike, sd: ArrayLike) -> ArrayLike:
        return mean * (1 - mean)

    def spread(
        self, mean: ArrayLike, sd: ArrayLike, centre: ArrayLike, width: float, fresh: Callable[[], Floats]
    ) -> tuple[ArrayLike, ArrayLike]:
        chance = mean if width == 1 else special.ndtr((special.ndtri(mean) - centre) / max(width, 1e-12))
        return chance - mean, self.variance(chance, sd)

    def latent_range(self, mean: Floats, outcome: Floats) -> tuple[Floats, Floats]:
        return np.where(outcome == 1, 0.0, mean), np.where(outcome == 1, mean, 1.0)

    def describe(self) -> str:
        return "binary"
