"""The report of a plan."""

import json
from typing import Any

import numpy as np

from powerbandit.planning.plan import Plan
from powerbandit.planning.search import ORACLE
from powerbandit.planning.uncertainty import assurance, effect_size
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.report import plan_figures
from powerbandit.report.page import render


def plan_report(plan: Plan) -> str:
    work, protocol = plan._workings, plan.protocol
    prepared, chosen, bounds = work.prepared, protocol.document["policy"], protocol.bounds
    size = effect_size(prepared)
    starts = np.flatnonzero(np.diff(bounds.floors[:, 1], prepend=-1))
    days = [*(starts // prepared.study.trial.decisions_per_day), prepared.study.trial.days]
    return render(
        "plan.html",
        plan=plan,
        work=work,
        evidence=work.evidence,
        study=prepared.study,
        model=prepared.model,
        population=prepared.population,
        pilot=prepared.pilot,
        size=size,
        assurance=assurance(prepared, bounds, plan.worst_case_power) if size else None,
        bounds=bounds,
        rule=bounds.describe(prepared.model.arm_names),
        schedule=[
            (first, after - 1, bounds.floors[at, 1]) for at, first, after in zip(starts, days, days[1:], strict=False)
        ],
        oracle=ORACLE,
        closed=prepared.closed_form_bounds(),
        policy=chosen,
        policy_words=POLICIES[chosen["name"]].words
        if chosen["name"] in POLICIES
        else f"the study team's own policy, {chosen['class']}",
        wrapper_words=WRAPPERS[chosen["wrapper"]].words,
        scenarios={row["scenario"]: row for row in work.evidence.scenarios.to_dict("records")},
        settings=_flattened(protocol.document["study"]),
        figures={
            "bounds": plan_figures.power_by_bounds(plan),
            "participants": plan_figures.power_by_participants(plan),
            "probabilities": plan_figures.probabilities_over_time(plan),
            "returns": plan_figures.return_by_power(plan),
        },
    )


def _flattened(tables: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in tables.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.dumps(value, ensure_ascii=False)
    return flat
