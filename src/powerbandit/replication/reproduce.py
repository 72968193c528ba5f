"""The paper's tables, measured again and set beside the printed values."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from powerbandit import InputError
from powerbandit.replication.environments import ENVIRONMENTS, TITLES
from powerbandit.replication.experiments import Cell, paper_bound, run
from powerbandit.replication.verdict import MOST_TRIALS, Estimate, Printed, most_rounds, settle, tolerance
from powerbandit.results import Result, plain
from powerbandit.tables import table_text

KEYS = list(Cell._fields)
RATES_ALONE, REGRETS = ("cluster_alone", "martingale_alone"), ("regret", "clipped_regret")
HEAVY_TAILED_ROUNDS = 4
NONLINEAR = (
    "The printed powers for this scenario do not follow from its stated design. An independent implementation gets "
    "0.64 to 0.72 for the four, and the authors' own program gives 0.70 for the fixed policy against a printed 0.926."
)
UNCLIPPED = (
    "Unclipped ACTS reaches probabilities near 0 and 1. A few huge weights then decide the pooled covariance, so this "
    "rate moves by about 0.03 from one run of 1,000 trials to the next, about twice what the tolerance assumes."
)


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction(Result):
    trials: int
    """In one round."""
    seed: int
    cells: pd.DataFrame
    """One row for each printed value. `trials` is how many it took, and `clear` whether they settled its verdict."""
    warnings: tuple[str, ...] = ()

    @property
    def misses(self) -> pd.DataFrame:
        return self.cells[~self.cells.agrees]

    def headline(self) -> str:
        cells = self.cells
        bounds, most, unclear = cells[cells.metric == "pi_min"], cells.trials.max(), (~cells.clear).sum()
        return (
            f"{cells.agrees.sum()} of the paper's {len(cells)} values agree, with {bounds.agrees.sum()} of its "
            f"{len(bounds)} bounds. Each rate is from {self.trials:,} trials"
            + (f", or up to {most:,} where the verdict was close." if most > self.trials else ".")
            + (f" For {unclear} of the values, another seed could change the verdict." if unclear else "")
        )

    def __str__(self) -> str:
        lines = [self.headline()]
        for reason, rows in self.misses.groupby("explanation", sort=False):
            shown = rows[[*KEYS, "metric", "published", "measured", "measured_se"]].replace({"environment": TITLES})
            lines += ["", table_text(shown), str(reason)]
        return "\n".join(lines)

    def tidy(self) -> pd.DataFrame:
        return self.cells.copy()

    def to_dict(self) -> dict[str, Any]:
        counts = {"trials": self.trials, "seed": self.seed, "agreeing": self.cells.agrees.sum()}
        return dict(plain(counts | {"cells": self.cells.to_dict("records")}))


def reproduce(
    *,
    trials: int = 2_000,
    seed: int = 0,
    jobs: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Reproduction:
    """Run the paper's experiments under the conventions that produced its tables.

    Each experiment gets a round of `trials` trials. It gets more rounds, up to 32,000 trials, while one of its values
    is within three standard errors of the edge of its tolerance, inside or outside. With `trials` under 1,000 there is
    one round, for a quick look. `seed` fixes the draws, `jobs` is the number of threads, and `progress` is called with
    a stage's name, the values done and the values to do.

    >>> reproduce(trials=100).misses  # doctest: +SKIP
    """
    if trials < 20:
        raise InputError(f"The pooled test needs at least 20 trials, not {trials}.")
    with files("powerbandit.replication").joinpath("published.csv").open(encoding="utf-8") as file:
        published = pd.read_csv(file, keep_default_na=False).rename(columns={"value": "published"})
    rows: dict[int, dict[str, Any]] = {}
    for names, printed in published.groupby(KEYS, sort=False):
        if progress:
            progress("Reproducing", len(rows), len(published))
        # Each experiment has its own draws, as in the paper, so their errors do not move together.
        compared = _compare(Cell(*names), printed, trials, seed * len(published) + int(printed.index[0]), jobs)
        rows |= dict(zip(printed.index, compared, strict=True))
    return Reproduction(trials, seed, pd.DataFrame([rows[at] for at in published.index]))


def _compare(cell: Cell, published: pd.DataFrame, trials: int, seed: int, jobs: int | None) -> list[dict[str, Any]]:
    """The rows of one experiment. What is only shown beside the paper's measures comes from the first round."""
    printed = {
        row.metric: Printed(row.published, tolerance(cell.environment, row.metric, row.published))
        for row in published.itertuples()
    }
    if not cell.policy:
        bound = Estimate(paper_bound(cell.environment, cell.scenario), 0.0)
        return [_row(cell, "pi_min", printed["pi_min"], bound, 0, {})]

    def measure(number: int) -> dict[str, Estimate]:
        return first if number == 0 else run(cell, trials, seed * MOST_TRIALS + number, jobs, alone=False)

    first = run(cell, trials, seed * MOST_TRIALS, jobs, alone=True)
    means, rounds = settle(measure, printed, most_rounds(trials), HEAVY_TAILED_ROUNDS if cell.heavy_tailed else 1)
    used, rows = rounds * (trials - trials % len(ENVIRONMENTS[cell.environment])), []
    for metric, mean in means.items():
        beside = {name: first[name].value for name in (REGRETS if metric == "average_return" else RATES_ALONE)}
        rows.append(_row(cell, metric, printed[metric], mean, used, {"measured_se": mean.error} | beside))
    return rows


def _row(
    cell: Cell, metric: str, printed: Printed, estimate: Estimate, trials: int, beside: dict[str, float]
) -> dict[str, Any]:
    row = cell._asdict() | {"metric": metric, "published": printed.value, "measured": estimate.value}
    row |= {"tolerance": printed.tolerance, "agrees": printed.agrees(estimate), **beside}
    explanation = "" if row["agrees"] else _explain(row)
    return row | {"explanation": explanation, "trials": trials, "clear": printed.is_clear(estimate)}


def _explain(cell: dict[str, Any]) -> str:
    if cell["scenario"] == "nonlinear_effect":
        return NONLINEAR
    if Cell(*(cell[key] for key in KEYS)).heavy_tailed and cell["metric"] != "average_return":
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
