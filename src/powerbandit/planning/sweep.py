"""A grid of simulations over any study keys, which can be interrupted and resumed."""

import hashlib
import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from powerbandit.errors import InputError
from powerbandit.files import check_writable, write_files
from powerbandit.planning.prepared import Prepared, prepare
from powerbandit.planning.questions import joint_rate_warnings
from powerbandit.planning.runs import run_job
from powerbandit.planning.simulate import Execution, checked_truth, choose_bounds
from powerbandit.results import Result, plain
from powerbandit.simulation.result import Simulation, amount
from powerbandit.simulation.workers import Workers, check_size, workers
from powerbandit.study.load import StudySource, check_mapping, load_study

FORMAT = 1
MAX_CELLS = 2_000
RUN_KEYS = ("pi_min", "effect_scale", "scenario")
MEASURES = (
    "pi_min",
    "pi_max",
    *(
        f"{name}{se}"
        for name in ("rejection_rate", "average_return", "regret", "clipped_regret", "benefit_share")
        for se in ("", "_se")
    ),
    "untestable_trials",
    *(f"{name}{se}" for name in ("coverage", "treatments_per_day", "benefit_per_decision") for se in ("", "_se")),
)
FLAGS = ("oracle_barely_helps", "worse_than_even_odds")


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    keys: tuple[str, ...]
    table: pd.DataFrame
    trials: int
    resumed: int
    """Cells that an earlier run had finished."""
    warnings: tuple[str, ...]

    def headline(self) -> str:
        return f"{len(self.table):,} cells of {self.trials:,} trials each; {self.resumed:,} were already done."

    def tidy(self) -> pd.DataFrame:
        return self.table.copy()

    @property
    def benefit_measure(self) -> str:
        """The share; or the difference from even odds, if in some cell the oracle barely beats them."""
        return "benefit_per_decision" if self.table.oracle_barely_helps.any() else "benefit_share"

    def shown(self) -> pd.DataFrame:
        columns = [*self.keys, "pi_min", "rejection_rate", "rejection_rate_se", self.benefit_measure]
        return self.table[list(dict.fromkeys(columns))]

    def to_dict(self) -> dict[str, Any]:
        values = {key: value for key, value in vars(self).items() if key != "table"}
        return dict(plain(values | {"cells": self.table.to_dict("records")}))


def sweep(
    study: StudySource,
    grid: Mapping[str, Sequence[Any]],
    *,
    checkpoints: str | os.PathLike[str] | None = None,
    pi_min: float | None = None,
    trials: int = 2_000,
    seed: int = 0,
    **execution: Unpack[Execution],
) -> Sweep:
    """Simulate every combination in `grid`, on the same random numbers.

    Args:
        study: A study file, a protocol, a dictionary of tables, or a loaded study.
        grid: The values to try, by dotted study key, or by `pi_min`, `effect_scale` or `scenario`.
        checkpoints: A folder in which each finished cell is stored, so that it is not run again.
        pi_min: The lower bound. By default each cell has the closed form's bounds.
        trials, seed, execution: As for `simulate`.

    Example:
        >>> len(sweep("examples/mobile.toml", {"trial.participants": [20, 30]}, trials=100).tidy())
        2
    """
    check_mapping([] if grid is None else grid, "grid", '{"trial.participants": [20, 30]}')
    grid = {
        key: [each] if isinstance(each, str) or not hasattr(each, "__len__") else each for key, each in grid.items()
    }
    count = math.prod(map(len, grid.values()))
    if not grid or not 1 <= count <= MAX_CELLS:
        raise InputError(
            f"A sweep needs at least one key with values, and has a limit of {MAX_CELLS:,} cells. This has {count:,}."
        )
    if checkpoints is not None:
        check_writable(Path(checkpoints) / "cell.json")
    cells = [dict(zip(grid, plain(values), strict=True)) for values in itertools.product(*grid.values())]
    studies = [load_study(study, {key: value for key, value in cell.items() if key not in RUN_KEYS}) for cell in cells]
    rows, resumed, warnings = [], 0, list[str]()
    with workers(**execution) as pool:
        for number, (cell, changed) in enumerate(zip(cells, studies, strict=True), start=1):
            prepared = prepare(changed, lambda model: check_size(model, trials, runs=count))
            settings = {"pi_min": pi_min, "effect_scale": 1.0, "scenario": None}
            settings |= {key: cell[key] for key in RUN_KEYS if key in cell}
            path = (
                None
                if checkpoints is None
                else Path(checkpoints) / f"{_identity(prepared, settings, trials, seed)}.json"
            )
            measured = _stored(path)
            resumed += measured is not None
            if measured is None:
                run = _run(pool, prepared, settings, trials, seed, f"Cell {number} of {count}")
                measured = {"feasible": run is not None} | {key: plain(getattr(run, key, None)) for key in MEASURES}
                measured |= {key: getattr(run, key, False) for key in FLAGS}
                measured["warnings"] = list(run.warnings) if run else []
                if path is not None:
                    write_files({path: json.dumps({"format": FORMAT, "cell": cell, "measured": measured})})
            warnings += [*prepared.warnings, *joint_rate_warnings(prepared.model), *measured.pop("warnings")]
            keys = {key: str(value) if isinstance(value, list | dict) else value for key, value in cell.items()}
            rows.append(keys | measured | keys)
    table = pd.DataFrame(rows).astype(dict.fromkeys(MEASURES, float))
    if infeasible := int((~table.feasible).sum()):
        warnings.append(
            f"In {infeasible} of {count} cells no bounds reach the power, so they are blank. Give --pi-min to run them."
        )
    if worse := int(table.worse_than_even_odds.sum()):
        warnings.append(
            f"In {worse} of {count} cells participants do worse than at even odds, by up to "
            f"{amount(table.benefit_per_decision.min())} a decision in the outcome's units."
        )
    return Sweep(tuple(grid), table, trials, resumed, tuple(dict.fromkeys(warnings)))


def _run(
    pool: Workers, prepared: Prepared, settings: dict[str, Any], trials: int, seed: int, stage: str
) -> Simulation | None:
    if not all(isinstance(settings[key], int | float | None) for key in ("pi_min", "effect_scale")):
        raise InputError("pi_min and effect_scale take numbers.")
    if settings["pi_min"] is None and prepared.closed_form_bounds() is None:
        return None
    bounds, rule, moved = choose_bounds(prepared, settings["pi_min"], None)
    truth = checked_truth(prepared, settings["scenario"], settings["effect_scale"])
    job = prepared.job(bounds, prepared.randomizer(), seed, *truth, rule)
    return run_job(pool, job, trials, stage, warnings=(*moved, *prepared.truth_warnings(*truth)))


def _identity(prepared: Prepared, settings: dict[str, Any], trials: int, seed: int) -> str:
    """A hash of all that determines a cell's result."""
    tables = prepared.study.to_dict()
    if prepared.pilot:
        tables["pilot"]["file"] = prepared.pilot.sha256
    parts = [FORMAT, version("powerbandit"), tables, list(prepared.study.arm), settings, trials, seed]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def _stored(path: Path | None) -> dict[str, Any] | None:
    try:
        measured = json.loads(path.read_text(encoding="utf-8"))["measured"] if path else {}
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return measured if measured.keys() == {"feasible", "warnings", *MEASURES, *FLAGS} else None
