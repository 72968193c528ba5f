"""What a study's tests ask, in words. `naming` gives an arm's or an analysis's name as the reader should see it."""

from collections.abc import Callable

from powerbandit.study.hypotheses import Hypothesis, question
from powerbandit.study.model import Model, PlannedAnalysis

Naming = Callable[[str], str]


def comparison(hypothesis: Hypothesis, analysis: PlannedAnalysis, naming: Naming) -> str:
    """What is set against what, as a noun."""
    names = analysis.treatments if len(analysis.treatments) == 1 else list(map(naming, analysis.treatments))
    return question(hypothesis, names, "no treatment")


def is_one_sided(analysis: PlannedAnalysis) -> bool:
    return any(each.direction for each in analysis.hypotheses.values())


def joint_rate_warnings(model: Model) -> tuple[str, ...]:
    """Where a simulation's one `rejection_rate` is two-sided, though the study asks for one-sided tests."""
    primary = model.analyses[0]
    if next(iter(primary.hypotheses.values())).direction or not is_one_sided(primary):
        return ()
    return (
        "The overall rejection rate is that of the two-sided test of all arms together, which a harmful effect also "
        "rejects. It is not the power of the one-sided tests: simulate lists each of those by name.",
    )


def sized_for(analysis: PlannedAnalysis, naming: Naming) -> str:
    """The comparisons that the trial is sized for, as a noun."""
    first, *others = (each for each in analysis.hypotheses.values() if each.sized)
    return "each treatment against no treatment" if others else comparison(first, analysis, naming)


def what_is_tested(model: Model, naming: Naming = repr) -> str:
    """For a summary. It is empty for the usual case: one treatment, two-sided tests, and one power for them all."""
    sentences, powers_differ = [], len({analysis.power for analysis in model.analyses}) > 1
    for analysis in model.analyses:
        name = "The primary analysis" if analysis is model.analyses[0] else f"The analysis {naming(analysis.name)}"
        clauses = [f"{name} tests {sized_for(analysis, naming)}"]
        if is_one_sided(analysis):
            clauses.append("one-sided, for a benefit only")
        if powers_differ:
            clauses.append(f"and needs a power of {100 * analysis.power:g}%")
        if model.arms > 2 or len(clauses) > 1:
            sentences.append(f"{', '.join(clauses)}.")
    return " ".join(sentences)
