"""What a plan's simulations showed that its reader should be told."""

from powerbandit.planning.estimands import is_steered_from_zero, rule_words, selection_causes
from powerbandit.planning.evidence import Evidence
from powerbandit.planning.participants import beside_even_odds, harm_words, participant_notes
from powerbandit.planning.prepared import Prepared
from powerbandit.planning.scenarios import scenarios
from powerbandit.planning.search import Confirmed
from powerbandit.planning.solving import limits_of
from powerbandit.planning.validity import COVERAGE, TYPE_1
from powerbandit.simulation.verdicts import levels
from powerbandit.study.past import LAG_ACTION


def what_binds(prepared: Prepared, confirmed: Confirmed, floor: float) -> dict[str, str]:
    """What sets the lower and the upper bound. The upper is control's floor, which with several arms caps them all."""
    limits, set_by = limits_of(prepared.model), {}
    for side, arms in (("lower", slice(1, None)), ("upper", slice(1))):
        planned, for_power = (bounds.floors[:, arms].max() for bounds in (confirmed.bounds, confirmed.for_power))
        if planned <= limits[arms].max() + 1e-9:
            set_by[side] = "limit"
        elif planned > for_power + 1e-9 and confirmed.narrowed_for:
            set_by[side] = confirmed.narrowed_for
        else:
            set_by[side] = "floor" if planned <= floor + 1e-9 else "power"
    return set_by


def describe_failures(prepared: Prepared, confirmed: Confirmed) -> str:
    alphas, parts = levels(prepared.model), []
    if TYPE_1 in confirmed.failures:
        name = max(alphas, key=lambda name: confirmed.null.rejection_rates[name] / alphas[name])
        parts.append(
            f"the simulated Type 1 error of the {name} test is {confirmed.null.rejection_rates[name]:.1%}, above its "
            f"level of {alphas[name]:.1%}"
        )
    if COVERAGE in confirmed.failures:
        level, coverage = 1 - prepared.model.analyses[0].alpha, confirmed.chosen.coverage
        parts.append(f"{100 * level:g}% intervals cover the true effect only {coverage:.1%} of the time")
    remedy = 'Try analysis.test = "rerandomization", the cluster variance, or more participants.'
    if prepared.world().missing_follows_action:
        remedy = "Whether an outcome is recorded depends on the treatment, so check analysis.missing_model."
    elif is_steered_from_zero(confirmed.null):
        remedy = "The policy changes whose decisions count, so more participants would not help."
    elif prepared.study.analysis.exact:
        remedy = "More participants, or other moderators, may help."
    return f"This plan is not valid, and no bounds make it so: {', and '.join(parts)}. {remedy}"


def is_narrowed_for_steering(confirmed: Confirmed) -> bool:
    """Whether the Type 1 error was too high because the policy made the null untrue of the randomized decisions."""
    too_high = confirmed.narrowed_for == TYPE_1 or TYPE_1 in confirmed.failures
    return too_high and is_steered_from_zero(confirmed.first_null)


def steering_words(prepared: Prepared, confirmed: Confirmed) -> str:
    """Why a world with no mean effect is rejected too often, what narrowing cost, and what would help. Or empty."""
    if not is_narrowed_for_steering(confirmed):
        return ""
    world, null, wide, chosen = prepared.world(), confirmed.first_null, confirmed.first_chosen, confirmed.chosen
    effect = max(null.estimands.under_policy, key=abs)
    words = (
        f"The policy steers availability. With no mean effect, at bounds of {null.pi_min:.3g} to {null.pi_max:.3g} the "
        f"test rejects {max(null.rejection_rates.values()):.1%} of the time. That is no fault of the test: "
        f"{selection_causes(world)}, and the true effect at the randomized decisions is then {effect:.2g}, not 0."
    )
    if confirmed.narrowed_for:
        words += (
            " The bounds were narrowed so that this is not taken for a mean effect. That leaves participants "
            f"{beside_even_odds(chosen.benefit_per_decision)} at each decision, where the wider bounds would leave "
            f"them {beside_even_odds(wide.benefit_per_decision)}."
        )
    remedies = "Use a policy that does not follow each participant's own effect"
    if rules := rule_words(world):
        remedies = f"Relax or drop {rules}, or use a policy that does not follow each participant's own effect"
    return f"{words} {remedies}. More participants would make it worse."


def _false_alarms(prepared: Prepared, evidence: Evidence) -> list[str]:
    warnings = []
    for row in evidence.scenarios[evidence.scenarios.scenario.isin(evidence.false_alarms)].itertuples():
        words = f"Type 1 error rises to {row.type1_error:.1%} in one scenario. {row.description}."
        world = prepared.world(scenarios(prepared)[str(row.scenario)].null)
        if world.missing_follows_action:
            words += " There, whether an outcome is recorded depends on the treatment: see analysis.missing_model."
        elif evidence.false_alarms[str(row.scenario)]:
            words += f" The effect at the randomized decisions is then not 0, because {selection_causes(world)}."
        warnings.append(words)
    return warnings


def serious_findings(prepared: Prepared, confirmed: Confirmed, evidence: Evidence, custom: bool) -> list[str]:
    world, chosen, bounds = prepared.world(), confirmed.chosen, confirmed.bounds
    warnings = [
        describe_failures(prepared, confirmed) if confirmed.failures else "",
        harm_words(prepared, confirmed, evidence),
        steering_words(prepared, confirmed),
        *_false_alarms(prepared, evidence),
    ]
    if LAG_ACTION in world.variables and not world.carries_over:
        warnings.append(
            "The benefit here ignores what a treatment does to the next decision through lag(action), so it can be far "
            "off. Put format = 2 at the top of the study to count that."
        )
    prob = prepared.study.policy.parameters().get("prob")
    if prob is not None and not custom and abs(chosen.mean_probability - prob) > 1e-3:
        warnings.append(
            f"The fixed probability of {prob:g} is not what participants get. Within {bounds.pi_min:.3g} to "
            f"{bounds.pi_max:.3g}, and under the wrapper, it averages {chosen.mean_probability:.3g}."
        )
    return list(filter(None, warnings))


def routine_findings(
    prepared: Prepared, confirmed: Confirmed, evidence: Evidence, *, floor: float, tried_schedule: bool, custom: bool
) -> list[str]:
    notes, bounds = [], confirmed.bounds
    if tried_schedule and not bounds.scheduled:
        notes.append("No schedule lowered the regret at the same power, so the bounds are constant.")
    if not bounds.scheduled and set(what_binds(prepared, confirmed, floor).values()) == {"floor"}:
        notes.append(f"The bounds stop at the floor of {floor:g}, so the trial may have more power than it needs.")
    notes += participant_notes(prepared, confirmed, evidence)
    if not custom and "prior_mean" in prepared.parameters(prepared.study.policy.name):
        notes.append("The policy's prior is informative, so the benefit share is optimistic if the truth is elsewhere.")
    return notes
