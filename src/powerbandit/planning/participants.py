"""What a plan means for its participants, beside even odds and beside the other policies that it tried."""

import math
from typing import Any

from powerbandit.planning.evidence import Evidence
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.search import Confirmed
from powerbandit.policies.fixed import Fixed, Oracle
from powerbandit.simulation.result import NEGLIGIBLE, Simulation, amount


def beats(row: Any, chosen: Simulation) -> bool:
    """Whether a row of the evidence gives participants clearly more than the chosen policy."""
    gap = row.benefit_per_decision - chosen.benefit_per_decision
    error = math.hypot(row.benefit_per_decision_se, chosen.benefit_per_decision_se)
    return bool(gap > max(2 * error, NEGLIGIBLE * abs(chosen.oracle_benefit_per_decision)))


def best_learner(evidence: Evidence) -> Any:
    """The row of the learner and wrapper that did best, other than the chosen pair."""
    table = evidence.policies
    learners = table[~table.policy.isin([Oracle.name, Fixed.name]) & ~table.chosen]
    return learners.sort_values("benefit_per_decision").iloc[-1]


def beside_even_odds(benefit: float) -> str:
    return f"{amount(benefit)} {'above' if benefit > 0 else 'below'} even odds" if benefit else "the same as even odds"


def constant_words(prepared: Prepared, constant: Any) -> str:
    """A row of `Evidence.constants`, as a noun."""
    if prepared.model.arms == 2:
        return f"a constant probability of {constant.mean_probability:.3g}"
    return f"a constant rule ({constant.rule[:1].lower()}{constant.rule[1:]})"


def harm_words(prepared: Prepared, confirmed: Confirmed, evidence: Evidence) -> str:
    """That the policy does worse than even odds, by how much, and what would do better. Empty if it does not."""
    chosen, learner, constant = confirmed.chosen, best_learner(evidence), evidence.constants.iloc[0]
    if not chosen.worse_than_even_odds:
        return ""
    better = []
    if beats(learner, chosen):
        wrapper = "" if learner.wrapper == prepared.study.policy.wrapper else f" with the {learner.wrapper} wrapper"
        better.append(f"the learner {learner.policy}{wrapper} ({beside_even_odds(learner.benefit_per_decision)})")
    if beats(constant, chosen):
        better.append(f"{constant_words(prepared, constant)} ({beside_even_odds(constant.benefit_per_decision)})")
    remedy = "No learner or constant probability that was tried does clearly better within these bounds."
    if better:
        remedy = f"Within the same bounds, they would do better with {', or with '.join(better)}."
    if confirmed.bounds.floors.max() > 1 / prepared.model.arms + 1e-9:
        remedy += " The bounds do not allow even odds."
    return f"{chosen.benefit_words()} {remedy}"


def benefit_headline(prepared: Prepared, confirmed: Confirmed, evidence: Evidence) -> str:
    chosen, constant = confirmed.chosen, evidence.constants.iloc[0]
    kind = "probability" if prepared.model.arms == 2 else "rule"
    if chosen.worse_than_even_odds:
        return harm_words(prepared, confirmed, evidence)
    if chosen.oracle_barely_helps:
        best = beside_even_odds(constant.benefit_per_decision)
        return f"{chosen.benefit_words()} The best constant {kind} gives {best}."
    return (
        f"The policy gets {chosen.benefit_share:z.0%} of the benefit that perfect personalization would add to even "
        f"odds, and the best constant {kind} gets {constant.benefit_share:z.0%}."
    )


def participant_notes(prepared: Prepared, confirmed: Confirmed, evidence: Evidence) -> list[str]:
    chosen, constant, notes = confirmed.chosen, evidence.constants.iloc[0], []
    gap = chosen.benefit_per_decision - constant.benefit_per_decision
    if confirmed.bounds.floors.sum(axis=1).min() > 0.98:
        notes.append("The bounds leave almost no room to personalize. Add participants, days or controls.")
    elif not chosen.worse_than_even_odds and gap <= NEGLIGIBLE * abs(chosen.oracle_benefit_per_decision):
        figures = f"gets {constant.benefit_share:z.0%} of the benefit against its {chosen.benefit_share:z.0%}"
        if chosen.oracle_barely_helps:
            figures = f"gives {beside_even_odds(constant.benefit_per_decision)}"
        notes.append(
            f"If the effect is as planned, the policy does no better than a constant rule ({constant.rule.lower()}), "
            f"which {figures}. A constant probability would serve participants "
            f"{'better' if beats(constant, chosen) else 'as well'}."
        )
    notes += [
        f"In the study's scenario '{row.scenario}', participants do worse than at even odds, by "
        f"{amount(row.benefit_per_decision)} a decision in the outcome's units."
        for row in evidence.scenarios.itertuples()
        if row.scenario in prepared.study.scenario and row.worse_than_even_odds
    ]
    return notes
