"""What a built-in policy says about itself, beyond the `Policy` protocol.

It is written in NumPy over the batch, with the batch as the last axis of its state. It rebinds its state's fields, and
never writes into an array or branches on a value. So the simulator can compile it: see `powerbandit.compiler`.
"""

from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from powerbandit.arrays import Array
from powerbandit.compiler.batch import normal_cdf
from powerbandit.policies.base import Decision, Feedback, Setting


class BuiltIn:
    """Base of the built-in policies. Each is a frozen dataclass of its parameters."""

    name: ClassVar[str]
    title: ClassVar[str]
    """For a menu."""
    words: ClassVar[str]
    """It completes "the probability will be proposed by …"."""
    keys: ClassVar[dict[str, Any]] = {}
    """The keys that it takes in a study's [policy] table: for each, its type annotated with a `Question`."""
    tuned: ClassVar[str | None] = None
    """The parameter that `tune` tries by default."""
    several_arms: ClassVar[bool] = False
    needs_habituation: ClassVar[bool] = False
    """Whether a report should compare it only where the study has habituation."""
    learns_in_any_order: ClassVar[bool] = False
    """Whether its state is a sum over its rows, and its proposal too smooth for rounding to matter."""

    @classmethod
    def check(cls, given: dict[str, Any]) -> None:
        """Refuse keys that contradict each other."""

    @classmethod
    def defaults(cls, setting: Setting) -> dict[str, Any]:
        """A protocol records every parameter, so that a later change of default cannot alter a trial."""
        record: Any = cls
        return {field.name: field.default for field in fields(record) if isinstance(field.default, float)}

    def for_arms(self, arms: int) -> Any:
        """The policy for this many arms, counting control."""
        return self

    def as_in_format_1(self) -> Self:
        """The policy as a protocol of format 1 runs it, which must not change while such a trial goes on."""
        return self

    def describe(self, setting: Setting) -> str:
        """A sentence of prose for a methods paragraph, with the parameters and any prior."""
        return ""

    def update(self, state: Any, decision: Decision, feedback: Feedback) -> None:
        """By default a policy learns nothing."""


class Belief(NamedTuple):
    """A normal posterior for the effect at a decision, whose sd is `scale` × sqrt(`variance`)."""

    mean: Array
    variance: Array
    scale: float

    def chance_positive(self) -> Array:
        """It is 0.5 where mean and variance are both 0, and NaN stays NaN."""
        chance: Array = normal_cdf(self.mean / (self.scale * np.sqrt(np.maximum(self.variance, 1e-300))))
        return chance
