"""The commands that read a trial's log."""

from pathlib import Path
from typing import Annotated, Any

import typer

import powerbandit
from powerbandit.cli.common import Jobs, Json, Seed, Settings, parse_numbers, progress_bar, read_study, show, show_saved
from powerbandit.cli.live import OwnPolicy, load_policy
from powerbandit.errors import InputError
from powerbandit.files import check_writable


def _column(text: str) -> Any:
    return typer.Option(metavar="COLUMN", help=text)


Data = Annotated[Path, typer.Argument(help="CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R data.")]
Study = Annotated[Path | None, typer.Option(metavar="FILE", help="A study or protocol that supplies the rest.")]
Id = Annotated[str | None, _column("The participant [participant].")]
Time = Annotated[str | None, _column("The decision's number or date [decision].")]
Day = Annotated[str | None, _column("What formulas call day: a number or a date [day].")]
Outcome = Annotated[str | None, _column("The proximal outcome [outcome].")]
Action = Annotated[str | None, _column("1 if treated [action].")]
Available = Annotated[str | None, _column("1 if the decision was randomized [available].")]
Prob = Annotated[list[str] | None, _column("P(action = 1), a column or a number [prob]. Repeat for further arms.")]
ProbOfAction = Annotated[bool, typer.Option("--prob-of-action", help="The column holds P(the action received).")]
Moderators = Annotated[str | None, typer.Option(metavar="FORMULA", help="What the effect depends on [1].")]
Controls = Annotated[str | None, typer.Option(metavar="FORMULA", help="What predicts the outcome [1].")]
Encoding = Annotated[str | None, typer.Option(help="The file's encoding, if it is not detected.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, if it is ambiguous.")]
Sheet = Annotated[str | None, typer.Option(help="The spreadsheet's sheet, or the data frame in an .rda file.")]

_PASSED_ON = (
    "id",
    "time",
    "day",
    "outcome",
    "action",
    "available",
    "moderators",
    "controls",
    "encoding",
    "decimal",
    "sheet",
)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _log_options(given: dict[str, Any]) -> dict[str, Any]:
    if given["settings"] and not given["study"]:
        raise InputError("--set changes a study, so it needs --study.")
    return {key: given[key] for key in _PASSED_ON} | {
        "study": given["study"] and read_study(given["study"], given["settings"]),
        "prob": list(map(_number_or_name, given["prob"])) if given["prob"] else None,
        "prob_of_action": given["prob_of_action"] or None,
    }


def analyze(
    data: Data,
    study: Study = None,
    id: Id = None,
    time: Time = None,
    day: Day = None,
    outcome: Outcome = None,
    action: Action = None,
    available: Available = None,
    prob: Prob = None,
    prob_of_action: ProbOfAction = False,
    moderators: Moderators = None,
    controls: Controls = None,
    estimator: Annotated[
        str | None, typer.Option(help="centered, wcls, emee, emee2, dcee or mcee [the study's, or centered].")
    ] = None,
    mediator: Annotated[str | None, _column("For mcee: what is measured just after the decision.")] = None,
    numerator: Annotated[str | None, typer.Option(help="For wcls and emee: a number or a column [0.5].")] = None,
    variance: Annotated[str | None, typer.Option(help="cluster, martingale or asymptotic [cluster].")] = None,
    alpha: Annotated[float | None, typer.Option(help="The level of tests and intervals [0.05].")] = None,
    contrast: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]A,B,…", help="Weights on the effects. Repeatable.")
    ] = None,
    test: Annotated[str | None, typer.Option(help="wald or rerandomization [the study's, or wald].")] = None,
    replays: Annotated[int | None, typer.Option(metavar="R", help="For re-randomization [the study's].")] = None,
    seed: Seed = 0,
    policy: OwnPolicy = None,
    jobs: Jobs = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for analysis.html and effects.csv.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Estimate the effect of treatment in a log, and test it."""
    options = _log_options(locals())
    from powerbandit.study.load import is_protocol, read_document

    if out:
        check_writable(out / "analysis.html")
    named = (text.rpartition("=") for text in contrast or ())
    options |= {"contrasts": {name or weights: parse_numbers(weights, "--contrast") for name, _, weights in named}}
    options |= {"estimator": estimator, "variance": variance, "numerator": numerator and _number_or_name(numerator)}
    options |= {"test": test, "replays": replays, "seed": seed, "policy": load_policy(policy), "jobs": jobs}
    options |= {"protocol": study if study and is_protocol(read_document(study)) else None}
    with progress_bar() as progress:
        result = powerbandit.analyze(data, alpha=alpha, mediator=mediator, progress=progress, **options)
    show_saved(result, as_json, out)


def evaluate(
    data: Data,
    rule: Annotated[str, typer.Option(help="P(treat) under the rule: a number, a column or an expression.")],
    study: Study = None,
    id: Id = None,
    time: Time = None,
    day: Day = None,
    outcome: Outcome = None,
    action: Action = None,
    available: Available = None,
    prob: Prob = None,
    prob_of_action: ProbOfAction = False,
    moderators: Moderators = None,
    controls: Controls = None,
    alpha: Annotated[float, typer.Option(help="One minus the intervals' coverage.")] = 0.05,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Estimate the mean outcome that another rule would have had."""
    show(powerbandit.evaluate(data, rule, alpha=alpha, **_log_options(locals())), as_json)
