"""The report of a plan: its sections are in templates/plan/, and its prose in the modules beside this one."""

import json
from typing import Any

import numpy as np

from powerbandit.planning.doubts import cannot_answer
from powerbandit.planning.findings import describe_failures
from powerbandit.planning.hard_policies import NOISIEST
from powerbandit.planning.plan import Plan
from powerbandit.planning.questions import what_is_tested
from powerbandit.planning.search import ORACLE
from powerbandit.planning.uncertainty import assurance, effect_size
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.fixed import Oracle
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.report import benefit, bound_words, estimand_words, methods, plan_figures
from powerbandit.report.assumptions import assumptions, term_words
from powerbandit.report.checks import checks
from powerbandit.report.page import render
from powerbandit.report.prose import quoted


def plan_report(plan: Plan) -> str:
    work, protocol = plan._workings, plan.protocol
    prepared, bounds, names = work.prepared, protocol.bounds, protocol.model.arm_names
    size, words, closed = effect_size(prepared), term_words(prepared), prepared.closed_form_bounds()
    failure = "" if plan.valid else describe_failures(prepared, work.confirmed)
    return render(
        "plan.html",
        plan=plan,
        work=work,
        evidence=work.evidence,
        study=prepared.study,
        model=prepared.model,
        world=prepared.world(),
        bounds=bounds,
        oracle=work.confirmed.extremes[ORACLE],
        constant_oracle=work.constant and work.constant.extremes[ORACLE],
        takes_noisier_bound=any(name.startswith(NOISIEST) for name in work.confirmed.extremes),
        oracle_name=Oracle.name,
        failure=failure,
        warnings=[warning for warning in plan.warnings if warning not in (failure, *work.estimand_warnings)],
        checks=checks(plan),
        what_sets=bound_words.what_sets(plan),
        closed=closed and not cannot_answer(prepared, closed) and bound_words.span(closed.rounded(), names),
        schedule=_schedule(plan),
        replanning=bound_words.replanning_words(plan),
        replanning_range=protocol.replanning and bound_words.replanning_range(plan),
        every=bound_words.every,
        how_tested=methods.how_tested(plan),
        stopping=methods.stopping_words(plan),
        what_is_tested=what_is_tested(prepared.model, quoted),
        estimands=estimand_words.estimand_rows(plan, words),
        steering=estimand_words.steering(plan, words),
        worse=work.confirmed.chosen.worse_than_even_odds,
        better_learner=benefit.better_learner(plan),
        direction=methods.direction(plan, words),
        rules=methods.rules(plan),
        even=benefit.even_words(plan),
        most_a_day=benefit.most_treatments_a_day(prepared.study.trial),
        personalization=benefit.personalization(plan),
        policy_words={name: policy.words for name, policy in POLICIES.items()},
        wrapper_words={name: wrapper.words for name, wrapper in WRAPPERS.items()},
        pilot=prepared.pilot,
        size=size,
        assurance=assurance(prepared, bounds, plan.worst_case_power) if size else None,
        scenarios={row["scenario"]: row for row in work.evidence.scenarios.to_dict("records")},
        assumptions=assumptions(prepared),
        definitions=words.definitions(),
        methods=methods.methods(plan),
        settings=_flattened(protocol.document["study"]),
        each_bound_alone=plan_figures.each_bound_alone(plan),
        figures=plan_figures.figures(plan),
    )


def _schedule(plan: Plan) -> list[tuple[int, int, float, float]]:
    """The first and last day, and the bounds, of each period in which they stay the same."""
    bounds, trial = plan.protocol.bounds, plan.protocol.study.trial
    starts = np.flatnonzero(np.diff(bounds.floors, axis=0, prepend=-1).any(axis=1))
    days = [*(starts // trial.decisions_per_day), trial.days]
    return [
        (first, after - 1, bounds.floors[at, 1], bounds.ceilings[at, 1])
        for at, first, after in zip(starts, days, days[1:], strict=False)
    ]


def _flattened(tables: dict[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in tables.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.dumps(value, ensure_ascii=False)
    return flat
