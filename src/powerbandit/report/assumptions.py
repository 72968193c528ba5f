"""The world that a plan's trials were simulated in, in prose. Each topic gives whole sentences."""

from powerbandit.planning.prepared import Prepared
from powerbandit.report.prose import counted, listed, percent, quoted, significant, stated_percent
from powerbandit.report.term_words import TermWords
from powerbandit.study.tables import ContextTable


def term_words(prepared: Prepared) -> TermWords:
    model = prepared.model
    tested = [terms.variables for each in model.analyses for terms in (each.moderators, each.controls)]
    tested += [each.missing_model.variables for each in model.analyses if each.missing_model is not None]
    return TermWords(model, prepared.world().variables.union(model.learner_variables, *tested))


def assumptions(prepared: Prepared) -> dict[str, str]:
    """By topic, for each topic that the study has."""
    words = term_words(prepared)
    topics = {
        "Outcome": _outcome,
        "Noise": _noise,
        "Effect": _effect,
        "Habituation": _habituation,
        "Contexts": _contexts,
        "Availability": _availability,
        "Entry and dropout": _cohort,
        "Missing and late outcomes": _recording,
        "Usable decisions": _usable,
    }
    return {topic: " ".join(sentences) for topic, write in topics.items() if (sentences := write(prepared, words))}


def _outcome(prepared: Prepared, words: TermWords) -> list[str]:
    table, kind, resampled = prepared.study.outcome, prepared.model.outcome, prepared.world().real_noise
    sentences = [f"The outcome is {kind.name if resampled and kind.has_sd else kind.describe()}."]
    if table.baseline is None and prepared.pilot:
        sentences.append("Its mean without treatment is fitted to the pilot.")
    else:
        sentences.append(f"Its mean without treatment is {words.quantity(table.baseline or 0.0)}.")
    if table.baseline_sd:
        spread = significant(table.baseline_sd)
        sentences.append(f"Participants' own baselines vary around that with a standard deviation of {spread}.")
    elif not resampled:
        sentences.append("Participants' baselines differ in no other way.")
    return sentences


def _noise(prepared: Prepared, words: TermWords) -> list[str]:
    table, pilot, has_sd, sentences = prepared.study.outcome, prepared.pilot, prepared.model.outcome.has_sd, []
    if table.sd is not None:
        sentences.append(f"The noise's standard deviation is {words.quantity(table.sd)}.")
    elif has_sd and pilot:
        sentences.append(f"The noise's standard deviation is the pilot's, {significant(pilot.sample.sd)}.")
    if pilot and prepared.world().real_noise:
        sentences.append(
            "The noise is resampled from the pilot, a whole participant at a time. So it keeps the pilot's shape, "
            f"differences between participants and autocorrelation ({significant(pilot.autocorrelation, 2)})."
        )
    elif table.autocorrelation:
        subject = "The noise has" if has_sd else "The outcome is drawn through a latent normal variable with"
        sentences.append(
            f"{subject} an autocorrelation of {significant(table.autocorrelation)} from one decision to the next."
        )
    else:
        sentences.append("The noise is independent from one decision to the next.")
    left = significant(prepared.population.residual_sd)
    return [*sentences, f"The primary analysis leaves the untreated outcome a residual standard deviation of {left}."]


def _effect(prepared: Prepared, words: TermWords) -> list[str]:
    model, world, kind = prepared.model, prepared.world(), prepared.model.outcome
    scale = f"the log of the {kind.ratio_words}" if model.ratio else f"a {kind.difference_words}"
    varies, sentences = any(column.parts for column in model.effect.columns), []
    for name, coefficients, mean in zip(
        model.arm_names[1:], model.coefficients, prepared.population.average_effects, strict=True
    ):
        subject = "treatment" if model.arms == 2 else quoted(name)
        sentences.append(
            f"The effect of {subject}, as {scale}, is {words.combination(coefficients, model.effect.columns)}."
        )
        if varies or model.ratio:
            average = significant(mean if abs(mean) > 1e-3 * prepared.population.residual_sd else 0.0, 2)
            when = "On average, at even odds," if world.steerable else "On average"
            sentences.append(f"{when} it changes the outcome by about {average}.")
    if prepared.pilot and prepared.pilot.supplies_effect:
        sentences.append(f"This effect is an estimate from a pilot of {prepared.pilot.participants:,} participants.")
    if not world.between_sd:
        return [*sentences, "Participants' effects differ in no other way."]
    spread = f"{stated_percent(world.between_sd)} of the treated mean" if model.ratio else significant(world.between_sd)
    limited = ", as far as the outcome's range allows" if world.bounded else ""
    return [*sentences, f"Participants' own effects vary around that with a standard deviation of {spread}{limited}."]


def _habituation(prepared: Prepared, words: TermWords) -> list[str]:
    if (table := prepared.study.habituation) is None:
        return []
    return [
        f"Habituation has levels from 0 to {table.levels - 1}. It rises a level with chance "
        f"{stated_percent(table.rise)} after treatment, and falls a level with chance "
        f"{stated_percent(table.recovery)} after none."
    ]


def _contexts(prepared: Prepared, words: TermWords) -> list[str]:
    tables = prepared.study.context
    sentences = [f"The context {words.variable(name)} {_context(table)}." for name, table in tables.items()]
    if resampled := [words.variable(name) for name in (prepared.sample.context if prepared.sample else ())]:
        sentences.append(f"Values of {listed(resampled)} are resampled from the pilot.")
    return sentences


def _context(table: ContextTable) -> str:
    if table.levels:
        chances = table.probabilities or [1 / len(table.levels)] * len(table.levels)
        pairs = zip(table.levels, chances, strict=True)
        spread = "is " + listed([f"{level} ({stated_percent(chance)})" for level, chance in pairs], "or")
    elif table.distribution == "normal":
        spread = f"is normal with mean {significant(table.mean)} and standard deviation {significant(table.sd)}"
    else:
        spread = f"holds with chance {stated_percent(table.p)}"
    if table.per == "participant":
        return f"{spread}, and is fixed for each participant"
    if table.autocorrelation:
        latent = "an" if table.distribution == "normal" else "a latent"
        return f"{spread}, with {latent} autocorrelation of {significant(table.autocorrelation)}"
    return f"{spread}, independently at each decision"


def _availability(prepared: Prepared, words: TermWords) -> list[str]:
    chance = prepared.study.trial.availability
    rules = ", before the trial's rules" if prepared.model.past.has_rules else ""
    if isinstance(chance, str):
        return [f"The chance of being available{rules}{rules and ','} is {words.quantity(chance)}."]
    if chance is None and prepared.pilot:
        return [f"Availability is resampled from the pilot, where it was {percent(prepared.pilot.availability, 0)}."]
    if chance in (None, 1):
        return [f"Participants are always available{rules}."]
    return [f"Participants are available at a random {stated_percent(chance)} of decisions{rules}."]


def _cohort(prepared: Prepared, words: TermWords) -> list[str]:
    trial = prepared.study.trial
    entry = "Participants enter " + (
        f"evenly over {counted(trial.entry_days, 'day')}" if trial.entry_days else "together"
    )
    if not trial.dropout:
        return [f"{entry}, and nobody drops out."]
    return [
        f"{entry}, and {stated_percent(trial.dropout)} drop out by the end, at a constant rate that is unrelated to "
        "their outcomes or treatment."
    ]


def _recording(prepared: Prepared, words: TermWords) -> list[str]:
    missing, delay = prepared.study.outcome.missing, prepared.study.outcome.delay
    if isinstance(missing, str):
        lost = f"The chance that an outcome is missing is {words.quantity(missing)}. It depends on nothing else."
    elif missing is None and prepared.pilot:
        lost = "Outcomes are missing where the pilot's were."
    else:
        lost = f"A random {stated_percent(missing)} of outcomes are missing." if missing else "No outcome is missing."
    if delay:
        return [lost, f"An outcome becomes known only after {counted(delay, 'further decision')}."]
    return [lost, "A recorded outcome is known before the next decision."]


def _usable(prepared: Prepared, words: TermWords) -> list[str]:
    model, usable = prepared.model, prepared.population.usable
    if usable > model.decisions * (1 - 1e-6):
        return [f"Each participant gives the test {counted(model.decisions, 'decision')}."]
    return [
        f"{'At even odds, a' if model.past.has_rules else 'A'} participant gives the test about "
        f"{significant(usable)} of their {model.decisions:,} decisions."
    ]
