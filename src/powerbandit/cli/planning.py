"""The commands that come before a trial."""

import json
import sys
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

import powerbandit
from powerbandit.cli.common import (
    Jobs,
    Json,
    Scheduler,
    Seed,
    Settings,
    Trials,
    parse_numbers,
    progress_bar,
    read_study,
    show,
    show_saved,
)
from powerbandit.errors import InputError
from powerbandit.files import check_writable, write_files

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file, or a protocol.")]
PiMin = Annotated[float | None, typer.Option(help="The lower bound. By default, the closed form's.")]


def init(file: Annotated[Path, typer.Argument()] = Path("study.toml"), as_json: Json = False) -> None:
    """Write a commented study file to start from."""
    if file.exists():
        raise InputError(f"'{file}' already exists. Give another name, or remove it first.")
    starter = files("powerbandit.study").joinpath("starter.toml").read_text(encoding="utf-8")
    write_files({file: starter.replace("study.toml", file.name)})
    print(
        json.dumps({"file": str(file)})
        if as_json
        else f"Wrote {file}. Edit it, then run: powerbandit plan {file} --out plan"
    )


def design(
    study: StudyFile,
    pi_min: Annotated[
        float | None, typer.Option(help="Give power and sample size with every probability here [0.5].")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Bounds, power and sample size by the closed form, at once."""
    show(powerbandit.closed_form(read_study(study, settings), prob=pi_min), as_json)


def simulate(
    study: StudyFile,
    pi_min: PiMin = None,
    protocol: Annotated[Path | None, typer.Option(help="Take the bounds from this protocol.")] = None,
    effect_scale: Annotated[float, typer.Option(help="Multiply the true effect: 0 is the null, -1 is harm.")] = 1.0,
    scenario: Annotated[str | None, typer.Option(help="A standard scenario, or one of the study's.")] = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TABLE.KEY=VALUE", help="A study key whose true value is not the planned one. Repeatable."
        ),
    ] = None,
    replays: Annotated[
        int | None, typer.Option(metavar="R", help="Test each trial alone, by re-randomization with R replays.")
    ] = None,
    save_trial: Annotated[Path | None, typer.Option(metavar="CSV", help="Write the first trial as a log.")] = None,
    trials: Trials = 10_000,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Simulate one scenario, testing each trial alone."""
    from powerbandit.data.write import csv_text
    from powerbandit.planning.simulate import own_protocol
    from powerbandit.results import plain
    from powerbandit.study.load import parse_changes

    if save_trial:
        check_writable(save_trial)
    loaded = read_study(study, settings)
    options: dict[str, Any] = {"pi_min": pi_min, "effect_scale": effect_scale, "scenario": scenario, "seed": seed}
    options |= {"protocol": protocol or own_protocol(study), "truth": parse_changes(truth, "--truth")}
    with progress_bar() as progress:
        result = powerbandit.simulate(
            loaded, trials=trials, replays=replays, jobs=jobs, scheduler=scheduler, progress=progress, **options
        )
    if save_trial is None:
        show(result, as_json)
        return
    (logs,) = powerbandit.simulate(loaded, trials=1, collect=lambda logs: logs, **options).collected
    write_files({save_trial: csv_text(logs.frame())})
    test, p_value = "Wald", logs.p_value[0]
    if loaded.analysis.exact:
        test, p_value = _as_analysed(logs.frame(), study=loaded, protocol=options["protocol"], jobs=jobs)
    closing = f"Wrote the first trial to {save_trial}. Its {test} p-value is {p_value:.6g}."
    show(result, as_json, closing=closing, first_trial_p_value=plain(p_value))


def _as_analysed(log: Any, **options: Any) -> tuple[str, float]:
    """The test and the p-value that analyze will give a saved trial. The p-value is NaN if it will refuse."""
    with warnings.catch_warnings(), progress_bar() as progress:
        warnings.simplefilter("ignore")
        try:
            joint = powerbandit.analyze(log, progress=progress, **options).joint
        except InputError:
            return "re-randomization", float("nan")
    return "re-randomization" if "replays" in joint else "Wald", joint["p_value"]


def plan(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for report.html and protocol.json.")],
    schedule: Annotated[bool, typer.Option("--schedule", help="Let the bounds change from day to day.")] = False,
    floor: Annotated[
        float | None, typer.Option(help="The least probability allowed [0.01; 0.05 in a schedule].")
    ] = None,
    trials: Annotated[
        int | None, typer.Option(help="Simulated trials for each check. By default up to 10,000, until it is settled.")
    ] = None,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Find bounds that hold in simulation. Write a report and a protocol."""
    for name in ("report.html", "protocol.json"):
        check_writable(out / name)
    loaded = read_study(study, settings)
    with progress_bar() as progress:
        result = powerbandit.plan(
            loaded,
            schedule=schedule,
            floor=floor,
            trials=trials,
            seed=seed,
            announce=lambda text: print(f"{text} Now gathering the report's evidence.", file=sys.stderr),
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
    show_saved(result, as_json, out)


def tune(
    study: StudyFile,
    parameter: Annotated[str | None, typer.Option(help="By default, the policy's exploration parameter.")] = None,
    values: Annotated[
        str | None, typer.Option(metavar="A,B,…", help="By default, 1/16 to 16 times the present one.")
    ] = None,
    pi_min: PiMin = None,
    trials: Trials = 2_000,
    seed: Seed = 0,
    jobs: Jobs = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Choose the policy's hyperparameter by simulated return."""
    loaded, tried = read_study(study, settings), parse_numbers(values, "--values") if values else None
    with progress_bar() as progress:
        result = powerbandit.tune(
            loaded,
            parameter=parameter,
            values=tried,
            pi_min=pi_min,
            trials=trials,
            seed=seed,
            jobs=jobs,
            progress=progress,
        )
    show(result, as_json)


def sweep(
    study: StudyFile,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=A,B,…", help="A study key, pi_min, effect_scale or scenario, and its values. Repeatable."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the table, the figure and finished cells.")],
    pi_min: PiMin = None,
    trials: Trials = 2_000,
    seed: Seed = 0,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Simulate a grid of studies. Run it again to resume."""
    from powerbandit.study.load import parse_grid

    loaded, grid = read_study(study, settings), parse_grid(vary)
    with progress_bar() as progress:
        options: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "progress": progress}
        result = powerbandit.sweep(
            loaded, grid, checkpoints=out / "cells", pi_min=pi_min, trials=trials, seed=seed, **options
        )
    show_saved(result, as_json, out)


def reproduce(
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the report and its table.")] = None,
    trials: Trials = 2_000,
    seed: Seed = 0,
    jobs: Jobs = None,
    as_json: Json = False,
) -> None:
    """Reproduce the tables and figures of the paper."""
    if out:
        check_writable(out / "reproduction.html")
    with progress_bar() as progress:
        result = powerbandit.reproduce(trials=trials, seed=seed, jobs=jobs, progress=progress)
    show_saved(result, as_json, out)
