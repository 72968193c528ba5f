"""The result of simulating one scenario."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerbandit.arrays import Floats
from powerbandit.inference.rerandomization import Pivot
from powerbandit.results import Result, plain
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.returns import CLIPPED_REGRET, GAIN, PRESENT, RANDOMIZED, REGRET, RETURN, TREATED
from powerbandit.simulation.verdicts import conclude
from powerbandit.simulation.yardsticks import Comparison, planned_size
from powerbandit.study.model import Model

MEASURES = (
    "average_return",
    "regret",
    "clipped_regret",
    "benefit_share",
    "coverage",
    "mean_probability",
    "treatments_per_day",
    "benefit_per_decision",
    "oracle_benefit_per_decision",
)
BARELY = 0.2
"""The oracle barely beats even odds if it adds less than this share of the planned effect for each treatment that
even odds give."""
NEGLIGIBLE = 0.005
"""A share of the benefit that rounds to 0%."""


def rate_error(rate: float, trials: int) -> float:
    return float(np.sqrt(rate * (1 - rate) / trials))


class Rate(NamedTuple):
    """How often something happened in simulated trials."""

    value: float
    error: float
    """The Monte Carlo standard error."""
    trials: int

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_se": self.error, f"{name}_trials": self.trials}


def amount(value: float) -> str:
    """A difference in the outcome's units, without its sign, to two significant digits."""
    return np.format_float_positional(abs(value), 2, unique=False, fractional=False, trim="-")


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """Returns and regrets are expected rewards, summed over a participant's decisions. `_se` is Monte Carlo error.

    A reward is the outcome, negated if lower is better, less the cost of any treatment.
    """

    trials: int
    seed: int
    pi_min: float
    pi_max: float
    rejection_rate: float
    """Of the primary test; with several arms, of its test of all arms."""
    rejection_rate_se: float
    rejection_rates: dict[str, float]
    """Of every test, by name."""
    average_return: float
    average_return_se: float
    regret: float
    regret_se: float
    clipped_regret: float
    clipped_regret_se: float
    benefit_share: float
    benefit_share_se: float
    untestable_trials: int
    seconds: float
    collected: tuple[Any, ...]
    """What `collect` returned for each batch, in the order of the trials."""
    warnings: tuple[str, ...]
    coverage: float
    """How often an interval of the primary analysis holds the true effect; the least, if it has several terms."""
    coverage_se: float
    mean_probability: float
    """Of any treatment, over the decisions that were randomized."""
    mean_probability_se: float
    treatments_per_day: float
    """For a participant who is still in the trial."""
    treatments_per_day_se: float
    test: str
    """`wald` or `rerandomization`."""
    replays: int | None
    """How many replays each trial was tested against, if it was tested alone."""
    benefit_per_decision: float
    """The mean reward above that at even odds, in the outcome's units, over all a participant's decisions."""
    benefit_per_decision_se: float
    oracle_benefit_per_decision: float
    oracle_benefit_per_decision_se: float
    oracle_barely_helps: bool
    """If so, the benefit share divides by almost nothing, and only the difference is worth reading."""
    benefit_trials: int
    """The trials behind the benefit and the regrets, which are fewer where those need further runs."""
    estimands: pd.DataFrame
    """For each `term` of the primary analysis, its true value `under_policy` and `at_even_odds`."""
    _estimate_sd: Floats = field(repr=False)
    """How much each term's estimate varies from trial to trial."""

    @classmethod
    def of(
        cls, job: Job, tally: Tally, comparison: Comparison | None, seconds: float, warnings: tuple[str, ...] = ()
    ) -> "Simulation":
        """Without a `comparison`, the regrets and the benefit are NaN. So are the estimands at even odds."""
        returns, trials = tally.returns, tally.returns.trials
        rates, coverage, covered = conclude(job, tally) if job.tested else ({"": np.nan}, np.nan, trials)
        primary, per_day = next(iter(rates.values())), job.model.study.trial.decisions_per_day
        warnings += tally.warnings
        if tally.untestable:
            warnings += (
                f"{tally.untestable:,} of {trials:,} trials could not be tested, as too few participants or randomized "
                "decisions were left. They count as not rejecting.",
            )
        shared = np.sqrt(2) if job.exact and not job.alone else 1.0  # the critical value's own error
        measured = {
            "rejection_rate": (primary, shared * rate_error(primary, trials)),
            "average_return": returns.measure(RETURN),
            "coverage": (coverage, shared * rate_error(coverage, covered)),
            "mean_probability": returns.ratio(TREATED, RANDOMIZED),
            "treatments_per_day": tuple(per_day * each for each in returns.ratio(TREATED, PRESENT)),
        }
        pairs, barely = dict.fromkeys(MEASURES, (np.nan, np.nan)) | measured, False
        if comparison is not None:
            pairs |= _benefit(comparison, float(returns.mean[PRESENT]))
            possible = comparison.returns.mean[[GAIN, REGRET]].sum()
            barely = not possible > BARELY * planned_size(job.setting) * comparison.even_treatments
        terms = term_names(job.model) if job.tested else []
        figures: Any = {
            name + end: float(value)
            for name, pair in pairs.items()
            for end, value in zip(("", "_se"), pair, strict=True)
        }
        return cls(
            trials=trials,
            seed=job.seed,
            pi_min=job.bounds.pi_min,
            pi_max=job.bounds.pi_max,
            rejection_rates=rates,
            untestable_trials=tally.untestable,
            seconds=seconds,
            collected=tally.collected,
            warnings=warnings,
            test="rerandomization" if job.exact else "wald",
            replays=job.replays if job.alone else None,
            oracle_barely_helps=bool(barely),
            benefit_trials=comparison.returns.trials if comparison else 0,
            estimands=pd.DataFrame({"term": terms, "under_policy": tally.estimand / trials, "at_even_odds": np.nan}),
            _estimate_sd=_estimate_sd(tally) if job.tested else np.zeros(0),
            **figures,
        )

    @property
    def pools_replays(self) -> bool:
        return self.test == "rerandomization" and self.replays is None

    def error_of(self, rate: float) -> float:
        """The Monte Carlo standard error of one of the rejection rates."""
        return rate_error(rate, self.trials) * (2**0.5 if self.pools_replays else 1.0)

    def rate_of(self, test: str) -> Rate:
        return Rate(self.rejection_rates[test], self.error_of(self.rejection_rates[test]), self.trials)

    @property
    def worse_than_even_odds(self) -> bool:
        """By more than two standard errors, and by more than rounding."""
        return is_worse(self.benefit_per_decision, self.benefit_per_decision_se, self.oracle_benefit_per_decision)

    def benefit_words(self) -> str:
        """What participants get, beside even odds."""
        benefit, possible = self.benefit_per_decision, self.oracle_benefit_per_decision
        difference = f"{amount(benefit)} a decision, in the outcome's units"
        if self.worse_than_even_odds:
            words = f"Participants do worse under this policy than at even odds, by {difference}."
        elif benefit > 2 * self.benefit_per_decision_se and benefit > NEGLIGIBLE * possible:
            words = f"Participants do better under this policy than at even odds, by {difference}."
        else:
            words = "Participants do about as well under this policy as at even odds."
        if not self.oracle_barely_helps:
            return words
        most = f"only {amount(possible)} a decision" if possible > 0 else "nothing"
        return f"{words} The simulated oracle adds {most} to even odds, so a share of that says little."

    def headline(self) -> str:
        test = "re-randomization test" if self.test == "rerandomization" else "test"
        rejections = (
            f"In {self.trials:,} simulated {'trial' if self.trials == 1 else 'trials'} with bounds "
            f"{self.pi_min:.4g} to {self.pi_max:.4g}, the {test} rejected {self.rejection_rate:.1%} of the time "
            f"(SE {self.rejection_rate_se:.1%})."
        )
        if self.worse_than_even_odds or (self.oracle_barely_helps and self.oracle_benefit_per_decision):
            return f"{rejections} {self.benefit_words()}"
        return rejections

    def tidy(self) -> pd.DataFrame:
        several = len(self.rejection_rates) > 1
        rows = [
            (f"rejection_rate ({name})" if several else "rejection_rate", rate, self.error_of(rate))
            for name, rate in self.rejection_rates.items()
        ]
        rows += [(name, getattr(self, name), getattr(self, f"{name}_se")) for name in MEASURES]
        return pd.DataFrame(rows, columns=["measure", "value", "std_error"])

    def shown(self) -> pd.DataFrame:
        table = self.tidy()
        return table[table.measure != "benefit_share"] if self.oracle_barely_helps else table

    def to_dict(self) -> dict[str, Any]:
        names = [each.name for each in fields(self) if each.name not in ("collected", "_estimate_sd")]
        values = {name: getattr(self, name) for name in names} | {"estimands": self.estimands.to_dict("records")}
        values["tests"] = [
            {"test": name, "rejection_rate": rate, "rejection_rate_se": self.error_of(rate)}
            for name, rate in values.pop("rejection_rates").items()
        ]
        return dict(plain(values))


def is_worse(benefit: float, error: float, possible: float) -> bool:
    """Whether a benefit is below 0 by more than two standard errors, and by more than rounding."""
    return bool(benefit < -2 * error and benefit < -NEGLIGIBLE * abs(possible))


def term_names(model: Model) -> list[str]:
    """The primary analysis's effects, as `analyze` names them."""
    primary = model.analyses[0]
    if len(primary.treatments) == 1:
        return list(primary.moderators.names)
    return [f"{arm}: {term}" for arm in primary.treatments for term in primary.moderators.names]


def _benefit(comparison: Comparison, decisions: float) -> dict[str, tuple[float, float]]:
    """Each figure with its standard error. `decisions` is how many a participant stays for."""
    returns = comparison.returns
    both = np.eye(len(returns.mean))[[GAIN, REGRET]].sum(axis=0)
    variance = max(both @ returns.scatter @ both, 0.0) / (returns.trials * (returns.trials - 1) or np.nan)
    gain, gain_error = returns.measure(GAIN)
    if abs(gain) < 1e-12 * abs(both @ returns.mean):  # even odds themselves, but for rounding
        gain = 0.0
    return {
        "regret": returns.measure(REGRET),
        "clipped_regret": returns.measure(CLIPPED_REGRET),
        "benefit_share": returns.ratio(GAIN, GAIN, REGRET),
        "benefit_per_decision": (gain / decisions, gain_error / decisions),
        "oracle_benefit_per_decision": (both @ returns.mean / decisions, np.sqrt(variance) / decisions),
    }


def _estimate_sd(tally: Tally) -> Floats:
    """From the quartiles, as a few trials with almost no data can give any estimate."""
    pivots = Pivot(*tally.each("pivots"))
    with np.errstate(all="ignore"):
        estimates = [each[np.isfinite(each)] for each in pivots.u / pivots.g]
    return np.array(
        [np.ptp(np.quantile(each, [0.25, 0.75])) / 1.349 if len(each) > 3 else np.inf for each in estimates]
    )
