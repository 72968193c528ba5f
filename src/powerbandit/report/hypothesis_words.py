"""What each planned test compares, in words."""

from powerbandit.planning.questions import comparison, is_one_sided, sized_for
from powerbandit.report.prose import listed, quoted
from powerbandit.report.term_words import TermWords
from powerbandit.study.model import Model, PlannedAnalysis


def labels(model: Model) -> dict[str, str]:
    """A short description of each test, by its name. It is empty where there is nothing to tell apart."""
    described = {}
    for analysis in model.analyses:
        for name, hypothesis in analysis.hypotheses.items():
            parts = [analysis.name] if len(model.analyses) > 1 else []
            if model.arms > 2:
                parts.append(comparison(hypothesis, analysis, quoted))
            described[name] = ": ".join(parts)
    return described


def null_words(analysis: PlannedAnalysis, words: TermWords) -> str:
    """It completes "the hypothesis is that …"."""
    columns = analysis.moderators.columns
    moderators = words.terms(columns)
    if not moderators:
        null = "the average effect is zero"
    elif len(analysis.terms) == len(columns):
        null = f"there is no effect, in a model where it may vary with {moderators}"
    else:
        tested = dict.fromkeys(words.coefficient(columns[at]) for at in analysis.terms)
        null = (
            f"the effect has {listed(f'no {each}' for each in tested)}, in a model where it may vary with {moderators}"
        )
    return null if len(analysis.treatments) == 1 else f"{null}, comparing {sized_for(analysis, quoted)}"


def side_words(analysis: PlannedAnalysis, better: str) -> str:
    """A sentence for a one-sided test, and otherwise nothing."""
    if not is_one_sided(analysis):
        return ""
    subject = "the tested term" if analysis.moderators.names != ("(Intercept)",) else "treatment"
    if len(analysis.treatments) > 1 and subject == "treatment":
        subject = "the first side of the comparison"
    return (
        f"That test rejects only if {subject} gives {better} outcomes, so it cannot show the opposite. Confidence "
        "intervals stay two-sided."
    )
