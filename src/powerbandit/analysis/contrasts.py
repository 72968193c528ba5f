"""What an analysis of a log tests and estimates: its hypotheses, and linear combinations of its effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from powerbandit.arrays import Floats
from powerbandit.errors import InputError
from powerbandit.inference.hypothesis import Hypothesis
from powerbandit.study.hypotheses import EACH, JOINT, contrast_of, contrast_weights, hypotheses_of, question
from powerbandit.study.model import tested_terms
from powerbandit.study.tables import SecondaryTable


@dataclass(frozen=True)
class Effects:
    """The names of an analysis's effects: each group's moderators in turn."""

    groups: tuple[str, ...]
    """The treatments; or, for one treatment, the kinds of effect that the estimator splits it into."""
    moderators: tuple[str, ...]
    control: str | None
    """The arm that treatments are compared with. None if the groups are kinds of effect."""

    @property
    def terms(self) -> list[str]:
        if len(self.groups) == 1:
            return list(self.moderators)
        return [f"{group}:{' ' if self.control else ''}{term}" for group in self.groups for term in self.moderators]

    def question(self, hypothesis: Hypothesis) -> str:
        """What the hypothesis compares, in words."""
        if self.control is not None:
            words = question(hypothesis, self.groups, self.control)
        elif len(hypothesis.treatment_weights) > 1:
            words = f"the {' and '.join(self.groups)} effects together"
        else:
            words = question(hypothesis, [f"the {group} effect" for group in self.groups], "none")
        if len(hypothesis.terms) < len(self.moderators):
            names = [self.moderators[at] for at in hypothesis.terms]
            words += f", in the term{'s' if len(names) > 1 else ''} {', '.join(names)}"
        return words


class AskedTest(NamedTuple):
    hypothesis: Hypothesis
    contrast: str
    """`each`, `joint` or the expression that it came from."""


class Combination(NamedTuple):
    name: str
    weights: Floats
    """One for each effect."""
    test: str | None = None
    """The name of the test that is of this combination alone, if there is one."""


def questions_of(
    name: str, table: SecondaryTable, effects: Effects, contrasts: Any, benefit: float
) -> tuple[list[AskedTest], list[Combination]]:
    """The analysis's tests, its main one first; and the combinations to estimate besides the effects.

    Of the caller's `contrasts`, those that are text take the place of the table's, and those that are weights are only
    estimated. `benefit` is the sign of an effect that helps.
    """
    given = _labelled(contrasts)
    texts = [(label, value.strip()) for label, value in given if _is_text(value)] or [(None, contrast_of(table))]
    p, terms = len(effects.moderators), tested_terms(name, table, effects.moderators)
    questions: dict[str, AskedTest] = {}
    combinations = []
    for label, text in texts:
        _refuse_equation(label, text, effects)
        asked = table.model_copy(update={"contrast": text})
        for hypothesis in hypotheses_of(name, asked, effects.groups, p, terms, benefit, effects.control or "").values():
            if text not in (EACH, JOINT):
                hypothesis = replace(hypothesis, name=f"{name}: {label or text}")
                combinations += _by_moderator(label or text, hypothesis, effects.moderators)
            elif effects.control is None and len(hypothesis.treatment_weights) > 1:
                hypothesis = replace(hypothesis, name=f"{name}: {' and '.join(effects.groups)}")
            questions[hypothesis.name] = AskedTest(hypothesis, text)
    for label, value in given:
        if not _is_text(value):
            weights = _weights(value, "A contrast" if label is None else f"The contrast '{label}'", effects.terms)
            combinations.append(Combination(label or ",".join(f"{weight:g}" for weight in weights), weights))
    return list(questions.values()), combinations


def _refuse_equation(label: str | None, text: str, effects: Effects) -> None:
    """The command line takes what precedes = as a label, so "walk = stand" would test stand and call it walk."""
    left = (label or text).strip("!<>= ")
    try:
        sides = [contrast_weights(side, effects.groups, effects.control or "") for side in (left, text)]
    except InputError:
        return
    if not np.allclose(sides[0], sides[1]):
        raise InputError(
            f"What comes before = only labels a contrast, so this would test '{text}' and call it '{left}'. To "
            f'compare the two, give "{left} - ({text})". Otherwise choose another label.'
        )


def _by_moderator(label: str, hypothesis: Hypothesis, moderators: Sequence[str]) -> list[Combination]:
    rows = np.kron(hypothesis.treatment_weights, np.eye(len(moderators)))
    return [
        Combination(
            f"{label}: {term}" if len(moderators) > 1 else label,
            rows[at],
            hypothesis.name if hypothesis.terms == (at,) else None,
        )
        for at, term in enumerate(moderators)
    ]


def _labelled(contrasts: Any) -> list[tuple[str | None, Any]]:
    """From a mapping of names to contrasts, a list of contrasts, or one."""
    if isinstance(contrasts, Mapping):
        return [(str(name), value) for name, value in contrasts.items()]
    if contrasts is None:
        return []
    listed = isinstance(contrasts, list | tuple | np.ndarray)
    several = listed and all(_is_text(each) or not np.isscalar(each) for each in contrasts)
    return [(None, each) for each in (contrasts if several else [contrasts])]


def _is_text(value: Any) -> bool:
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False


def _weights(given: Any, subject: str, terms: Sequence[str]) -> Floats:
    try:
        weights = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(terms),) or not np.isfinite(weights).all() or not weights.any():
        raise InputError(f"{subject} needs {len(terms)} finite weights, not all 0: one each for {', '.join(terms)}.")
    return weights
