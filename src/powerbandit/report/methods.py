"""A plan's methods, in prose that can go into a protocol or a grant: no code, no formulas and no keys."""

from importlib.metadata import version

from powerbandit.planning.plan import Plan
from powerbandit.policies.built_in import BuiltIn
from powerbandit.policies.catalog import build_policy
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.report.assumptions import assumptions, term_words
from powerbandit.report.benefit import most_treatments_a_day
from powerbandit.report.bound_words import every, replanning_words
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
        "Analysis": _analysis(plan, words),
        "Assumptions": ["The simulations assume the following.", *assumptions(prepared).values()],
        "Power": _power(plan),
    }
    return {heading: " ".join(filter(None, sentences)) for heading, sentences in paragraphs.items()}


def direction(plan: Plan, words: TermWords) -> str:
    """Which way is better, and what a treatment costs."""
    study = plan.protocol.study
    assumed = "taken to be " * ("better" not in study.outcome.given())
    better = f"{study.outcome.better.capitalize()} outcomes are {assumed}better"
    if not study.effect.cost:
        return f"{better}, and no cost is counted for a treatment."
    return (
        f"{better}. In the outcome's units, a treatment's cost is {words.quantity(study.effect.cost)}. The policy and "
        "the benefit are net of that cost, and the test is not."
    )


def rules(plan: Plan) -> list[str]:
    """The cooldown and the daily maximum, where they hold anything back."""
    trial, found = plan.protocol.study.trial, []
    if trial.cooldown:
        following = "decision" if trial.cooldown == 1 else f"{trial.cooldown:,} decisions"
        found.append(f"After a treatment, the next {following} will be neither randomized nor treated.")
    if (trial.max_per_day or trial.decisions_per_day) < trial.decisions_per_day:
        most = counted(trial.max_per_day or 0, "treatment")
        found.append(f"Once a participant has had {most} in a day, the rest of that day will not be randomized.")
    return found


def how_tested(plan: Plan) -> str:
    """How the simulated trials were tested, which for the re-randomization test is not quite as the real one is."""
    analysis = plan.protocol.study.analysis
    if not analysis.exact:
        return "Each simulated trial was tested alone, as the real trial will be."
    replays = pooled_replays(plan.protocol.model, plan.trials, "class" not in plan.protocol.document["policy"])
    return (
        "To save time, the simulated trials of each run shared one critical value, taken from "
        f"{counted(replays, 'replay')} of each (Giacomini, Politis and White, 2013), where the "
        f"real trial will have {analysis.replays:,} replays of its own."
    )


def _design(plan: Plan, words: TermWords) -> list[str]:
    model, trial = plan.protocol.model, plan.protocol.study.trial
    arms = listed((quoted(name) for name in model.arm_names[1:]), "or") if model.arms > 2 else "treatment"
    return [
        f"We will enrol {counted(trial.participants, 'participant')} in a micro-randomized trial, each for "
        f"{counted(trial.days, 'day')}, with {counted(trial.decisions_per_day, 'decision point')} a day.",
        f"At each one at which a participant is available, they will be randomized to {arms}{',' * (model.arms > 2)} "
        "or to no treatment.",
        *rules(plan),
        f"A participant can expect {number(plan.treatments_per_day, 2)} treatments a day, and will never get more "
        f"than {most_treatments_a_day(trial):,}.",
        direction(plan, words),
    ]


def _randomization(plan: Plan, words: TermWords) -> list[str]:
    protocol, chosen, study = plan.protocol, plan.protocol.document["policy"], plan.protocol.study
    found, learns = ["The probability of treatment will be proposed by the study team's own algorithm."], True
    if chosen["name"] != CUSTOM:
        policy = build_policy(chosen["name"], chosen["parameters"])
        found = [f"The probability of treatment will be proposed by {policy.words}.", policy.describe(protocol.setting)]
        learns = type(policy).update is not BuiltIn.update
    if learns:
        found += _learning(plan, words)
    if days := study.policy.warm_up_days:
        first = "day" if days == 1 else f"{days:,} days"
        found.append(f"In a participant's first {first} the proposal is set aside for even odds, within the bounds.")
    start = "start by keeping" if protocol.replanning else "keep"
    found.append(
        f"Using {WRAPPERS[chosen['wrapper']].words} (Yao et al., 2021), we will {start} "
        f"{protocol.bounds.describe(protocol.model.arm_names)}."
    )
    limits = [("below", study.bounds.lowest), ("above", study.bounds.highest)]
    if stated := [f"{side} {significant(limit)}" for side, limit in limits if limit is not None]:
        subject = "the probability" if protocol.model.arms == 2 else "a treatment's probability"
        found.append(f"The study's own limits do not let {subject} go {listed(stated, 'or')}.")
    return [*found, replanning_words(plan)]


def _learning(plan: Plan, words: TermWords) -> list[str]:
    model, study = plan.protocol.model, plan.protocol.study
    moderators, controls = words.terms(model.moderators.columns), words.terms(model.controls.columns)
    days = study.policy.update_days
    found = [
        f"As moderators of the effect it is given {moderators or 'only a constant'}.",
        f"As predictors of the baseline it is given {controls or 'only a constant'}.",
        f"It takes in new outcomes {every(days)}." if days else "It takes in each outcome as soon as that is known.",
    ]
    limits = [("below", study.outcome.min), ("above", study.outcome.max)]
    if stated := [f"{side} {significant(limit)}" for side, limit in limits if limit is not None]:
        found.append(f"Outcomes {listed(stated, 'or')} are kept from it as implausible.")
    return found


def _analysis(plan: Plan, words: TermWords) -> list[str]:
    model, table = plan.protocol.model, plan.protocol.study.analysis
    primary, kind = model.analyses[0], model.outcome
    scale = f"a {kind.difference_words}" if model.estimator.scale.additive else f"the log of the {kind.ratio_words}"
    found = [
        f"We will estimate the proximal effect, as {scale}, by {model.estimator.words}, {_adjusted(primary, words)}.",
        "A decision with no earlier outcome gets a baseline of its own." * primary.controls.lagged,
        f"The primary hypothesis is that {_hypothesis(primary, words)}.",
        "A decision with no earlier outcome is left out of that test." * primary.moderators.lagged,
    ]
    tested = f"It will be tested at the {stated_percent(primary.alpha)} level"
    tested += ", for each treatment against control and for all together," * (model.arms > 2)
    if table.exact:
        found += [
            f"{tested} by a two-sided re-randomization test (Simon and Simon, 2011). This replays the randomization "
            f"{table.replays:,} times over the logged outcomes, under the same policy, bounds and rules, and compares "
            "a score statistic that is studentized by participant.",
            "The test is exact for the hypothesis that treatment changes nothing that was logged, and otherwise "
            "approximate. Confidence intervals take their critical values from the same replays.",
        ]
    else:
        found.append(f"{tested} by a two-sided Wald test. This uses {primary.variance.words}.")
    for each in model.analyses[1:]:
        differences = [_adjusted(each, words)] * (each.controls.names != primary.controls.names)
        differences += [f"with {each.variance.words}"] * (each.variance is not primary.variance and not table.exact)
        found.append(
            f"A secondary analysis, {quoted(each.name)}, will test at the {stated_percent(each.alpha)} level that "
            f"{', '.join([_hypothesis(each, words), *differences])}."
        )
    return [*found, "No adjustment is made for testing several hypotheses." * (len(plan.tests) > 1)]


def _adjusted(analysis: PlannedAnalysis, words: TermWords) -> str:
    controls = words.terms(analysis.controls.columns)
    return f"adjusting for {controls}" if controls else "without adjusting for covariates"


def _hypothesis(analysis: PlannedAnalysis, words: TermWords) -> str:
    columns = analysis.moderators.columns
    if not (moderators := words.terms(columns)):
        return "the average effect is zero"
    if len(analysis.terms) == len(columns):
        return f"there is no effect, in a model where it may vary with {moderators}"
    tested = list(dict.fromkeys(words.coefficient(columns[at]) for at in analysis.terms))
    return f"the effect has {listed(f'no {each}' for each in tested)}, in a model where it may vary with {moderators}"


def _power(plan: Plan) -> list[str]:
    several, primary = len(plan.tests) > 1, plan.protocol.model.analyses[0]
    least, intervals = "at least " * several, len(primary.terms) * len(primary.treatments) > 1
    null = "no effect on anyone" if plan.protocol.model.tests_the_past else "no mean effect"
    asked = listed(map(stated_percent, dict.fromkeys(each.power for each in plan.protocol.model.analyses)), "or")
    found = [
        f"The design must give {'each planned test' if several else 'the test'} a power of at least {asked}.",
        f"In {plan.trials:,} simulated trials, power{' for each test' * several} was {least}{percent(plan.power)} "
        f"under this policy (Monte Carlo standard error {percent(plan.power_se)}).",
        f"It was {least}{percent(plan.worst_case_power)} (standard error {percent(plan.worst_case_power_se)}) under "
        f"the worst of {len(plan._workings.confirmed.extremes)} policies that hold the probability on a bound.",
        f"With {null}, the Type 1 error was {'at most ' * several}{percent(plan.type1_error)} (standard error "
        f"{percent(plan.type1_error_se)}).",
        f"The primary {stated_percent(1 - primary.alpha)} confidence interval{'s each' * intervals} held the true "
        f"effect in {'at least ' * intervals}{percent(plan.coverage)} of trials.",
        how_tested(plan),
    ]
    if not plan.valid:
        faults = listed(f"its {fault}" for fault in plan._workings.confirmed.failures)
        found.append(f"This design is not valid: no bounds were found that make {faults} acceptable.")
    if plan._workings.pools:
        subject = "the power rests" if plan.protocol.study.analysis.exact else "these rates rest"
        found.append(f"As the policy pools participants, {subject} on simulation and not on the published proofs.")
    return [*found, f"Calculations used powerbandit {version('powerbandit')}."]
