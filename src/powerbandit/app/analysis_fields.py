"""The Analyse screen's questions, and the call and the command that their answers make."""

from collections.abc import Iterator, Sequence
from typing import Any

from powerbandit.app.fields import Condition, Field, Section, Tables, always
from powerbandit.app.kinds import CONTRASTS, FORMULA, SHARE, WHOLE, Kind, or_text, show
from powerbandit.app.log_fields import log_section
from powerbandit.app.study_fields import ALTERNATIVES, MISSING_MODEL, TESTS, VARIANCES

ESTIMATORS = {
    "centered": "Centred least squares: a difference",
    "wcls": "WCLS: a difference, as R's MRTAnalysis gives",
    "emee": "EMEE: a ratio, for yes or no and counts",
    "emee2": "EMEE2: a ratio, without weights",
    "dcee": "DCEE: an outcome at the end of the trial",
    "mcee": "MCEE: that outcome, through a mediator",
}
SIGNS = {"greater": "One-sided: it raises the outcome", "less": "One-sided: it lowers the outcome"}
OF_A_PROTOCOL = ("test", "replays", "seed")
"""The options that mean nothing without one."""


def _estimator(*names: str) -> Condition:
    return lambda tables, table: table.get("estimator") in names


def sections(columns: Sequence[str], *, planned: bool) -> tuple[Section, ...]:
    """With a protocol, `planned`, a blank field takes the protocol's value."""
    if not columns:
        return (log_section("log", columns),)

    def default(unplanned: str) -> str:
        return "as planned" if planned else unplanned

    as_planned, menu = (
        {"": "As planned"} if planned else {},
        {"": "Choose a column", **{name: name for name in columns}},
    )
    two_sided = {"two_sided": ALTERNATIVES["two_sided"]}  # only a study says which direction is a benefit
    shown = ", ".join(columns[:30]) + ", …" * (len(columns) > 30)

    def with_protocol(tables: Tables, table: Tables) -> bool:
        return planned

    def may_replay(tables: Tables, table: Tables) -> bool:
        return planned and table.get("test") != "wald"

    # fmt: off
    model = Section("The question", more="Groups, missing outcomes, contrasts and more", fields=(
        Field("model.moderators", "What the effect depends on", FORMULA, default=default("1"),
              hint="The moderators, as in 1 + day. Write 1 for the average effect."),
        Field("model.controls", "What predicts the outcome", FORMULA, default=default("1"),
              hint=f"The controls, from what was known before each decision. The columns are {shown}."),
        Field("model.estimator", "Estimator", default="" if planned else "centered", choices=as_planned | ESTIMATORS),
        Field("model.mediator", "Mediator", choices=menu, applies=_estimator("mcee"), needed=always),
        Field("model.test", "Test", choices=as_planned | TESTS, applies=with_protocol),
        Field("model.alternative", "Direction of the test", default="" if planned else "two_sided",
              choices=as_planned | (ALTERNATIVES if planned else two_sided) | SIGNS, rare=True),
        Field("model.cluster", "Group that was randomized", choices=menu | {"": "None: each participant alone"},
              hint="If a team or a site got each treatment together.", rare=True),
        Field("model.missing_model", "What decides whether an outcome is recorded", FORMULA, MISSING_MODEL,
              default("nothing"), rare=True),
        Field("model.replays", "Replays", WHOLE, "For re-randomization.", "as planned", applies=may_replay, rare=True),
        Field("model.seed", "Random seed", WHOLE, "For those replays.", "0", applies=may_replay, rare=True),
        Field("model.numerator", "Numerator probability", Kind(or_text(SHARE.parse), show), "A number or a column.",
              "0.5", applies=_estimator("wcls", "emee"), rare=True),
        Field("model.variance", "Variance", default="" if planned else "cluster", choices=as_planned | VARIANCES,
              rare=True),
        Field("model.alpha", "Significance level", SHARE, default=default("0.05"), rare=True),
        Field("model.contrasts", "Contrasts", CONTRASTS, "One a line: a name, and a weight for each term, as in "
              "day 10 = 1, 10. With several treatments, also what to test: each, joint, or as in a - b.", rare=True),
    ))
    # fmt: on
    return log_section("log", columns), model


def arguments(tables: Tables) -> dict[str, Any]:
    """For `analyze`."""
    return {**tables.get("log", {}), **tables.get("model", {})}


def flags(given: Tables) -> Iterator[tuple[str, Any]]:
    """`arguments` as the command takes them."""
    for key, value in given.items():
        if key == "contrasts":
            for name, contrast in value.items():
                text = contrast if isinstance(contrast, str) else ",".join(map(show, contrast))
                yield "contrast", text if name == text else f"{name}={text}"
        elif isinstance(value, dict):
            yield from ((key, f"{name}={each}") for name, each in value.items())
        else:
            yield from ((key, each) for each in (value if isinstance(value, list) else [value]))
