"""Bounds, power and sample size at once, without simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.errors import InputError
from powerbandit.planning.prepared import most_needed, prepare
from powerbandit.planning.uncertainty import pilot_warnings
from powerbandit.results import Result, plain
from powerbandit.study.load import StudySource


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
    verdict: str
    warnings: tuple[str, ...]

    def headline(self) -> str:
        needed = "no practical number of" if self.participants_needed is None else f"{self.participants_needed:,}"
        return (
            f"{self.verdict}\nWith every probability at {self.prob:.4g}, {self.participants:,} participants give "
            f"power {self.power:.4f}, and {needed} participants are needed."
        )

    def tidy(self) -> pd.DataFrame:
        return self.tests.copy()

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key != "verdict"}
        return dict(plain(values | {"feasible": self.pi_min is not None, "tests": self.tests.to_dict("records")}))


def closed_form(study: StudySource, *, prob: float | None = None) -> Design:
    """Solve for the widest bounds. Power and sample size are for a trial that gives each treatment with `prob`.

    By default all arms are equally likely. The closed form is optimistic for small trials; `plan` checks it.
    """
    prepared = prepare(study)
    model, count = prepared.model, prepared.model.participants
    prob = 1 / model.arms if prob is None else prob
    if not (prob >= 1e-9 and (control := 1 - prob * (model.arms - 1)) >= 1e-9):
        raise InputError(f"The probability must be above 0 and below {1 / (model.arms - 1):.4g}, not {prob}.")
    bounds, targets = prepared.closed_form_bounds(), prepared.targets_at(prob)
    rows = []
    for target in targets:
        own = [each for each in prepared.targets if each.name == target.name]
        rows.append(
            {
                "test": target.name,
                "noncentrality": target.needed(count),
                "power_at_bounds": min(each.power_at(count * bounds.worst_case(each), count) for each in own)
                if bounds
                else np.nan,
                "power": target.power_at(count * target.noncentrality(prob, control), count),
                "participants_needed": most_needed((target,), prob, control),
            }
        )
    tests = pd.DataFrame(rows)
    margins = tests["power_at_bounds" if bounds else "power"] - [target.power for target in targets]
    binding = tests.iloc[int(np.argmin(margins))]
    verdict, warnings = prepared.infeasible(), (*prepared.warnings, *pilot_warnings(prepared))
    if bounds is None:
        warnings += (verdict,)
        verdict = "The study is infeasible."
    else:
        verdict = f"By the closed form, keep {bounds.describe(model.arm_names)}."
        verdict += f" The test '{binding.test}' binds." * (len(tests) > 1 and model.arms == 2)
        verdict += " This can be optimistic; plan checks it by simulation."
    return Design(
        pi_min=bounds.pi_min if bounds else None,
        pi_max=bounds.pi_max if bounds else None,
        floors=None if bounds is None else dict(zip(model.arm_names, bounds.floors[0].tolist(), strict=True)),
        noncentrality=float(binding.noncentrality),
        binding=binding.test,
        prob=prob,
        power=float(tests.power.min()),
        participants=count,
        participants_needed=most_needed(targets, prob, control),
        residual_sd=prepared.population.setting.noise_sd,
        tests=tests,
        verdict=verdict,
        warnings=warnings,
    )
