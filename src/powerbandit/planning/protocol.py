"""Writing a plan down as a protocol."""

from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.design.replan import Replanning
from powerbandit.planning.prepared import Prepared
from powerbandit.policies.base import Policy, Setting
from powerbandit.results import plain
from powerbandit.trial.protocol import CUSTOM, FORMAT, Protocol, checksum_of, information_weights


def write_protocol(
    prepared: Prepared,
    bounds: Bounds,
    policy: Policy | None,
    evidence: dict[str, Any],
    replanning: Replanning | None = None,
) -> Protocol:
    replanning = replanning or prepared.replanning(bounds)
    study, population, tables = prepared.study, prepared.population, prepared.study.to_dict()
    if prepared.pilot is not None:
        tables["pilot"]["file"] = Path(tables["pilot"]["file"]).name
        evidence = evidence | {"pilot_sha256": prepared.pilot.sha256}
    chosen = {"name": study.policy.name, "parameters": prepared.parameters(study.policy.name)}
    if policy is not None:
        chosen = {"name": CUSTOM, "class": type(policy).__qualname__}
    information = np.sum(population.signal * information_weights(bounds)) / population.residual_sd**2
    document = plain(
        {
            "kind": "powerbandit protocol",
            "format": FORMAT,
            "written_by": f"powerbandit {version('powerbandit')}",
            "pi_min": bounds.pi_min,
            "pi_max": bounds.pi_max,
            "policy": chosen | {"wrapper": study.policy.wrapper},
            "evidence": evidence,
            "study": tables,
            "arms": prepared.model.arm_names,
            "contexts": prepared.model.supports,
            "setting": {field.name: getattr(population.setting, field.name) for field in fields(Setting)},
            "lag_stand_in": population.stand_in,
            "information_needed": study.trial.participants * information,
            "floors": bounds.floors,
            "coefficients": prepared.model.coefficients,
            "plausible": population.plausible,
            "information": population.signal / population.weights / population.residual_sd**2,
            "replanning": replanning and replanning.to_dict(),
        }
    )
    return Protocol(document | {"checksum": checksum_of(document)})
