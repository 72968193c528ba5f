"""Off-policy evaluation: the mean proximal outcome that another rule would have had."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from powerbandit.analysis import identify
from powerbandit.analysis.analyze import sample_of
from powerbandit.analysis.cautions import outcome_cautions, probability_cautions, wald_cautions
from powerbandit.analysis.fit import centre
from powerbandit.analysis.method import DEFAULTS, PRIMARY, check_alpha, checked_options, formulas_of
from powerbandit.analysis.missing import missing_cautions, row_weights
from powerbandit.analysis.result import estimates_table
from powerbandit.analysis.rules import Rule, RuleSource, rule_cautions
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError
from powerbandit.inference.off_policy import clustered_ratio, importance_weights, modelled
from powerbandit.results import Result, announce, plain
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import analysis_tables, moderator_formula

SCOPE = (
    "This is the mean outcome at an available decision if the rule were used for that decision alone, after the "
    "history that the trial produced. It leaves out effects that carry over to later decisions, such as habituation."
)


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    rule: str
    """As it was given. With several arms it reads "P(walk) = …, P(stand) = …"."""
    participants: int
    rows_used: int
    effective_sample_size: float
    """(Σw)² / Σw², in decisions."""
    estimates: pd.DataFrame
    warnings: tuple[str, ...]

    def headline(self) -> str:
        rule = self.rule if self.rule.startswith("P(") else f"P(treat) = {self.rule}"
        return (
            f"The rule {rule}, from {self.participants:,} "
            f"participants and {self.rows_used:,} decisions "
            f"(effective sample size {self.effective_sample_size:,.0f}).\n{SCOPE}"
        )

    def tidy(self) -> pd.DataFrame:
        return self.estimates.copy()

    def to_dict(self) -> dict[str, Any]:
        values = {key: getattr(self, key) for key in ("rule", "participants", "rows_used", "effective_sample_size")}
        return dict(
            plain(values | {"estimates": self.estimates.to_dict("records"), "scope": SCOPE, "warnings": self.warnings})
        )


def evaluate(
    data: Any,
    rule: RuleSource,
    *,
    study: StudySource | None = None,
    moderators: str | Sequence[str] | None = None,
    controls: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    missing_model: str | Sequence[str] | None = None,
    cluster: str | None = None,
    **columns: Unpack[LogOptions],
) -> Evaluation:
    """Estimate the mean outcome that an available decision would have had under another rule.

    Args:
        data: A file's path, a pandas or Polars frame, or a mapping of columns. One row is one decision.
        rule: The probability of treatment: a number, a column, or an expression of columns. With several arms, a
            list with one for each treatment, or a mapping from their names. Control gets what is left.
        study: A study or a protocol, which supplies the formulas that are not given.
        moderators, controls: The doubly robust estimate's outcome model: each a formula as in R, or a list of terms.
        alpha: One minus the intervals' coverage.
        missing_model, cluster: As for `analyze`.
        columns: Which column is which, and how to read the file, as for `analyze`.

    Example:
        >>> result = evaluate("adaptive.csv", "ifelse(stress < 0, 0.8, 0.2)", id="id", time="day")
        >>> result.tidy().estimator.tolist()
        ['logged', 'self_normalized', 'doubly_robust', 'doubly_robust_minus_logged']
    """
    check_alpha(alpha)
    planned, table = None if study is None else load_study(getattr(study, "study", study)), DEFAULTS
    if planned:
        table = analysis_tables(planned)[PRIMARY].model_copy(update={"moderators": moderator_formula(planned)})
    options = {"moderators": moderators or None, "controls": controls or None, "missing_model": missing_model}
    table, chosen = table.model_copy(update=checked_options(options)), Rule(rule)
    source = Source(data, columns, formulas_of([table]), chosen.expressions, planned, cluster=cluster)
    chosen.bind(source)
    sample = sample_of(source, table, chosen.variables)
    prob, (for_missing, of_weights) = chosen.probabilities(sample), row_weights(sample)
    importance = importance_weights(sample.action, sample.prob, prob)
    b, z = _checked_terms(sample, importance)

    outcome, weights, counts = sample.outcome, importance * for_missing, sample.cluster_counts
    expected, residual = modelled(b, z, sample.action, prob, outcome, for_missing)
    robust = expected + importance * residual
    ratios = {
        "logged": (for_missing * outcome, for_missing),
        "self_normalized": (weights * outcome, weights),
        "doubly_robust": (for_missing * robust, for_missing),
        "doubly_robust_minus_logged": (for_missing * (robust - outcome), for_missing),
    }
    estimates, errors = np.array([clustered_ratio(*pair, counts) for pair in ratios.values()]).T
    with np.errstate(all="ignore"):
        result = estimates_table(list(ratios), estimates, errors, len(counts) - 1, alpha)
    effective, size = weights.sum() ** 2 / (weights**2).sum(), len(sample.rows)
    warnings = [*rule_cautions(sample, chosen.variables, prob), *source.warnings, *sample.warnings]
    warnings += [*probability_cautions(sample), *missing_cautions(sample.log, table.missing_model), *of_weights]
    warnings += [*wald_cautions(sample), *outcome_cautions(sample)]
    if effective < max(100, size / 10):
        warnings.append(
            f"The effective sample size is {effective:,.0f} of {size:,} decisions; the intervals may be too narrow."
        )
    result = result.drop(columns="p_value").rename(columns={"term": "estimator"})
    return Evaluation(chosen.text, len(sample.ids), size, float(effective), result, announce(warnings))


def _checked_terms(sample: Sample, importance: Floats) -> tuple[Floats, Floats]:
    """The controls and the moderators, centred. A sample that cannot give an interval is refused."""
    counts = sample.cluster_counts
    if np.count_nonzero(np.add.reduceat(importance, np.cumsum(counts) - counts)) < 2 or np.ptp(sample.outcome) == 0:
        units = f"{identify.unit_name(sample)}s"
        raise InputError(f"An interval needs an outcome that varies, and two {units} who got the rule's action.")
    identify.check_variation(sample)
    b, z = centre(sample.b, sample.controls.names)[0], centre(sample.z, sample.moderators.names)[0]
    identify.check_terms(b, sample.controls.names)
    identify.check_terms(z, sample.moderators.names)
    identify.check_not_copied(b, sample)
    return b, z
