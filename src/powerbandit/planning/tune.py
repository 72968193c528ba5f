"""Choosing a learner's hyperparameter by simulated return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from powerbandit.errors import InputError
from powerbandit.planning.prepared import prepare
from powerbandit.planning.questions import joint_rate_warnings
from powerbandit.planning.runs import run_job
from powerbandit.planning.simulate import Execution, choose_bounds
from powerbandit.policies.catalog import POLICIES
from powerbandit.results import Result, plain
from powerbandit.simulation.workers import check_size, workers
from powerbandit.study.load import StudySource

MEASURES = (
    "average_return",
    "average_return_se",
    "benefit_share",
    "benefit_share_se",
    "rejection_rate",
    "rejection_rate_se",
    "benefit_per_decision",
    "benefit_per_decision_se",
)


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Result):
    policy: str
    parameter: str
    best: float
    table: pd.DataFrame
    warnings: tuple[str, ...]
    oracle_barely_helps: bool
    """If so, the benefit shares divide by almost nothing, and only the differences are worth reading."""

    def headline(self) -> str:
        return (
            f"{self.policy} has its best simulated return at {self.parameter} = {self.best:.4g}. That value is tuned "
            "on the planned effect, so check it under other effects too."
        )

    def tidy(self) -> pd.DataFrame:
        return self.table.copy()

    def shown(self) -> pd.DataFrame:
        hidden = "benefit_share" if self.oracle_barely_helps else "benefit_per_decision"
        return self.table.drop(columns=[hidden, f"{hidden}_se"])

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(vars(self) | {"table": self.table.to_dict("records")}))


def tune(
    study: StudySource,
    *,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    pi_min: float | None = None,
    trials: int = 2_000,
    seed: int = 0,
    **execution: Unpack[Execution],
) -> Tuning:
    """Try `values` of one parameter of the study's policy, all on the same random numbers.

    Args:
        study: A study file, a protocol, a dictionary of tables, or a loaded study.
        parameter: By default, the policy's exploration parameter.
        values: By default, 1/16 to 16 times its present value.
        pi_min: The lower bound. By default the bounds are the closed form's.
        trials, seed, execution: As for `simulate`.

    Example:
        >>> tune("examples/mobile.toml", values=[0.2, 50.0], trials=200).best
        0.2
    """
    prepared = prepare(study, lambda model: check_size(model, trials, runs=len(values or range(9))))
    name = prepared.study.policy.name
    if (parameter := parameter or POLICIES[name].tuned) is None:
        raise InputError(f"The {name} policy has nothing to tune. Choose a learner with --set policy.name=…")
    if not values:
        present = prepared.parameters(name).get(parameter)
        if parameter != POLICIES[name].tuned or not present:
            raise InputError(f"Give the values to try for '{parameter}'.")
        values = (present * 2.0 ** np.arange(-4, 5)).tolist()
    studies = [prepared.changed({f"policy.{parameter}": float(value)}, same_population=True) for value in values]
    (bounds, rule, moved), runs = choose_bounds(prepared, pi_min, None), []
    with workers(**execution) as pool:
        for value, each in zip(values, studies, strict=True):
            job = each.job(bounds, each.randomizer(), seed, replanning=rule)
            runs.append(run_job(pool, job, trials, f"{parameter} = {value:.3g}"))
    table = pd.DataFrame({"value": list(values)} | {key: [getattr(run, key) for run in runs] for key in MEASURES})
    at = int(table.average_return.argmax())
    best, warnings = float(table.value[at]), (*prepared.warnings, *moved, *joint_rate_warnings(prepared.model))
    if len(values) > 2 and best in (min(values), max(values)):
        warnings += ("The best value is at the edge of those tried. One further out may be better.",)
    if runs[at].worse_than_even_odds:
        warnings += (f"Even the best value does harm. {runs[at].benefit_words()} Try another policy.",)
    return Tuning(name, parameter, best, table, warnings, runs[at].oracle_barely_helps)
