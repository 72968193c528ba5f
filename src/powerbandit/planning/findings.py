"""What a plan's simulations showed that its reader should be told."""

from scipy import stats

from powerbandit.planning.evidence import Evidence
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.search import Confirmed
from powerbandit.planning.solving import limits_of
from powerbandit.planning.validity import COVERAGE, TYPE_1
from powerbandit.simulation.verdicts import levels
from powerbandit.study.past import LAG_ACTION


def what_binds(prepared: Prepared, confirmed: Confirmed, floor: float) -> dict[str, str]:
    """What sets the lower and the upper bound. The upper is control's floor, which with several arms caps them all."""
    limits, found = limits_of(prepared.model), {}
    for side, arms in (("lower", slice(1, None)), ("upper", slice(1))):
        own, for_power = (bounds.floors[:, arms].max() for bounds in (confirmed.bounds, confirmed.for_power))
        if own <= limits[arms].max() + 1e-9:
            found[side] = "limit"
        elif own > for_power + 1e-9 and confirmed.narrowed_for:
            found[side] = confirmed.narrowed_for
        else:
            found[side] = "floor" if own <= floor + 1e-9 else "power"
    return found


def describe_failures(prepared: Prepared, confirmed: Confirmed) -> str:
    alphas, parts = levels(prepared.model), []
    if TYPE_1 in confirmed.failures:
        name = max(alphas, key=lambda name: confirmed.null.rejection_rates[name] / alphas[name])
        parts.append(
            f"the simulated Type 1 error of the {name} test is {confirmed.null.rejection_rates[name]:.1%}, above its "
            f"level of {alphas[name]:.1%}"
        )
    if COVERAGE in confirmed.failures:
        level = 1 - prepared.model.analyses[0].alpha
        parts.append(f"{100 * level:g}% intervals cover the true effect only {confirmed.own.coverage:.1%} of the time")
    remedy = "More participants, or other moderators, may help."
    if not prepared.study.analysis.exact:
        remedy = 'Try analysis.test = "rerandomization", the cluster variance, or more participants.'
    return f"This plan is not valid, and no bounds make it so: {', and '.join(parts)}. {remedy}"


def serious_findings(prepared: Prepared, confirmed: Confirmed, evidence: Evidence, custom: bool) -> list[str]:
    found = [describe_failures(prepared, confirmed)] if confirmed.failures else []
    alphas, trials = levels(prepared.model), evidence.scenario_trials
    usual = max(*alphas.values(), *confirmed.null.rejection_rates.values())
    chance = 0.002 / len(alphas)
    allowed = stats.binom.isf(chance, trials, usual)
    if prepared.study.analysis.exact:  # its critical value is simulated too
        allowed = stats.betabinom.isf(chance, trials, usual * trials, (1 - usual) * trials)
    for row in evidence.scenarios.itertuples():
        if row.type1_error * trials > allowed + 0.5:
            found.append(f"Type 1 error rises to {row.type1_error:.1%} in one scenario. {row.description}.")
    if LAG_ACTION in (world := prepared.world()).variables and not world.carries_over:
        found.append(
            "The benefit here ignores what a treatment does to the next decision through lag(action), so it can be far "
            "off. Put format = 2 at the top of the study to count that."
        )
    prob, bounds = prepared.study.policy.parameters().get("prob"), confirmed.bounds
    if prob is not None and not custom and abs(confirmed.own.mean_probability - prob) > 1e-3:
        found.append(
            f"The fixed probability of {prob:g} is not what participants get. Within {bounds.pi_min:.3g} to "
            f"{bounds.pi_max:.3g}, and under the wrapper, it averages {confirmed.own.mean_probability:.3g}."
        )
    return found


def routine_findings(
    prepared: Prepared, confirmed: Confirmed, evidence: Evidence, floor: float, tried_schedule: bool, custom: bool
) -> list[str]:
    found, bounds, own, best = [], confirmed.bounds, confirmed.own, evidence.constants.iloc[0]
    if tried_schedule and not bounds.scheduled:
        found.append("No schedule lowered the regret at the same power, so the bounds are constant.")
    if not bounds.scheduled and set(what_binds(prepared, confirmed, floor).values()) == {"floor"}:
        found.append(f"The bounds stop at the floor of {floor:g}, so the trial may have more power than it needs.")
    if bounds.floors.sum(axis=1).min() > 0.98:
        found.append("The bounds leave almost no room to personalize. Add participants, days or controls.")
    elif best.benefit_share >= own.benefit_share - 0.005:
        found.append(
            f"If the effect is as planned, the policy does no better than a constant rule ({best.rule.lower()}), which "
            f"gets {best.benefit_share:.0%} of the benefit against its {own.benefit_share:.0%}. A constant probability "
            "would serve participants as well."
        )
    if not custom and "prior_mean" in prepared.parameters(prepared.study.policy.name):
        found.append("The policy's prior is informative, so the benefit share is optimistic if the truth is elsewhere.")
    if own.trials < 2_000:
        found.append(f"With only {own.trials:,} trials the figures are rough. Use 10,000 or more for a real protocol.")
    return found
