"""A plan's methods, in prose that can go into a protocol or a grant: no code, no formulas and no keys."""

from importlib.metadata import version

from powerbandit.planning.estimands import selection_causes
from powerbandit.planning.findings import is_narrowed_for_steering
from powerbandit.planning.plan import Plan
from powerbandit.planning.questions import is_one_sided
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.catalog import build_policy
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.report.assumptions import assumptions, term_words
from powerbandit.report.benefit import against_even_odds, most_treatments_a_day
from powerbandit.report.bound_words import every, replanning_words
from powerbandit.report.estimand_words import steering
from powerbandit.report.hypothesis_words import null_words, side_words
from powerbandit.report.prose import counted, listed, number, percent, quoted, significant, stated_percent
from powerbandit.report.term_words import TermWords
from powerbandit.simulation.verdicts import pooled_replays
from powerbandit.study.model import PlannedAnalysis
from powerbandit.trial.protocol import CUSTOM


def methods(plan: Plan) -> dict[str, str]:
    """The paragraphs, by heading."""
    prepared = plan._workings.prepared
    words = term_words(prepared)
    paragraphs = {
        "Design": [*_design(plan, words), *words.definitions()],
        "Randomization": _randomization(plan, words),
        "Analysis": [*_analysis(plan, words), steering(plan, words)],
        "Assumptions": ["The simulations assume the following.", *assumptions(prepared).values()],
        "Power": _power(plan),
        "Benefit and burden": _benefit(plan),
    }
    return {heading: " ".join(filter(None, sentences)) for heading, sentences in paragraphs.items()}


def direction(plan: Plan, words: TermWords) -> str:
    """Which way is better, and what a treatment costs."""
    study = plan.protocol.study
    assumed = "" if "better" in study.outcome.given() else "taken to be "
    better = f"{study.outcome.better.capitalize()} outcomes are {assumed}better"
    if not study.effect.cost:
        return f"{better}, and no cost is counted for a treatment."
    return (
        f"{better}. In the outcome's units, a treatment's cost is {words.quantity(study.effect.cost)}. The policy and "
        "the benefit are net of that cost, and the test is not."
    )


def rules(plan: Plan) -> list[str]:
    """The cooldown and the daily maximum, where they hold anything back."""
    trial, sentences = plan.protocol.study.trial, []
    if trial.cooldown:
        following = "decision" if trial.cooldown == 1 else f"{trial.cooldown:,} decisions"
        sentences.append(f"After a treatment, the next {following} will be neither randomized nor treated.")
    if (trial.max_per_day or trial.decisions_per_day) < trial.decisions_per_day:
        most = counted(trial.max_per_day or 0, "treatment")
        sentences.append(f"Once a participant has had {most} in a day, the rest of that day will not be randomized.")
    return sentences


def how_tested(plan: Plan) -> str:
    """How the simulated trials were tested, which for the re-randomization test is not quite as the real one is."""
    analysis = plan.protocol.study.analysis
    if not analysis.exact:
        return "Each simulated trial was tested alone, as the real trial will be."
    trials = plan.trials_by_figure["power"]
    replays = pooled_replays(plan.protocol.model, trials, "class" not in plan.protocol.document["policy"])
    return (
        "To save time, the simulated trials of each run shared one critical value, taken from "
        f"{counted(replays, 'replay')} of each (Giacomini, Politis and White, 2013), where the "
        f"real trial will have {analysis.replays:,} replays of its own."
    )


def _design(plan: Plan, words: TermWords) -> list[str]:
    model, trial = plan.protocol.model, plan.protocol.study.trial
    arms = listed((quoted(name) for name in model.arm_names[1:]), "or") + "," if model.arms > 2 else "treatment"
    return [
        f"We will enrol {counted(trial.participants, 'participant')} in a micro-randomized trial, each for "
        f"{counted(trial.days, 'day')}, with {counted(trial.decisions_per_day, 'decision point')} a day.",
        f"At each one at which a participant is available, they will be randomized to {arms} or to no treatment.",
        *rules(plan),
        f"A participant can expect {number(plan.treatments_per_day, 2)} treatments a day, and will never get more "
        f"than {most_treatments_a_day(trial):,}.",
        direction(plan, words),
    ]


def _randomization(plan: Plan, words: TermWords) -> list[str]:
    protocol, chosen, study = plan.protocol, plan.protocol.document["policy"], plan.protocol.study
    sentences, learns = ["The probability of treatment will be proposed by the study team's own algorithm."], True
    if chosen["name"] != CUSTOM:
        policy = build_policy(chosen["name"], chosen["parameters"])
        sentences = [
            f"The probability of treatment will be proposed by {policy.words}.",
            policy.describe(protocol.setting),
        ]
        learns = type(policy).update is not BuiltIn.update
    if learns:
        sentences += _learning(plan, words)
    if days := study.policy.warm_up_days:
        first = "day" if days == 1 else f"{days:,} days"
        sentences.append(
            f"In a participant's first {first} the proposal is set aside for even odds, within the bounds."
        )
    start = "start by keeping" if protocol.replanning else "keep"
    sentences.append(
        f"Using {WRAPPERS[chosen['wrapper']].words} (Yao et al., 2021), we will {start} "
        f"{protocol.bounds.describe(protocol.model.arm_names)}."
    )
    limits = [("below", study.bounds.lowest), ("above", study.bounds.highest)]
    if stated := [f"{side} {significant(limit)}" for side, limit in limits if limit is not None]:
        sentences.append(f"The study's own limits do not let the probability go {listed(stated, 'or')}.")
        if protocol.model.arms > 2:
            sentences.append("A lower limit is for each treatment, and an upper one for all treatments together.")
    return [*sentences, replanning_words(plan)]


def _learning(plan: Plan, words: TermWords) -> list[str]:
    model, study = plan.protocol.model, plan.protocol.study
    moderators, controls = words.terms(model.moderators.columns), words.terms(model.controls.columns)
    days = study.policy.update_days
    sentences = [
        f"As moderators of the effect it is given {moderators or 'only a constant'}.",
        f"As predictors of the baseline it is given {controls or 'only a constant'}.",
        f"It takes in new outcomes {every(days)}." if days else "It takes in each outcome as soon as that is known.",
    ]
    limits = [("below", study.outcome.min), ("above", study.outcome.max)]
    if stated := [f"{side} {significant(limit)}" for side, limit in limits if limit is not None]:
        sentences.append(f"Outcomes {listed(stated, 'or')} are kept from it as implausible.")
    return sentences


def _analysis(plan: Plan, words: TermWords) -> list[str]:
    model, table, better = plan.protocol.model, plan.protocol.study.analysis, plan.protocol.study.outcome.better
    primary, kind = model.analyses[0], model.outcome
    scale = f"a {kind.difference_words}" if model.estimator.scale.additive else f"the log of the {kind.ratio_words}"
    sentences = [
        f"We will estimate the proximal effect, as {scale}, by {model.estimator.words}, {_adjusted(primary, words)}.",
        "A decision with no earlier outcome gets a baseline of its own." if primary.controls.lagged else "",
        _weighting(primary, words),
        f"The primary hypothesis is that {null_words(primary, words)}.",
        "A decision with no earlier outcome is left out of that test." if primary.moderators.lagged else "",
    ]
    tested = f"It will be tested at the {stated_percent(primary.alpha)} level by a {_sides(primary)}"
    if table.exact:
        exactness = "It is exact for the hypothesis that treatment changes nothing that was logged, and otherwise"
        if primary.missing_model is not None:
            exactness = "A replay keeps each decision's weight for being recorded, so it is"
        sentences += [
            f"{tested} re-randomization test (Simon and Simon, 2011).",
            side_words(primary, better),
            f"The test replays the randomization {table.replays:,} times over the logged outcomes, under the same "
            "policy, bounds and rules, and compares a score statistic that is studentized by participant.",
            f"{exactness} approximate. Confidence intervals take their critical values from the same replays.",
        ]
    else:
        sentences += [f"{tested} Wald test. This uses {primary.variance.words}.", side_words(primary, better)]
    if not all(each.sized for each in primary.hypotheses.values()):
        sentences.append("A test of all the treatments jointly will be reported too; the trial is not sized for it.")
    for each in model.analyses[1:]:
        clauses = [null_words(each, words)]
        if each.controls.names != primary.controls.names:
            clauses.append(_adjusted(each, words))
        if each.variance is not primary.variance and not table.exact:
            clauses.append(f"with {each.variance.words}")
        sentences += [
            f"A secondary analysis, {quoted(each.name)}, will make a {_sides(each)} test at the "
            f"{stated_percent(each.alpha)} level that {', '.join(clauses)}.",
            side_words(each, better),
            _weighting(each, words) if _weighting(each, words) != _weighting(primary, words) else "",
        ]
    return [*sentences, "No adjustment is made for testing several hypotheses." if len(plan.tests) > 1 else ""]


def _sides(analysis: PlannedAnalysis) -> str:
    return "one-sided" if is_one_sided(analysis) else "two-sided"


def _adjusted(analysis: PlannedAnalysis, words: TermWords) -> str:
    controls = words.terms(analysis.controls.columns)
    return f"adjusting for {controls}" if controls else "without adjusting for covariates"


def _weighting(analysis: PlannedAnalysis, words: TermWords) -> str:
    if analysis.missing_model is None:
        return ""
    return (
        "To allow for missing outcomes, each recorded one is weighted by the inverse of its chance of being recorded, "
        f"from a logistic regression on {words.terms(analysis.missing_model.columns) or 'a constant'}."
    )


def _power(plan: Plan) -> list[str]:
    model, work, trials = plan.protocol.model, plan._workings, plan.trials_by_figure
    primary, several = model.analyses[0], len(work.prepared.targets) > 1
    subject, least = ("power for each test", "at least ") if several else ("power", "")
    null = "no effect on anyone" if model.tests_the_past else "no mean effect"
    asked = stated_percent(primary.power)
    if others := [each for each in model.analyses if each.power != primary.power]:
        asked += f", or {listed(f'{stated_percent(each.power)} for {quoted(each.name)}' for each in others)}"
    intervals = "interval held the true effect in"
    if len(plan.estimands) > 1:
        intervals = "intervals each held the true effect in at least"
    if work.estimand_warnings:
        intervals = intervals.replace("the true effect", "the true effect under this policy")
    sentences = [
        f"The design must give {'each planned test' if several else 'the test'} a power of at least {asked}.",
        f"In {trials['power']:,} simulated trials, {subject} was {least}{percent(plan.power)} under this policy (Monte "
        f"Carlo standard error {percent(plan.power_se)}).",
        f"The primary {stated_percent(1 - primary.alpha)} confidence {intervals} {percent(plan.coverage)} of them.",
        f"Power was {least}{percent(plan.worst_case_power)} ({trials['worst_case_power']:,} trials, standard error "
        f"{percent(plan.worst_case_power_se)}) under the worst of {len(work.confirmed.extremes)} policies that hold "
        "the probability on a bound.",
        f"With {null}, the Type 1 error was {'at most ' if len(plan.tests) > 1 else ''}{percent(plan.type1_error)} "
        f"({trials['type1_error']:,} trials, standard error {percent(plan.type1_error_se)}).",
        stopping_words(plan),
        how_tested(plan),
    ]
    if not plan.valid:
        faults = listed(f"its {fault}" for fault in work.confirmed.failures)
        sentences.append(f"This design is not valid: no bounds were found that make {faults} acceptable.")
    if is_narrowed_for_steering(work.confirmed):
        sentences.append(
            "At the bounds that power alone allows, the test too often rejected a mean effect of zero, because "
            f"{selection_causes(work.prepared.world())}."
        )
    if work.pools:
        subject = "the power rests" if plan.protocol.study.analysis.exact else "these rates rest"
        sentences.append(f"As the policy pools participants, {subject} on simulation and not on the published proofs.")
    return sentences


def stopping_words(plan: Plan) -> str:
    if min(plan.trials_by_figure[key] for key in ("power", "worst_case_power", "type1_error")) == plan.trials:
        return ""
    return (
        f"A check could have up to {plan.trials:,} trials, and stopped early only if the rest could hardly have made "
        "it fail."
    )


def _benefit(plan: Plan) -> list[str]:
    """What an ethics board will ask: whether participants gain from the policy, and when they would lose."""
    scenarios = plan._workings.evidence.scenarios.set_index("scenario")
    sentences = [f"If the assumptions hold, {against_even_odds(plan, plan._workings.confirmed.chosen)}."]
    suppositions = {
        "harmful_effect": "the effect had the opposite sign",
        "unplanned_burden": "each treatment also made the next few outcomes worse",
        "fading_effect": "the effect faded to nothing over the trial",
    }
    sentences += [
        f"If {supposition}, {against_even_odds(plan, scenarios.loc[name], briefly=True)}."
        for name, supposition in suppositions.items()
        if name not in plan.protocol.study.scenario
    ]
    return [*sentences, f"Calculations used powerbandit {version('powerbandit')}."]
