"""A continuous outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from powerbandit.arrays import ArrayLike, Flags, Floats
from powerbandit.errors import InputError
from powerbandit.outcomes.base import Outcome


@dataclass(frozen=True)
class Continuous(Outcome):
    """Y = mean + sd × noise. The noise is normal, or with `skew` a lognormal moved to mean 0 and variance 1:

    noise = (exp(σZ − σ²/2) − 1) / v,    v = sqrt(exp(σ²) − 1),    skew = v³ + 3v
    """

    skew: float = 0.0

    name, has_sd, mean_words = "continuous", True, "a mean"
    keys: ClassVar[dict[str, Any]] = {"skew": Annotated[float, Field(ge=-50, le=50)]}

    @property
    def values_words(self) -> str:
        return "a number"

    @property
    def _variation(self) -> float:
        """v, with the sign of the skew."""
        return float(2 * np.sinh(np.arcsinh(self.skew / 2) / 3)) if abs(self.skew) > 1e-9 else 0.0

    def possible(self, values: Floats) -> Flags:
        return np.asarray(np.isfinite(values))

    def draw(self, mean: ArrayLike, sd: ArrayLike, latent: ArrayLike) -> ArrayLike:
        if variation := self._variation:
            sigma = np.copysign(np.sqrt(np.log1p(variation**2)), variation)
            latent = np.expm1(sigma * latent - sigma**2 / 2) / variation
        return mean + sd * latent

    def variance(self, mean: ArrayLike, sd: ArrayLike) -> ArrayLike:
        return sd**2

    def spread(
        self, mean: ArrayLike, sd: ArrayLike, centre: ArrayLike, width: float, fresh: Callable[[], Floats]
    ) -> tuple[ArrayLike, ArrayLike]:
        if not (variation := self._variation):
            return sd * centre, (sd * width) ** 2
        square = np.log1p(variation**2)
        level = np.exp(np.copysign(np.sqrt(square), variation) * centre - square * (1 - width**2) / 2)
        return sd * (level - 1) / variation, (sd * level / variation) ** 2 * np.expm1(square * width**2)

    def latent_autocorrelation(self, stated: float) -> float:
        """So that the noise itself has the stated autocorrelation."""
        if not (square := self._variation**2):
            return stated
        if stated <= -1 / (1 + square):
            raise InputError(
                f"With outcome.skew = {self.skew:g}, the autocorrelation must be above {-1 / (1 + square):.2f}."
            )
        return float(np.log1p(stated * square) / np.log1p(square))

    def describe(self) -> str:
        shape = f"lognormal noise of skewness {self.skew:g}" if self.skew else "normal noise"
        return f"continuous, with {shape}"

    def wrong_guesses(self) -> dict[str, tuple[str, dict[str, Any]]]:
        skew = float(np.clip(self.skew + np.copysign(3, self.skew), -50, 50))
        return {"skewed_noise": (f"The noise has skewness {skew:g}, not {self.skew:g}", {"skew": skew})}
