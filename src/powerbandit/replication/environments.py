"""The paper's three environments. In each, the moderators and the baseline are the same for every participant."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from powerbandit import Draws, Situation

PARTICIPANTS, DAYS = 20, 90
T = np.arange(DAYS)
SPHERE_SEEDS = (75933, 352076, 2712, 281813)
"""The paper's scb draw is not printed. Of the first 400,000 seeds, these come nearest its Σe², Σe and Σ|e|."""


@dataclass(frozen=True, eq=False)
class PaperEnvironment:
    z: Any
    delta: Any
    baseline: Any
    sd: Any
    persistence: float = 0.0
    steerable = False

    def start(self, draws: Draws) -> dict[str, Any]:
        return {"noise": draws.normal("noise")}

    def observe(self, state: dict[str, Any], known: Mapping[str, Any], draws: Draws) -> Situation:
        t = state["day"] = int(known["day"])
        context = {"z1": self.z[t, 0], "z2": self.z[t, 1], "z3": self.z[t, 2]}
        return Situation(self.baseline[t], self.z[t] @ self.delta, context)

    def respond(self, state: dict[str, Any], situation: Situation, action: Any, draws: Draws) -> Any:
        state["noise"] = self.persistence * state["noise"] + np.sqrt(1 - self.persistence**2) * draws.normal("noise")
        return situation.baseline + action * situation.effect + self.sd[state["day"]] * state["noise"]


def mobile() -> PaperEnvironment:
    u = (T - 1) / 45
    z, delta = np.column_stack([np.ones(DAYS), u, u**2]), np.array([6, 2.476496, -2.786058])
    return PaperEnvironment(z, delta, np.linspace(125, 50, DAYS), np.full(DAYS, 30.0), np.sqrt(0.5))


def ascb() -> PaperEnvironment:
    z, delta = np.column_stack([np.full(DAYS, -0.5), 0.3 * (-1.0) ** T, (T / 100) ** 2]), np.full(3, 0.2)
    return PaperEnvironment(z, delta, -np.maximum(0, z @ delta), np.full(DAYS, 0.5))


def scb(seed: int) -> PaperEnvironment:
    z = np.random.default_rng(seed).standard_normal((DAYS, 3))
    z *= 0.4 / np.linalg.norm(z, axis=1, keepdims=True)
    delta = np.array([0.381716, -0.100491, 0.064767])
    return PaperEnvironment(z, delta, np.linspace(-0.05, 0.05, DAYS), np.full(DAYS, 0.5))


ENVIRONMENTS = {"scb": [scb(seed) for seed in SPHERE_SEEDS], "ascb": [ascb()], "mobile": [mobile()]}
"""Draws with the same sums still differ in power and return, so scb's results are averaged over several."""
TITLES = {"scb": "scb", "ascb": "ascb", "mobile": "paper-mobile"}
"""What a reader is shown. The paper's mobile environment is not the study in examples/mobile.toml."""
