"""The built-in policies by name. To add one, write its module and list its class here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from powerbandit.errors import InputError, suggest
from powerbandit.policies.acts import Acts
from powerbandit.policies.arms import PerArm, PooledPerArm
from powerbandit.policies.bose import Bose
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.fixed import Always, Fixed, Oracle
from powerbandit.policies.hierarchical import HierarchicalThompson
from powerbandit.policies.optimism import LinUcb, Oful
from powerbandit.policies.pooled import PooledThompson
from powerbandit.policies.thompson import Thompson
from powerbandit.policies.ucbvi import Ucbvi

_ALL: tuple[type[BuiltIn], ...] = (
    Fixed,
    Oracle,
    Acts,
    Bose,
    LinUcb,
    Oful,
    Thompson,
    PooledThompson,
    HierarchicalThompson,
    Ucbvi,
)
POLICIES = {policy.name: policy for policy in _ALL}


def policy_named(name: str, arms: int = 2) -> type[BuiltIn]:
    if name not in POLICIES:
        raise InputError(f"There is no policy '{name}'. {suggest(name, POLICIES)}")
    if arms > 2 and not POLICIES[name].several_arms:
        able = ", ".join(other for other, policy in POLICIES.items() if policy.several_arms)
        raise InputError(f"The {name} policy has two actions only. With several arms use {able}.")
    return POLICIES[name]


def build_policy(name: str, parameters: Mapping[str, Any]) -> BuiltIn:
    """From parameters as a protocol stores them."""
    arrays = {key: np.array(value, dtype=float) for key, value in parameters.items() if isinstance(value, list)}
    return policy_named(name)(**{**parameters, **arrays})


def is_built_in(policy: Any) -> bool:
    """False for a subclass or an altered instance, whose methods may do anything."""
    altered = any(callable(value) for value in getattr(policy, "__dict__", {}).values())
    if type(policy) in (PerArm, PooledPerArm):
        return not altered and is_built_in(policy.learner)
    return not altered and type(policy) in (*POLICIES.values(), Always)
