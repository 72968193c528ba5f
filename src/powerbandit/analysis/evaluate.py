"""Off-policy evaluation: the mean proximal outcome that another rule would have had."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from powerbandit.analysis.cautions import probability_cautions
from powerbandit.analysis.fit import centre
from powerbandit.analysis.identify import check_terms
from powerbandit.analysis.result import estimates_table
from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.data.log import LogOptions
from powerbandit.errors import InputError
from powerbandit.inference.off_policy import clustered_ratio, doubly_robust_terms, importance_weights
from powerbandit.results import Result, announce, plain
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula
from powerbandit.study.load import StudySource, load_study
from powerbandit.study.model import moderator_formula

SCOPE = (
    "This is the mean outcome at an available decision if the rule were used for that decision alone, after the "
    "history that the trial produced. It leaves out effects that carry over to later decisions, such as habituation."
)


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(Result):
    rule: str
    participants: int
    rows_used: int
    effective_sample_size: float
    """(Σw)² / Σw², in decisions."""
    estimates: pd.DataFrame
    warnings: tuple[str, ...]

    def headline(self) -> str:
        return (
            f"The rule P(treat) = {self.rule}, from {self.participants:,} participants and "
            f"{self.rows_used:,} decisions "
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
    rule: str | float,
    *,
    study: StudySource | None = None,
    moderators: str | Sequence[str] | None = None,
    controls: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    **columns: Unpack[LogOptions],
) -> Evaluation:
    """Estimate the mean outcome that an available decision would have had under another rule.

    Args:
        data: A file's path, a pandas or Polars frame, or a mapping of columns. One row is one decision.
        rule: The probability of treatment: a number, a column, or an expression of columns.
        study: A study or a protocol, which supplies the formulas that are not given.
        moderators, controls: The doubly robust estimate's outcome model: each a formula as in R, or a list of terms.
        alpha: One minus the intervals' coverage.
        columns: Which column is which, and how to read the file, as for `analyze`.

    Example:
        >>> result = evaluate("adaptive.csv", "ifelse(stress < 0, 0.8, 0.2)", id="id", time="day")
        >>> result.tidy().estimator.tolist()
        ['logged', 'self_normalized', 'doubly_robust', 'doubly_robust_minus_logged']
    """
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be above 0 and below 1, not {alpha}.")
    planned = None if study is None else load_study(study)
    expression = Expression(rule)
    effect_model = Formula(moderators or (moderator_formula(planned) if planned else "1"))
    baseline_model = Formula(controls or (planned.analysis.controls if planned else "1"))
    source = Source(data, columns, [effect_model, baseline_model], [expression], planned)
    expression = expression.among(source.shadowing)
    expression = expression.fixed({name: source.variable(name) for name in expression.variables})
    if source.log.arms > 2:
        raise InputError("evaluate takes a rule for one treatment, and this log has several arms.")
    sample = Sample(source, effect_model, baseline_model, expression.variables)
    size, counts, outcome = len(sample.rows), sample.counts, sample.outcome
    prob = np.broadcast_to(expression(sample.values), size)
    if (bad := ~((prob >= 0) & (prob <= 1))).any():
        raise InputError(
            f"The rule '{rule}' is not a probability in {sample.log.listed(sample.rows[bad])}. Keep it in 0 to 1."
        )
    weights, ones = importance_weights(sample.action, sample.prob, prob), np.ones(size)
    if np.count_nonzero(np.add.reduceat(weights, np.cumsum(counts) - counts)) < 2 or np.ptp(outcome) == 0:
        raise InputError("An interval needs an outcome that varies, and two participants who got the rule's action.")
    b, z = centre(sample.b, sample.controls.names)[0], centre(sample.z, sample.moderators.names)[0]
    check_terms(b, ones, sample.controls.names)
    check_terms(z, ones, sample.moderators.names)
    robust = doubly_robust_terms(b, z, sample.action, prob, weights, outcome)
    ratios = {
        "logged": (outcome, ones),
        "self_normalized": (weights * outcome, weights),
        "doubly_robust": (robust, ones),
        "doubly_robust_minus_logged": (robust - outcome, ones),
    }
    estimates, errors = np.array([clustered_ratio(*pair, counts) for pair in ratios.values()]).T
    with np.errstate(all="ignore"):
        table = estimates_table(list(ratios), estimates, errors, len(counts) - 1, alpha)
    effective = weights.sum() ** 2 / (weights**2).sum()
    warnings = [*source.warnings, *sample.warnings, *probability_cautions(sample)]
    if effective < max(100, size / 10):
        warnings.append(
            f"The effective sample size is {effective:,.0f} of {size:,} decisions; the intervals may be too narrow."
        )
    table = table.drop(columns="p_value").rename(columns={"term": "estimator"})
    return Evaluation(str(rule), len(counts), size, float(effective), table, announce(warnings))
