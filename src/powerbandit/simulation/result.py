"""The result of simulating one scenario."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from powerbandit.results import Result, plain
from powerbandit.simulation.job import Job, Tally
from powerbandit.simulation.returns import CLIPPED_REGRET, GAIN, PRESENT, RANDOMIZED, REGRET, RETURN, TREATED, Returns
from powerbandit.simulation.verdicts import conclude

MEASURES = (
    "average_return",
    "regret",
    "clipped_regret",
    "benefit_share",
    "coverage",
    "mean_probability",
    "treatments_per_day",
)


def rate_error(rate: float, trials: int) -> float:
    return float(np.sqrt(rate * (1 - rate) / trials))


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

    @classmethod
    def of(
        cls, job: Job, tally: Tally, benefit: Returns, seconds: float, warnings: tuple[str, ...] = ()
    ) -> "Simulation":
        """`benefit` gives the regrets and the benefit share."""
        returns, trials = tally.returns, tally.returns.trials
        rates, coverage, covered = conclude(job, tally) if job.tested else ({"": np.nan}, np.nan, trials)
        primary, per_day = next(iter(rates.values())), job.model.study.trial.decisions_per_day
        if tally.untestable:
            warnings += (
                f"{tally.untestable:,} of {trials:,} trials could not be tested, as too few participants or randomized "
                "decisions were left. They count as not rejecting.",
            )
        shared = np.sqrt(2) if job.exact and not job.alone else 1.0  # the critical value's own error
        pairs = {
            "rejection_rate": (primary, shared * rate_error(primary, trials)),
            "average_return": returns.measure(RETURN),
            "regret": benefit.measure(REGRET),
            "clipped_regret": benefit.measure(CLIPPED_REGRET),
            "benefit_share": benefit.ratio(GAIN, GAIN, REGRET),
            "coverage": (coverage, shared * rate_error(coverage, covered)),
            "mean_probability": returns.ratio(TREATED, RANDOMIZED),
            "treatments_per_day": per_day * np.array(returns.ratio(TREATED, PRESENT)),
        }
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
            **figures,
        )

    def error_of(self, rate: float) -> float:
        """The Monte Carlo standard error of one of the rejection rates."""
        pooled = self.test == "rerandomization" and self.replays is None
        return rate_error(rate, self.trials) * (np.sqrt(2) if pooled else 1.0)

    def headline(self) -> str:
        test = "re-randomization test" if self.test == "rerandomization" else "test"
        return (
            f"In {self.trials:,} simulated trial{'s' * (self.trials > 1)} with bounds {self.pi_min:.4g} to "
            f"{self.pi_max:.4g}, the {test} rejected {self.rejection_rate:.1%} of the time "
            f"(SE {self.rejection_rate_se:.1%})."
        )

    def tidy(self) -> pd.DataFrame:
        several = len(self.rejection_rates) > 1
        rows = [
            ("rejection_rate" + f" ({name})" * several, rate, self.error_of(rate))
            for name, rate in self.rejection_rates.items()
        ]
        rows += [(name, getattr(self, name), getattr(self, f"{name}_se")) for name in MEASURES]
        return pd.DataFrame(rows, columns=["measure", "value", "std_error"])

    def to_dict(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "collected"}
        values["tests"] = [
            {"test": name, "rejection_rate": rate, "rejection_rate_se": self.error_of(rate)}
            for name, rate in values.pop("rejection_rates").items()
        ]
        return dict(plain(values))
