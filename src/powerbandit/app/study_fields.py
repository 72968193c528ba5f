"""Every key of a study file, as a question for a trialist. The pilot's keys are in `log_fields`."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from powerbandit import load_study
from powerbandit.app.fields import Condition, Field, Group, Section, Tables, always, lookup
from powerbandit.app.kinds import CHANCE, CHANGES, FORMULA, NUMBER, NUMBERS, QUANTITY, SHARE, WHOLE, WORDS
from powerbandit.app.menus import menu_with, written
from powerbandit.app.policy_fields import policy_fields

FORMAT = 3
BLANK = {"format": FORMAT, "trial": {}, "effect": {"shape": "constant"}}
AS_PRIMARY = {"": "As in the primary analysis"}
PILOTS = "0, or the pilot's"
VARIANCES = {
    "cluster": "By participant, corrected for few of them",
    "martingale": "By decision, if the effect model is exact",
    "asymptotic": "By participant, uncorrected",
}
TESTS = {"rerandomization": "Re-randomization: exact, but slower", "wald": "Wald: the usual regression test"}
ALTERNATIVES = {"two_sided": "Two-sided: benefit or harm", "benefit": "One-sided: benefit only"}
CONTRASTS = {"each": "Each treatment against none", "joint": "All treatments together: does any work?"}
MISSING_MODEL = "A formula, as in 1 + action + day. Recorded outcomes are weighted to stand for those that are missing."


def _when(key: str, *values: Any) -> Condition:
    """That a key of the field's own table has one of these values. None stands for its default."""
    return lambda tables, table: table.get(key) in values


def _no_pilot(tables: Tables, table: Tables) -> bool:
    return "pilot" not in tables


def _one_treatment(tables: Tables, table: Tables) -> bool:
    return not tables.get("arm")


def _by_coefficients(tables: Tables, table: Tables) -> bool:
    return "shape" not in table and not tables.get("arm")


def _not_continuous(tables: Tables, table: Tables) -> bool:
    return lookup(tables, "outcome", "type") in ("binary", "count")


def _range(prefix: str, applies: Condition) -> tuple[Field, Field]:
    return (
        Field(f"{prefix}min", "Lowest plausible value", NUMBER, default="any", applies=applies, rare=True),
        Field(f"{prefix}max", "Highest plausible value", NUMBER, default="any", applies=applies, rare=True),
    )


def _contrast(key: str, label: str, choices: Mapping[str, str], default: str = "") -> tuple[Field, ...]:
    menu = Field(key, label, default=default, choices=choices, applies=lambda tables, table: bool(tables.get("arm")))
    hint = "By the arms' names: a - b compares two, and (a + b) / 2 compares their average with no treatment."
    return menu_with(menu, written(menu, "A comparison that I write", "That comparison", hint))


_continuous, _count = _when("type", None, "continuous"), _when("type", "count")
_normal, _categorical = _when("distribution", "normal"), _when("distribution", "categorical")

# fmt: off
TRIAL = Section("The trial", more="Dropout, entry and rationing", fields=(
    Field("trial.participants", "Participants", WHOLE, needed=always),
    Field("trial.days", "Days for each", WHOLE, needed=always),
    Field("trial.decisions_per_day", "Decisions a day", WHOLE, default="1"),
    Field("trial.availability", "Availability", CHANCE, default="1, or the pilot's",
          hint="The chance that a participant can be randomized at a decision, as in 0.7 or 0.9 - 0.005 * day."),
    Field("trial.dropout", "Share who drop out", SHARE, "By the last day.", "0", rare=True),
    Field("trial.entry_days", "Days of enrolment", WHOLE, "Entry is spread evenly.", "0", rare=True),
    Field("trial.cooldown", "Rest after a treatment", WHOLE, "In decisions.", "0", rare=True),
    Field("trial.max_per_day", "Most treatments a day", WHOLE, default="no limit", rare=True),
))

OUTCOME = Section("The proximal outcome", more="Correlation, delay and missing", fields=(
    Field("outcome.type", "Kind of outcome", default="continuous",
          choices={"continuous": "Continuous", "binary": "Yes or no", "count": "Count or score"}),
    Field("outcome.better", "Better values are", default="higher", choices={"higher": "Higher", "lower": "Lower"}),
    Field("outcome.baseline", "Mean without treatment", QUANTITY, default=PILOTS,
          hint="A number, or an expression such as 5 - 0.01 * day. For yes or no, it is a probability.",
          needed=lambda tables, table: _no_pilot(tables, table) and _not_continuous(tables, table)),
    Field("outcome.sd", "Standard deviation", QUANTITY, "Of one outcome around that mean.", applies=_continuous,
          needed=_no_pilot),
    Field("outcome.out_of", "Highest score", WHOLE, "Blank for an open count.", applies=_count),
    Field("outcome.dispersion", "Overdispersion", NUMBER, "Variance is μ + this × μ².", PILOTS, applies=_count),
    Field("outcome.zeros", "Share of extra zeros", SHARE, default=PILOTS, applies=_count),
    Field("outcome.autocorrelation", "Serial correlation", NUMBER, "From one decision to the next.", PILOTS, rare=True),
    Field("outcome.delay", "Delay", WHOLE, "Decisions until it is known.", "0", rare=True),
    Field("outcome.missing", "Chance that an outcome is never recorded", CHANCE, default=PILOTS, rare=True,
          hint="It may depend on the treatment, as in 0.3 - 0.1 * action."),
    Field("outcome.baseline_sd", "SD between participants", NUMBER, "Of their own means.", "0", rare=True),
    Field("outcome.skew", "Skewness", NUMBER, default="0", applies=_continuous, rare=True),
    *_range("outcome.", always),
))

EFFECT = Section("The effect to detect", more="Personal effects and burden", fields=(
    Field("effect.shape", "Shape of the effect", applies=_one_treatment, choices={
        "constant": "Constant over the trial",
        "linear": "Rising or falling steadily",
        "quadratic": "Rising to a peak, then falling",
        "": "Set by moderators and coefficients",
    }),
    Field("effect.scale", "Scale of the effect", default="difference", applies=_not_continuous,
          choices={"difference": "A difference", "log_ratio": "The log of a risk or rate ratio"}),
    Field("effect.mean", "Average effect", NUMBER, "Treated minus untreated, or the log ratio.", needed=always,
          applies=_when("shape", "constant", "linear", "quadratic")),
    Field("effect.initial", "Effect on the first day", NUMBER, needed=always,
          applies=_when("shape", "linear", "quadratic")),
    Field("effect.peak_day", "Day of the peak", NUMBER, "Counted from 1.", needed=always,
          applies=_when("shape", "quadratic")),
    Field("effect.moderators", "What the effect depends on", FORMULA, default="1", applies=_when("shape", None),
          hint="The moderators, as an R formula such as 1 + day + stress. Days count from 0."),
    Field("effect.coefficients", "Coefficients", NUMBERS, applies=_by_coefficients, needed=_no_pilot,
          hint="One for each term, as in 0.25, -0.005. Leave them blank to take a pilot's."),
    Field("effect.between_sd", "SD of personal effects", NUMBER, default="0", rare=True),
    Field("effect.cost", "Burden of one treatment", QUANTITY, default="0", rare=True,
          hint="In the outcome's units. The learner aims to treat only where the effect is worth it."),
))

CONTEXTS = Section("Context at each decision", groups=(
    Group("context", "context", "What is known beforehand, such as stress. A pilot brings its own.",
          start=(("distribution", "normal"),), fields=(
        Field("distribution", "Kind of context", needed=always,
              choices={"normal": "Continuous", "bernoulli": "Yes or no", "categorical": "Categories"}),
        Field("per", "It changes", default="decision", choices={"decision": "Each decision", "participant": "Never"}),
        Field("mean", "Its mean", NUMBER, default="0", applies=_normal),
        Field("sd", "Its SD", NUMBER, default="1", applies=_normal),
        Field("p", "Chance of yes", SHARE, default="0.5", applies=_when("distribution", "bernoulli")),
        Field("levels", "Categories", WORDS, "With commas between. The first is the reference.", applies=_categorical,
              needed=always),
        Field("probabilities", "Their probabilities", NUMBERS, default="equal", applies=_categorical),
        Field("autocorrelation", "Its serial correlation", NUMBER, default="0", rare=True,
              applies=_when("per", None, "decision")),
        *_range("", _when("distribution", "normal", "bernoulli")),
    )),
))


def _analysis(default_test: str) -> Section:
    return Section("The primary analysis", more="Direction, missing outcomes and variance", fields=(
        Field("analysis.power", "Power wanted", SHARE, default="0.8"),
        Field("analysis.alpha", "Significance level", SHARE, default="0.05"),
        Field("analysis.moderators", "What the test is about", FORMULA, default="all that the effect depends on",
              hint="Write 1 to test the average effect, as most trials do."),
        *_contrast("analysis.contrast", "What is compared", CONTRASTS, "each"),
        Field("analysis.controls", "What predicts the outcome", FORMULA, default="1",
              hint="The controls, as in 1 + day + lag(outcome). Good ones remove noise, and so widen the bounds."),
        Field("analysis.test", "Test", default=default_test, choices=TESTS),
        Field("analysis.alternative", "Direction of the test", default="two_sided", choices=ALTERNATIVES, rare=True,
              hint="A one-sided test is of one term, and looks toward the better values."),
        Field("analysis.missing_model", "What decides whether an outcome is recorded", FORMULA, MISSING_MODEL,
              "nothing", rare=True),
        Field("analysis.estimator", "Estimator", default="centered", rare=True,
              choices={"centered": "Centred least squares, for a difference", "emee": "EMEE, for a ratio"}),
        Field("analysis.variance", "Variance", default="cluster", choices=VARIANCES, rare=True),
        Field("analysis.replays", "Replays in the test", WHOLE, default="9999", rare=True,
              applies=lambda tables, table: table.get("test", default_test) != "wald"),
    ))


LIMITS = Section("Limits from ethics or burden", more="Review during the trial", fields=(
    Field("bounds.lowest", "Lowest chance", SHARE, "Of treatment.", default="no limit"),
    Field("bounds.highest", "Highest chance", SHARE, "Of treatment.", default="no limit"),
    Field("bounds.replan_days", "Days between reviews", WHOLE, "Each solves the bounds again.", "never", rare=True),
))


def _learner(default_policy: str) -> Section:
    return Section("The learner that personalizes", more="Updates, inputs and tuning", fields=(
        *policy_fields(default_policy),
        Field("policy.update_days", "Days between updates", WHOLE, default="at once", rare=True),
        Field("policy.warm_up_days", "First days at even odds", WHOLE, default="0", rare=True),
        Field("policy.moderators", "What it personalizes on", FORMULA, default="the effect's moderators", rare=True),
        Field("policy.controls", "What it adjusts for", FORMULA, default="the analysis's controls", rare=True),
        Field("policy.wrapper", "How it is kept within the bounds", default="clip", rare=True, choices={
            "clip": "Clip its probability",
            "flip": "Sometimes flip its action",
            "drop": "Clip, and drop the data it would not have seen",
            "none": "Not at all, which cannot be planned",
        }),
    ))


EXTENSIONS = Section("More arms, tests and what-ifs", folded=True, groups=(
    Group("arm", "treatment arm", "Add two or more. The primary analysis then asks what is compared.", fields=(
        Field("coefficients", "Its coefficients", NUMBERS, "One for each term of the effect.", needed=_no_pilot),
    )),
    Group("secondary", "secondary analysis", "The bounds keep its power too. Blanks are as in the primary.", fields=(
        Field("moderators", "Its moderators", FORMULA),
        Field("terms", "Terms to test", WORDS, default="all"),
        *_contrast("contrast", "What it compares", AS_PRIMARY | CONTRASTS),
        Field("controls", "Its controls", FORMULA, rare=True),
        Field("alternative", "Its direction", choices=AS_PRIMARY | ALTERNATIVES, rare=True),
        Field("missing_model", "Its model of what is recorded", FORMULA, rare=True),
        Field("power", "Its power", SHARE, rare=True),
        Field("alpha", "Its significance level", SHARE, rare=True),
        Field("variance", "Its variance", choices=AS_PRIMARY | VARIANCES, rare=True),
    )),
    Group("scenario", "scenario", "A way in which the truth may differ. The report shows what it would do.", fields=(
        Field("effect_scale", "Multiply the effect by", QUANTITY, default="1"),
        Field("noise_scale", "Multiply the noise by", QUANTITY, default="1"),
        Field("extra_effect", "Add to the effect", QUANTITY, default="0", rare=True),
        Field("extra_baseline", "Add to the untreated mean", QUANTITY, default="0", rare=True),
        Field("between_sd", "True SD of personal effects", NUMBER, rare=True),
        Field("set", "Keys that are truly different", CHANGES, "One a line, as in trial.dropout = 0.3.", rare=True),
    )),
    Group("habituation", "habituation", "A state that treatment raises and rest lowers, for formulas to use.",
          named=False, start=(("levels", 3),), fields=(
        Field("levels", "Levels", WHOLE, default="3"),
        Field("rise", "Chance of a rise", SHARE, "After a treatment.", "0.5"),
        Field("recovery", "Chance of a fall", SHARE, "After none.", "0.5"),
    )),
))
# fmt: on


@cache
def _sections(format: int) -> tuple[Section, ...]:
    least = {"trial": {"participants": 10, "days": 10}, "effect": {"coefficients": [1]}, "outcome": {"sd": 1}}
    defaults = load_study({"format": format, **least})
    analysis, learner = _analysis(defaults.analysis.test), _learner(defaults.policy.name)
    return TRIAL, OUTCOME, EFFECT, CONTEXTS, analysis, LIMITS, learner, EXTENSIONS


def study_sections(tables: Tables) -> tuple[Section, ...]:
    """The form, with the defaults of the study's format. An unknown format is refused when the study is checked."""
    stated = tables.get("format", 1)
    return _sections(stated if type(stated) is int and 1 <= stated <= FORMAT else FORMAT)


STUDY = study_sections(BLANK)
