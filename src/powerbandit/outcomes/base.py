"""What an outcome type says about itself.

An outcome is a function of its mean and of one standard normal, the *latent*, which carries any autocorrelation.
`draw` and `personal` are elementwise NumPy, so that the simulator can compile them: see `powerbandit.compiler`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from powerbandit.arrays import ArrayLike, Flags, Floats
from powerbandit.compiler.batch import interpolate, normal_cdf

_LOGITS = np.linspace(-16, 16, 2049)


@dataclass(frozen=True)
class Outcome(ABC):
    """Base of the outcome types. Each is a frozen dataclass, whose fields are its own keys."""

    name: ClassVar[str]
    keys: ClassVar[dict[str, Any]] = {}
    """The keys that it adds to a study's [outcome] table, with their types."""
    has_sd: ClassVar[bool] = False
    """Whether `outcome.sd` gives its spread. Otherwise the spread follows from the mean, which the study must give."""
    mean_words: ClassVar[str]
    """It completes "the baseline is …"."""
    difference_words: ClassVar[str] = "difference in means"
    ratio_words: ClassVar[str] = "ratio of means"

    @property
    def support(self) -> list[float] | None:
        """Its values, if they are few enough to be the levels of a factor."""
        return None

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest mean."""
        return -np.inf, np.inf

    @property
    @abstractmethod
    def values_words(self) -> str:
        """It completes "the outcome must be …"."""

    @abstractmethod
    def possible(self, values: Floats) -> Flags:
        """Which of these finite numbers it can be."""

    @abstractmethod
    def draw(self, mean: ArrayLike, sd: ArrayLike, latent: ArrayLike) -> ArrayLike: ...

    @abstractmethod
    def variance(self, mean: ArrayLike, sd: ArrayLike) -> ArrayLike: ...

    @abstractmethod
    def describe(self) -> str:
        """Its distribution in prose. It completes "the outcome is …"."""

    def latent_range(self, mean: Floats, outcome: Floats) -> tuple[Floats, Floats]:
        """For a type without an sd: the range of Φ(latent) over which `draw` gives this outcome."""
        raise NotImplementedError

    def fitted(self, mean: Floats, outcome: Floats, given: set[str]) -> Self:
        """The type with the keys that are not `given` estimated from a pilot."""
        return self

    def wrong_guesses(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """Standard scenarios about its shape, by name: the words, and the keys that differ."""
        return {}

    def latent_autocorrelation(self, stated: float) -> float:
        return stated

    def spread(
        self, mean: ArrayLike, sd: ArrayLike, centre: ArrayLike, width: float, fresh: Callable[[], Floats]
    ) -> tuple[ArrayLike, ArrayLike]:
        """The outcome's expected distance from `mean`, and its variance, if the latent is N(centre, width²).

        Without a closed form, one draw stands for both, which is right on average over many points.
        """
        if width == 1:
            return 0.0, self.variance(mean, sd)
        return self.draw(mean, sd, centre + width * fresh() if width else centre) - mean, 0.0

    def personal(self, baseline: ArrayLike, sd: float, normal: ArrayLike) -> ArrayLike:
        """A participant's own baseline. Over participants it has this mean and sd, and it stays in range.

        It is normal, lognormal or probit-normal, as the range has no end, one or two.
        """
        low, high = self.range
        if low == -np.inf:
            return baseline + sd * normal
        if high == np.inf:
            variance = np.log1p(np.square(sd / np.maximum(baseline, 1e-100)))
            return baseline * np.exp(np.sqrt(variance) * normal - variance / 2)
        share = np.clip(baseline / high, 1e-9, 1 - 1e-9)
        logit = np.log(share / (1 - share))
        centre, width = (interpolate(logit, _LOGITS[0], _LOGITS[-1], each) for each in _probit_normal(sd / high))
        personal: ArrayLike = high * normal_cdf((centre + width * normal) / np.sqrt(1 - width * width))
        return personal


@lru_cache(maxsize=8)
def _probit_normal(sd: float) -> tuple[Floats, Floats]:
    """At each of `_LOGITS`, the h and w for which Φ((h + wZ) / sqrt(1 − w²)) has that mean, and this sd if it can."""
    mean = special.expit(_LOGITS)
    centre, low, high = special.ndtri(mean), np.zeros(len(mean)), np.full(len(mean), 0.999)
    for _ in range(40):
        width = (low + high) / 2
        variance = mean * (1 - mean) - 2 * special.owens_t(centre, np.sqrt((1 - width**2) / (1 + width**2)))
        low, high = np.where(variance < sd**2, width, low), np.where(variance < sd**2, high, width)
    return centre, low
