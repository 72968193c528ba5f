"""A plan's promises, each beside what its simulations gave."""

from typing import NamedTuple

from powerbandit.planning.plan import Plan
from powerbandit.planning.validity import COVERAGE, TYPE_1, Validity
from powerbandit.report.hypothesis_words import labels
from powerbandit.report.prose import percent, stated_percent


class Verdict(NamedTuple):
    words: str
    needed: str
    rate: float
    error: float
    trials: int
    passed: bool


def checks(plan: Plan) -> list[Verdict]:
    work, described = plan._workings, labels(plan.protocol.model)
    validity, rows = Validity(work.prepared, plan.trials), []
    for test in plan.tests.to_dict("records"):
        name = f" ({label})" if (label := described[test["test"]]) else ""
        figures = {
            key: (test[key], test[f"{key}_se"], test[f"{key}_trials"])
            for key in ("worst_case_power", "power", "type1_error")
        }
        if test["test"] in work.prepared.targets:
            needed = f"at least {stated_percent(test['target_power'])}"
            for key, words in (("worst_case_power", "Power in the worst case"), ("power", "Power with this policy")):
                rows.append(Verdict(words + name, needed, *figures[key], test[key] >= test["target_power"]))
        limit = validity.limit(TYPE_1, test["alpha"])
        needed = f"{stated_percent(test['alpha'])}; up to {percent(limit)} passes"
        rows.append(Verdict(f"Type 1 error{name}", needed, *figures["type1_error"], test["type1_error"] <= limit))
    primary = work.prepared.model.analyses[0]
    level, least = stated_percent(1 - primary.alpha), 1 - validity.limit(COVERAGE, primary.alpha)
    words = f"Coverage of the primary {level} " + (
        "intervals, at its lowest" if len(plan.estimands) > 1 else "interval"
    )
    coverage = plan.coverage, plan.coverage_se, plan.trials_by_figure["coverage"]
    needed = f"{level}; down to {percent(least)} passes"
    return [*rows, Verdict(words, needed, *coverage, COVERAGE not in work.confirmed.failures)]
