"""A plan's bounds in prose: what they are, what sets them, and how they may move."""

from collections.abc import Sequence

import numpy as np

from powerbandit.design.bounds import Bounds
from powerbandit.planning.findings import is_narrowed_for_steering
from powerbandit.planning.plan import Plan
from powerbandit.planning.validity import COVERAGE, TYPE_1
from powerbandit.report.prose import listed, significant


def span(bounds: Bounds, arm_names: Sequence[str]) -> str:
    """Constant bounds, or a schedule's widest, as a noun."""
    if len(arm_names) > 2:
        pairs = zip(arm_names, bounds.floors[0], strict=True)
        return "floors of " + listed(f"{significant(floor)} for {name}" for name, floor in pairs)
    low, high = significant(bounds.pi_min), significant(bounds.pi_max)
    return f"a constant {low}" if low == high else f"{low} to {high}"


def every(days: int) -> str:
    return "once a day" if days == 1 else f"every {days:,} days"


def what_sets(plan: Plan) -> list[str]:
    """A sentence for each bound, or one for both, and what power alone would have allowed."""
    work, model = plan._workings, plan.protocol.model
    floor, lower, upper = significant(work.floor), plan.set_by["lower"], plan.set_by["upper"]
    several = len(work.prepared.targets) > 1
    test = f"the test “{plan.binding}”" if several else "the test"
    if several and (model.arms > 2 or lower != upper or np.ptp(plan.protocol.bounds.floors[0])):
        test = "each test"  # different tests may then set different bounds
    reasons = {
        "power": f"the power that {test} must keep in the worst case, with a margin for Monte Carlo error",
        "limit": "the study's own limits" if lower == upper else "the study's own limit",
        "floor": f"the floor of {floor}, the least probability that the search gives any action",
        TYPE_1: "the Type 1 error, which was too high at wider bounds",
        COVERAGE: "the intervals' coverage, which was too low at wider bounds",
    }
    if is_narrowed_for_steering(work.confirmed):
        reasons[TYPE_1] += ", as the policy steers who is available"
    both, sides = "Both bounds are", ("The lower bound is", "The upper bound is")
    if model.arms > 2:
        both, sides = "The floors are", ("The treatments' floors are", "Control's floor is")
    sentences = [f"{both} set by {reasons[lower]}."]
    if lower != upper:
        sentences = [f"{side} set by {reasons[cause]}." for side, cause in zip(sides, (lower, upper), strict=True)]
    if {lower, upper} & {TYPE_1, COVERAGE}:
        sentences.append(f"Power alone would allow {span(work.confirmed.for_power, model.arm_names)}.")
    return sentences


def replanning_range(plan: Plan) -> tuple[str, str]:
    """The widest and the narrowest bounds that a review can choose."""
    rule, names = plan.protocol.replanning, plan.protocol.model.arm_names
    assert rule is not None
    return span(Bounds(rule.ladder[:1]), names), span(Bounds(rule.ladder[-1:]), names)


def replanning_words(plan: Plan) -> str:
    """The rule of `design.replan`. It is empty for a study without one."""
    if (rule := plan.protocol.replanning) is None:
        return ""
    widest, narrowest = replanning_range(plan)
    return (
        f"The bounds will be solved again {every(rule.days)}. Each review estimates the noise, the share of usable "
        "decisions and the dropout from the trial so far, allowing for a trend in the first two, and never estimates "
        "the effect. It then takes the widest bounds for the rest of the trial at which the planned effect keeps the "
        "planned power. It goes wider than the plan only if that would hold with somewhat worse trends, and never "
        f"wider than {widest}. If none will do, it takes {narrowest} and raises an alert."
    )
