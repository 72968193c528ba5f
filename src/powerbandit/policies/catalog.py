"""The built-in policies by name, with defaults scaled from the study."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from powerbandit.errors import InputError
from powerbandit.policies.acts import Acts
from powerbandit.policies.arms import PerArm, PooledPerArm
from powerbandit.policies.base import Policy, Setting
from powerbandit.policies.bose import Bose
from powerbandit.policies.fixed import Fixed, Oracle
from powerbandit.policies.optimism import LinUcb, Oful
from powerbandit.policies.pooled import PooledThompson
from powerbandit.policies.thompson import BayesianLearner, Thompson
from powerbandit.policies.ucbvi import Ucbvi

POLICIES: dict[str, Any] = {
    "fixed": Fixed,
    "oracle": Oracle,
    "acts": Acts,
    "bose": Bose,
    "linucb": LinUcb,
    "oful": Oful,
    "thompson": Thompson,
    "pooled_thompson": PooledThompson,
    "ucbvi": Ucbvi,
}
SEVERAL_ARMS = ("fixed", "oracle", "acts", "thompson", "pooled_thompson")


def default_parameters(name: str, setting: Setting) -> dict[str, Any]:
    """Every parameter of the policy. A protocol records them all, so a later change of default cannot alter a trial."""
    size = float(np.hypot(setting.outcome_mean, setting.outcome_sd))  # the paper's learners see the raw outcome
    bayesian = {"temperature": BayesianLearner.temperature, "prior_scale": BayesianLearner.prior_scale}
    defaults: dict[str, dict[str, Any]] = {
        "fixed": {"prob": 1 - 1 / setting.arms},
        "acts": {"sigma": setting.outcome_sd},
        "bose": {"eta": size},
        "linucb": {"eta": size / 4},
        "oful": {"confidence": Oful.confidence, "radius_scale": Oful.radius_scale},
        "thompson": bayesian,
        "pooled_thompson": bayesian,
        "ucbvi": {"discount": Ucbvi.discount, "bonus": Ucbvi.bonus},
    }
    return defaults.get(name, {})


def build_policy(name: str, parameters: Mapping[str, Any], arms: int) -> Policy:
    values = {
        key: np.array(value, dtype=float) if isinstance(value, list) else value for key, value in parameters.items()
    }
    policy: Policy = POLICIES[name](**values)
    if arms == 2 or name in ("fixed", "oracle"):
        return policy
    if name not in SEVERAL_ARMS:
        raise InputError(f"The {name} policy has two actions only. With several arms use {', '.join(SEVERAL_ARMS)}.")
    return PooledPerArm(policy) if hasattr(policy, "contribution") else PerArm(policy)
