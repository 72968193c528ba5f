"""The rule that `evaluate` is given: each treatment's probability, as an expression of the log's columns."""

import re
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from powerbandit.analysis.sample import Sample
from powerbandit.analysis.source import Source
from powerbandit.arrays import Floats
from powerbandit.data.calibration import WARN, score_p_value
from powerbandit.data.categorical import Categorical
from powerbandit.errors import InputError, suggest
from powerbandit.study.expression import Expression

RuleSource = str | float | Sequence[str | float] | Mapping[str, str | float]

_NAMED = re.compile(r"\s*([^=<>!(]+?)\s*=(?!=)(.*)", re.DOTALL)


class Rule:
    """One expression, one for each treatment in turn, or some by name: as a mapping, or as texts NAME=EXPRESSION."""

    def __init__(self, given: RuleSource) -> None:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        pairs = list(given.items()) if isinstance(given, Mapping) else list(map(_named, listed))
        if not pairs or not all(isinstance(text, str | Real) for _, text in pairs):
            raise InputError("Give the rule as a number, a column or an expression, or as one for each treatment.")
        self._names = [name for name, _ in pairs]
        self._texts = [str(text) for _, text in pairs]
        self.expressions = [Expression(text if isinstance(text, str) else float(text)) for _, text in pairs]

    def bind(self, source: Source) -> None:
        """Resolve the names of the log's columns and arms."""
        among = [each.among(source.shadowing) for each in self.expressions]
        self.expressions = [each.fixed({name: source.variable(name) for name in each.variables}) for each in among]
        self._treatments = treatments = source.log.arm_names[1:]
        if not any(self._names) and len(self._names) == len(treatments):
            self._names = list(treatments)
        if None in self._names:
            raise InputError(
                f"The log's treatments are {', '.join(treatments)}. Give one rule for each in turn, or name them, as "
                f"in --rule '{treatments[0]}=0.5'."
            )
        for name in self._names:
            if name not in treatments or self._names.count(name) > 1:
                raise InputError(
                    f"The rule names '{name}' twice. Give it once."
                    if name in treatments
                    else f"The rule names '{name}', which is not a treatment; {source.log.arm_names[0]} gets whatever "
                    f"probability is left. {suggest(str(name), treatments)}"
                )

    @property
    def variables(self) -> frozenset[str]:
        return frozenset().union(*(each.variables for each in self.expressions))

    @property
    def text(self) -> str:
        if len(self._treatments) == 1:
            return self._texts[0]
        return ", ".join(f"P({name}) = {text}" for name, text in zip(self._names, self._texts, strict=True))

    def probabilities(self, sample: Sample) -> Floats:
        """(arms, rows), control first. A treatment that the rule does not name is never given."""
        prob = np.zeros((sample.log.arms, len(sample.rows)))
        for name, text, expression in zip(self._names, self._texts, self.expressions, strict=True):
            arm = 1 + self._treatments.index(name)
            prob[arm] = expression(sample.values)
            if (bad := ~((prob[arm] >= 0) & (prob[arm] <= 1))).any():
                where = sample.log.listed(sample.rows[bad])
                raise InputError(f"The rule '{text}' is not a probability in {where}. Keep it in 0 to 1.")
        left = 1 - prob.sum(axis=0)
        if (bad := left < -1e-9).any():
            raise InputError(
                f"The rule's probabilities add up to more than 1 in {sample.log.listed(sample.rows[bad])}."
            )
        prob[0] = np.maximum(left, 0.0)
        return prob


def _named(given: Any) -> tuple[str | None, Any]:
    match = _NAMED.fullmatch(given) if isinstance(given, str) else None
    return (match[1], match[2].strip()) if match else (None, given)


def rule_cautions(sample: Sample, variables: frozenset[str], rule: Floats) -> list[str]:
    """Whether the rule reads something that treatment changes. What precedes the draw cannot foretell it."""
    log, rows = sample.log, sample.log.draws[sample.rows]
    if log.probabilities_doubted or not variables or not rows.any():
        return []
    action, probs, p_values = sample.action[rows], sample.prob[1:, rows], []
    for name, column in [*_columns(sample, variables), *((None, of_arm) for of_arm in rule[1:])]:
        for arm, prob in enumerate(probs, start=1):
            if np.ptp(x := column[rows]) > 0:
                p_values.append(
                    (score_p_value(action == arm, prob, x - np.average(x, weights=prob * (1 - prob))), name)
                )
    failed = [name for p_value, name in p_values if 2 * len(p_values) * p_value < WARN]
    if not failed:
        return []
    names = " or ".join(f"'{name}'" for name in sorted({name for name in failed if name} or variables))
    return [
        f"The rule reads {names}, which goes with the action more than the logged probabilities allow. It seems to be "
        "measured after treatment, when no rule could know it. If so, these estimates are biased, and any gain may be "
        "false. Use only what is known before the decision, such as its lag()."
    ]


def _columns(sample: Sample, variables: frozenset[str]) -> Iterator[tuple[str, Floats]]:
    """Each variable as numbers: for text, an indicator of each of its commonest levels."""
    for name in sorted(variables):
        values = sample.values[name]
        if isinstance(values, Categorical):
            yield from ((name, 1.0 * (values.codes == code)) for code in np.argsort(-np.bincount(values.codes))[:20])
        else:
            yield name, values
