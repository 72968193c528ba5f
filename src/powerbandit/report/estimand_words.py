"""The effect that a plan's trial will estimate, in words."""

from powerbandit.planning.estimands import causes, steered_terms
from powerbandit.planning.plan import Plan
from powerbandit.report.prose import listed, quoted, significant
from powerbandit.report.term_words import TermWords


def estimand_rows(plan: Plan, words: TermWords) -> list[tuple[str, str, str, bool]]:
    """For each term: its name, its true value under the policy and at even odds, and whether those differ."""
    primary, chosen = plan.protocol.model.analyses[0], plan._workings.confirmed.chosen
    columns = primary.moderators.columns
    terms = (
        ["average effect"] if primary.moderators.names == ("(Intercept)",) else list(map(words.coefficient, columns))
    )
    if len(primary.treatments) > 1:
        terms = [f"{term} for {quoted(arm)}" for arm in primary.treatments for term in terms]
    values = chosen.estimands[["under_policy", "at_even_odds"]].to_numpy()
    values = values * (abs(values) > 1e-9 * abs(values).max())  # what is 0 but for rounding
    return [
        (term, significant(under_policy, 2), significant(at_even_odds, 2), bool(differs))
        for term, (under_policy, at_even_odds), differs in zip(terms, values, steered_terms(chosen), strict=True)
    ]


def steering(plan: Plan, words: TermWords) -> str:
    """How the policy moves the effect that is estimated, and why. It is empty if the policy does not."""
    moved = [
        f"the {term} is {under_policy} under this policy, against {at_even_odds} at even odds"
        for term, under_policy, at_even_odds, differs in estimand_rows(plan, words)
        if differs
    ]
    if not moved:
        return ""
    scale = "" if plan.protocol.model.estimator.scale.additive else ", on the log scale"
    return (
        f"The trial estimates the effect as it is under its own policy. In the simulations{scale}, {listed(moved)}. "
        f"They differ because {causes(plan._workings.prepared.world())}. Both are true effects. The power and the "
        "coverage are for the one under this policy, and the intervals should not be read as holding the other."
    )
