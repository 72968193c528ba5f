"""The result of an analysis."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.analysis.learned import Learned
from powerbandit.arrays import Floats
from powerbandit.inference.wald import t_tests
from powerbandit.results import Result, plain
from powerbandit.study.hypotheses import EACH, JOINT, TWO_SIDED

SIDE_WORDS = {
    TWO_SIDED: "two-sided",
    "greater": "one-sided, for a value above 0",
    "less": "one-sided, for a value below 0",
}


@dataclass(frozen=True)
class Rerandomization:
    """How the re-randomization test went. With a `problem` it was not run, and every p-value is Wald's."""

    replays: int
    seed: int | None
    exact: bool
    bounds: str | None = None
    """Words for the bounds that the replays kept."""
    problem: str | None = None
    warnings: tuple[str, ...] = ()
    """Why a test that should be exact is not."""
    approximation: str | None = None
    """Why this analysis can have only an approximate test, whatever the log."""

    @property
    def text(self) -> str:
        if self.problem:
            return f"These are Wald tests, and are not exact: {self.problem}."
        return (
            f"The tests and intervals rest on {self.replays:,} replays of the trial's randomization, with seed "
            f"{self.seed}{'' if self.exact else ', and are not exact here'}. The logged actions give back the logged "
            f"probabilities. The bounds are {self.bounds}. {self.approximation or ''}"
        ).rstrip()


@dataclass(frozen=True, repr=False, eq=False)
class Analysis(Result):
    name: str
    estimator: str
    scale: str
    """What the effects are: "difference", "log relative-risk" or, for a count, "log ratio"."""
    variance: str
    alpha: float
    outcome: str
    better: str | None
    """The study's `outcome.better`: "higher" or "lower". None without a study."""
    moderators: str
    controls: tuple[str, ...]
    participants: int
    rows_read: int
    rows_excluded: int
    """Those of a live trial's export that are left out by its column `excluded`. The counts below are of the rest."""
    rows_available: int
    rows_used: int
    rows_lost: tuple[dict[str, Any], ...]
    """Available rows that were left out, by reason and arm."""
    participants_lost: tuple[str, ...]
    effects: pd.DataFrame
    covariance: Floats
    contrasts: pd.DataFrame
    tests: pd.DataFrame
    """The first is `joint`, the main one. Under the contrast `each`, each treatment's follows."""
    over_time: pd.DataFrame
    """The fitted effect, averaged over the rows at each time, with a pointwise Wald interval."""
    time_name: str
    secondary: tuple["Analysis", ...]
    warnings: tuple[str, ...]
    events: tuple[dict[str, Any], ...] = ()
    """For a live trial's export: its pauses, amendments, exclusions and the like, each with its `text`."""
    rerandomization: Rerandomization | None = None
    """None unless that test was asked for."""
    cluster: str | None = None
    clusters: int | None = None
    """How many values of the column `cluster` gave a usable row."""
    missing_model: str | None = None
    estimand: str | None = None
    """Where the probabilities varied: what that means for the effect that is estimated."""
    learned: Learned | None = None
    """Where the probabilities varied: how they moved."""

    @property
    def serious_warnings(self) -> tuple[str, ...]:
        """Those of `warnings` that say why a test that should be exact is not."""
        return self.rerandomization.warnings if self.rerandomization else ()

    @property
    def joint(self) -> dict[str, Any]:
        """The main test: its `question`, `alternative`, `statistic`, `distribution` and `p_value`.

        By re-randomization it also has `p_value_se`, the Monte Carlo error; `wald_p_value`; `replays` and `seed`.
        """
        return dict(self.tests.iloc[0])

    @property
    def direction(self) -> str:
        """Which sign of effect is a benefit, in a sentence. Empty without a study."""
        sign = "negative" if self.better == "lower" else "positive"
        return f"A {self.better} outcome is better, so a {sign} effect is a benefit." if self.better else ""

    @property
    def interval_note(self) -> str:
        """What the intervals are, if a test is one-sided. Otherwise it is empty."""
        if all((each.tests.alternative == TWO_SIDED).all() for each in (self, *self.secondary)):
            return ""
        return (
            "The estimates' intervals and p-values are two-sided, so an interval can hold 0 where a one-sided test "
            "rejects."
        )

    def headline(self) -> str:
        clusters = f" in {self.clusters:,} clusters ({self.cluster})," if self.clusters else ""
        lines = [
            f"{self.participants:,} participants{clusters} and {self.rows_used:,} decisions; {self.estimator} "
            f"estimator, {self.variance} variance, {self.scale} scale.",
            f"Rows are weighted for missing outcomes, by {self.missing_model}." if self.missing_model else "",
            self.direction,
        ]
        for each in (self, *self.secondary):
            for test in each.tests.itertuples():
                if test.contrast not in (EACH, JOINT):
                    subject = f"{test.question} ({each.name})"
                else:
                    subject = "no effect" if len(self.tests) == 1 and not self.secondary else f"no effect ({test.test})"
                side = "" if test.alternative == TWO_SIDED else f", {SIDE_WORDS[str(test.alternative)]}"
                lines.append(f"Test of {subject}{side}: {_verdict(test)}.")
        lines.append(self.interval_note)
        if self.rerandomization:
            lines.append(self.rerandomization.text)
            others = (each.rerandomization.approximation for each in self.secondary if each.rerandomization)
            lines += [text for text in others if text and text != self.rerandomization.approximation]
        lines += [self.learned.text if self.learned else "", self.estimand or ""]
        lines += [f"During the trial: {event['text']}" for event in self.events]
        return "\n".join(filter(None, lines))

    def tidy(self) -> pd.DataFrame:
        """Effects and then contrasts. A study with secondary analyses adds theirs, and a column that names them."""
        table = pd.concat([self.effects, self.contrasts], ignore_index=True) if len(self.contrasts) else self.effects
        if not self.secondary:
            return table.copy()
        tables = {self.name: table} | {each.name: each.tidy() for each in self.secondary}
        return pd.concat(tables, names=["analysis"]).reset_index(level=0).reset_index(drop=True)

    def to_dict(self) -> dict[str, Any]:
        simple = "name estimator scale better variance alpha participants rows_read rows_available rows_used rows_lost"
        values = {
            key: getattr(self, key)
            for key in [*simple.split(), "rows_excluded", "participants_lost", "controls", "events", "warnings"]
        }
        values |= {key: getattr(self, key).to_dict("records") for key in ("effects", "contrasts", "tests")}
        values |= {"joint": self.joint, "secondary": [each.to_dict() for each in self.secondary]}
        values |= {key: getattr(self, key) for key in ("cluster", "clusters", "missing_model", "estimand")}
        values |= {"learned": self.learned and self.learned.to_dict()}
        return dict(plain(values | ({"rerandomization": asdict(self.rerandomization)} if self.rerandomization else {})))


def _verdict(test: Any) -> str:
    if not hasattr(test, "wald_p_value"):
        return f"{test.distribution} = {test.statistic:.4g}, p = {test.p_value:.4g}"
    return (
        f"p = {test.p_value:.4g} by re-randomization (Monte Carlo error {test.p_value_se:.2g}); "
        f"Wald p = {test.wald_p_value:.4g}"
    )


def estimates_table(terms: Any, estimates: Floats, errors: Floats, df: float, alpha: float) -> pd.DataFrame:
    low, high, p_value = t_tests(estimates, errors, df, alpha)
    columns = {"term": terms, "estimate": estimates, "std_error": errors, "conf_low": low, "conf_high": high}
    return pd.DataFrame(columns | {"df": np.full(len(errors), df), "p_value": p_value})
