"""The report of a plan."""

import json
from typing import Any

import numpy as np

from powerbandit.planning.plan import Plan
from powerbandit.planning.search import ORACLE
from powerbandit.planning.uncertainty import assurance, effect_size
from powerbandit.report import plan_figures
from powerbandit.report.page import render

POLICY_WORDS = {
    "fixed": "a fixed probability",
    "oracle": "a rule that follows the planned effect",
    "acts": "action-centred Thompson sampling, run separately for each participant",
    "bose": "BOSE, run separately for each participant",
    "linucb": "linUCB, run separately for each participant",
    "oful": "clipped OFUL, run separately for each participant",
    "thompson": "Thompson sampling on a Bayesian linear model, run separately for each participant",
    "pooled_thompson": "Thompson sampling on a Bayesian linear model that learns from all participants",
    "ucbvi": "optimistic value iteration, run separately for each participant",
}
WRAPPER_WORDS = {"clip": "probability clipping", "drop": "data dropping", "flip": "action flipping"}
VARIANCE_WORDS = {
    "cluster": "a sandwich variance clustered by participant, with the Mancl–DeRouen correction, in an F test",
    "martingale": "a sandwich variance summed over single decisions, in a chi-squared test",
    "asymptotic": "an uncorrected sandwich variance clustered by participant, in a chi-squared test",
}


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
        policy_words=POLICY_WORDS.get(chosen["name"]) or f"the study team's own policy, {chosen['class']}",
        wrapper_words=WRAPPER_WORDS[chosen["wrapper"]],
        variance_words=VARIANCE_WORDS,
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
