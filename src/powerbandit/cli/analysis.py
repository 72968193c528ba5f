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


Data = Annotated[Path, typer.Argument(help="CSV, TSV, JSON Lines, Excel, Parquet, Stata, SPSS, SAS or R data.")]
Study = Annotated[Path | None, typer.Option(metavar="FILE", help="A study or protocol that supplies the rest.")]
Id = Annotated[str | None, _column("The participant [participant].")]
Time = Annotated[
    list[str] | None,
    _column("The decision's number or time [decision]. Twice for a date and a clock time, or a day and a slot."),
]
Timezone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="Where days are counted: a zone such as Europe/Paris, or a column of them."),
]
Day = Annotated[str | None, _column("What formulas call day: a number or a date [day].")]
Outcome = Annotated[str | None, _column("The proximal outcome: a column or an expression [outcome].")]
Action = Annotated[str | None, _column("1 if treated, or the arm: a column or an expression [action].")]
Untreated = Annotated[
    str | None, typer.Option(metavar="LEVEL", help="The control, where the action holds arms' names.")
]
Available = Annotated[str | None, _column("1 if randomized: a column or an expression [available].")]
Prob = Annotated[
    list[str] | None,
    _column("P(action = 1), a column or a number [prob]. Repeat for further arms, as NAME=VALUE if they have names."),
]
Cluster = Annotated[str | None, _column("The groups, such as teams, by which treatment was randomized.")]
MissingModel = Annotated[
    str | None, typer.Option(metavar="FORMULA", help="What an outcome's being recorded depends on. It may use action.")
]
ProbOfAction = Annotated[bool, typer.Option("--prob-of-action", help="The column holds P(the action received).")]
Moderators = Annotated[str | None, typer.Option(metavar="FORMULA", help="What the effect depends on [1].")]
Controls = Annotated[str | None, typer.Option(metavar="FORMULA", help="What predicts the outcome [1].")]
Encoding = Annotated[str | None, typer.Option(help="The file's encoding, if it is not detected.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, if it is ambiguous.")]
Sheet = Annotated[str | None, typer.Option(help="The spreadsheet's sheet, or the data frame in an .rda file.")]

_PASSED_ON = (
    *("id", "timezone", "day", "outcome", "action", "untreated", "available", "cluster"),
    *("moderators", "controls", "missing_model", "encoding", "decimal", "sheet"),
)


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _weights_or_text(contrast: str) -> list[float] | str:
    weights = "," in contrast or isinstance(_number_or_name(contrast.strip("[] ")), float)
    return parse_numbers(contrast, "--contrast") if weights else contrast.strip()


def _log_options(given: dict[str, Any]) -> dict[str, Any]:
    if given["settings"] and not given["study"]:
        raise InputError("--set changes a study, so it needs --study.")
    return {key: given[key] for key in _PASSED_ON} | {
        "study": given["study"] and read_study(given["study"], given["settings"]),
        "time": given["time"] or None,
        "prob": list(map(_number_or_name, given["prob"])) if given["prob"] else None,
        "prob_of_action": given["prob_of_action"] or None,
    }


def analyze(
    data: Data,
    study: Study = None,
    id: Id = None,
    time: Time = None,
    timezone: Timezone = None,
    day: Day = None,
    outcome: Outcome = None,
    action: Action = None,
    untreated: Untreated = None,
    available: Available = None,
    prob: Prob = None,
    prob_of_action: ProbOfAction = False,
    moderators: Moderators = None,
    controls: Controls = None,
    missing_model: MissingModel = None,
    cluster: Cluster = None,
    estimator: Annotated[
        str | None, typer.Option(help="centered, wcls, emee, emee2, dcee or mcee [the study's, or centered].")
    ] = None,
    mediator: Annotated[str | None, _column("For mcee: what is measured just after the decision.")] = None,
    numerator: Annotated[str | None, typer.Option(help="For wcls and emee: a number or a column [0.5].")] = None,
    variance: Annotated[str | None, typer.Option(help="cluster, martingale or asymptotic [cluster].")] = None,
    alpha: Annotated[float | None, typer.Option(help="The level of tests and intervals [0.05].")] = None,
    contrast: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]TEXT",
            help='Weights on the effects, as in 1,10; or what to test: each, joint or "walk - stand". Repeatable.',
        ),
    ] = None,
    alternative: Annotated[
        str | None, typer.Option(help="two_sided; or benefit, greater or less [the study's, or two_sided].")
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
    options |= {"contrasts": {name or text: _weights_or_text(text) for name, _, text in named}}
    options |= {"estimator": estimator, "variance": variance, "numerator": numerator and _number_or_name(numerator)}
    options |= {"alpha": alpha, "alternative": alternative, "mediator": mediator}
    options |= {"test": test, "replays": replays, "seed": seed, "policy": load_policy(policy), "jobs": jobs}
    options |= {"protocol": study if study and is_protocol(read_document(study)) else None}
    with progress_bar() as progress:
        result = powerbandit.analyze(data, progress=progress, **options)
    show_saved(result, as_json, out)


def evaluate(
    data: Data,
    rule: Annotated[
        list[str],
        typer.Option(help="P(treat): a number, a column or an expression. With several arms, repeat it as NAME=RULE."),
    ],
    study: Study = None,
    id: Id = None,
    time: Time = None,
    timezone: Timezone = None,
    day: Day = None,
    outcome: Outcome = None,
    action: Action = None,
    untreated: Untreated = None,
    available: Available = None,
    prob: Prob = None,
    prob_of_action: ProbOfAction = False,
    moderators: Moderators = None,
    controls: Controls = None,
    missing_model: MissingModel = None,
    cluster: Cluster = None,
    alpha: Annotated[float, typer.Option(help="One minus the intervals' coverage.")] = 0.05,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Estimate the mean outcome that another rule would have had."""
    show(powerbandit.evaluate(data, rule, alpha=alpha, **_log_options(locals())), as_json)
