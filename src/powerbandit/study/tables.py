"""The tables and keys of a study file, each with the checks that need no other table."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, create_model, model_validator

from powerbandit.errors import suggest
from powerbandit.inference.variances import VARIANCES
from powerbandit.keys import Correlation, Number, Positive, Proportion, Share, Spread
from powerbandit.outcomes.base import Outcome
from powerbandit.outcomes.catalog import OUTCOMES
from powerbandit.policies.catalog import POLICIES
from powerbandit.policies.randomizer import WRAPPERS
from powerbandit.study.expression import Expression
from powerbandit.study.formula import Formula

MAX_DECISIONS = 20_000
MAX_PARTICIPANTS = 1_000_000
MAX_REPLAYS = 1_000_000


def _formula(value: Any) -> str:
    if type(value) is int:  # as from --set analysis.controls=1
        value = str(value)
    if not isinstance(value, str):
        raise ValueError('it must be a formula in quotes, such as "1 + day"')
    return Formula(value).text


def _quantity(value: Any) -> float | str:
    if isinstance(value, str):
        return Expression(value).text
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e100:
        raise ValueError("it must be a finite number, or an expression in quotes")
    return float(value)


def _number_or_column(value: Any) -> float | str:
    if isinstance(value, str) or (isinstance(value, float) and 0 < value < 1):
        return value
    raise ValueError("it must be a column name, or a number between 0 and 1")


def _probabilities(value: Any) -> Any:
    """One treatment's; or several, in a list or by name."""
    if isinstance(value, dict) and value:
        return {name: _number_or_column(each) for name, each in value.items()}
    return list(map(_number_or_column, value)) if isinstance(value, list) and value else _number_or_column(value)


def _time_columns(value: Any) -> Any:
    columns = value if isinstance(value, list) else [value]
    if len(columns) not in (1, 2) or not all(isinstance(each, str) for each in columns):
        raise ValueError('it must be a column name, or two, as in ["date", "clock"] or ["day", "slot"]')
    return value


def _level(value: Any) -> str:
    if type(value) not in (str, int):
        raise ValueError('it must be a level in quotes, such as "none"')
    return str(value)


def _one_of(kind: str, known: Mapping[str, Any]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in known:
            raise ValueError(f"there is no {kind} '{name}'. {suggest(name, known)}")
        return name

    return AfterValidator(check)


def _dotted(value: Any, prefix: str = "") -> dict[str, Any]:
    """A table of dotted keys, however its keys were nested or quoted."""
    if not isinstance(value, dict):
        raise ValueError('it must be a table of study keys, such as { "trial.dropout" = 0.3 }')
    flat: dict[str, Any] = {}
    for key, own in value.items():
        flat |= _dotted(own, f"{prefix}{key}.") if isinstance(own, dict) else {f"{prefix}{key}": own}
    return flat


FormulaText = Annotated[str, PlainValidator(_formula)]
Quantity = Annotated[Any, PlainValidator(_quantity)]
VarianceName = Annotated[str, _one_of("variance", VARIANCES)]
Alternative = Literal["two_sided", "benefit"]
Changes = Annotated[dict[str, Any], PlainValidator(_dotted)]


class StudyTable(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {cls._hint(key)}")
        return data

    @classmethod
    def _hint(cls, key: str) -> str:
        """Where a key that was put in the wrong table belongs, or else the nearest key."""
        homes = [name for name, table in _HOMES.items() if key in table.model_fields]
        return f"It belongs in [{homes[0]}]." if homes else suggest(key, cls.model_fields)

    def given(self) -> set[str]:
        return {key for key in self.model_fields_set if getattr(self, key) is not None}


def _with_keys_of(records: Iterable[Any]) -> type[StudyTable]:
    """A table that has every record's own keys, each optional."""
    keys: Any = {key: (kind | None, None) for record in records for key, kind in record.keys.items()}
    return create_model("OwnKeys", __base__=StudyTable, **keys)


if TYPE_CHECKING:
    _OutcomeKeys = StudyTable
    _PolicyKeys = StudyTable
else:
    _OutcomeKeys, _PolicyKeys = _with_keys_of(OUTCOMES.values()), _with_keys_of(POLICIES.values())


def _check_order(low: float | None, high: float | None, names: str) -> None:
    if low is not None and high is not None and low > high:
        raise ValueError(f"{names} are the wrong way round, as {low:g} is above {high:g}")


class TrialTable(StudyTable):
    participants: int = Field(ge=1)
    days: int = Field(ge=1)
    decisions_per_day: int = Field(default=1, ge=1)
    availability: Quantity | None = None
    dropout: Share = 0.0
    entry_days: int = Field(default=0, ge=0)
    cooldown: int = Field(default=0, ge=0, le=MAX_DECISIONS)
    max_per_day: int | None = Field(default=None, ge=1, le=MAX_DECISIONS)

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        if (decisions := (self.days + self.entry_days) * self.decisions_per_day) > MAX_DECISIONS:
            raise ValueError(f"the trial has {decisions:,} decision times; the limit is {MAX_DECISIONS:,}")
        if self.participants > MAX_PARTICIPANTS:
            raise ValueError(f"the trial has {self.participants:,} participants; the limit is {MAX_PARTICIPANTS:,}")
        return self


class BoundsTable(StudyTable):
    lowest: Proportion | None = None
    highest: Proportion | None = None
    replan_days: int | None = Field(default=None, ge=1, le=MAX_DECISIONS)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _check_order(self.lowest, self.highest, "lowest and highest")
        return self


class EffectTable(StudyTable):
    moderators: FormulaText | None = None
    coefficients: list[Number] | None = None
    shape: Literal["constant", "linear", "quadratic"] | None = None
    mean: Number | None = None
    initial: Number | None = None
    peak_day: Positive | None = None
    between_sd: Spread = 0.0
    scale: Literal["difference", "log_ratio"] = "difference"
    cost: Quantity = 0.0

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


class ArmTable(StudyTable):
    coefficients: list[Number] | None = None
    """Only a study with a pilot may leave them out."""


class OutcomeTable(_OutcomeKeys):
    type: Annotated[str, _one_of("outcome type", OUTCOMES)] = "continuous"
    better: Literal["higher", "lower"] = "higher"
    baseline: Quantity | None = None
    baseline_sd: Spread = 0.0
    sd: Quantity | None = None
    autocorrelation: Correlation | None = None
    missing: Quantity | None = None
    delay: int = Field(default=0, ge=0)
    min: Number | None = None
    max: Number | None = None

    def distribution(self) -> Outcome:
        """The type's record, with its own keys."""
        return OUTCOMES[self.type](
            **{key: getattr(self, key) for key in self.given() & _OutcomeKeys.model_fields.keys()}
        )

    @classmethod
    def _hint(cls, key: str) -> str:
        if key == "between_sd":
            return "For baselines that differ between people write baseline_sd. For effects that do, effect.between_sd."
        return super()._hint(key)

    @model_validator(mode="after")
    def _own_keys(self) -> Self:
        kind = OUTCOMES[self.type]
        for key in sorted(self.given() & _OutcomeKeys.model_fields.keys() - kind.keys.keys()):
            takers = " or ".join(name for name, other in OUTCOMES.items() if key in other.keys)
            raise ValueError(f'a {self.type} outcome has no {key}; that needs type = "{takers}"')
        if self.sd is not None and not kind.has_sd:
            raise ValueError(f"a {self.type} outcome's sd follows from its baseline; remove outcome.sd")
        _check_order(self.min, self.max, "min and max")
        self.distribution()
        return self


class ContextTable(StudyTable):
    distribution: Literal["normal", "bernoulli", "categorical"]
    mean: Number = 0.0
    sd: Positive = 1.0
    p: Proportion = 0.5
    levels: list[str] | None = Field(default=None, min_length=2, max_length=100)
    probabilities: list[Proportion] | None = None
    per: Literal["decision", "participant"] = "decision"
    autocorrelation: Correlation = 0.0
    min: Number | None = None
    max: Number | None = None

    @model_validator(mode="after")
    def _parameters(self) -> Self:
        own = {"normal": {"mean", "sd"}, "bernoulli": {"p"}, "categorical": {"levels", "probabilities"}}
        shared = {"distribution", "per", "autocorrelation", *(() if self.levels else ("min", "max"))}
        _check_order(self.min, self.max, "min and max")
        if self.autocorrelation and self.per == "participant":
            raise ValueError("a context that is drawn once for each participant has no autocorrelation")
        if foreign := self.given() - own[self.distribution] - shared:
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


class HabituationTable(StudyTable):
    levels: int = Field(default=3, ge=2, le=10)
    rise: float = Field(default=0.5, ge=0, le=1)
    recovery: float = Field(default=0.5, ge=0, le=1)


class PilotTable(StudyTable):
    file: str
    id: str = "participant"
    time: Annotated[Any, PlainValidator(_time_columns)] = "decision"
    timezone: str | None = None
    day: str | None = None
    outcome: str = "outcome"
    action: str = "action"
    untreated: Annotated[str, PlainValidator(_level)] | None = None
    available: str | None = None
    prob: Annotated[Any, PlainValidator(_probabilities)] = "prob"
    prob_of_action: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class AnalysisTable(StudyTable):
    moderators: FormulaText | None = None
    controls: FormulaText = "1"
    estimator: Literal["centered", "emee"] = "centered"
    test: Literal["wald", "rerandomization"] = "wald"
    replays: int = Field(default=9999, ge=1, le=MAX_REPLAYS)
    variance: VarianceName = "cluster"
    alpha: float = Field(default=0.05, ge=1e-6, le=0.5)
    power: float = Field(default=0.8, gt=0.5, le=0.999)
    contrast: str = "each"
    alternative: Alternative = "two_sided"
    missing_model: FormulaText | None = None

    @property
    def exact(self) -> bool:
        """Whether the test is by re-randomization."""
        return self.test == "rerandomization"


class SecondaryTable(StudyTable):
    """What is left out is as in the primary analysis."""

    moderators: FormulaText | None = None
    terms: list[str] | None = Field(default=None, min_length=1)
    controls: FormulaText | None = None
    variance: VarianceName | None = None
    alpha: float | None = Field(default=None, ge=1e-6, le=0.5)
    power: float | None = Field(default=None, gt=0.5, le=0.999)
    contrast: str | None = None
    alternative: Alternative | None = None
    missing_model: FormulaText | None = None


class Scenario(StudyTable):
    """How the truth differs from the plan. Each scale or extra is a number or an expression."""

    effect_scale: Quantity | None = None
    extra_effect: Quantity | None = None
    noise_scale: Quantity | None = None
    extra_baseline: Quantity | None = None
    between_sd: Spread | None = None
    set: Changes | None = None
    """Study keys whose true value is not the planned one."""


class PolicyTable(_PolicyKeys):
    name: Annotated[str, _one_of("policy", POLICIES)] = "pooled_thompson"
    wrapper: Annotated[str, _one_of("wrapper", WRAPPERS)] = "clip"
    moderators: FormulaText | None = None
    controls: FormulaText | None = None
    update_days: int | None = Field(default=None, ge=1, le=MAX_DECISIONS)
    warm_up_days: int = Field(default=0, ge=0, le=MAX_DECISIONS)

    def parameters(self) -> dict[str, Any]:
        """The keys that were given for the policy itself."""
        return {key: getattr(self, key) for key in sorted(self.given() & _PolicyKeys.model_fields.keys())}

    @model_validator(mode="after")
    def _own_parameters(self) -> Self:
        policy = POLICIES[self.name]
        if foreign := self.parameters().keys() - policy.keys.keys():
            raise ValueError(
                f"{self.name} has no parameter '{min(foreign)}'; it takes {', '.join(policy.keys) or 'none'}"
            )
        policy.check(self.parameters())
        return self


_HOMES: dict[str, type[StudyTable]] = {
    "trial": TrialTable,
    "bounds": BoundsTable,
    "effect": EffectTable,
    "outcome": OutcomeTable,
    "analysis": AnalysisTable,
    "policy": PolicyTable,
}
