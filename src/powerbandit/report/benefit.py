"""What participants get under a plan: how many treatments, and whether personalizing them helps."""

import math

from powerbandit.planning.plan import Plan
from powerbandit.report.prose import percent, significant
from powerbandit.study.tables import TrialTable

NEGLIGIBLE = 0.005
"""A benefit share that rounds to 0%."""


def most_treatments_a_day(trial: TrialTable) -> int:
    """Treating at the day's first decision, and again as soon as each cooldown ends, gives the most."""
    return min(math.ceil(trial.decisions_per_day / (trial.cooldown + 1)), trial.max_per_day or trial.decisions_per_day)


def even_words(plan: Plan) -> str:
    return "a coin flip" if plan.protocol.model.arms == 2 else "equal allocation"


def personalization(plan: Plan) -> str:
    """The policy's benefit share beside that of the best constant probability, and what follows."""
    best, even = plan._workings.evidence.constants.iloc[0], even_words(plan)
    own, gap = plan.benefit_share, plan.benefit_share - plan.best_constant_share
    rule = f"The best constant rule within the bounds ({best.rule[:1].lower()}{best.rule[1:]})"
    if plan.protocol.model.arms == 2:
        rule = f"The best constant probability within the bounds, {significant(best.mean_probability)},"
    constant = f"{rule} gets {percent(plan.best_constant_share, 0)}"
    share = f"{percent(own, 0)} of the benefit that an oracle, who knows the true effect, would add to {even}"
    if own < NEGLIGIBLE:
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
    elif plan.best_constant_share > own / 2:
        verdict = "So most of the benefit needs no personalizing, though personalizing adds to it."
    else:
        verdict = "So personalizing matters here."
    return f"Participants get {share}. {constant}. {verdict}"
