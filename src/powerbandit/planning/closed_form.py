"""Bounds, power and sample size at once, without simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.design.bounds import Bounds
from powerbandit.design.power import split_evenly
from powerbandit.errors import InputError
from powerbandit.planning.doubts import cannot_answer, thin_arm_warnings
from powerbandit.planning.overview import PilotSummary, effect_curve, pilot_summary, power_by_prob, power_by_size
from powerbandit.planning.prepared import Prepared, most_needed, prepare
from powerbandit.planning.uncertainty import opening_caveat, pilot_warnings
from powerbandit.results import Result, plain
from powerbandit.study.hypotheses import question
from powerbandit.study.load import StudySource
from powerbandit.study.model import Model

_NOT_IN_JSON = ("verdict", "effect_curve", "power_by_size", "power_by_prob", "pilot")


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """The bounds are None where no policy reaches the power."""

    pi_min: float | None
    pi_max: float | None
    floors: dict[str, float] | None
    """The least probability of each arm."""
    noncentrality: float
    """What the binding test needs."""
    binding: str
    prob: float
    power: float
    """The least power of any planned test, with every probability at `prob`."""
    participants: int
    participants_needed: int | None
    residual_sd: float
    tests: pd.DataFrame
    questions: dict[str, str]
    """What each test compares, in words."""
    verdict: str
    cannot_answer: str | None
    """Why the formula's bounds cannot be trusted for this study, if they cannot. `plan` then finds them."""
    warnings: tuple[str, ...]
    effect_curve: pd.DataFrame
    """The planned `effect` of each `arm` on each `day`, in the outcome's units."""
    power_by_size: pd.DataFrame
    """Each `test`'s `power` against `participants`, with every probability at `prob`."""
    power_by_prob: pd.DataFrame
    """Each `test`'s `power` against `prob`, for the study's participants."""
    pilot: PilotSummary | None

    def headline(self) -> str:
        needed = "no practical number of" if self.participants_needed is None else f"{self.participants_needed:,}"
        return (
            f"{self.verdict}\nWith every probability at {self.prob:.4g}, {self.participants:,} participants give "
            f"power {self.power:.1%}, and {needed} participants are needed."
        )

    def tidy(self) -> pd.DataFrame:
        return self.tests.copy()

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key not in _NOT_IN_JSON}
        return dict(plain(values | {"feasible": self.pi_min is not None, "tests": self.tests.to_dict("records")}))


def closed_form(study: StudySource, *, prob: float | None = None) -> Design:
    """Solve for the widest bounds, without simulating. It is optimistic for small trials; `plan` checks it.

    Args:
        study: A study file, a protocol, a dictionary of tables, or a loaded study.
        prob: The power and the sample size are for a trial that gives each treatment with this probability. By default
            all arms are equally likely, or as nearly as the study's limits allow.

    Example:
        >>> closed_form("examples/mobile.toml").pi_min < 0.2
        True
    """
    prepared = prepare(study)
    model, count = prepared.model, prepared.model.participants
    limits = prepared.study.bounds
    if prob is None:
        prob = float(np.clip(1 / model.arms, limits.lowest or 0, (limits.highest or 1) / (model.arms - 1)))
    if not (prob >= 1e-9 and 1 - prob * (model.arms - 1) >= 1e-9):
        raise InputError(f"The probability must be above 0 and below {1 / (model.arms - 1):.4g}, not {prob}.")
    bounds, targets = prepared.closed_form_bounds(), prepared.targets_at(prob)
    at_bounds, pairs = (
        prepared.powers(bounds) if bounds else {},
        [(each, each.noncentrality(split_evenly(prob * (model.arms - 1), model.arms))) for each in targets],
    )
    rows = [
        {
            "test": target.name,
            "noncentrality": target.needed(count),
            "power_at_bounds": at_bounds.get(target.name, np.nan),
            "power": target.power_at(count * each, count),
            "participants_needed": target.participants_needed(each),
        }
        for target, each in pairs
    ]
    tests = pd.DataFrame(rows)
    margins = tests["power_at_bounds" if bounds else "power"] - [target.power for target in targets]
    binding = tests.iloc[int(np.argmin(margins))]
    doubt = None if bounds is None else cannot_answer(prepared, bounds)
    warnings = [*prepared.warnings, *pilot_warnings(prepared)]
    if bounds is None:
        warnings.append(prepared.infeasible())
    else:
        warnings += thin_arm_warnings(prepared, bounds) if doubt is None else [doubt]
    verdict = [*opening_caveat(prepared), *_verdict(prepared, bounds, binding.test, trusted=doubt is None)]
    needed = most_needed(pairs)
    return Design(
        pi_min=bounds.pi_min if bounds else None,
        pi_max=bounds.pi_max if bounds else None,
        floors=None if bounds is None else dict(zip(model.arm_names, bounds.floors[0].tolist(), strict=True)),
        noncentrality=float(binding.noncentrality),
        binding=binding.test,
        prob=prob,
        power=float(tests.power.min()),
        participants=count,
        participants_needed=needed,
        residual_sd=prepared.population.residual_sd,
        tests=tests,
        questions=_questions(prepared.model),
        verdict=" ".join(verdict),
        cannot_answer=doubt,
        warnings=tuple(warnings),
        effect_curve=effect_curve(prepared),
        power_by_size=power_by_size(pairs, [count, needed or count]),
        power_by_prob=power_by_prob(prepared),
        pilot=pilot_summary(prepared),
    )


def _questions(model: Model) -> dict[str, str]:
    questions = {}
    for analysis in model.analyses:
        for name, hypothesis in analysis.hypotheses.items():
            if hypothesis.sized:
                words = question(hypothesis, model.arm_names[1:], "no treatment")
                questions[name] = f"{words}, one-sided" if hypothesis.direction else words
    return questions


def _verdict(prepared: Prepared, bounds: Bounds | None, binding: str, *, trusted: bool) -> list[str]:
    model, questions = prepared.model, _questions(prepared.model)
    if bounds is None:
        return ["The study is infeasible."]
    if not trusted:
        return [
            "The closed form cannot answer for this study; use plan.",
            f"It would keep {bounds.describe(model.arm_names)}, which may leave far too little power.",
        ]
    sentences = [f"By the closed form, keep {bounds.describe(model.arm_names)}."]
    if model.arms > 2:
        sentences.append(f"The floors are solved for {'; and for '.join(dict.fromkeys(questions.values()))}.")
    elif len(questions) > 1:
        sentences.append(f"The test '{binding}' binds.")
    elif prepared.targets[binding].one_sided:
        sentences.append("The test is one-sided.")
    return [*sentences, "This can be optimistic; plan checks it by simulation."]
