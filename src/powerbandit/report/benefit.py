"""What participants get under a plan: how many treatments, and whether personalizing them helps."""

import math
from typing import Any

from powerbandit.planning.participants import beats, beside_even_odds, best_learner, harm_words
from powerbandit.planning.plan import Plan
from powerbandit.report.prose import percent, significant
from powerbandit.simulation.result import NEGLIGIBLE, amount
from powerbandit.study.tables import TrialTable


def most_treatments_a_day(trial: TrialTable) -> int:
    """Treating at the day's first decision, and again as soon as each cooldown ends, gives the most."""
    return min(math.ceil(trial.decisions_per_day / (trial.cooldown + 1)), trial.max_per_day or trial.decisions_per_day)


def even_words(plan: Plan) -> str:
    return "a coin flip" if plan.protocol.model.arms == 2 else "equal allocation"


def against_even_odds(plan: Plan, run: Any, *, briefly: bool = False) -> str:
    """A clause on how participants fare in a run, or in a row of the evidence."""
    benefit = run.benefit_per_decision
    if run.worse_than_even_odds or benefit > max(2 * run.benefit_per_decision_se, 0):
        difference = f"{amount(benefit)} {'better' if benefit > 0 else 'worse'}"
    else:
        difference = "about the same"
    net = ", net of the treatments' cost," if plan.protocol.study.effect.cost else ""
    link = "as" if difference == "about the same" else "than"
    if briefly:
        return f"it would be {difference} {link} with {even_words(plan)}"
    return f"a participant's mean outcome{net} is {difference} under this policy {link} with {even_words(plan)}"


def better_learner(plan: Plan) -> Any:
    """The row of a learner that would give participants a good deal more, if there is one that no warning names."""
    chosen, best = plan._workings.confirmed.chosen, best_learner(plan._workings.evidence)
    margin = best.benefit_per_decision - chosen.benefit_per_decision - 0.05 * abs(chosen.oracle_benefit_per_decision)
    return best if margin > 0 and beats(best, chosen) and not chosen.worse_than_even_odds else None


def personalization(plan: Plan) -> str:
    """The policy's benefit beside that of the best constant probability, and what follows."""
    work, even = plan._workings, even_words(plan)
    chosen, best = work.confirmed.chosen, work.evidence.constants.iloc[0]
    if chosen.worse_than_even_odds:
        return harm_words(work.prepared, work.confirmed, work.evidence)
    if chosen.oracle_barely_helps:
        relative = beside_even_odds(best.benefit_per_decision)
        return f"{chosen.benefit_words()} The best constant probability gives {relative}."
    gained, gap = plan.benefit_share, plan.benefit_share - plan.best_constant_share
    rule = f"The best constant rule within the bounds ({best.rule[:1].lower()}{best.rule[1:]})"
    if plan.protocol.model.arms == 2:
        rule = f"The best constant probability within the bounds, {significant(best.mean_probability)},"
    constant = f"{rule} gets {percent(plan.best_constant_share, 0)}"
    share = f"{percent(gained, 0)} of the benefit that an oracle, who knows the true effect, would add to {even}"
    if gained < NEGLIGIBLE:
        return f"Under this policy, participants do no better than with {even}: they get {share}. {constant}."
    if gap <= NEGLIGIBLE:
        alone = "favouring one arm throughout"
        if plan.protocol.model.arms == 2:
            alone = f"simply giving everyone {'more' if best.mean_probability > 0.5 else 'fewer'} treatments"
        verdict = f"So this is no gain from personalizing: {alone} does {'as well' if gap > -NEGLIGIBLE else 'better'}."
    elif plan.protocol.bounds.scheduled or plan.protocol.replanning:
        verdict = "The policy also has bounds that move, so not all of the difference need be from personalizing."
    elif gap <= 2 * math.hypot(plan.benefit_share_se, plan.best_constant_share_se):
        verdict = "The difference is within Monte Carlo error, so personalizing shows no clear gain."
    elif plan.best_constant_share > gained / 2:
        verdict = "So most of the benefit needs no personalizing, though personalizing adds to it."
    else:
        verdict = "So personalizing matters here."
    return f"Participants get {share}. {constant}. {verdict}"
