"""A count, or a score out of some greatest number."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy import optimize, special

from powerbandit.arrays import ArrayLike, Flags, Floats
from powerbandit.compiler.batch import count_quantile, interpolate, normal_cdf
from powerbandit.keys import Share
from powerbandit.outcomes.base import Outcome

_LATENTS = np.linspace(-7, 7, 2**14 + 1)


@dataclass(frozen=True)
class Count(Outcome):
    """With chance `zeros` Y is 0. Otherwise it has mean μ = mean / (1 − zeros), and is

    - Poisson,
    - negative binomial with variance μ + dispersion × μ², or
    - binomial with `out_of` trials.

    It is drawn as the quantile of that mixture at Φ(latent).
    """

    dispersion: float = 0.0
    out_of: int | None = None
    zeros: float = 0.0

    name, mean_words = "count", "the mean of a count"
    keys: ClassVar[dict[str, Any]] = {
        "dispersion": Annotated[float, Field(ge=0, le=20)],
        "out_of": Annotated[int, Field(ge=1, le=10**9)],
        "zeros": Share,
    }

    def __post_init__(self) -> None:
        if self.dispersion and self.out_of:
            raise ValueError(
                "a score with out_of is binomial, and takes no dispersion; use baseline_sd for more spread"
            )

    @property
    def range(self) -> tuple[float, float]:
        return 0.0, self.out_of * (1 - self.zeros) if self.out_of else np.inf

    @property
    def support(self) -> list[float] | None:
        return [float(score) for score in range(self.out_of + 1)] if self.out_of and self.out_of <= 20 else None

    @property
    def values_words(self) -> str:
        return f"a whole number from 0 to {self.out_of}" if self.out_of else "a whole number, 0 or more"

    @property
    def _excess(self) -> float:
        """d, where the variance without the extra zeros is μ + dμ². A binomial's is negative."""
        return -1 / self.out_of if self.out_of else self.dispersion

    @property
    def _exact_below(self) -> float:
        """Above this mean, the count is a rounded gamma with the same mean, variance and skewness."""
        return 50.0 if self.dispersion <= 0.25 else 500.0

    def possible(self, values: Floats) -> Flags:
        return np.asarray((values >= 0) & (values <= (self.out_of or np.inf)) & (values == np.floor(values)))

    def variance(self, mean: ArrayLike, sd: ArrayLike) -> ArrayLike:
        return mean + mean**2 * (self._excess + self.zeros) / (1 - self.zeros)

    def draw(self, mean: ArrayLike, sd: ArrayLike, latent: ArrayLike) -> ArrayLike:
        mu, rank = mean / (1 - self.zeros), (normal_cdf(latent) - self.zeros) / (1 - self.zeros)
        near: ArrayLike
        if self.out_of:  # count from the nearer end, where the first probability cannot underflow
            mirrored, near = mu > self.out_of / 2, np.maximum(np.minimum(mu, self.out_of - mu), 0.0)
            count = self._exact(near, np.where(mirrored, 1 - rank, rank))
            count = np.where(mirrored, self.out_of - count, count)
        else:
            near, count = mu, self._exact(mu, rank)
        if not self.out_of or self.out_of > 2 * self._exact_below:
            count = np.where(near > self._exact_below, self._large(mu, latent), count)
        return np.where(rank > 0, count, 0.0) if self.zeros else count

    def _exact(self, mu: ArrayLike, rank: ArrayLike) -> ArrayLike:
        mu, d = np.where(mu > self._exact_below, 0.0, mu), self._excess
        first = np.exp(-np.log1p(d * mu) / d) if d else np.exp(-mu)
        share = mu / (1 + d * mu)
        count: ArrayLike = count_quantile(np.minimum(rank, 1 - 1e-10), first, d * share, (1 - d) * share)
        return count

    def _large(self, mu: ArrayLike, latent: ArrayLike) -> ArrayLike:
        d, tables = self._excess, _standard_quantiles(self.dispersion, self.zeros)
        gamma, bend = (interpolate(latent, _LATENTS[0], _LATENTS[-1], table) for table in tables)
        sd = np.sqrt(np.maximum(mu + d * mu * mu - 1 / 12, 0.0))  # rounding adds the twelfth
        unrounded = mu + sd * gamma + (1 + 2 * d * mu - 2 * np.sqrt(self.dispersion) * sd) * bend
        count: ArrayLike = np.clip(np.floor(unrounded + 0.5), 0.0, self.out_of or np.inf)
        return count

    def latent_range(self, mean: Floats, outcome: Floats) -> tuple[Floats, Floats]:
        below, through = (self._cdf(mean, count) for count in (np.maximum(outcome - 1, 0), outcome))
        return np.where(outcome > 0, below, 0.0), through

    def _cdf(self, mean: Floats, count: ArrayLike) -> Floats:
        mu, d = mean / (1 - self.zeros), self.dispersion
        if self.out_of:
            cdf = special.bdtr(count, self.out_of, np.minimum(mu / self.out_of, 1.0))
        else:
            cdf = special.betainc(1 / d, count + 1, 1 / (1 + d * mu)) if d > 1e-9 else special.pdtr(count, mu)
        return np.asarray(self.zeros + (1 - self.zeros) * cdf)

    def fitted(self, mean: Floats, outcome: Floats, given: set[str]) -> "Count":
        """By moments: the dispersion matches the variance around the means, and the extra zeros the share of zeros."""
        excess = float(np.sum((outcome - mean) ** 2 - mean) / np.sum(mean**2))

        def with_zeros(zeros: float) -> "Count":
            if self.out_of or "dispersion" in given:
                return replace(self, zeros=zeros)
            return replace(self, zeros=zeros, dispersion=float(np.clip(excess * (1 - zeros) - zeros, 0, 20)))

        def unexplained(zeros: float) -> float:
            return float(share - with_zeros(zeros)._cdf(mean, 0).mean())

        share = float(np.mean(outcome == 0))
        zeros = self.zeros if "zeros" in given else 0.0
        if "zeros" not in given and unexplained(0.0) > 0:
            zeros = optimize.brentq(unexplained, 0.0, share) if unexplained(share) < 0 else share
        return with_zeros(zeros)

    def describe(self) -> str:
        kind = "a Poisson count"
        if self.out_of:
            kind = f"a binomial score from 0 to {self.out_of}"
        elif self.dispersion:
            kind = f"a negative binomial count with dispersion {self.dispersion:.3g}"
        return f"{kind}, with {100 * self.zeros:.3g}% extra zeros" if self.zeros else kind

    def wrong_guesses(self) -> dict[str, tuple[str, dict[str, Any]]]:
        if self.out_of:
            return {}
        more = round(min(2 * self.dispersion + 0.25, 20), 3)
        words = f"The counts are more spread and skewed, with dispersion {more:g}, not {self.dispersion:.3g}"
        return {"skewed_noise": (words, {"dispersion": more})}


@lru_cache(maxsize=8)
def _standard_quantiles(dispersion: float, zeros: float) -> tuple[Floats, Floats]:
    """At each of `_LATENTS`: a standardized gamma of shape 1 / dispersion, and the Cornish–Fisher skewness term."""
    above = np.minimum(special.ndtr(-_LATENTS) / (1 - zeros), 1 - 1e-5 if zeros else 1 - 1e-13)
    normal = -special.ndtri(above)
    if dispersion < 1e-9:
        return normal, (normal**2 - 1) / 6
    return (special.gammainccinv(1 / dispersion, above) * dispersion - 1) / np.sqrt(dispersion), (normal**2 - 1) / 6
