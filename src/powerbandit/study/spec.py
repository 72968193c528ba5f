"""The tables and keys of a study file, and the checks that need no data."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from powerbandit.errors import suggest
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula

FORMAT = 1
MAX_DECISIONS = 20_000
MAX_PARTICIPANTS = 1_000_000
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

POLICY_PARAMETERS = {
    "fixed": ("prob",),
    "oracle": (),
    "acts": ("sigma",),
    "bose": ("eta",),
    "linucb": ("eta",),
    "oful": ("confidence", "radius_scale"),
    "thompson": ("temperature", "prior_scale", "prior", "prior_mean", "prior_sd"),
    "pooled_thompson": ("temperature", "prior_scale", "prior", "prior_mean", "prior_sd"),
    "ucbvi": ("discount", "bonus"),
}


def _formula(value: Any) -> str:
    if type(value) is int:  # as from --set analysis.controls=1
        value = str(value)
    if not isinstance(value, str):
        raise ValueError('it must be a formula in quotes, such as "1 + day"')
    return Formula(value).text


def _quantity(value: Any) -> float | str:
    if isinstance(value, str):
        return Expression(value).text
    if type(value) not in (int, float) or not abs(value) < 1e100:
        raise ValueError("it must be a finite number, or an expression in quotes")
    return float(value)


def _number_or_column(value: Any) -> float | str:
    if isinstance(value, str) or (isinstance(value, float) and 0 < value < 1):
        return value
    raise ValueError("it must be a column name, or a number between 0 and 1")


FormulaText = Annotated[str, PlainValidator(_formula)]
Quantity = Annotated[Any, PlainValidator(_quantity)]
Number = Annotated[float, Field(gt=-1e100, lt=1e100)]
Positive = Annotated[float, Field(gt=0, lt=1e100)]
Spread = Annotated[float, Field(ge=0, lt=1e100)]
Proportion = Annotated[float, Field(gt=0, lt=1)]
VarianceName = Literal["cluster", "martingale", "asymptotic"]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {_home_of(key) or suggest(key, cls.model_fields)}")
        return data

    def given(self) -> set[str]:
        return {key for key in self.model_fields_set if getattr(self, key) is not None}


class TrialTable(Table):
    participants: int = Field(ge=1)
    days: int = Field(ge=1)
    decisions_per_day: int = Field(default=1, ge=1)
    availability: Quantity | None = None
    dropout: float = Field(default=0.0, ge=0, lt=1)
    entry_days: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if (decisions := (self.days + self.entry_days) * self.decisions_per_day) > MAX_DECISIONS:
            raise ValueError(f"the trial has {decisions:,} decision times; the limit is {MAX_DECISIONS:,}")
        if self.participants > MAX_PARTICIPANTS:
            raise ValueError(f"the trial has {self.participants:,} participants; the limit is {MAX_PARTICIPANTS:,}")
        return self


class EffectTable(Table):
    moderators: FormulaText | None = None
    coefficients: list[Number] | None = None
    shape: Literal["constant", "linear", "quadratic"] | None = None
    mean: Number | None = None
    initial: Number | None = None
    peak_day: Positive | None = None
    between_sd: Spread = 0.0

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = self.given()
        if given & {"moderators", "coefficients"} and given & {"shape", "mean", "initial", "peak_day"}:
            raise ValueError("give either moderators and coefficients, or a shape with its mean, but not both")
        if self.shape is None and given & {"mean", "initial", "peak_day"}:
            raise ValueError("mean, initial and peak_day need a shape: constant, linear or quadratic")
        needs = {"constant": ["mean"], "linear": ["mean", "initial"], "quadratic": ["mean", "initial", "peak_day"]}
        if self.shape and (absent := [key for key in needs[self.shape] if key not in given]):
            raise ValueError(f"a {self.shape} shape needs {' and '.join(absent)}")
        return self


class ArmTable(Table):
    coefficients: list[Number]


class OutcomeTable(Table):
    type: Literal["continuous", "binary"] = "continuous"
    baseline: Quantity | None = None
    sd: Quantity | None = None
    autocorrelation: float | None = Field(default=None, gt=-1, lt=1)
    missing: Quantity | None = None
    delay: int = Field(default=0, ge=0)


class ContextTable(Table):
    distribution: Literal["normal", "bernoulli", "categorical"]
    mean: Number = 0.0
    sd: Positive = 1.0
    p: Proportion = 0.5
    levels: list[str] | None = Field(default=None, min_length=2, max_length=100)
    probabilities: list[Proportion] | None = None
    per: Literal["decision", "participant"] = "decision"

    @model_validator(mode="after")
    def _parameters(self) -> Self:
        own = {"normal": {"mean", "sd"}, "bernoulli": {"p"}, "categorical": {"levels", "probabilities"}}
        if foreign := self.given() - own[self.distribution] - {"distribution", "per"}:
            takes = " and ".join(sorted(own[self.distribution]))
            raise ValueError(f"a {self.distribution} distribution takes {takes}, not {min(foreign)}")
        if self.distribution == "categorical":
            if self.levels is None or len(set(self.levels)) < len(self.levels):
                raise ValueError('a categorical distribution needs distinct levels, such as ["home", "work"]')
            if any(not level or level != level.strip() for level in self.levels):
                raise ValueError("a level cannot be empty, or start or end with a space")
            chances = self.probabilities
            if chances is not None and (len(chances) != len(self.levels) or abs(sum(chances) - 1) > 1e-6):
                raise ValueError(f"give {len(self.levels)} probabilities, one for each level, that sum to 1")
        return self


class HabituationTable(Table):
    levels: int = Field(default=3, ge=2, le=10)
    rise: float = Field(default=0.5, ge=0, le=1)
    recovery: float = Field(default=0.5, ge=0, le=1)


class PilotTable(Table):
    file: str
    id: str = "participant"
    time: str = "decision"
    day: str | None = None
    outcome: str = "outcome"
    action: str = "action"
    available: str | None = None
    prob: Annotated[Any, PlainValidator(_number_or_column)] = "prob"
    prob_of_action: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class AnalysisTable(Table):
    controls: FormulaText = "1"
    variance: VarianceName = "cluster"
    alpha: float = Field(default=0.05, ge=1e-6, le=0.5)
    power: float = Field(default=0.8, gt=0.5, le=0.999)


class SecondaryTable(Table):
    """What is left out is as in the primary analysis."""

    moderators: FormulaText | None = None
    terms: list[str] | None = Field(default=None, min_length=1)
    controls: FormulaText | None = None
    variance: VarianceName | None = None
    alpha: float | None = Field(default=None, ge=1e-6, le=0.5)
    power: float | None = Field(default=None, gt=0.5, le=0.999)


class Scenario(Table):
    """How the truth differs from the plan. Each scale or extra is a number or an expression."""

    effect_scale: Quantity | None = None
    extra_effect: Quantity | None = None
    noise_scale: Quantity | None = None
    extra_baseline: Quantity | None = None
    between_sd: Spread | None = None


class PolicyTable(Table):
    name: str = "pooled_thompson"
    wrapper: Literal["clip", "drop", "flip", "none"] = "clip"
    prob: Proportion | None = None
    sigma: Positive | None = None
    eta: Spread | None = None
    confidence: Proportion | None = None
    radius_scale: Spread | None = None
    temperature: Positive | None = None
    prior_scale: Positive | None = None
    prior: Literal["neutral", "pilot"] | None = None
    prior_mean: list[Number] | None = None
    prior_sd: list[Positive] | None = None
    discount: float | None = Field(default=None, ge=0, lt=1)
    bonus: Spread | None = None

    def parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in sorted(self.given() - {"name", "wrapper"})}

    @model_validator(mode="after")
    def _own_parameters(self) -> Self:
        if self.name not in POLICY_PARAMETERS:
            raise ValueError(f"there is no policy '{self.name}'. {suggest(self.name, POLICY_PARAMETERS)}")
        own = POLICY_PARAMETERS[self.name]
        if foreign := set(self.parameters()) - set(own):
            raise ValueError(f"{self.name} has no parameter '{min(foreign)}'; it takes {', '.join(own) or 'none'}")
        if self.prior == "pilot" and (self.prior_mean or self.prior_sd):
            raise ValueError('give either prior = "pilot", or prior_mean and prior_sd, but not both')
        return self


class Study(Table):
    """A validated study. Get one from `load_study`."""

    format: int = FORMAT
    trial: TrialTable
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

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        effect, outcome = self.effect, self.outcome
        if self.arm and (effect.coefficients or effect.shape):
            raise ValueError("with [arm.NAME] tables, [effect] holds the moderators, and each arm its coefficients")
        if len(self.arm) == 1:
            raise ValueError("give two or more [arm.NAME] tables, or put the one treatment's coefficients in [effect]")
        if self.arm and self.habituation:
            raise ValueError("[habituation] needs a single treatment; remove it or the [arm.NAME] tables")
        if self.policy.name == "ucbvi" and self.arm:
            raise ValueError("the ucbvi policy needs a single treatment")
        if self.pilot is None:
            if not (self.arm or effect.shape or effect.coefficients):
                raise ValueError("[effect] needs coefficients, or a shape, or a [pilot] to estimate them from")
            if outcome.type == "continuous" and outcome.sd is None:
                raise ValueError("outcome.sd is missing; give it, or a [pilot] to estimate it from")
            if outcome.type == "binary" and outcome.baseline is None:
                raise ValueError("a binary outcome needs outcome.baseline, its probability without treatment")
            if self.policy.prior == "pilot":
                raise ValueError('policy.prior = "pilot" needs a [pilot] table')
        if outcome.type == "binary" and outcome.sd is not None:
            raise ValueError("a binary outcome's sd follows from its baseline; remove outcome.sd")
        if outcome.delay >= self.trial.days * self.trial.decisions_per_day:
            raise ValueError("outcome.delay counts decisions, and must be shorter than the trial")
        for name in self.context:
            if name in RESERVED or name.startswith(("prob_", "lag(", "(")) or name != name.strip() or not name:
                raise ValueError(f"'{name}' cannot name a context, as the log or a formula needs it; choose another")
        if "primary" in self.secondary or {"control", "all arms"} & self.arm.keys():
            raise ValueError("'primary' cannot name a secondary analysis, nor 'control' an arm; choose another name")
        return self


def _home_of(key: str) -> str:
    """Where a key that was put in the wrong table belongs."""
    tables: dict[str, type[Table]] = {
        "trial": TrialTable,
        "effect": EffectTable,
        "outcome": OutcomeTable,
        "analysis": AnalysisTable,
    }
    homes = [name for name, table in tables.items() if key in table.model_fields]
    return f"It belongs in [{homes[0]}]." if homes else ""


def probability_columns(arms: int) -> list[str]:
    """A log's columns for P(action = 1), P(action = 2), …"""
    return ["prob", *(f"prob_{arm}" for arm in range(2, arms))]
