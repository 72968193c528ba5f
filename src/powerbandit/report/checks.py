"""A plan's promises, each beside what its simulations gave."""

from typing import NamedTuple

from powerbandit.planning.plan import Plan
from powerbandit.planning.validity import COVERAGE, TYPE_1, Validity
from powerbandit.report.prose import percent, stated_percent


class Check(NamedTuple):
    words: str
    needed: str
    rate: float
    error: float
    passed: bool


def checks(plan: Plan) -> list[Check]:
    work, tests = plan._workings, plan.tests
    validity, found = Validity(work.prepared, plan.trials), []
    for row in tests.to_dict("records"):
        name = f" ({row['test']})" * (len(tests) > 1)
        if row["test"] in work.prepared.targets:
            needed = f"at least {stated_percent(row['target_power'])}"
            for key, words in (("worst_case_power", "Power in the worst case"), ("power", "Power with this policy")):
                found.append(Check(words + name, needed, row[key], row[f"{key}_se"], row[key] >= row["target_power"]))
        limit, rate = validity.limit(TYPE_1, row["alpha"]), row["type1_error"]
        needed = f"{stated_percent(row['alpha'])}; up to {percent(limit)} passes"
        found.append(Check(f"Type 1 error{name}", needed, rate, row["type1_error_se"], rate <= limit))
    primary = work.prepared.model.analyses[0]
    level, least = stated_percent(1 - primary.alpha), 1 - validity.limit(COVERAGE, primary.alpha)
    several = len(primary.terms) * len(primary.treatments) > 1
    words = f"Coverage of the primary {level} " + ("intervals, at its lowest" if several else "interval")
    needed = f"{level}; down to {percent(least)} passes"
    return [*found, Check(words, needed, plan.coverage, plan.coverage_se, COVERAGE not in work.confirmed.failures)]
