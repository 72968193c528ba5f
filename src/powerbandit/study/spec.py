"""A whole study, and the checks between its tables that need no data."""

from typing import Any, Self

from pydantic import Field, model_validator

from powerbandit.data.arms import probability_columns as probability_columns
from powerbandit.inference.estimators import ESTIMATORS
from powerbandit.outcomes.catalog import OUTCOMES
from powerbandit.study.tables import (
    AnalysisTable,
    ArmTable,
    BoundsTable,
    ContextTable,
    EffectTable,
    HabituationTable,
    OutcomeTable,
    PilotTable,
    PolicyTable,
    Scenario,
    SecondaryTable,
    StudyTable,
    TrialTable,
)

FORMAT = 3
"""The newest format. A file that states none has format 1."""
RECOMMENDED = {"policy": {"name": "hierarchical_thompson"}, "analysis": {"test": "rerandomization"}}
"""The defaults from format 3 on. Those of the tables themselves are the earlier formats'."""
LOG_COLUMNS = ("participant", "decision", "day", "available", "prob", "action", "outcome")
RESERVED = (
    *LOG_COLUMNS,
    "habituation",
    "hidden",
    "pi",
    "TRUE",
    "FALSE",
    "fallback",
    "decided_at",
    "revisions",
    "other_context",
)


class Study(StudyTable):
    """A validated study. Get one from `load_study`."""

    format: int = 1
    trial: TrialTable
    bounds: BoundsTable = BoundsTable()
    effect: EffectTable
    arm: dict[str, ArmTable] = Field(default_factory=dict, max_length=8)
    outcome: OutcomeTable = OutcomeTable()
    context: dict[str, ContextTable] = Field(default_factory=dict, max_length=100)
    habituation: HabituationTable | None = None
    pilot: PilotTable | None = None
    analysis: AnalysisTable = AnalysisTable()
    secondary: dict[str, SecondaryTable] = Field(default_factory=dict, max_length=10)
    scenario: dict[str, Scenario] = Field(default_factory=dict, max_length=20)
    policy: PolicyTable = PolicyTable()

    def to_dict(self) -> dict[str, Any]:
        """The keys that were given, as plain data that `load_study` reads back."""
        return self.model_dump(exclude_unset=True, exclude_none=True)

    @model_validator(mode="before")
    @classmethod
    def _with_recommended(cls, tables: Any) -> Any:
        if not (isinstance(tables, dict) and type(tables.get("format")) is int and tables["format"] >= 3):
            return tables
        given = {name: tables.get(name, {}) for name in RECOMMENDED}
        return tables | {name: RECOMMENDED[name] | keys for name, keys in given.items() if isinstance(keys, dict)}

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        effect, outcome, kind = self.effect, self.outcome, OUTCOMES[self.outcome.type]
        if self.arm and (effect.coefficients or effect.shape):
            raise ValueError("with [arm.NAME] tables, [effect] holds the moderators, and each arm its coefficients")
        if len(self.arm) == 1:
            raise ValueError("give two or more [arm.NAME] tables, or put the one treatment's coefficients in [effect]")
        if self.arm and self.habituation:
            raise ValueError("[habituation] needs a single treatment; remove it or the [arm.NAME] tables")
        if self.pilot is None:
            if not (self.arm or effect.shape or effect.coefficients):
                raise ValueError("[effect] needs coefficients, or a shape, or a [pilot] to estimate them from")
            for name in (name for name, arm in self.arm.items() if arm.coefficients is None):
                raise ValueError(f"[arm.{name}] needs coefficients, or a [pilot] to estimate them from")
            if kind.has_sd and outcome.sd is None:
                raise ValueError("outcome.sd is missing; give it, or a [pilot] to estimate it from")
            if not kind.has_sd and outcome.baseline is None:
                raise ValueError(f"a {kind.name} outcome needs outcome.baseline, {kind.mean_words} without treatment")
            if self.policy.parameters().get("prior") == "pilot":
                raise ValueError('policy.prior = "pilot" needs a [pilot] table')
        if outcome.delay >= self.trial.days * self.trial.decisions_per_day:
            raise ValueError("outcome.delay counts decisions, and must be shorter than the trial")
        for name in self.context:
            if name in RESERVED or name.startswith(("prob_", "lag(", "(")) or name != name.strip() or not name:
                raise ValueError(f"'{name}' cannot name a context, as the log or a formula needs it; choose another")
        if "primary" in self.secondary or {"control", "all arms"} & self.arm.keys():
            raise ValueError("'primary' cannot name a secondary analysis, nor 'control' an arm; choose another name")
        return self

    @model_validator(mode="after")
    def _test_fits(self) -> Self:
        analysis, estimator = self.analysis, ESTIMATORS[self.analysis.estimator]
        if self.outcome.distribution().range[0] < 0:
            if self.effect.scale != "difference":
                raise ValueError("an effect on the ratio scale needs a binary outcome or a count; set outcome.type")
            if not estimator.scale.additive:
                raise ValueError(f"the {estimator.name} estimator needs {estimator.scale.needs}; set outcome.type")
        alpha = min([analysis.alpha, *(table.alpha for table in self.secondary.values() if table.alpha)])
        if analysis.exact and (analysis.replays + 1) * alpha < 1 - 1e-9:
            raise ValueError(f"with {analysis.replays} replays no p-value can be as small as {alpha:g}; give more")
        if self.policy.warm_up_days >= self.trial.days:
            raise ValueError("policy.warm_up_days leaves no day to personalize; make it shorter than the trial")
        if (self.bounds.lowest or 0) * max(len(self.arm), 1) > (self.bounds.highest or 1 - 1e-9):
            raise ValueError("bounds.lowest is for each treatment, and together they leave control too little")
        return self


def bound_columns(arms: int) -> list[str]:
    return ["pi_min", "pi_max"] if arms == 2 else [f"floor_{arm}" for arm in range(arms)]
