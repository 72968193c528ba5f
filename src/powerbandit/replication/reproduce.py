"""The paper's tables, measured again and set beside the printed values."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from powerbandit import InputError
from powerbandit.replication.environments import ENVIRONMENTS
from powerbandit.replication.experiments import PAPER_TRIALS, experiment, paper_bound, run
from powerbandit.results import Result, plain

KEYS = ["environment", "policy", "wrapper", "scenario"]
NONLINEAR = (
    "The printed powers for this scenario do not follow from its stated design. An independent implementation gets "
    "0.64 to 0.72 for the four, and the authors' own program gives 0.70 for the fixed policy against a printed 0.926."
)
UNCLIPPED = (
    "Unclipped ACTS reaches probabilities near 0 and 1. A few huge weights then decide the pooled covariance, so this "
    "rate moves by about 0.04 from one run of 1,000 trials to the next, over twice what the tolerance assumes."
)


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction(Result):
    trials: int
    seed: int
    cells: pd.DataFrame
    warnings: tuple[str, ...] = ()

    @property
    def misses(self) -> pd.DataFrame:
        return self.cells[~self.cells.agrees]

    def headline(self) -> str:
        bounds = self.cells[self.cells.metric == "pi_min"]
        return (
            f"{self.cells.agrees.sum()} of the paper's {len(self.cells)} values agree, with "
            f"{bounds.agrees.sum()} of its "
            f"{len(bounds)} bounds. Each rate is from {self.trials:,} trials."
        )

    def __str__(self) -> str:
        lines = [self.headline()]
        for reason, rows in self.misses.groupby("explanation", sort=False):
            lines += ["", rows[[*KEYS, "metric", "published", "measured"]].to_string(index=False), str(reason)]
        return "\n".join(lines)

    def tidy(self) -> pd.DataFrame:
        return self.cells.copy()

    def to_dict(self) -> dict[str, Any]:
        counts = {"trials": self.trials, "seed": self.seed, "agreeing": self.cells.agrees.sum()}
        return dict(plain(counts | {"cells": self.cells.to_dict("records")}))


def tolerance(environment: str, metric: str, published: float) -> float:
    if metric == "pi_min":
        return 0.001
    if metric == "average_return":
        return 15.0 if environment == "mobile" else 0.12
    return float(3.5 * np.sqrt(published * (1 - published) / PAPER_TRIALS))


def reproduce(
    *,
    trials: int = 2_000,
    seed: int = 0,
    jobs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Reproduction:
    """Run the paper's experiments under the conventions that produced its tables."""
    if trials < 20:
        raise InputError(f"The pooled test needs at least 20 trials, not {trials}.")
    with files("powerbandit.replication").joinpath("published.csv").open() as file:
        published = pd.read_csv(file, keep_default_na=False).rename(columns={"value": "published"})
    runs: dict[tuple[str, ...], dict[str, float]] = {}
    rows = []
    for done, cell in enumerate(published.to_dict("records")):
        if progress:
            progress("Reproducing", done, len(published))
        environment, policy, wrapper, scenario = key = tuple(cell[name] for name in KEYS)
        metric = cell["metric"]
        if metric == "pi_min":
            runs[key] = {metric: paper_bound(experiment(ENVIRONMENTS[environment][0], scenario))}
        elif (
            key not in runs
        ):  # each experiment has its own draws, as in the paper, so their errors do not move together
            runs[key] = run(environment, policy, wrapper, scenario, trials, seed * 1_000 + done, jobs)
        measured, allowed = runs[key][metric], tolerance(environment, metric, cell["published"])
        row = cell | {
            "measured": measured,
            "tolerance": allowed,
            "agrees": abs(measured - cell["published"]) <= allowed,
        }
        if metric in ("power", "type1_error"):
            row |= {"measured_se": np.sqrt(measured * (1 - measured) / trials)}
            row |= {f"{name}_alone": runs[key][name] for name in ("cluster", "martingale")}
        elif metric == "average_return":
            row |= {
                "measured_se": runs[key]["average_return_se"],
                **{name: runs[key][name] for name in ("regret", "clipped_regret")},
            }
        rows.append(row | {"explanation": "" if row["agrees"] else _explain(row)})
    return Reproduction(trials, seed, pd.DataFrame(rows))


def _explain(cell: dict[str, Any]) -> str:
    if cell["scenario"] == "nonlinear_effect":
        return NONLINEAR
    if (cell["policy"], cell["wrapper"]) == ("acts", "none") and cell["metric"] != "average_return":
        return UNCLIPPED
    gap = abs(cell["measured"] - cell["published"])
    errors = gap / np.hypot(cell["tolerance"] / 3.5, cell.get("measured_se", 0.0))
    words = (
        f"The gap of {gap:.3g} is {errors:.1f} standard errors, counting this run's Monte Carlo error "
        "with the paper's. "
    )
    if errors < 3.5:
        return words + "The tolerance allows for the paper's error alone, so chance can explain it."
    if cell["environment"] == "scb":
        return words + "The paper's draw of scb's contexts is not printed, and this value depends on the draw."
    return words + "No cause is known."
