"""How a trial randomizes: the part of a protocol, or of a study with given bounds, that a replay runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.planning.prepared import Prepared
from powerbandit.policies.base import Policy, Setting
from powerbandit.policies.randomizer import Randomizer
from powerbandit.study.model import Model
from powerbandit.study.plausible import OUTCOME, Ranges, declared_ranges
from powerbandit.trial.protocol import Protocol


@dataclass(frozen=True, eq=False)
class Scheme:
    model: Model
    setting: Setting
    stand_in: float
    randomizer: Randomizer
    plausible: Ranges
    """Values outside these are kept from the learner."""
    bounds: Bounds
    replanning: Replanning | None

    @classmethod
    def of_protocol(cls, protocol: Protocol, policy: Policy | None) -> "Scheme":
        plausible, randomizer = protocol.plausible if protocol.screens else {}, protocol.randomizer(policy)
        start = protocol.model, protocol.setting, protocol.stand_in
        return cls(*start, randomizer, plausible, protocol.bounds, protocol.replanning)

    @classmethod
    def of_study(
        cls, prepared: Prepared, policy: Policy | None, bounds: Bounds, needs: Mapping[Any, float] | None = None
    ) -> "Scheme":
        """`needs` is as `Prepared.replanning` takes it."""
        population, rule = prepared.population, prepared.replanning(bounds, needs)
        start = prepared.model, population.setting, population.stand_in
        return cls(*start, prepared.randomizer(policy), population.plausible, bounds, rule)

    def is_plausible(self, name: str, values: Any) -> Any:
        """False for NaN too."""
        low, high = self.plausible.get(name, (-np.inf, np.inf))
        return (values >= low) & (values <= high)

    def simulated_screens(self) -> set[str]:
        """The contexts that a simulated trial screens. A live trial screens all."""
        return set(declared_ranges(self.model.study)) - {OUTCOME}
